"""Variance against level, and the transform that evens it out."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dms_torch.stored import stored

TEMPERING = 3.0
"""Photons added before stabilising, where Anscombe adds 3/8. More keeps the transform straight
over the noise's own range, so that a lone photon makes no contour. Fewer evens out dimmer parts."""


@stored
@dataclass(frozen=True)
class Curve:
    """The variance at each clean level: straight between its knots, and constant below the first.

    Attributes:
        levels, variances: the knots.
        gain: the slope beyond the last knot. For shot noise, the value of one photon.

    >>> Curve((100.0,), (4.0,), gain=2.0)(torch.tensor([90.0, 110.0]))
    tensor([ 4., 24.])
    """

    levels: tuple[float, ...]
    variances: tuple[float, ...]
    gain: float = 0.0

    def __post_init__(self) -> None:
        for name in ("levels", "variances"):
            object.__setattr__(self, name, tuple(map(float, getattr(self, name))))
        if not 0 < len(self.levels) == len(self.variances):
            raise ValueError("A curve needs one variance for each of its levels, and at least one.")
        if not all(map(math.isfinite, self.levels)) or any(
            a >= b for a, b in pairwise(self.levels)
        ):
            raise ValueError(f"A curve's levels must be finite and rise, but are {self.levels}.")
        if not all(0 <= x < math.inf for x in (*self.variances, self.gain)):
            raise ValueError("A curve's variances and gain must be finite and not negative.")

    @property
    def is_constant(self) -> bool:
        """Whether the level makes no difference."""
        return self.gain == 0 and len(set(self.variances)) == 1

    def __call__(self, levels: Tensor) -> Tensor:
        distance, (variance, slope) = _locate(levels, self.levels, self._variances, self._slopes)
        return variance + slope * distance

    def at(self, levels: np.ndarray) -> np.ndarray:
        """The same for NumPy."""
        beyond = np.maximum(levels - self.levels[-1], 0)
        return np.interp(levels, self.levels, self.variances) + self.gain * beyond

    def rescaled(self, factor: float, unit: float, origin: float) -> Curve:
        """The curve of ``unit·x + origin``, for a noise with ``factor`` times the variance."""
        levels = tuple(unit * x + origin for x in self.levels)
        variances = tuple(factor * unit * unit * x for x in self.variances)
        return Curve(levels, variances, factor * unit * self.gain)

    def tempered(self, floor: float) -> Curve:
        """The curve to stabilise with: raised by a few photons, and by ``floor``."""
        lift = TEMPERING * max(abs(x) for x in self._slopes) ** 2 + floor
        return Curve(self.levels, tuple(x + lift for x in self.variances), self.gain)

    def transform(self, values: Tensor) -> Tensor:
        """``∫ dx/√V`` from the first knot, whose noise has a variance of 1."""
        tables = self._variances, self._slopes, (0.0, *self._integrals)
        distance, (variance, slope, start) = _locate(values, self.levels, *tables)
        return start + 2 * distance / (variance**0.5 + (variance + slope * distance).sqrt())

    def invert(self, values: Tensor) -> Tensor:
        """The algebraic inverse of ``transform``."""
        tables = self._variances, self._slopes, (self.levels[0], *self.levels)
        distance, (variance, slope, start) = _locate(values, self._integrals, *tables)
        return start + distance * (variance**0.5 + slope / 4 * distance)

    # One entry for each stretch: that below the first knot, then that above each.
    @property
    def _variances(self) -> tuple[float, ...]:
        return self.variances[0], *self.variances

    @cached_property
    def _slopes(self) -> tuple[float, ...]:
        return 0.0, *(np.diff(self.variances) / np.diff(self.levels)).tolist(), self.gain

    @cached_property
    def _integrals(self) -> tuple[float, ...]:
        deviations = np.sqrt(self.variances)
        steps = 2 * np.diff(self.levels) / (deviations[1:] + deviations[:-1])
        return 0.0, *steps.cumsum().tolist()


def _locate(
    values: Tensor, knots: tuple[float, ...], *tables: tuple[float, ...]
) -> tuple[Tensor, list[Any]]:
    """Each value's distance from the knot that starts its stretch, and that stretch's entries."""
    if len(knots) == 1:  # a line, which needs no table
        distance = values - knots[0]
        above = (distance > 0).to(values.dtype)
        return distance, [x if x == y else x + (y - x) * above for x, y in tables]
    stretch = torch.zeros_like(values, dtype=torch.uint8)
    for knot in knots:  # for so few, faster than a binary search
        stretch += values >= knot
    index = stretch.flatten().int()
    start, *entries = (
        values.new_tensor(table).index_select(0, index).view(values.shape)
        for table in ((knots[0], *knots), *tables)
    )
    return values - start, entries
