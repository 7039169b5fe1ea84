"""The mean around each pixel, and a smooth window."""

from __future__ import annotations

import torch
from torch import Tensor


def local_mean(images: Tensor, radius: int) -> Tensor:
    """Over a square of ``(..., H, W)``, with the border's values repeated beyond it."""
    for axis in (-2, -1):
        size = images.shape[axis]
        first, last = images.narrow(axis, 0, 1), images.narrow(axis, -1, 1)
        padded = torch.cat([*[first] * radius, images, *[last] * radius], axis)
        images = padded.narrow(axis, 0, size) + padded.narrow(axis, 1, size)
        for shift in range(2, 2 * radius + 1):
            images += padded.narrow(axis, shift, size)
    return images / (2 * radius + 1) ** 2


def taper(length: int, like: Tensor) -> Tensor:
    """Weights that fall towards both ends, and are nowhere 0."""
    centres = torch.arange(length, dtype=like.dtype, device=like.device) + 0.5
    return torch.sin(torch.pi / length * centres) ** 2
