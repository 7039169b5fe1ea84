"""Whether an image is sharper than the blur that it is said to have."""

from __future__ import annotations

import torch
from torch import Tensor

from dms_torch import checks
from dms_torch.noise.model import NoiseModel
from dms_torch.noise.smoothing import taper

COARSE_DECADES, DECADES = 2, 6
"""Frequencies are pooled by how many powers of ten the blur takes from their power."""
OVER_NOISE, FEWEST_FREQUENCIES = 3.0, 20
"""Detail counts where it has so many times the noise's power, over so many frequencies."""
MAX_RISE = 3.0
"""Pictures have less power at high frequencies than at low ones, and points have the same."""


def check_blur_is_not_too_wide(image: Tensor, kernel: Tensor, noise: NoiseModel) -> None:
    """Warn if undoing the blur of ``(1, C, *size)`` would leave mostly its finest detail."""
    image = image.detach().cpu().double()
    draw = noise.sample(image, torch.Generator().manual_seed(0)) - image
    size = [max(pair) for pair in zip(image.shape[2:], kernel.shape[1:], strict=True)]
    excess = _power(image[0], size) - OVER_NOISE * _power(draw[0], size)
    passed = torch.fft.fftn(kernel.detach(), size).abs().square()
    for axis in range(1, passed.ndim):  # the window spreads each frequency to its neighbours
        passed = (passed.roll(1, axis) + 4 * passed + passed.roll(-1, axis)) / 6
    passed = passed.expand_as(excess).flatten().clamp(10**-DECADES, 1)
    bands = (-passed.log10()).long()
    implied = bands.bincount(excess.flatten()) / bands.bincount(passed)
    fine = implied[COARSE_DECADES:][bands.bincount()[COARSE_DECADES:] >= FEWEST_FREQUENCIES]
    coarse = implied[:COARSE_DECADES].nan_to_num().max()
    if coarse > 0 and (fine > MAX_RISE * coarse).any():
        checks.warn(
            "The image has finer detail than its blur would leave, so undoing that will ring. "
            "Check blur: it may be too wide, or not in pixels. Saturated spots do this too.",
            UserWarning,
        )


def _power(image: Tensor, size: list[int]) -> Tensor:
    """Of ``(C, *size)`` without its mean. A window keeps the borders from passing for detail."""
    axes = tuple(range(1, image.ndim))
    image = image - image.mean(axes, keepdim=True)
    for axis in axes:
        image = (image.movedim(axis, -1) * taper(image.shape[axis], image)).movedim(-1, axis)
    return torch.fft.fftn(image, size).abs().square()
