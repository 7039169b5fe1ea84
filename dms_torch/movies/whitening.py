"""Between a block of one channel and a series whose noise is white, with a variance near 1."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from dms_torch.movies.filters import along, cosines, gaussian

LEVEL_WIDTH, LEVEL_DURATION = 1.5, 1.0
"""Of the mean that stands in for the clean level, in pixels and frames."""
BASELINE_WIDTH = 6.0
QUIETEST = 0.03
"""No pixel or frequency is taken to have less than this share of the mean variance."""


class Whitening:
    """Subtracts a smooth baseline, divides by a deviation for each pixel and for each frame, and
    flattens the noise's spectrum. All of it is linear, so that sums of intensity stay unbiased.

    Args:
        noisy: ``(*size, T)``.
        variance: of the noise, at the level that ``level_of`` gives.
        spectrum: the noise's power at 8×8 frequencies of the last two axes of space, if not flat.

    Attributes:
        variance: what is left of the noise's variance, which is not a product of pixel and frame.
    """

    def __init__(self, noisy: Tensor, variance: Tensor, spectrum: Tensor | None) -> None:
        space = tuple(range(noisy.ndim - 1))
        by_frame = variance.mean(space, keepdim=True)
        by_frame = by_frame.clamp_min(1e-6 * by_frame.mean())
        relative = (variance / by_frame).clamp_min_(QUIETEST)
        by_pixel = relative.mean(-1, keepdim=True)
        self.variance = relative.div_(by_pixel)
        self.deviation = by_pixel.sqrt() * by_frame.sqrt()
        self.baseline = _baseline(noisy)
        self.gains = None if spectrum is None else _gains(spectrum, noisy.shape[-3:-1])

    def whitened(self, values: Tensor, frames: slice = slice(None)) -> Tensor:
        """These frames of the block, or of an estimate of it."""
        scaled = (values - self.baseline[..., frames]).div_(self.deviation[..., frames])
        return self._filtered(scaled, torch.div)

    def coloured(self, change: Tensor, frames: slice = slice(None)) -> Tensor:
        """A difference between two whitened series, in the block's units."""
        return self._filtered(change, torch.mul) * self.deviation[..., frames]

    def _filtered(self, series: Tensor, apply: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        if self.gains is None:
            return series
        forward, first = [cosines(n, series) for n in series.shape[-3:-1]], series.ndim - 3
        coefficients = apply(along(series, forward, first), self.gains)
        return along(coefficients, [x.T for x in forward], first)


def level_of(frames: Tensor, in_time: bool) -> Tensor:
    """The clean level of ``(T, C, *size)``, well enough to read the noise's variance at."""
    count, _, *size = frames.shape
    means = [gaussian(count, LEVEL_DURATION, frames) if in_time else None, None]
    return along(frames, means + [gaussian(n, LEVEL_WIDTH, frames) for n in size])


def _baseline(noisy: Tensor) -> Tensor:
    """Each frame's mean, and its share of the shading that all have.

    Left in, these would take on the pattern of the deviation that they are divided by.
    """
    means = noisy.mean(tuple(range(noisy.ndim - 1)), keepdim=True)
    centred = noisy - means
    wide = [gaussian(n, BASELINE_WIDTH, noisy) for n in noisy.shape[:-1]]
    shading = along(centred.mean(-1, keepdim=True), wide)
    shading = shading / shading.norm().clamp_min(1e-12)
    return torch.addcmul(means, shading, shading.flatten() @ centred.flatten(0, -2))


def _gains(spectrum: Tensor, size: torch.Size) -> Tensor:
    """The noise's deviation at each frequency of a cosine transform: ``(H, W, 1)``."""
    power = interpolate(spectrum[None, None], size, mode="bilinear")[0, 0, ..., None]
    return (power / power.mean()).clamp_min(QUIETEST).sqrt()
