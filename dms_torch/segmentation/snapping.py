"""Borders moved to where the image is half-way between an object and its background.

This is one step of Chan and Vese's two-phase fit, with local means. It applies only where both
sides are even. Along a rim, a halo or a texture the network's border stays.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from torch import Tensor

from dms_torch.segmentation.levels import Levels
from dms_torch.segmentation.tiles import tiles

BAND = 0.08
"""How far a border may move, as a share of the diameter. All but the smallest get 2 pixels."""
MAX_MISFIT = 0.03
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
    window = [4 * band + 5 for band in bands]
    near = ndimage.uniform_filter(inside > 127, [2 * x + 1 for x in bands], np.float32)
    cores = near > 0.97, near < 0.03
    band = np.flatnonzero(~(cores[0] | cores[1]))

    def local_mean(x: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter(x, window, np.float32).ravel()[band]

    squares, means, misfit = np.square(values).sum(0), [], np.zeros(len(band), np.float32)
    for core in cores:
        share = local_mean(core).clip(1e-4)
        means.append(np.stack([local_mean(x * core) for x in values]) / share)
        misfit += (local_mean(squares * core) / share - np.square(means[-1]).sum(0)).clip(0)
        misfit += share < 0.01
    step = means[0] - means[1]
    contrast = np.square(step).sum(0) + 1e-8
    covered = ((values.reshape(len(values), -1)[:, band] - means[1]) * step).sum(0) / contrast
    overshoot = np.zeros(inside.shape, np.float32)
    overshoot.ravel()[band] = np.square(covered - covered.clip(0, 1)).clip(max=1)
    misfit = (misfit / contrast).clip(max=1) + 3 * local_mean(overshoot)
    trust = 1 / (1 + (misfit / MAX_MISFIT) ** 4)
    result = inside.flatten()
    result[band] = (trust * 255 * covered.clip(0, 1) + (1 - trust) * result[band]).round()
    return result.reshape(inside.shape)
