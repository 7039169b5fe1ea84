"""The part of an array that ``fit`` reads: all of a small one, and a spread of a large one."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dms_torch import checks
from dms_torch.model.lattice import Lattice
from dms_torch.model.mask import as_mask, fill
from dms_torch.pipeline.arrays import Arrangement, as_floats

MOST_PIXELS = 2**21
"""More would not make the noise model or the tuning better."""
BLOCKS = {2: (256, 256), 3: (32, 64, 64)}
PATIENCE = 16
"""How many blocks to look at for each one wanted, where most are blank."""


class Frames(NamedTuple):
    """A sample ``(F, C, *size)``, filled where it was not ``measured``.

    It ``stands_for`` this many times its own pixels.
    """

    values: Tensor
    measured: Tensor | None = None
    stands_for: float = 1.0


def whole(batch: Tensor, measured: Tensor | None, lattice: Lattice) -> Frames:
    """All of a checked batch."""
    values = batch.detach().to(checks.work_dtype(batch))
    if measured is None:
        return Frames(values)
    return Frames(fill(values, measured, lattice), measured.expand(len(batch), *measured.shape[1:]))


def is_large(shape: Sequence[int], arrangement: Arrangement) -> bool:
    """Whether an array is sampled, not read whole."""
    return math.prod(shape) // arrangement.batch_shape(shape)[1] > MOST_PIXELS


def spread(array: Any, mask: Any, arrangement: Arrangement, lattice: Lattice) -> Frames:
    """Blocks from all over anything that can be sliced, such as a dask or Zarr array."""
    count, channels, *size = shape = arrangement.batch_shape(array.shape)
    sides = [min(pair) for pair in zip(size, BLOCKS[lattice.ndim], strict=True)]
    # An image that is thin one way gets blocks that are longer the other.
    sides[-1] = min(size[-1], sides[-1] * max(1, BLOCKS[lattice.ndim][-2] // sides[-2]))
    starts = [_starts(*pair) for pair in zip(size, sides, strict=True)]
    grid = [count, *map(len, starts)]
    wanted = max(1, MOST_PIXELS // math.prod(sides))
    mask = None if mask is None else arrangement.sliceable_mask(mask, array.shape)

    kept: list[tuple[Tensor, Tensor]] = []
    blank = []
    for seen, (image, *tile) in enumerate(_scattered(grid, PATIENCE * wanted), 1):  # noqa: B007
        space = [slice(x[k], x[k] + n) for x, k, n in zip(starts, tile, sides, strict=True)]
        where = [slice(image, image + 1), slice(None), *space]
        block = as_floats(arrangement.read(array, where)).detach()
        measured = torch.ones_like(block[:, :1], dtype=torch.bool)
        if mask is not None:
            measured = as_mask(arrangement.read(mask, where)).to(block.device)
        checks.check_finite(block, mask=measured)
        values = block.masked_select(measured) if mask is not None else block
        if values.numel() and values.amin() < values.amax():
            kept.append((block, measured))
        elif values.numel():
            blank = [(block, measured)]
        if len(kept) == wanted:
            break
    if not kept + blank:
        raise ValueError(
            f"mask has no measured pixel in the {seen} blocks that were looked at. It must be true "
            "where a pixel was measured. If few were, fit on a crop that holds them."
        )
    blocks, masks = map(torch.cat, zip(*kept or blank, strict=True))
    sample = whole(blocks, None if masks.all() else masks, lattice)
    return sample._replace(stands_for=math.prod(shape) / channels / (seen * math.prod(sides)))


def _starts(length: int, side: int) -> list[int]:
    """Of the blocks along an axis. A wide remainder gets one that overlaps its neighbour.

    That one keeps the phase of a colour mosaic, and of JPEG's squares.
    """
    starts = list(range(0, length - side + 1, side))
    last = (length - side) // 8 * 8
    return [*starts, last] if last - starts[-1] >= side / 4 else starts


def _scattered(grid: Sequence[int], most: int) -> Iterator[tuple[int, ...]]:
    """Distinct cells of a grid, in an order of which every beginning is spread evenly."""
    cells = math.prod(grid)
    stride = round(cells * (math.sqrt(5) - 1) / 2)
    while math.gcd(stride, cells) != 1:
        stride += 1
    for k in range(min(most, cells)):
        yield tuple(map(int, np.unravel_index((cells // 2 + k * stride) % cells, grid)))
