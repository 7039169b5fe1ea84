"""Pixels and frames that are noisier than the noise model says."""

from __future__ import annotations

import torch
from torch import Tensor

from dms_torch.noise.smoothing import local_mean

FEWEST_FRAMES, NARROWEST = 5, 8
MAX_FRAME_EXCESS = 4.0


def frame_excess(series: Tensor, variance: Tensor) -> Tensor | float:
    """How many times the usual fine noise each frame of a whitened ``(*size, T)`` has, at least 1.

    Registration interpolates each frame by another fraction of a pixel, which leaves some with
    several times the fine noise of others.
    """
    *size, count = series.shape
    if count < FEWEST_FRAMES or min(size[-2:]) < NARROWEST:
        return 1.0
    space = tuple(range(len(size)))
    fine = series.diff(n=2, dim=-3).diff(n=2, dim=-2)
    changes = (fine - fine.mean(-1, keepdim=True)).abs_().mean(space)
    powers = (changes / variance.sqrt().mean(space)).square()
    return (powers / powers.mean().clamp_min(1e-12)).clamp(1, MAX_FRAME_EXCESS)


def evened(noisy: Tensor, variance: Tensor) -> Tensor:
    """Draw each noisy pixel of ``(*size, T)`` towards its neighbours, until it is as quiet as they.

    A camera with an amplifier for each pixel has many. One whose mean stands out from theirs is
    left alone: it may be a small cell that is active.
    """
    count = noisy.shape[-1]
    if count < FEWEST_FRAMES:
        return noisy
    frames, expected = noisy.movedim(-1, 0), variance.mean(-1)
    own = (frames - local_mean(frames, 1)).mul_(9 / 8)
    excess = _excess_variance(frames, expected)
    alike = (4 * excess * expected / count / own.mean(0).square().clamp_min(1e-12)).clamp_max(1)
    return noisy - (own * alike * (1 - excess.rsqrt())).movedim(0, -1)


def _excess_variance(frames: Tensor, expected: Tensor) -> Tensor:
    """Each pixel's variance over that around it, as far as two halves of the frames agree on it."""
    jumps = frames.diff(dim=0).square_()
    halves = torch.stack([x.mean(0) for x in jumps.chunk(2)]) / expected.clamp_min(1e-12)
    ratios = halves / local_mean(halves, 2).clamp_min(1e-12)
    one, other = ratios - ratios.flatten(1).mean(1).view(-1, *[1] * expected.ndim)
    mean = (one + other) / 2
    reliability = ((one * other).mean() / mean.square().mean().clamp_min(1e-12)).clamp(0, 1)
    return 1 + reliability * mean.clamp_min(0)
