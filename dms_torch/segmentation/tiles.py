"""Overlapping tiles, which bound the memory that a large image takes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise, product
from typing import NamedTuple

Box = tuple[slice, ...]


class Tile(NamedTuple):
    """``core`` and ``around`` index the image. ``inner`` is the core within what lies around."""

    core: Box
    around: Box
    inner: Box


def tiles(size: Sequence[int], sides: Sequence[float], halos: Sequence[float]) -> list[Tile]:
    """Cores of equal size, at most ``sides``, that cover the image once."""
    axes = []
    for length, side, halo in zip(size, sides, map(math.ceil, halos), strict=True):
        count = 1 if length <= side + 2 * halo else math.ceil(length / max(side, 1))
        spans = []
        for start, stop in pairwise(length * k // count for k in range(count + 1)):
            low, high = max(start - halo, 0), min(stop + halo, length)
            spans.append((slice(start, stop), slice(low, high), slice(start - low, stop - low)))
        axes.append(spans)
    return [Tile(*zip(*spans, strict=True)) for spans in product(*axes)]


def widened(box: Box, margin: int, size: Sequence[int]) -> Box:
    pairs = zip(box, size, strict=True)
    return tuple(slice(max(x.start - margin, 0), min(x.stop + margin, n)) for x, n in pairs)
