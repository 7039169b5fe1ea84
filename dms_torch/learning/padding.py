"""Padding by concatenation.

``torch.compile`` fails on the gradient of ``functional.pad``'s replicate mode when the channels are
last in memory, as the network keeps them.
"""

from __future__ import annotations

import torch
from torch import Tensor


def repeat_border(images: Tensor, before: int, below: int, right: int) -> Tensor:
    """Repeat the first row and column ``before`` times, and the last ones as often as named."""
    for axis, after in ((2, below), (3, right)):
        first, last = images.narrow(axis, 0, 1), images.narrow(axis, -1, 1)
        if before or after:
            images = torch.cat([*[first] * before, images, *[last] * after], axis)
    return images


def mirror_to_multiple(images: Tensor, multiple: int, axes: tuple[int, ...] = (2, 3)) -> Tensor:
    """Repeating the last row instead would draw its noise out into lines, which pass for detail."""
    for axis in axes:
        side = images.shape[axis]
        missing = -side % multiple
        sources = range(-2, -2 - missing, -1) if missing < side else [-1] * missing
        images = torch.cat([images, *(images.narrow(axis, k, 1) for k in sources)], axis)
    return images
