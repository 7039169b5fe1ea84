"""Telling a lookup table, which shows measured values, from a palette, which lists colours."""

from __future__ import annotations

import numpy as np

_FEWEST_COLOURS = 16
_GREATEST_BEND = 1.5 * 257
"""Rounding to 8 bits bends a smooth ramp by one level. Even a palette of greys bends more."""


def is_lookup_table(table: np.ndarray) -> bool:
    """Whether the ``(3, n)`` 16-bit colours run smoothly, but for a few corners."""
    steps = np.diff(table.astype(np.int32))
    steps = steps[:, steps.any(0)]
    if steps.shape[1] + 1 < _FEWEST_COLOURS:
        return False
    return bool(np.mean(np.abs(np.diff(steps)).max(0) <= _GREATEST_BEND) >= 0.8)


def padded(table: np.ndarray, length: int) -> np.ndarray:
    return np.pad(table, ((0, 0), (0, max(0, length - table.shape[1]))), "edge")[:, :length]
