"""Piecewise-smooth test images whose contours are known exactly."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from dms_torch.checks import check_count
from dms_torch.model.differences import contours_of, differences


class Phantom(NamedTuple):
    """``image`` is ``(1, H, W)`` in [0, 1]. ``contours`` has its shape, and marks the pixels whose
    lower or right neighbour lies in another region, as a solver's contours do."""

    image: Tensor
    contours: Tensor


def ellipses(size: int | tuple[int, int] = 128) -> Phantom:
    """Three shaded ellipses, two of them overlapping, on a shaded background.

    >>> ellipses((48, 64)).image.shape
    torch.Size([1, 48, 64])
    """
    y, x = _coordinates(size)

    def ellipse(cy: float, cx: float, ry: float, rx: float, shear: float) -> Tensor:
        return ((y - cy - shear * (x - cx)) / ry) ** 2 + ((x - cx) / rx) ** 2

    large, small = ellipse(-0.25, -0.15, 0.48, 0.68, 0.3), ellipse(0.2, 0.42, 0.5, 0.36, -0.2)
    spot = ellipse(0.62, -0.5, 0.2, 0.3, 0.0)
    return _paint(
        0.3 + 0.12 * y - 0.05 * x,
        (large < 1, 0.78 + 0.2 * x - 0.12 * y),
        (small < 1, 0.08 + 0.07 * (y - 0.2) + 0.02 * small),
        (spot < 1, 0.92 - 0.14 * spot),
    )


def losange(size: int | tuple[int, int] = 128) -> Phantom:
    """A shaded diamond on a background shaded the other way.

    >>> losange(32).contours.any()
    tensor(True)
    """
    y, x = _coordinates(size)
    return _paint(0.25 - 0.15 * x, (y.abs() / 0.8 + x.abs() / 0.62 < 1, 0.75 + 0.25 * y))


def _coordinates(size: int | tuple[int, int]) -> tuple[Tensor, Tensor]:
    """The pixels' centres, from -1 to 1 down and across."""
    sides = size if isinstance(size, tuple | list) else (size, size)
    y, x = ((2 * torch.arange(check_count(side, "size")) + 1) / side - 1 for side in sides)
    return y[:, None], x[None, :]


def _paint(background: Tensor, *regions: tuple[Tensor, Tensor]) -> Phantom:
    image, labels = background, torch.zeros_like(regions[0][0], dtype=background.dtype)
    for label, (inside, shade) in enumerate(regions, start=1):
        image, labels = torch.where(inside, shade, image), torch.where(inside, label, labels)
    return Phantom(image[None], contours_of((differences(labels[None]) != 0).float()))
