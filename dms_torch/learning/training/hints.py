"""Hints for training: read off a noisy crop and its truth, then made as wrong as estimates are."""

from __future__ import annotations

import torch
from torch import Tensor

from dms_torch.learning.noise_hint import LEVEL_RADIUS, NoiseHint
from dms_torch.noise.simulation.parts import chance, log_uniform, uniform
from dms_torch.noise.smoothing import local_mean

KNOTS = 5
"""Of the curve of variance against level."""


def measured_hint(noisy: Tensor, truth: Tensor) -> NoiseHint:
    """What a perfect estimate would say of ``(B, C, H, W)``. It tells nothing of any one pixel."""
    noise, levels = noisy - truth, local_mean(noisy, LEVEL_RADIUS).flatten(2)
    low, high = levels.aminmax(dim=2, keepdim=True)
    places = (KNOTS - 1) * (levels - low) / (high - low + 1e-9)
    knots = torch.arange(KNOTS, device=noisy.device).view(-1, 1, 1, 1)
    weights, powers = (1 - (places - knots).abs()).clamp_min(0), noise.square().flatten(2)
    # A knot with few pixels leans on the mean.
    totals = (weights * powers).sum(3, keepdim=True) + 10 * powers.mean(2, keepdim=True)
    variances = (weights * totals / (weights.sum(3, keepdim=True) + 10)).sum(0)
    return NoiseHint(variances.sqrt().view_as(noisy), noise)


def misjudged(hint: NoiseHint) -> NoiseHint:
    """Each image's hint with errors in its level, its curve and its spectrum."""
    each = [_misjudged(*parts) for parts in zip(*hint, strict=True)]
    return NoiseHint(*map(torch.stack, zip(*each, strict=True)))


def _misjudged(deviation: Tensor, sample: Tensor) -> tuple[Tensor, Tensor]:
    typical = sample.square().mean((1, 2), keepdim=True).sqrt() + 1e-9
    slope = uniform(0, 1) if chance(0.3) else uniform(0.8, 1.2)
    shape = (deviation / typical) ** slope
    if chance(0.5):  # coarse noise is the hardest to tell from the picture
        sample = sample + uniform(-0.5, 0.35) * local_mean(sample, 1 + chance(0.5))
    if chance(0.4):  # and so is the blotchy noise in colour
        sample = sample.lerp(sample.mean(0, keepdim=True), uniform(-0.3, 0.6))
    factor = log_uniform(0.83, 1.12)
    if chance(0.22):  # mostly too low, but texture can make it far too high
        factor = log_uniform(0.45, 0.9) if chance(0.7) else log_uniform(1.1, 4)
    return factor * shape * sample.square().mean((1, 2), keepdim=True).sqrt(), factor * sample
