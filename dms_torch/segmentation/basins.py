"""Watersheds in tiles, and the borders between their basins."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components
from skimage.segmentation import watershed

from dms_torch.progress import progress_bar
from dms_torch.segmentation.tiles import Box, tiles

TILE_PIXELS = 2**20
MIN_TILE_IN_HALOS = 4


def flooded(height: np.ndarray, seeds: np.ndarray, mask: np.ndarray, halo: float) -> np.ndarray:
    """The watershed within ``mask``. The seeds are numbered throughout, so tiles agree on them."""
    labels, ndim = seeds.copy(), seeds.ndim
    side = max(TILE_PIXELS ** (1 / ndim), MIN_TILE_IN_HALOS * halo)
    for tile in progress_bar(tiles(seeds.shape, [side] * ndim, [halo] * ndim), desc="Labelling"):
        own = seeds[tile.around]
        free = mask[tile.around] & (own == 0)
        front = free.copy()  # the inside of a seed would only fill the queue
        for here, there in neighbours(ndim):
            front[here] |= free[there]
            front[there] |= free[here]
        grown = watershed(height[tile.around], own, mask=front & (free | (own > 0)))
        np.maximum(labels[tile.core], grown[tile.inner], out=labels[tile.core])
    return labels


def neighbours(ndim: int) -> Iterator[tuple[Box, Box]]:
    """For each axis, the indices of the pixels that have a next one, and of those."""
    for axis in range(ndim):
        before = (slice(None),) * axis
        yield (*before, slice(-1)), (*before, slice(1, None))


def components(mask: np.ndarray) -> np.ndarray:
    return ndimage.label(mask, output=np.int32)[0]


def totals(labels: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
    """``np.bincount`` in parts, since it makes 64-bit copies of what it is given."""
    count, flat = int(labels.max()) + 1, labels.ravel()
    weights = None if values is None else values.ravel()
    result = np.zeros(count)
    for start in range(0, len(flat), TILE_PIXELS):
        part = slice(start, start + TILE_PIXELS)
        result += np.bincount(flat[part], None if weights is None else weights[part], count)
    return result


class Borders(NamedTuple):
    """Each pair of regions that touch, with sums along their border. The last is its length."""

    first: np.ndarray
    second: np.ndarray
    sums: Sequence[np.ndarray]

    @classmethod
    def of(
        cls, labels: np.ndarray, values: Callable[[int, Box, Box, np.ndarray], list[np.ndarray]]
    ) -> Borders:
        """``values(axis, here, there, apart)`` gives what to sum, for the links that are apart."""
        parts = []
        for axis, (here, there) in enumerate(neighbours(labels.ndim)):
            apart = labels[here] != labels[there]
            ends = labels[here][apart], labels[there][apart]
            parts.append([*ends, *values(axis, here, there, apart)])
        first, second, *sums = map(np.concatenate, zip(*parts, strict=True))
        every = cls(first, second, [*sums, np.ones(len(first), np.float32)])
        return every.regrouped(np.arange(labels.max() + 1))

    def regrouped(self, group: np.ndarray) -> Borders:
        """Once each region has joined its ``group``."""
        first, second, count = group[self.first], group[self.second], len(group)
        apart = first != second
        keys = np.minimum(first, second).astype(np.int64) * count + np.maximum(first, second)
        pairs, index = np.unique(keys[apart], return_inverse=True)
        sums = [np.bincount(index, x[apart]) for x in self.sums]
        return Borders(pairs // count, pairs % count, sums)

    def merge_faintest(
        self, false: np.ndarray, strength: np.ndarray, size: np.ndarray
    ) -> np.ndarray:
        """Each region's group, once it is rid of its faintest ``false`` border with a larger one.

        The larger has no say, so it cannot reach through a gap for a piece of its neighbour.
        Groups are numbered in the order of their first members.
        """
        first, second, strength = self.first[false], self.second[false], strength[false]
        faintest = np.full(len(size), np.inf)
        for side in (first, second):
            np.minimum.at(faintest, side, strength)
        chosen = strength == faintest[np.where(size[first] < size[second], first, second)]
        links = np.ones(chosen.sum(), bool), (first[chosen], second[chosen])
        return connected_components(sparse.coo_array(links, (len(size),) * 2), directed=False)[1]
