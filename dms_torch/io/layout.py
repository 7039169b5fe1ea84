"""How a file's own axes fold into ``(T, C, Z, Y, X)``."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

Axes = tuple[tuple[str, int], ...]
"""The letter and the length of each axis, from the slowest to the fastest."""
Box = tuple[slice, ...]
"""One slice for each axis, with a start and a stop inside the array, and no step."""

BLOCK_VALUES = 1 << 23
"""How much is copied at a time: enough to hide the cost of a call, and little memory."""
CACHED_VALUES = 1 << 18
"""So many stay in the processor's cache through several steps of arithmetic."""


class Layout(NamedTuple):
    """The axes of a stored array.

    ``T``, ``C``, ``Z``, ``Y`` and ``X`` are time, channel, depth, row and column. ``S`` runs over
    the samples of one pixel, such as red, green and blue, and folds into the channels. ``Q`` has
    no name: the last such axis stands for a missing ``Z``, and the others fold into time.
    """

    letters: str
    shape: tuple[int, ...]

    @classmethod
    def of(cls, axes: Sequence[tuple[str, int]]) -> Layout:
        return cls("".join(letter for letter, _ in axes), tuple(int(size) for _, size in axes))

    @property
    def groups(self) -> tuple[tuple[int, ...], ...]:
        """The stored axes that make up each of the five."""
        return _groups(self.letters)

    @property
    def folded(self) -> tuple[int, ...]:
        return tuple(math.prod(self.shape[axis] for axis in group) for group in self.groups)

    @property
    def frame_axes(self) -> Axes:
        axes = zip(self.letters, self.shape, strict=True)
        return tuple((letter, size) for letter, size in axes if letter not in "YXS" and size > 1)

    def fold(self, stored: np.ndarray) -> np.ndarray:
        order = list(itertools.chain(*self.groups))
        return stored.reshape(self.shape).transpose(order).reshape(self.folded)

    def unfold(self, folded: np.ndarray) -> np.ndarray:
        order = list(itertools.chain(*self.groups))
        return folded.reshape([self.shape[axis] for axis in order]).transpose(np.argsort(order))

    def read_folded(self, stored: Any, box: Box) -> np.ndarray:
        """A box of the five axes, out of an array that has the stored ones."""
        cover = list(whole(self.shape))
        for group, part in zip(self.groups, box, strict=True):
            if len(group) == 1:
                cover[group[0]] = part
            elif group:
                sizes = [self.shape[axis] for axis in group]
                indices = np.unravel_index(np.arange(part.start, part.stop), sizes)
                for axis, along in zip(group, indices, strict=True):
                    cover[axis] = slice(int(along.min()), int(along.max()) + 1)
        values = Layout(self.letters, shape_of(cover)).fold(np.asarray(stored[tuple(cover)]))
        for axis, (covered, part) in enumerate(zip(self._indices(cover), box, strict=True)):
            if len(covered) > part.stop - part.start:
                values = values.compress((part.start <= covered) & (covered < part.stop), axis)
        return values

    def read_stored(self, folded: Any, box: Box) -> np.ndarray:
        """A box of the stored axes, out of an array that has the five."""
        if max(map(len, groups := self.groups)) == 1:
            values = np.asarray(folded[tuple(box[x[0]] if x else slice(0, 1) for x in groups)])
            return Layout(self.letters, shape_of(box)).unfold(values)
        indices = self._indices(box)
        values = np.asarray(folded[tuple(slice(int(x[0]), int(x[-1]) + 1) for x in indices)])
        for axis, wanted in enumerate(indices):
            if len(wanted) < values.shape[axis]:
                values = values.take(wanted - wanted[0], axis)
        return Layout(self.letters, shape_of(box)).unfold(values)

    def _indices(self, box: Sequence[slice]) -> list[np.ndarray]:
        """Where a box of the stored axes lies along each of the five."""
        found = []
        for group in self.groups:
            flat = np.zeros(1, np.int64)
            for axis in group:
                along = np.arange(box[axis].start, box[axis].stop)
                flat = (flat[:, None] * self.shape[axis] + along).ravel()
            found.append(flat)
        return found


@cache
def _groups(letters: str) -> tuple[tuple[int, ...], ...]:
    letters = letters if "Z" in letters else "Z".join(letters.rsplit("Q", 1))

    def having(wanted: str) -> tuple[int, ...]:
        return tuple(axis for axis, letter in enumerate(letters) if letter in wanted)

    return having("TQ"), having("C") + having("S"), having("Z"), having("Y"), having("X")


def shape_of(box: Sequence[slice]) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def whole(shape: Sequence[int]) -> Box:
    return tuple(slice(0, size) for size in shape)


def boxes(shape: Sequence[int], step: Sequence[int]) -> Iterator[Box]:
    """Tile an array, in the order of its memory."""
    cuts = [
        [slice(start, min(start + length, size)) for start in range(0, size, length)]
        for size, length in zip(shape, step, strict=True)
    ]
    return itertools.product(*cuts)


def overlaps(
    edges: Sequence[Sequence[int]], box: Box
) -> Iterator[tuple[tuple[int, ...], Box, Box]]:
    """Each cell of a grid that a box touches, and where their common part lies in each."""

    def along(cuts: Sequence[int], part: slice) -> Iterator[tuple[int, slice, slice]]:
        for k in range(bisect.bisect(cuts, part.start) - 1, bisect.bisect_left(cuts, part.stop)):
            low, high = max(part.start, cuts[k]), min(part.stop, cuts[k + 1])
            if low < high:
                yield (
                    k,
                    slice(low - cuts[k], high - cuts[k]),
                    slice(low - part.start, high - part.start),
                )

    for cell in itertools.product(*map(along, edges, box)):
        index, in_cell, in_box = zip(*cell, strict=True)
        yield index, in_cell, in_box


def blocks(
    shape: Sequence[int], unit: Sequence[int] | None = None, values: int = BLOCK_VALUES
) -> Iterator[Box]:
    """Boxes of about so many ``values``, made of whole ``unit``s. Without one, each is a run."""
    step = list(map(min, shape, unit or [1] * len(shape)))
    for axis in reversed(range(len(shape))):
        step[axis] = min(shape[axis], step[axis] * max(1, values // math.prod(step)))
    return boxes(shape, step)
