"""Values that a file stores as scaled integers, as DICOM and FITS do."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dms_torch.io.layout import Box


class Coding(NamedTuple):
    """A value is ``slope · stored + intercept``, for integers from ``low`` to ``high``.

    A scene has the values, and this as ``extras["coding"]``. Other formats get the values.

    Attributes:
        format: the name of the one that stores them so.
        slope: a number, or one for each frame. So is the ``intercept``.
        blank: the stored value that means no measurement.
    """

    format: str
    stored: np.dtype
    low: int
    high: int
    slope: Any = 1
    intercept: Any = 0
    blank: int | None = None

    @classmethod
    def joined(cls, frames: Sequence[Coding]) -> Coding:
        """The coding of a stack, from that of each frame."""
        first = frames[0]
        if all(frame == first for frame in frames):
            return first
        slope, intercept = np.array([(x.slope, x.intercept) for x in frames], float).T
        return first._replace(slope=slope, intercept=intercept)

    def frame(self, number: int) -> Coding:
        if not np.ndim(self.slope):
            return self
        return self._replace(slope=self.slope[number], intercept=self.intercept[number])

    def over(self, box: Box, shape: Sequence[int]) -> tuple[Any, Any]:
        """The slope and the intercept over a box of ``(T, C, Z, Y, X)`` pixels of this shape."""
        if not np.ndim(self.slope):
            return float(self.slope), float(self.intercept)
        both = np.reshape([self.slope, self.intercept], (2, shape[0], -1, shape[2], 1, 1))
        return tuple(np.broadcast_to(both, (2, *shape[:3], 1, 1))[(slice(None), *box[:3])])

    @property
    def dtype(self) -> np.dtype:
        """Integers as wide as the stored ones if those hold every value, or else floats."""
        if not np.ndim(self.slope) and abs(self.slope) == 1 and self.intercept % 1 == 0:
            least, greatest = self._ends
            for kind in self.stored.kind + "iu":
                limits = np.iinfo(f"{kind}{self.stored.itemsize}")
                if limits.min <= least and greatest <= limits.max:
                    return np.dtype(limits.dtype)
        steps = np.max(np.abs(np.divide(self.intercept, self.slope))) + max(self.high, -self.low)
        return np.dtype(np.float32 if steps < 2**21 else np.float64)

    @property
    def _ends(self) -> tuple[int, int]:
        ends = [int(self.slope) * x + int(self.intercept) for x in (self.low, self.high)]
        return min(ends), max(ends)

    def decode(self, stored: np.ndarray, dtype: np.dtype) -> np.ndarray:
        if dtype.kind == "f":
            values = np.multiply(stored, dtype.type(self.slope), dtype=dtype)
            return np.add(values, dtype.type(self.intercept), values) if self.intercept else values
        values = stored.astype(self.stored, copy=False).view(dtype)
        if self.slope < 0:
            return self._wrapped_intercept(dtype) - values
        return values + self._wrapped_intercept(dtype) if self.intercept else values

    def encode(self, values: np.ndarray, nodata: float | None) -> np.ndarray:
        """Round and clip. Only NaN and ``nodata`` become the blank."""
        if values.dtype.kind == "f" or values.dtype != self.dtype:
            exact = np.promote_types(self.dtype, np.float32).type
            steps = np.subtract(values, exact(self.intercept), dtype=exact)
            steps /= exact(self.slope)
            if (holes := np.isnan(steps)).any():
                steps[holes] = self.low
            stored = np.rint(steps, out=steps).clip(self.low, self.high, steps).astype(self.stored)
        else:
            if self.high - self.low + 1 < 256**self.stored.itemsize:
                values = values.clip(*self._ends)
            if self.slope < 0 or self.intercept:
                zero = self._wrapped_intercept(values.dtype)
                values = zero - values if self.slope < 0 else values - zero
            return values.view(self.stored)
        if self.blank is not None and self.low <= self.blank <= self.high:
            stored[stored == self.blank] = self.blank + (1 if self.blank < self.high else -1)
            stored[holes if nodata is None else holes | (values == nodata)] = self.blank
        return stored

    def _wrapped_intercept(self, dtype: np.dtype) -> Any:
        """Sums with it may wrap around on the way, and are right in the end."""
        return np.uint64(int(self.intercept) % 2**64).astype(dtype)
