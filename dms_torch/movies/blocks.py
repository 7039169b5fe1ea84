"""Cutting a movie up on a fixed grid, so that a part of it gives what the whole does."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from dms_torch.movies.filters import positions

Box = tuple[slice, ...]
STRIDE, OVERLAP = 64, 8
"""In time a block starts every so many frames, and fades into the next: no baseline jumps."""


class Tiling(NamedTuple):
    """In space, tiles of one ``side``. Each is solved with a ``margin``, which is then cut off.

    A narrow one at the far border looks back further, up to the ``halo``.
    """

    side: int
    margin: int
    halo: int

    def tiles(
        self, origin: Sequence[int], size: Sequence[int], wanted: Box
    ) -> list[tuple[Box, Box]]:
        """Each tile that meets ``wanted``, and what it looks at, in a window at ``origin``."""
        axes = (self._along(*axis) for axis in zip(origin, size, wanted, strict=True))
        return [tuple(zip(*pairs, strict=True)) for pairs in product(*axes)]  # type: ignore[misc]

    def _along(self, origin: int, length: int, wanted: slice) -> Iterator[tuple[slice, slice]]:
        first = wanted.start - (origin + wanted.start) % self.side
        for start in range(first, wanted.stop, self.side):
            stop = start + self.side
            seen = slice(
                max(0, min(start - self.margin, length - self.halo)),
                min(length, stop + self.margin),
            )
            yield slice(max(0, start), min(length, stop)), seen


TILINGS = {2: Tiling(128, 8, 32), 3: Tiling(32, 4, 8)}


def blocks_in_time(origin: int, length: int, wanted: slice) -> list[slice]:
    """Those that meet ``wanted``, in a window at ``origin``. A short remainder joins the last."""
    first = -origin % STRIDE or STRIDE
    starts = [0, *range(first, length - OVERLAP - STRIDE // 2 + 1, STRIDE)]
    blocks = map(slice, starts, [start + OVERLAP for start in starts[1:]] + [length])
    return [x for x in blocks if x.start < wanted.stop and x.stop > wanted.start]


def fading(block: slice, length: int, like: Tensor) -> Tensor:
    """A block's share of each of its frames, for a batch ``like`` this. All shares add up to 1."""
    ramp = (positions(block.stop - block.start, like) + 0.5) / OVERLAP
    rising = torch.sin(math.pi / 2 * ramp.clamp_max(1)) ** 2
    weights = rising if block.start else torch.ones_like(rising)
    weights = weights * rising.flip(0) if block.stop < length else weights
    return weights.view(-1, *[1] * (like.ndim - 1))


def inside(inner: Sequence[slice], outer: Sequence[slice]) -> Box:
    """One box, counted from the corner of another."""
    pairs = zip(inner, outer, strict=True)
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in pairs)
