"""Finding the part of an image that has noise. Saturated and masked regions have none."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

FLAT_SIDE = 4
"""Noise does not leave a square of this side exactly constant."""
CLIPPED_SHARE = 1e-3
"""An extreme value that this share of the pixels have is the end of the sensor's range."""


class Noiseless(NamedTuple):
    """Boolean masks like the image ``(..., H, W)``, or ``None`` where nothing would be marked."""

    flat: Tensor | None
    clipped: Tensor | None


def find_clipping(image: Tensor) -> tuple[float | None, float | None]:
    """The lowest and the highest value, each only if many pixels are stuck at it."""
    values, fewest = image.numpy(force=True), max(8, CLIPPED_SHARE * image.numel())
    ends = values.min(), values.max()  # NumPy compares eight times as fast as torch
    low, high = (float(x) if np.count_nonzero(values == x) > fewest else None for x in ends)
    return low, high


def mark_clipped(image: Tensor, clipping: tuple[float | None, float | None]) -> Tensor | None:
    """The pixels at either bound."""
    marks = [image == bound for bound in clipping if bound is not None]
    return marks[0] | marks[-1] if marks else None


def find_noiseless(image: Tensor, measured: Tensor | None = None) -> Noiseless:
    """Mark the pixels in constant regions or not measured, and those stuck at an extreme value."""
    flat = find_flat(image)
    if measured is not None:
        flat = ~measured.expand_as(image) if flat is None else flat | ~measured
    return Noiseless(flat, mark_clipped(image, find_clipping(image)))


def find_flat(image: Tensor, side: int = FLAT_SIDE) -> Tensor | None:
    """Mark the pixels that lie in a constant square of this side."""
    side += 2 * (min(image.shape[-2:]) == 1)
    rows, columns = (min(side, size) for size in image.shape[-2:])
    corners = torch.ones_like(image[..., rows - 1 :, columns - 1 :], dtype=torch.bool)
    if columns > 1:
        corners &= all_in_window(image[..., 1:] == image[..., :-1], rows, columns - 1)
    if rows > 1 and torch.count_nonzero(corners):
        corners &= all_in_window(image[..., 1:, :] == image[..., :-1, :], rows - 1, columns)
    if not torch.count_nonzero(corners):
        return None
    return ~all_in_window(~pad(corners, (columns - 1,) * 2 + (rows - 1,) * 2), rows, columns)


def all_in_window(mask: Tensor, rows: int, columns: int) -> Tensor:
    """Whether each window that fits is true throughout, by its top left corner."""
    for axis, size in ((-2, rows), (-1, columns)):
        covered = 1
        while covered < size:
            shift = min(covered, size - covered)
            length = mask.shape[axis] - shift
            mask = mask.narrow(axis, 0, length) & mask.narrow(axis, shift, length)
            covered += shift
    return mask


def noisy_part(image: Tensor) -> Tensor | None:
    """Mark the pixels whose noise is whole, or return ``None`` for all of them.

    Clipping keeps the pixels whose noise has one sign, so their neighbours are left out too.
    """
    flat, clipped = find_noiseless(image)
    lively = None if flat is None or flat.all() else ~flat
    if clipped is None:
        return lively
    whole = all_in_window(~pad(clipped, (1, 1, 1, 1)), 3, 3)
    whole = whole if lively is None else whole & lively
    available = image.numel() if lively is None else torch.count_nonzero(lively)
    return whole if torch.count_nonzero(whole) > available / 10 else lively
