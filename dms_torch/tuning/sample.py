"""The pixels and probes on which the default search measures the risk of one image.

SURE is a sum over pixels, so a spread of crops stands for a large image, and needs few probes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dms_torch.checks import sum_dtype
from dms_torch.tuning.risk import Trials, make_trials, probe_generator
from dms_torch.tuning.spikes import spike_noise


class Sampling(NamedTuple):
    """How closely to measure.

    Attributes:
        values: the most pixel values to look at.
        probed: pixel values times probes to aim for.
        crop: the most rows and columns in a crop.
        step: ``ε/σ``.
        spikes: whether to read the noise of spikes off the image, instead of probing them.
    """

    values: int
    probed: int
    crop: tuple[int, int]
    step: float
    spikes: bool = False


MOST_PROBES = 12


class Sample(NamedTuple):
    """``trials``, and the number of pixel values that count in them."""

    trials: Trials
    size: int


def draw_sample(
    frames: Tensor,
    live: Tensor | None,
    sigma: float,
    sampling: Sampling,
    probes: int | None,
    seed: int,
) -> Sample:
    """Sample ``frames`` ``(F, C, H, W)``. Only the pixels marked ``live`` count (``None``: all)."""
    parts, weights = frames, live
    if frames.numel() > sampling.values:
        parts, weights = _crops(frames, live, sampling)
    size = parts.numel() if weights is None else int(torch.count_nonzero(weights))
    probes = probes or min(MOST_PROBES, math.ceil(sampling.probed / parts.numel() - 0.3))
    shape = len(parts), max(1, probes), *parts.shape[1:]
    # Signs estimate a trace with less variance than Gaussian probes do.
    generator = probe_generator(seed, frames.device)
    signs = torch.randint(2, shape, generator=generator, device=frames.device, dtype=torch.int8)
    level = torch.full((len(parts),), sigma, dtype=sum_dtype(frames), device=frames.device)
    known = spike_noise(parts, sigma, weights) if sampling.spikes else None
    trials = make_trials(parts, level, 2 * signs - 1, sampling.step * level, weights, known)
    return Sample(trials, size)


def _crops(frames: Tensor, live: Tensor | None, sampling: Sampling) -> tuple[Tensor, Tensor | None]:
    """Rank the tiles from calm to busy and take them evenly, so that each kind has its share."""
    channels, height, width = frames.shape[1:]
    rows = height // math.ceil(height / sampling.crop[0])
    columns = width // math.ceil(width / (math.prod(sampling.crop) // rows))

    def tiles(values: Tensor) -> Tensor:
        return values.unfold(2, rows, rows).unfold(3, columns, columns).movedim(1, 3)

    thinned = tiles(frames)[..., :: min(rows, 2 if frames.numel() < 2**20 else 8), :]
    activity = (thinned.diff() if columns > 1 else thinned.diff(dim=-2)).abs_().sum((3, 4, 5))
    order = activity.flatten().argsort(stable=True)
    if live is not None:
        counts = tiles(live).sum(-1, dtype=torch.int16).sum((3, 4)).flatten()
        order = order[counts[order] * 4 >= counts.max()]
    wanted = min(len(order), max(4, sampling.values // (channels * rows * columns)))
    chosen = order[(2 * torch.arange(wanted, device=order.device) + 1) * len(order) // (2 * wanted)]
    where = torch.unravel_index(chosen, activity.shape)
    return tiles(frames)[where], None if live is None else tiles(live)[where]
