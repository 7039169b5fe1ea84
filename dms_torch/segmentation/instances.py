"""From the network's maps to numbered objects.

The deep parts of the objects seed a watershed. Pieces with no border between them then merge, and
objects of which the network is unsure, or whose outline it does not close, are dropped.
"""

from __future__ import annotations

import numpy as np

from dms_torch.segmentation.basins import Borders, components, flooded, totals
from dms_torch.segmentation.tiles import Box

SEED_LEVELS = {2: 0.2, 3: 0.4}
"""Of the depth, less the probability of a border. In a volume one hole would join two seeds."""
MIN_RIDGE = {"objects": 0.25, "walls": 0.35, "grains": 0.12}
"""Two pieces stay apart if, along their border, its probability exceeds the depth by this."""
RIDGE_IN_VOLUMES = 0.5
"""A share of that, since a border does not show in the slices that run along it."""
MIN_CERTAINTY = 0.7
"""An object's mean probability of being one."""
MIN_BORDER, MAX_GAPS = 0.3, 0.25
"""A piece is background if a border is less likely than this along such a share of its outline."""
MIN_WIDTH = 0.2
"""As a share of the typical diameter. A narrower piece is a crumb."""


def objects_in(maps: np.ndarray, kind: str, diameter: float, voxel: float = 1.0) -> np.ndarray:
    """Labels from 1 for ``object_maps``. A pixel takes the room of ``voxel`` finest ones."""
    inside, border, depth = maps
    height, mask = border.astype(np.int16) - depth, inside > 127
    seeds = components(mask & (height < -255 * SEED_LEVELS[inside.ndim]))
    pieces = flooded(height, seeds, mask, halo=16 + diameter)
    leniency = RIDGE_IN_VOLUMES if inside.ndim == 3 else 1

    def ridges_and_gaps(_: int, here: Box, there: Box, at: np.ndarray) -> list[np.ndarray]:
        ridge, marked = (np.maximum(x[here][at], x[there][at]) for x in (height, border))
        return [ridge, marked < 255 * MIN_BORDER * leniency]

    borders = Borders.of(pieces, ridges_and_gaps)
    size, certainty = totals(pieces), totals(pieces, inside)
    owner, least = np.arange(len(size)), max((MIN_WIDTH * diameter) ** inside.ndim / voxel, 3)
    while True:
        ridge = borders.sums[0] / borders.sums[-1] / 255
        crumb = np.minimum(size[borders.first], size[borders.second]) < least
        false = ((ridge < MIN_RIDGE[kind] * leniency) | crumb) & (borders.first > 0)
        if not false.any():
            break
        group = borders.merge_faintest(false, ridge, size)
        owner, borders = group[owner], borders.regrouped(group)
        size, certainty = np.bincount(group, size), np.bincount(group, certainty)
    kept = (certainty > 255 * MIN_CERTAINTY * size) & (size >= least)
    if kind == "objects":
        excess = np.tile(borders.sums[1] - MAX_GAPS * borders.sums[2], 2)
        kept &= np.bincount(np.r_[borders.first, borders.second], excess, len(size)) <= 0
    kept[0] = False
    return (np.cumsum(kept) * kept).astype(np.int32)[owner][pieces]
