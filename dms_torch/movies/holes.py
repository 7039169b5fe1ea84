"""Values of a movie that were not measured."""

from __future__ import annotations

import torch
from torch import Tensor

from dms_torch.model.lattice import Lattice
from dms_torch.model.mask import fill
from dms_torch.movies.filters import along, gaussian


def filled(frames: Tensor, measured: Tensor | None, lattice: Lattice) -> Tensor:
    """Fill ``(T, C, *size)`` with each pixel's mean, plus how its neighbours have changed."""
    if measured is None:
        return frames
    counts = measured.sum(0, keepdim=True)
    sums = torch.where(measured, frames, 0).sum(0, keepdim=True)
    mean = fill(sums / counts.clamp_min(1), counts > 0, lattice)
    return torch.where(measured, frames, mean + fill(frames - mean, measured, lattice))


def thinning(measured: Tensor, like: Tensor) -> Tensor:
    """By what factor holes raise the variance of a local mean, in ``(T, C, *size)``."""
    means = [gaussian(n, 2.0, like) for n in measured.shape[2:]]
    return 1 / along(measured.to(like.dtype), means, 2).clamp_min(0.25)
