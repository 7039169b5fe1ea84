"""Between the input's units and the numbers that the solvers are made for."""

from __future__ import annotations

import torch
from torch import Tensor

from dms_torch.checks import work_dtype

HEADROOM = 1.4
"""The iteration's constants are absolute, so it sees the image divided by this many times its clean
range. A smaller image closes its edges more slowly, which saves faint ones."""
SCALE_LIMITS = 8, 200
"""The divisor in units of σ, limited against a lack of contrast and against hot pixels."""
FARTHEST = 1e4
"""Scaled values beyond this, such as a no-data fill, are cut off for the solver and then left."""


def span(batch: Tensor) -> Tensor:
    """Half of each image's range, which cannot overflow."""
    values = batch.detach().flatten(1)
    return values.amax(1).to(work_dtype(batch)) / 2 - values.amin(1).to(work_dtype(batch)) / 2


def choose_scale(half_range: float, sigma: float) -> float:
    """The intensity that the iteration sees as 1."""
    clean_range = 2 * half_range - 6 * sigma
    return min(max(HEADROOM * clean_range, SCALE_LIMITS[0] * sigma), SCALE_LIMITS[1] * sigma)


def normalise(batch: Tensor, scale: Tensor | float) -> Tensor:
    """``(batch − centre) / scale``, in the working precision."""
    work = batch.to(work_dtype(batch))
    centred = work - _centre(work.detach()).view(-1, *[1] * (work.ndim - 1))
    return centred.div_(scale).clamp_(-FARTHEST, FARTHEST)


def restore_units(batch: Tensor, scale: float, data: Tensor, solved: Tensor) -> Tensor:
    """Apply to ``batch`` the change that took ``data = normalise(batch, scale)`` to ``solved``."""
    change = (solved - data).mul_(scale)
    return change.add_(batch).to(batch.dtype)


def _centre(batch: Tensor) -> Tensor:
    """A typical value among those that vary. Far from it, float32 would round the noise away."""
    values = batch.flatten(1)
    stride = values.shape[1] // 2000 | 1
    sample, following = values[:, :-1:stride], values[:, 1::stride]
    varying = torch.where(sample != following, sample, torch.nan)
    candidates = torch.cat([varying, values[:, :1]], dim=1)
    if candidates.device.type == "cpu":
        return candidates.nanmedian(1).values
    # NaN sorts last. nanmedian would raise in CUDA's deterministic mode.
    middle = ((~candidates.isnan()).sum(1, keepdim=True) - 1) // 2
    return candidates.sort(1).values.gather(1, middle)
