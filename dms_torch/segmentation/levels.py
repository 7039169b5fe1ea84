"""From any units and any number of channels to the three that the network reads."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

MAX_SAMPLE = 2**15
TAIL = 0.002
"""The share of the pixels at each end that the range leaves out."""
MIN_RANGE_IN_SIGMAS = 2.0
"""What a denoiser leaves of pure noise must not be stretched until it looks like objects."""


class Levels(NamedTuple):
    """An affine map to brightness and the two main components of colour, with a range of 1."""

    centre: Tensor
    matrix: Tensor

    @classmethod
    def of(cls, image: Tensor, sigma: float = 0.0, region: Tensor | None = None) -> Levels:
        """Fit a ``(C, *size)`` image, from which noise of deviation ``sigma`` was removed."""
        step = max(round((image[0].numel() / MAX_SAMPLE) ** (1 / (image.ndim - 1))), 1)
        grid = (slice(None, None, step),) * (image.ndim - 1)
        sample = image[(slice(None), *grid)].flatten(1).cpu().double()
        if region is not None and (chosen := region[grid].flatten().cpu()).any():
            sample = sample[:, chosen]
        centre = sample.median(1).values
        sample, count = sample - centre[:, None], len(image)
        matrix = sample.new_zeros(3, count)
        matrix[0] = 1 / count
        if count > 1:
            colour = sample - sample.mean(0)
            axes = torch.linalg.eigh(colour @ colour.T).eigenvectors.flip(1).T[: min(count - 1, 2)]
            axes = axes - axes.mean(1, keepdim=True)
            largest = axes.gather(1, axes.abs().argmax(1, keepdim=True))
            matrix[1 : 1 + len(axes)] = axes * largest.sign() / count**0.5
        ordered = (matrix[:count] @ sample).sort().values
        tail = int(TAIL * sample.shape[1])
        inner, whole = (float((ordered[:, -1 - k] - ordered[:, k]).norm()) for k in (tail, 0))
        # A few small objects may lie wholly in the tails.
        extent = max(inner, whole / 4, MIN_RANGE_IN_SIGMAS * sigma, _resolution(image, centre))
        return cls(centre, matrix / extent)

    def median_like(self, image: Tensor) -> Tensor:
        """Each channel's median, to broadcast to a ``(C, *size)`` image."""
        return self.centre.to(image.dtype).to(image.device).view(-1, *[1] * (image.ndim - 1))

    def __call__(self, image: Tensor) -> Tensor:
        """``(C, *size)`` to ``(3, *size)`` in float32."""
        centred = (image - self.median_like(image)).flatten(1)
        mixed = self.matrix.to(image.dtype).to(image.device) @ centred
        return mixed.float().view(3, *image.shape[1:])

    def planes(self, stack: Tensor) -> Tensor:
        """``(C, B, H, W)`` to a batch for the network, without the colours that it cannot have."""
        return self(stack)[: len(stack)].transpose(0, 1)


def _resolution(image: Tensor, centre: Tensor) -> float:
    """A range so small that rounding would show in it."""
    return 64 * torch.finfo(image.dtype).eps * float(centre.abs().max()) + 1e-30
