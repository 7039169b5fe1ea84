"""Choosing the patches from which the noise level is read."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from dms_torch.noise.support import Noiseless, all_in_window

PATCHES = 9_000
"""About how many to take. More would cost time and gain under 1 % in precision."""
_SIDES = (7, 5, 3, 2)
_MOST_CLIPPED = 0.6


def sample_patches(image: Tensor, noiseless: Noiseless, per_value: int) -> Tensor:
    """An even spread ``(count, rows, columns)`` of the patches with noise, from all channels.

    They are the largest of which there are ``per_value`` for each value in a patch. An image too
    small for that gives all its runs of three pixels, and one without noise gives nothing.
    """
    shapes = _shapes(*image.shape[1:])
    for rows, columns in shapes:
        windows = image.unfold(1, rows, 1).unfold(2, columns, 1)
        wanted = per_value * rows * columns
        for usable in _usable(noiseless, rows, columns):
            total = windows.shape[:3].numel()
            count = total if usable is None else int(torch.count_nonzero(usable))
            if count >= wanted or (count == total and (rows, columns) == shapes[-1]):
                return _spread(windows, usable, count)
    return image.new_empty(0, 1, 1)


def _shapes(height: int, width: int) -> list[tuple[int, int]]:
    """From large to small. A thin image gets long patches."""
    shapes = []
    for side in _SIDES:
        short = min(side, height, width)
        long = min(max(height, width), side * side // short, 3 * side)
        shapes.append((short, long) if height <= width else (long, short))
    return [*shapes, (1, min(3, width)) if height <= width else (min(3, height), 1)]


def _usable(noiseless: Noiseless, rows: int, columns: int) -> Iterator[Tensor | None]:
    """Masks of the windows, the cleanest first. ``None`` stands for all of them."""
    flat, clipped = noiseless
    lively = None if flat is None else all_in_window(~flat, rows, columns)
    if clipped is None:
        yield lively
        return
    yield all_in_window(~clipped if flat is None else ~(clipped | flat), rows, columns)
    # A dark image may be clipped all over. Its estimate is then a little low, but not zero.
    counts = clipped.unfold(1, rows, 1).sum(-1, dtype=torch.uint8)
    counts = counts.unfold(2, columns, 1).sum(-1, dtype=torch.uint8)
    partly = counts < _MOST_CLIPPED * rows * columns
    yield partly if lively is None else partly & lively


def _spread(windows: Tensor, usable: Tensor | None, count: int) -> Tensor:
    excess = count / PATCHES
    down = max(1, min(windows.shape[1], round(max(math.sqrt(excess), excess / windows.shape[2]))))
    across = max(1, round(excess / down))
    spread = windows[:, ::down, ::across]
    if usable is None:
        return spread.flatten(0, 2)
    return spread[usable[:, ::down, ::across]]
