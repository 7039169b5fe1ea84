"""Cutting an image into tiles, and laying out the work array that a thread solves one in.

The cuts depend on the image's shape alone, so no result depends on the thread count or on the rest
of the batch.
"""

from __future__ import annotations

from functools import lru_cache
from itertools import accumulate, chain, product
from typing import NamedTuple

import numpy as np

from dms_torch.solver.kernels.layout import Extent, Layout, Planes, Variant

CACHE_LINE = 64


class Workspace(NamedTuple):
    layout: Layout
    planes: Planes
    slots: np.ndarray  # where each slab of a tile lies
    tiles: np.ndarray  # three extents each
    bytes: int


@lru_cache(256)
def lay_out(
    variant: Variant,
    channels: int,
    groups: int,
    size: tuple[int, ...],
    largest: tuple[int, ...],
    depth: int,
    streams: bool,
) -> Workspace:
    """For ``depth`` iterations in flight. If it ``streams``, a tile holds only their slabs."""
    reverses = variant.goal == "adjoint"
    halo = (2 if reverses else 1) * (depth + 1)
    axes = [_cut(length, most, halo) for length, most in zip(size, largest, strict=True)]
    if variant.ndim == 2:
        axes.insert(1, [Extent(0, 1, 0, 1)])
    slabs, rows, width = (max(extent.size for extent in axis) for axis in axes)
    tiles = np.array([list(chain(*extents)) for extents in product(*axes)], np.int64)

    # An odd number of cache lines keeps the planes from competing for the same cache sets.
    pitch = (-(-width * variant.itemsize // CACHE_LINE) | 1) * CACHE_LINE // variant.itemsize
    edges = variant.ndim * groups
    counts = {"noisy": channels, "mask": channels * variant.masked, "image": channels}
    if variant.maps:
        counts |= {"beta": 1, "damping": 1, "threshold": 1}
    if variant.goal == "sums":
        counts |= {"weights": channels, "probes": channels}
    if reverses:
        counts |= {"to_image": channels, "to_edges": edges, "to_noisy": channels}
        counts |= {"to_beta": 1, "to_damping": 1, "to_threshold": 1}
    lengths = [counts.get(name, 0) * pitch for name in Planes._fields[:-1]]
    planes = Planes(*accumulate(lengths, initial=0))
    state_stride = (channels + edges) * pitch
    row_stride = planes.image + (depth + 1 if reverses else variant.fields) * state_stride

    ring = min(slabs, halo + 1) if streams else slabs
    slots = np.arange(slabs, dtype=np.int64) % ring * rows * row_stride
    fluxes, flux_stride = ring * rows * row_stride, (rows + variant.ndim - 2) * pitch
    lines = fluxes + depth * channels * variant.diffusions * flux_stride
    places = pitch, state_stride, row_stride, fluxes, flux_stride, lines
    layout = Layout(channels, groups, channels // groups, depth, halo, *places)
    return Workspace(
        layout, planes, slots, tiles, (lines + (3 + variant.ndim) * pitch) * variant.itemsize
    )


def _cut(length: int, most: int, halo: int) -> list[Extent]:
    """Into nearly equal parts. An even number of them keeps two threads equally busy."""
    count, extents = 1 if length <= most else -(-length // (2 * most)) * 2, []
    for k in range(count):
        start, stop = k * length // count, (k + 1) * length // count
        origin, end = max(0, start - halo), min(length, stop + halo)
        extents.append(Extent(origin, end - origin, start - origin, stop - origin))
    return extents
