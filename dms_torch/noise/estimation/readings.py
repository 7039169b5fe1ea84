"""Reading the variance at each level from one channel's blocks, with any signs of texture."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dms_torch.noise.algebra import product
from dms_torch.noise.estimation.blocks import COLUMNS, HIGH, LOW, MIDDLE, ROWS, SLOPES, roughness

BINS = 16
FEWEST_BLOCKS = 24
"""In a bin of levels."""
PRECISION = 0.03
"""How well a reading is known however many blocks it has, since no real noise is so regular."""
WHITE_TILT = 0.3
"""If some level's spectrum is this flat, the others' tilt is texture, and is subtracted."""


class Readings(NamedTuple):
    """For each bin of levels: the variance, its relative error, and the signs of texture in it."""

    levels: np.ndarray
    variances: np.ndarray
    errors: np.ndarray
    signs: np.ndarray

    def rescaled(self, factor: float, unit: float, origin: float) -> Readings:
        """As ``Curve.rescaled``."""
        variances = factor * unit * unit * self.variances
        return self._replace(levels=unit * self.levels + origin, variances=variances)


def read_variances(levels: np.ndarray, powers: np.ndarray, independent: float) -> Readings:
    """From the blocks' ``levels`` ``(n,)`` and squared coefficients ``(n, 64)``.

    The variance is that of the upper frequencies, on the blocks that the lower ones call flat.
    """
    bands = np.stack([LOW, SLOPES, MIDDLE, HIGH, ~LOW & (ROWS * COLUMNS == 0)], axis=1)
    order = np.argsort(levels)
    levels, (low, slopes, middle, high, along_axes) = (
        levels[order],
        product(powers, bands)[order].T.astype(float) + 1e-12,
    )
    upper, bins = (middle + high) / (MIDDLE | HIGH).sum(), _bins(levels)
    sizes = np.bincount(bins)
    starts = sizes.cumsum() - sizes

    def mean(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        return np.bincount(bins, values * chosen) / np.maximum(np.bincount(bins, chosen), 1)

    # Within a bin the variance still follows the level, which must not pass for texture.
    every, logarithm = np.ones(len(bins)), np.log(upper)
    trend = np.interp(levels, mean(levels, every), np.exp(mean(logarithm, every)))
    rough, logarithm = np.log(roughness(low, slopes) / trend + 1e-30), logarithm - np.log(trend)
    ranked = np.argsort(rough + 1000 * bins)
    ranks = np.empty_like(ranked)
    ranks[ranked] = np.arange(len(bins)) - starts[bins]
    flat = (rough < (rough[ranked[starts + sizes // 12]] + math.log(2))[bins]) | (ranks < 4)

    typical = mean(logarithm, flat)
    scatter = np.sqrt(mean((logarithm - typical[bins]) ** 2, flat)) + 0.05
    relative = np.exp(np.minimum(logarithm, typical[bins] + math.log(3)))
    centres, variances = mean(levels, flat), mean(relative, flat) * mean(trend, flat)
    errors = scatter / np.sqrt(np.bincount(bins, flat) * independent)
    fifth = np.maximum(3, sizes // 5)
    flattest, next_flattest = (
        ranks < fifth[bins],
        (ranks >= fifth[bins]) & (ranks <= 3 * fifth[bins]),
    )
    growth = mean(logarithm, next_flattest) - mean(logarithm, flattest)
    growth -= scatter / np.sqrt(fifth * independent)
    spectra = [
        np.log(mean(x, flat) / band.sum())
        for x, band in ((low, LOW), (middle, MIDDLE), (high, HIGH))
    ]
    tilts = -np.diff(spectra, axis=0)
    # Texture steepens the whole spectrum. Optics steepen only its start, and rounding only its end.
    steepening = np.minimum(*(tilt - np.min(tilt + 3 * errors) for tilt in tilts))
    # A straight edge near a block's side tilts nothing, but lies along an axis.
    axial = np.log(mean(along_axes, flat) / mean(middle + high, flat))
    signs = np.max([growth, steepening, axial - np.median(axial) - 0.2 - 4 * errors], axis=0).clip(
        0
    )
    texture = np.minimum(*tilts).clip(0, 0.6) * (tilts[1].min() < WHITE_TILT)
    errors = np.sqrt(errors**2 + PRECISION**2 + (0.3 * texture) ** 2)
    return Readings(centres, variances * np.exp(-texture), errors, signs)


def _bins(levels: np.ndarray) -> np.ndarray:
    """The bin of each sorted level: half by count, and half by width for the brightest few."""
    count = len(levels)
    spare = min(FEWEST_BLOCKS // 2, count // 4)
    low, high = levels[spare], levels[-1 - spare]
    place = np.arange(count) / count + np.clip((levels - low) / (high - low or 1), 0, 1)
    cuts = [0]
    for cut in np.searchsorted(place, np.linspace(0, 2, BINS + 1)[1:-1]):
        if cuts[-1] + FEWEST_BLOCKS <= cut <= count - FEWEST_BLOCKS:
            cuts.append(int(cut))
    return np.repeat(np.arange(len(cuts)), np.diff([*cuts, count]))
