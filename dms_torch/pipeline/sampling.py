"""The part of an array that ``fit`` reads: all of a small one, and a spread of a large one."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import starmap
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dms_torch import checks
from dms_torch.io.layout import Box
from dms_torch.model.lattice import Lattice
from dms_torch.model.mask import fill
from dms_torch.pipeline.series import Series, Window

MAX_SAMPLE_PIXELS = 2**21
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


def whole(batch: Tensor, measured: Tensor | None, lattice: Lattice) -> Frames | None:
    """All of a checked batch, but for frames that have a channel with no measured pixel."""
    values = batch.detach().to(checks.work_dtype(batch))
    if measured is None:
        return Frames(values)
    measured = measured.expand(len(batch), *measured.shape[1:])
    if not (usable := measured.flatten(2).any(2).all(1)).all():
        values, measured = values[usable], measured[usable]
    return Frames(fill(values, measured, lattice), measured) if len(values) else None


def is_large(shape: Sequence[int]) -> bool:
    """Whether a batch of this shape is sampled, not read whole."""
    return math.prod(shape) // shape[1] > MAX_SAMPLE_PIXELS


def sample_of(series: Series, entire: bool = False) -> Frames | None:
    """The frames that have a measured pixel in each channel, or a spread of them if they are large.

    ``None`` if there is no such frame. With ``entire``, large ones are read whole too.
    """
    if is_large(series.shape) and not entire:
        return _spread(series)
    return whole(*series.read()[:2], series.lattice)


def samples_of_each(series: Series, window: Window, entire: bool = False) -> list[Frames | None]:
    """The same for each frame of a series that has been read whole, as this ``window``."""
    if is_large((1, *series.shape[1:])) and not entire:
        return list(map(_spread, series.clips()))
    return [whole(*pair, series.lattice) for pair in each_image(*window[:2])]


def each_image(batch: Tensor, measured: Tensor | None) -> list[tuple[Tensor, Tensor | None]]:
    """The images as batches of one, each with its mask."""
    if measured is None:
        return [(image, None) for image in batch.split(1)]
    masks = measured.expand(len(batch), *measured.shape[1:])
    return list(zip(batch.split(1), masks.split(1), strict=True))


def _spread(series: Series) -> Frames | None:
    """Blocks from all over the frames."""
    count, channels, *size = series.shape
    block = BLOCKS[len(size)]
    sides = [min(pair) for pair in zip(size, block, strict=True)]
    # An image that is thin one way gets blocks that are longer the other.
    sides[-1] = min(size[-1], sides[-1] * max(1, block[-2] // sides[-2]))
    starts = [_starts(*pair) for pair in zip(size, sides, strict=True)]
    grid = [count, *map(len, starts)]
    wanted = max(1, MAX_SAMPLE_PIXELS // math.prod(sides))

    def box(image: int, *tile: int) -> Box:
        space = (slice(x[k], x[k] + n) for x, k, n in zip(starts, tile, sides, strict=True))
        return slice(image, image + 1), slice(0, channels), *space

    windows, seen = informative_windows(series, starmap(box, scattered(grid)), wanted)
    if not windows:
        return None
    blocks = [x.noisy.detach() for x in windows]
    everything = torch.ones_like(blocks[0][:, :1], dtype=torch.bool)
    masks = [everything if x.measured is None else x.measured for x in windows]
    all_masks = torch.cat(torch.broadcast_tensors(*masks))
    sample = whole(torch.cat(blocks), None if all_masks.all() else all_masks, series.lattice)
    return sample and sample._replace(
        stands_for=count * math.prod(size) / (seen * math.prod(sides))
    )


def informative_windows(
    series: Series, boxes: Iterable[Box], wanted: int
) -> tuple[list[Window], int]:
    """Up to so many of these boxes whose measured values vary, and how many were read to find them.

    If none varies, one that is blank stands for all. There is none if nothing was measured.
    """
    kept: list[Window] = []
    blank: list[Window] = []
    for seen, box in enumerate(boxes, 1):
        noisy, measured, _ = window = series.read(box)
        values = noisy if measured is None else noisy.masked_select(measured)
        if values.numel() and values.amin() < values.amax():
            kept.append(window)
        elif values.numel():
            blank = [window]
        if len(kept) == wanted or (seen >= PATIENCE * wanted and kept + blank):
            break
    return kept or blank, seen


def middle(frames: Tensor, sizes: Sequence[int]) -> Tensor:
    """A crop of the middle frame, from even indices, which keep a mosaic's phase."""
    frames = frames.narrow(0, len(frames) // 2, 1)
    for axis, size in enumerate(sizes, 2):
        length = frames.shape[axis]
        frames = frames.narrow(axis, max(0, length - size) // 4 * 2, min(length, size))
    return frames


def _starts(length: int, side: int) -> list[int]:
    """Of the blocks along an axis. A wide remainder gets one that overlaps its neighbour.

    That one keeps the phase of a colour mosaic, and of JPEG's squares.
    """
    starts = list(range(0, length - side + 1, side))
    last = (length - side) // 8 * 8
    return [*starts, last] if last - starts[-1] >= side / 4 else starts


def scattered(grid: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """The cells of a grid, in an order of which every beginning is spread evenly."""
    cells = math.prod(grid)
    stride = round(cells * (math.sqrt(5) - 1) / 2)
    while math.gcd(stride, cells) != 1:
        stride += 1
    for k in range(cells):
        yield tuple(map(int, np.unravel_index((cells // 2 + k * stride) % cells, grid)))
