"""Applying a plan lazily, in overlapping blocks, with dask."""

from __future__ import annotations

import copy
import math
import os
import threading
import uuid
from collections.abc import Sequence
from functools import cache, partial
from operator import itemgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from dms_torch import checks
from dms_torch.io.errors import require
from dms_torch.model.blur import check_kernel_fits
from dms_torch.model.mask import as_mask
from dms_torch.pipeline.arrays import Arrangement, as_floats, float_dtype

if TYPE_CHECKING:
    from dms_torch.pipeline.plan import Plan

BLOCK_VALUES = 1 << 23
"""In a block with its halo. Larger ones spend less on halos, and take more memory."""
GROUP_VALUES = 1 << 20
"""Small images share a block up to this, since each block has a cost of its own."""
FILL_REACH, FILL_ALIGNMENT = 16, 8
"""What a mask adds, for the first guess at holes. Wider holes are filled as each block sees fit."""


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
    """Along each axis of a batch: its length, a block's, and how far a block looks beyond."""

    shape: tuple[int, ...]
    sides: tuple[int, ...]
    depths: tuple[int, ...]

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        pairs = zip(self.shape, self.sides, strict=True)
        return tuple(tuple(min(side, n - k) for k in range(0, n, side)) for n, side in pairs)

    def window(self, index: Sequence[int]) -> list[slice]:
        """A block with its halo, in the array."""
        axes = zip(index, self.sides, self.depths, strict=True)
        return [slice(max(0, k * side - depth), (k + 1) * side + depth) for k, side, depth in axes]

    def core(self, index: Sequence[int]) -> tuple[Any, ...]:
        """A block, in its window."""
        axes = list(zip(index, self.sides, self.depths, strict=True))[2:]
        return ..., *(slice(depth * (k > 0), depth * (k > 0) + side) for k, side, depth in axes)


def in_blocks(
    plan: Plan, big: Any, mask: Any, arrangement: Arrangement, *, clamp: bool = False
) -> LazySolution:
    """``Plan.apply``. With ``clamp``, no block's result leaves the range of its input."""
    da = require("dask.array", "large")
    shape, dtype = arrangement.batch_shape(big.shape), float_dtype(big.dtype)
    _check(plan, shape)
    sources = [big] if mask is None else [big, arrangement.sliceable_mask(mask, big.shape)]
    chunked = arrangement.batch_shape(big.chunksize) if isinstance(big, da.Array) else None
    grid = _grid(plan, shape, chunked, mask is not None)
    plan = copy.copy(plan)
    plan.mask = None  # each block brings its part

    solved = da.map_overlap(
        partial(_solve_block, grid=grid, clamp=clamp),
        *(_blocks_of(source, arrangement, grid) for source in sources),
        depth=[grid.depths if isinstance(source, da.Array) else 0 for source in sources],
        boundary="none",
        trim=False,
        align_arrays=False,
        plan=_sent_once(plan),
        chunks=grid.chunks,
        meta=np.empty((0,) * len(shape), dtype),
        token="denoise",
    )

    def part(index: int, channels: int, dtype: Any) -> Any:
        chunks = (grid.chunks[0], (channels,), *grid.chunks[2:])
        return solved.map_blocks(itemgetter(index), chunks=chunks, meta=solved._meta.astype(dtype))

    fields = 1 if plan.shared_edges else shape[1]
    return LazySolution(
        arrangement.restore(part(0, shape[1], dtype)),
        arrangement.unbatch(part(1, fields, bool)),
        arrangement.unbatch(part(2, 1, dtype)) if plan.model == "unrolled" else None,
    )


def _check(plan: Plan, shape: tuple[int, ...]) -> None:
    """Now, rather than from inside some block."""
    if len(plan.noises) != 1:
        raise ValueError(
            f"This solver was tuned on {len(plan.noises)} images, each on its own. "
            "Use fit() to get a plan for any number."
        )
    if not all(length > 0 for length in shape):
        raise ValueError(
            f"The array has shape {shape}, which is empty or unknown. "
            "A dask array learns its shape from compute_chunk_sizes()."
        )
    plan.noises[0].check_channels(shape[1])
    if plan.blur is not None:
        check_kernel_fits(plan.blur, shape)


