"""The coarser levels of a pyramid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dms_torch.io.conversion import quantise
from dms_torch.io.layout import BLOCK_VALUES, Box, blocks, shape_of
from dms_torch.io.lazy import Lazy
from dms_torch.io.raster import find_measured


class Reduced(Lazy):
    """A smaller array, in which each value is the mean of the measured ones that it covers."""

    def __init__(self, finer: Any, shape: Sequence[int], nodata: float | None = None) -> None:
        self.finer, self.shape, self.dtype, self.nodata = finer, tuple(shape), finer.dtype, nodata
        self.edges = [_edges(*sizes) for sizes in zip(finer.shape, shape, strict=True)]

    def read(self, box: Box) -> np.ndarray:
        values = np.empty(shape_of(box), self.dtype)
        budget = BLOCK_VALUES // 2 * self.size // math.prod(self.finer.shape)
        for part in blocks(values.shape, values=budget):
            along = zip(self.edges, box, part, strict=True)
            values[part] = self._mean(
                [e[b.start + p.start : b.start + p.stop + 1] for e, b, p in along]
            )
        return values

    def _mean(self, edges: list[np.ndarray]) -> np.ndarray:
        fine = np.asarray(self.finer[tuple(slice(int(e[0]), int(e[-1])) for e in edges)])
        measured = find_measured(fine, self.nodata, None)
        total, count = np.where(measured, fine, 0), measured
        for axis, along in enumerate(edges):
            if fine.shape[axis] >= len(along):
                starts = along[:-1] - along[0]
                total = np.add.reduceat(total, starts, axis, np.float64)
                count = np.add.reduceat(count, starts, axis, np.int32)
        mean = quantise(total / np.maximum(count, 1), self.dtype)
        if not count.all():
            mean[count == 0] = np.nan if self.nodata is None else self.nodata
        return mean


def nearest(marks: Any, shape: Sequence[int]) -> Any:
    """A NumPy or dask array at another level's shape, for values that cannot be averaged."""
    for axis, (own, length) in enumerate(zip(marks.shape, shape, strict=True)):
        if own != length:
            marks = np.take(marks, np.arange(length) * own // length, axis)
    return marks


def _edges(fine: int, coarse: int) -> np.ndarray:
    """Where each coarse sample starts. Most pyramids have whole factors, and round the size."""
    factor = round(fine / coarse)
    if coarse in (fine // factor, math.ceil(fine / factor)):
        return np.minimum(np.arange(coarse + 1) * factor, fine)
    return np.arange(coarse + 1) * fine // coarse
