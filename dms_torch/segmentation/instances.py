"""From the network's maps to numbered objects.

The deep parts of the objects seed a watershed. Pieces with no border between them then merge, and
objects of which the network is unsure are dropped.
"""

from __future__ import annotations

import numpy as np

from dms_torch.segmentation.basins import Borders, components, flooded, totals

SEED_LEVELS = {2: 0.2, 3: 0.4}
"""Of the depth, less the probability of a border. In a volume one hole would join two seeds."""
MIN_RIDGE = {"objects": 0.25, "walls": 0.35, "grains": 0.12}
"""Two pieces stay apart if, along their border, its probability exceeds the depth by this."""
RIDGE_IN_VOLUMES = 0.5
"""A share of that, since a border does not show in the slices that run along it."""
MIN_CERTAINTY = 0.7
"""An object's mean probability of being one."""
MIN_WIDTH = 0.2
"""As a share of the typical diameter. A narrower piece is a crumb."""


def objects_in(maps: np.ndarray, kind: str, diameter: float, voxel: float = 1.0) -> np.ndarray:
    """Labels from 1 for ``object_maps``. A pixel takes the room of ``voxel`` finest ones."""
    inside, border, depth = maps
    height, mask = border.astype(np.int16) - depth, inside > 127
    seeds = components(mask & (height < -255 * SEED_LEVELS[inside.ndim]))
    pieces = flooded(height, seeds, mask, halo=16 + diameter)
    borders = Borders.of(
        pieces, lambda _, here, there, at: [np.maximum(height[here][at], height[there][at])]
    )
    size, certainty = totals(pieces), totals(pieces, inside)
    owner, least = np.arange(len(size)), max((MIN_WIDTH * diameter) ** inside.ndim / voxel, 3)
    min_ridge = MIN_RIDGE[kind] * (RIDGE_IN_VOLUMES if inside.ndim == 3 else 1)
    while True:
        ridge = borders.sums[0] / borders.sums[1] / 255
        crumb = np.minimum(size[borders.first], size[borders.second]) < least
        false = ((ridge < min_ridge) | crumb) & (borders.first > 0)
        if not false.any():
            break
        group = borders.merge_faintest(false, ridge, size)
        owner, borders = group[owner], borders.regrouped(group)
        size, certainty = np.bincount(group, size), np.bincount(group, certainty)
    kept = (certainty > 255 * MIN_CERTAINTY * size) & (size >= least)
    kept[0] = False
    return (np.cumsum(kept) * kept).astype(np.int32)[owner][pieces]
