"""Telling a lookup table, which shows measured values, from a palette, which lists colours."""

from __future__ import annotations

import numpy as np

_FEWEST_COLOURS, _FEWEST_DEEP_COLOURS = 16, 4
"""A few even greys may be a palette, but nobody spends 16 bits a pixel on those."""
_GREATEST_BEND = 1.5 * 257
"""Rounding to 8 bits bends a smooth ramp by one level. Even a palette of greys bends more."""


def is_lookup_table(table: np.ndarray) -> bool:
    """Whether the ``(3, n)`` 16-bit colours run in bands, or smoothly but for a few corners."""
    steps = np.diff(table.astype(np.int32))
    widths = np.diff(np.flatnonzero(steps.any(0)))
    if len(widths) > 1 and np.mean(widths > 1) >= 0.8:  # a palette lists each colour once
        return True
    steps = steps[:, steps.any(0)]
    if steps.shape[1] + 1 < (_FEWEST_COLOURS if table.shape[1] <= 256 else _FEWEST_DEEP_COLOURS):
        return False
    return bool(np.mean(np.abs(np.diff(steps)).max(0) <= _GREATEST_BEND) >= 0.8)


def padded(table: np.ndarray, length: int) -> np.ndarray:
    return np.pad(table, ((0, 0), (0, max(0, length - table.shape[1]))), "edge")[:, :length]