def _grid(plan: Plan, shape: Sequence[int], chunked: Sequence[int] | None, masked: bool) -> _Grid:
    """Blocks that fit ``BLOCK_VALUES``, or smaller ones if the array is ``chunked`` so."""
    count, channels, *size = shape
    step = math.lcm(plan.alignment, FILL_ALIGNMENT if masked else 1)
    depth = step * math.ceil((plan.halo + FILL_REACH * masked) / step)
    sides, room = list(size), BLOCK_VALUES / channels
    # The shortest axis first, since one that is taken whole leaves its share to the others.
    for done, axis in enumerate(np.argsort(size)):
        longest = room ** (1 / (len(size) - done)) - 2 * depth
        longest = min(longest, max(chunked[2 + axis], 4 * depth)) if chunked else longest
        sides[axis] = _side(size[axis], max(int(longest), 2 * depth, 1), depth, step)
        room /= min(size[axis], sides[axis] + 2 * depth)
    images = max(1, GROUP_VALUES // (channels * math.prod(sides)))
    images = min(images, chunked[0] if chunked else count)
    depths = (depth * (side < length) for side, length in zip(sides, size, strict=True))
    return _Grid(tuple(shape), (images, channels, *sides), (0, 0, *depths))


def _side(length: int, longest: int, depth: int, step: int) -> int:
    """Equal blocks, which Zarr can store, with a last one that is long enough to lend a halo."""
    if length <= longest + depth:
        return length
    side = step * math.ceil(length / math.ceil(length / longest) / step)
    while 0 < length % side < depth:
        side += step
    return min(side, length)


def _blocks_of(array: Any, arrangement: Arrangement, grid: _Grid) -> Any:
    """A dask array in the grid's blocks. Any other is read with the halos already on.

    Dask would read the whole of every neighbour for its share of a halo: 27 blocks for one.
    """
    da = require("dask.array", "large")
    if not isinstance(array, da.Array):
        read = partial(_read_window, arrangement=arrangement, grid=grid)
        meta = np.empty((0,) * len(grid.shape), array.dtype)
        return da.map_blocks(read, _sent_once(array), chunks=grid.chunks, meta=meta, token="read")
    batch = arrangement.batch(array)
    batch = da.broadcast_to(batch, (grid.shape[0], batch.shape[1], *grid.shape[2:]))
    return batch.rechunk((grid.chunks[0], -1, *grid.chunks[2:]))


def _sent_once(value: Any) -> Any:
    """As one node of the graph, which a worker fetches once and nothing hashes."""
    return require("dask", "large").delayed(value, f"given-{uuid.uuid4().hex}", traverse=False)


def _read_window(array: Any, arrangement: Arrangement, grid: _Grid, block_id: Any = None) -> Any:
    return arrangement.read(array, grid.window(block_id))


def _solve_block(
    values: Any, mask: Any = None, *, plan: Plan, grid: _Grid, clamp: bool, block_id: Any = None
) -> list[np.ndarray]:
    """The fields of a ``LazySolution``, without the halo."""
    with _turns(os.getpid(), torch.get_num_threads()), torch.no_grad():
        batch = as_floats(values).to(next(plan.buffers()).device)
        measured = None if mask is None else as_mask(mask).to(batch.device)
        measured = None if measured is None or measured.all() else measured
        checks.check_finite(batch, mask=measured)
        solution = plan.solve(batch, measured)
        image = within_range(solution.image, batch, measured) if clamp else solution.image
        if measured is not None:
            image = image.where(measured.any(tuple(range(2, image.ndim)), keepdim=True), math.nan)
        parts = [image, solution.contours]
        parts += [solution.boundaries] if plan.model == "unrolled" else []
        return [part[grid.core(block_id)].contiguous().numpy(force=True) for part in parts]


def within_range(image: torch.Tensor, noisy: torch.Tensor, measured: torch.Tensor | None) -> Any:
    """The network may overshoot, which would take 12-bit data out of its range."""
    values = noisy if measured is None else noisy.masked_select(measured)
    return image.clamp(*values.aminmax()) if values.numel() else image


@cache
def _turns(process: int, threads: int) -> threading.Semaphore:
    """A block takes all of torch's ``threads``, so only as many run at once as the cores allow.

    Dask's other threads read and write meanwhile.
    """
    return threading.Semaphore(max(1, require("dask.system", "large").CPU_COUNT // threads))
