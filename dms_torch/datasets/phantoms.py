"""Piecewise-smooth test images whose contours are known exactly."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dms_torch.checks import check_count
from dms_torch.stored import stored


@stored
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


def voronoi_labels(shape: Sequence[int], count: int, seed: int = 0) -> Tensor:
    """The number, from 0, of the cell of ``cells`` that each pixel lies in."""
    return _cells(shape, count, seed)[1]


def cells(shape: Sequence[int] = (128, 128), count: int = 12, seed: int = 0) -> Phantom:
    """Shaded Voronoi cells, in an image or a volume. Neighbours differ clearly in brightness.

    >>> cells((8, 32, 32), count=5).image.shape
    torch.Size([1, 8, 32, 32])
    """
    image, labels = _cells(shape, count, seed)
    return Phantom(image[None], _outlines(labels)[None])


def _cells(shape: Sequence[int], count: int, seed: int) -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(check_count(seed, "seed", minimum=0))
    axes = [torch.arange(check_count(side, "shape")) + 0.5 for side in shape]
    points = torch.stack(torch.meshgrid(*axes, indexing="ij"), dim=-1)
    # Each centre is the farthest of a few candidates from the others, so that no cell is tiny.
    candidates = torch.rand(check_count(count, "count"), 8, len(shape), generator=generator)
    candidates *= torch.tensor(shape)
    centres = candidates[0, :1]
    for choices in candidates[1:]:
        centres = torch.cat(
            [centres, choices[None, torch.cdist(choices, centres).amin(1).argmax()]]
        )
    labels = torch.cat(
        [torch.cdist(x, centres).argmin(1) for x in points.flatten(0, -2).split(2**18)]
    )
    labels = labels.view(*shape)

    touching = torch.zeros(count, count, dtype=torch.bool)
    for axis, side in enumerate(shape):
        touching[labels.narrow(axis, 0, side - 1), labels.narrow(axis, 1, side - 1)] = True
    touching = (touching | touching.T).fill_diagonal_(False)
    levels = _shades(touching, 2 * len(shape) + 1, generator)
    slopes = 0.12 * (2 * torch.rand(count, len(shape), generator=generator) - 1) / max(shape)
    shading = ((points - centres[labels]) * slopes[labels]).sum(-1)
    return (levels[labels] + shading).clamp(0, 1), labels


def _shades(touching: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """A level for each cell, far from its neighbours'. A shade is added if two would be equal."""
    shades, levels = torch.linspace(0.08, 0.92, count), torch.full((len(touching),), torch.inf)
    gaps, crowding = torch.ones(len(touching), count), touching.float().mean(1)
    for _ in touching:
        # The cell with the fewest shades left comes next (Brélaz, 1979).
        urgency = (gaps == 0).sum(1) + crowding
        cell = urgency.masked_fill(levels.isfinite(), -1).argmax()
        if not gaps[cell].any():
            return _shades(touching, count + 1, generator)
        chance = 0.01 * torch.rand(count, generator=generator)
        levels[cell] = shades[(gaps[cell].clamp_max(0.3) + chance).argmax()]
        gaps[touching[cell]] = gaps[touching[cell]].minimum((shades - levels[cell]).abs())
    return levels


def _outlines(labels: Tensor) -> Tensor:
    """The pixels whose next neighbour along any axis has another label."""
    changes = (labels.diff(dim=k, append=labels.narrow(k, -1, 1)) != 0 for k in range(labels.ndim))
    return torch.stack(list(changes)).any(0)


def _coordinates(size: int | tuple[int, int]) -> tuple[Tensor, Tensor]:
    """The pixels' centres, from -1 to 1 down and across."""
    sides = size if isinstance(size, tuple | list) else (size, size)
    y, x = ((2 * torch.arange(check_count(side, "size")) + 1) / side - 1 for side in sides)
    return y[:, None], x[None, :]


def _paint(background: Tensor, *regions: tuple[Tensor, Tensor]) -> Phantom:
    image, labels = background, torch.zeros_like(regions[0][0], dtype=background.dtype)
    for label, (inside, shade) in enumerate(regions, start=1):
        image, labels = torch.where(inside, shade, image), torch.where(inside, label, labels)
    return Phantom(image[None], _outlines(labels)[None])
