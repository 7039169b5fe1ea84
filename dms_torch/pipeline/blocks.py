"""Running a job lazily, in overlapping blocks, with dask."""

from __future__ import annotations

import ctypes
import math
import os
import sys
import threading
import uuid
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import torch

from dms_torch.io.errors import require
from dms_torch.io.layout import Box
from dms_torch.io.lazy import Lazy
from dms_torch.pipeline.arrangement import Arrangement
from dms_torch.pipeline.arrays import float_dtype
from dms_torch.pipeline.runner import Job, margins
from dms_torch.pipeline.series import Series
from dms_torch.stored import stored

BLOCK_VALUES = 1 << 23
"""In a block with its halo. Larger ones spend less on halos, and take more memory."""
GROUP_VALUES = 1 << 20
"""Small images share a block up to this, since each block has a cost of its own."""


@stored
class LazySolution(NamedTuple):
    """What ``Plan.apply`` returns: dask arrays, arranged as ``denoise``'s tensors are.

    Compute or store them in one call, such as ``dask.compute``, and each block is solved once.

    Attributes:
        image: with the input's shape and units, as floats.
        contours: where ``e > 0.5``.
        boundaries: the network's probability of an object's boundary. ``None`` with plain D-MS.
    """

    image: Any
    contours: Any
    boundaries: Any = None


class _Grid(NamedTuple):
    """Along each of ``(*frame_grid, C, *size)``: its length, a block's, and the block's halo."""

    shape: tuple[int, ...]
    sides: tuple[int, ...]
    depths: tuple[int, ...]

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        pairs = zip(self.shape, self.sides, strict=True)
        return tuple(tuple(min(side, n - k) for k in range(0, n, side)) for n, side in pairs)

    def box(self, index: Sequence[int]) -> Box:
        axes = zip(index, self.sides, self.shape, strict=True)
        return tuple(slice(k * side, min(n, (k + 1) * side)) for k, side, n in axes)


def in_blocks(job: Job, longest: Sequence[int] | None = None) -> dict[str, Any]:
    """``Job.in_memory`` as dask arrays. ``longest`` limits a block along each axis of a batch."""
    da, series = require("dask.array", "large"), job.series
    dtype, arrangement = float_dtype(series.array.dtype), series.arrangement
    # Only a shared plan's halo is known ahead. Others read their windows for themselves.
    in_graph = isinstance(series.array, da.Array) and hasattr(job.plans, "solve")
    if in_graph and longest is None:
        chunk = Arrangement(arrangement.letters, series.array.chunksize)
        longest = chunk.frame_grid[-1], *chunk.batch_shape[1:]
    grid = _grid(job, longest)
    options = {"grid": grid, "chunks": grid.chunks, "meta": np.empty((0,) * len(grid.shape), dtype)}
    if in_graph:
        # The graph then holds the sources, which may lie on a cluster.
        sources = [(series.array, arrangement), *series.masks.values()]
        bare = replace(series, array=None, masks=dict.fromkeys(series.masks, (None, arrangement)))
        solved = da.map_overlap(
            _solve_given,
            *(_chunked(*source, grid) for source in sources),
            depth=[grid.depths] * len(sources),
            boundary="none",
            trim=False,
            align_arrays=False,
            job=_sent_once(replace(job, series=bare)),
            **options,
        )
    else:
        solved = da.map_blocks(_solve_block, _sent_once(job), **options)

    arrays, channel_axis = {}, len(arrangement.frame_grid)
    for number, output in enumerate(job.outputs):
        chunks = list(grid.chunks)
        chunks[channel_axis] = (output.channels or series.shape[1],)
        meta = solved._meta.astype(output.dtype or dtype)
        array = solved.map_blocks(itemgetter(number), chunks=tuple(chunks), meta=meta)
        arrays[output.name] = array if arrangement.lengths("BT") else array[0]
    return arrays


