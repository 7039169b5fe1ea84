"""Borders moved to where the image is half-way between an object and its background.

This is one step of Chan and Vese's two-phase fit, with local means. It applies only where both
sides are even. Along a rim, a halo or a texture the network's border stays.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage
from torch import Tensor

from dms_torch.segmentation.levels import Levels
from dms_torch.segmentation.tiles import tiles

BAND = 0.08
"""How far a border may move, as a share of the diameter. All but the smallest get 2 pixels."""
MAX_MISFIT = 0.015
"""The variance about the two levels, over their squared difference, at which both count alike."""
TILE_PIXELS = 2**19


def snapped(
    inside: np.ndarray, image: Tensor, levels: Levels, steps: Sequence[float], diameter: float
) -> np.ndarray:
    """The map of bytes ``inside``, which near a border now says how much of a pixel is covered."""
    reach = max(BAND * diameter, min(diameter / 7, 2))
    bands = [max(round(reach / step), 1) for step in steps]
    sides = [max(TILE_PIXELS ** (1 / inside.ndim), 12 * band) for band in bands]
    result = inside.copy()
    for tile in tiles(inside.shape, sides, [5 * band + 4 for band in bands]):
        own = inside[tile.around]
        if own.min() <= 127 < own.max():
            values = levels(image[(slice(None), *tile.around)])[: len(image)].cpu().numpy()
            result[tile.core] = _snapped(own, values, bands)[tile.inner]
    return result


def _snapped(inside: np.ndarray, values: np.ndarray, bands: Sequence[int]) -> np.ndarray:
    window = [2 * band + 1 for band in bands]
    near = ndimage.uniform_filter(inside > 127, window, np.float32)
    cores = near.ravel() > 0.97, near.ravel() < 0.03
    # A wide blur reaches into the cores, so their deepest pixels count most.
    depth = abs(2 * ndimage.uniform_filter(near, window).ravel() - 1) ** 16
    band = np.flatnonzero(~(cores[0] | cores[1]))
    local_mean = _local_means(inside.shape, bands, band)
    values = values.reshape(len(values), -1)

    means, misfit = [], np.zeros(len(band), np.float32)
    for core in cores:
        own, weights = values[:, core], depth[core]
        share = local_mean(core, weights).clip(1e-12)
        means.append(np.stack([local_mean(core, weights * x) for x in own]) / share)
        squares = local_mean(core, weights * np.square(own).sum(0)) / share
        misfit += (squares - np.square(means[-1]).sum(0)).clip(0)
        misfit += local_mean(core, None) < 0.01
    step = means[0] - means[1]
    contrast = np.square(step).sum(0) + 1e-8
    covered = ((values[:, band] - means[1]) * step).sum(0) / contrast
    overshoot = np.square(covered - covered.clip(0, 1)).clip(max=1)
    misfit = (misfit / contrast).clip(max=1) + 3 * local_mean(band, overshoot)
    trust = 1 / (1 + (misfit / MAX_MISFIT) ** 4)
    result = inside.flatten()
    result[band] = (trust * 255 * covered.clip(0, 1) + (1 - trust) * result[band]).round()
    return result.reshape(inside.shape)


def _local_means(
    size: Sequence[int], bands: Sequence[int], at: np.ndarray
) -> Callable[[np.ndarray, np.ndarray | None], np.ndarray]:
    """A function for the mean around the pixels ``at``, of values that some pixels have.

    The others count as 0. It sums over cells as wide as the band first, which is quicker.
    """
    counts = [math.ceil(n / band) for n, band in zip(size, bands, strict=True)]
    axes = [np.arange(n) // band for n, band in zip(size, bands, strict=True)]
    cells = np.arange(math.prod(counts)).reshape(counts)[np.ix_(*axes)].ravel()
    window, wanted = [5 + 2 * (2 // band) for band in bands], cells[at]

    def local_mean(pixels: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        sums = np.bincount(cells[pixels], values, math.prod(counts)).reshape(counts)
        return ndimage.uniform_filter(sums, window, np.float32).ravel()[wanted] / math.prod(bands)

    return local_mean
