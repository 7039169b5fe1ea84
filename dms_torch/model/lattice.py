"""The grid that an image or a volume lies on."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from dms_torch.stored import stored


@stored
@dataclass(frozen=True)
class Lattice:
    """The step along each of the last two or three axes. The finest is 1.

    >>> from dms_torch.model.lattice import as_lattice
    >>> lattice = as_lattice((1.0, 0.5, 0.5))
    >>> lattice.steps, lattice.norm_squared
    ((2.0, 1.0, 1.0), 2.25)
    """

    steps: tuple[float, ...] = (1.0, 1.0)

    @property
    def ndim(self) -> int:
        return len(self.steps)

    @property
    def axes(self) -> tuple[int, ...]:
        """Counted from the end. Before them come the channels, and before those the directions."""
        return tuple(range(-self.ndim, 0))

    @property
    def norm_squared(self) -> float:
        """``‖D‖²``"""
        return sum([step**-2 for step in self.steps])


PLANE = Lattice()


def as_lattice(spacing: Any) -> Lattice:
    """Check a spacing, in any unit. Only its ratios count, which keeps β and λ comparable."""
    if spacing is None:
        return PLANE
    steps = np.asarray(spacing)
    if steps.dtype.kind not in "iuf" or steps.shape not in ((2,), (3,)):
        raise ValueError(
            f"spacing is {spacing!r}. Pass two numbers, (Y, X), or three for a volume, (Z, Y, X)."
        )
    if not all(0 < step < math.inf for step in steps):
        raise ValueError(f"spacing is {spacing!r}. Every step must be positive and finite.")
    return Lattice(tuple(float(step) / float(steps.min()) for step in steps))


def pad_axis(values: Tensor, axis: int, before: int, after: int) -> Tensor:
    """Add zeros along one axis, counted from the end."""
    return pad(values, (0, 0) * (-axis - 1) + (before, after))


def pad_axes(values: Tensor, margins: Sequence[tuple[int, int]], mode: str = "constant") -> Tensor:
    """Add ``(before, after)`` to each of the last axes."""
    return pad(values, [count for pair in reversed(margins) for count in pair], mode)


def all_but_last(values: Tensor, axis: int) -> Tensor:
    return values.narrow(axis, 0, values.shape[axis] - 1)


def all_but_first(values: Tensor, axis: int) -> Tensor:
    return values.narrow(axis, 1, values.shape[axis] - 1)