def _grid(job: Job, longest: Sequence[int] | None) -> _Grid:
    """Blocks that fit ``BLOCK_VALUES`` with the least spent on halos."""
    series = job.series
    *outer, frames = series.arrangement.frame_grid
    shape = frames, *series.shape[1:]
    depths, steps = zip(*margins(job.plan_for(0), series), strict=True)
    cut = [0] * series.is_movie
    cut += range(2, len(shape)) if not any(x.needs_frame for x in job.outputs) else ()
    wanted = [frames if series.is_movie else 1, *shape[1:]]
    for axis in cut if longest else ():
        wanted[axis] = min(wanted[axis], max(longest[axis], 4 * depths[axis]))  # type: ignore[index]

    def with_halo(axis: int) -> int:
        return min(shape[axis], wanted[axis] + 2 * depths[axis])

    while math.prod(map(with_halo, range(len(shape)))) > BLOCK_VALUES:
        if not (free := [axis for axis in cut if wanted[axis] > max(2 * depths[axis], 1)]):
            break
        axis = min(free, key=lambda axis: (depths[axis] + 1) / wanted[axis])
        wanted[axis] = max(2 * depths[axis], 1, int(0.9 * wanted[axis]))
    sides = list(map(_side, shape, wanted, depths, steps))
    if job.plan_for(0).is_tiled and not longest:  # a step more would double a block's side
        axes = zip(shape, wanted, steps, strict=True)
        sides = [n if x == n else min(n, max(step, x - x % step)) for n, x, step in axes]
    if not series.is_movie:
        sides[0] = min(max(1, GROUP_VALUES // math.prod(sides)), longest[0] if longest else frames)
    halos = (depth * (side < n) for depth, side, n in zip(depths, sides, shape, strict=True))
    return _Grid((*outer, *shape), (*[1] * len(outer), *sides), (*[0] * len(outer), *halos))


def _side(length: int, longest: int, depth: int, step: int) -> int:
    """Equal blocks, which Zarr can store, with a last one that is long enough to lend a halo."""
    if length <= longest + depth:
        return length
    side = step * math.ceil(length / math.ceil(length / longest) / step)
    while 0 < length % side < depth:
        side += step
    return min(side, length)


def _chunked(array: Any, own: Arrangement, grid: _Grid) -> Any:
    """An input or its mask, as a dask array in the grid's blocks."""
    da = require("dask.array", "large")
    array = own.sorted(array if isinstance(array, da.Array) else da.from_array(array, name=False))
    shape, chunks, channel_axis = list(grid.shape), list(grid.chunks), -len(own.size) - 1
    shape[channel_axis], chunks[channel_axis] = own.batch_shape[1], (own.batch_shape[1],)
    return da.broadcast_to(array[(0,) * (array.ndim - len(shape))], shape).rechunk(tuple(chunks))


def _sent_once(value: Any) -> Any:
    """As one node of the graph, which a worker fetches once and nothing hashes."""
    return require("dask", "large").delayed(value, f"given-{uuid.uuid4().hex}", traverse=False)


def _solve_block(job: Job, grid: _Grid, block_id: Any = None) -> list[np.ndarray]:
    frame_grid, box = job.series.arrangement.frame_grid, grid.box(block_id)
    *outer, frames = box[: len(frame_grid)]
    first = int(np.ravel_multi_index([x.start for x in (*outer, frames)], frame_grid))
    with _turns(os.getpid(), torch.get_num_threads()):
        parts = job.solve(
            (slice(first, first + frames.stop - frames.start), *box[len(outer) + 1 :])
        )
        _return_free_memory()
    return [part[(None,) * len(outer)] for part in parts]


def _solve_given(*windows: np.ndarray, job: Job, grid: _Grid, block_id: Any = None) -> Any:
    """The same for a block that dask has brought with its halo, as it has those of the masks."""
    series, pairs = job.series, zip(grid.box(block_id), grid.depths, strict=True)
    origin = [max(0, part.start - depth) for part, depth in pairs]
    letters = "".join(series.arrangement.letters[axis] for axis in series.arrangement.order)
    frame_letters = letters.rstrip("CZYX") or "B"
    values, *masks = (_Placed(x, origin, grid.shape, len(frame_letters)) for x in windows)
    placed = Series.of(
        values,
        frame_letters + "C" + letters.lstrip("BTC"),
        series.spacing,
        device=series.device,
        **dict(zip(series.masks, masks, strict=True)),
    )
    return _solve_block(replace(job, series=placed), grid, block_id)


class _Placed(Lazy):
    """The one window that is at hand of an array of this ``shape``, but for its channels."""

    def __init__(
        self, window: np.ndarray, origin: Sequence[int], shape: Sequence[int], channel_axis: int
    ) -> None:
        self.window, self.origin, self.dtype = window, origin, window.dtype
        self.shape = (*shape[:channel_axis], window.shape[channel_axis], *shape[channel_axis + 1 :])

    def read(self, box: Box) -> np.ndarray:
        pairs = zip(box, self.origin, strict=True)
        return self.window[tuple(slice(x.start - start, x.stop - start) for x, start in pairs)]


def _return_free_memory() -> None:
    """glibc keeps what each of dask's threads has freed, and the heaps add up."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@cache
def _turns(process: int, threads: int) -> threading.Semaphore:
    """A block takes all of torch's ``threads``, so only as many run at once as the cores allow.

    Dask's other threads read and write meanwhile.
    """
    return threading.Semaphore(max(1, require("dask.system", "large").CPU_COUNT // threads))
