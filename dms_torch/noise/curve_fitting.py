"""Reading variance against level from one channel's blocks.

Texture only ever adds variance, and unlike noise it varies from place to place. So each reading
comes with a doubt, which lets the curve pass below it, and the simplest curve that fits is taken.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dms_torch.noise.blocks import COLUMNS, HIGH, LOW, MIDDLE, ROWS, SLOPES, Blocks, roughness
from dms_torch.noise.curve import Curve

BINS = 16
FEWEST_BLOCKS = 24
"""In a bin of levels."""
PRECISION = 0.03
"""How well a reading is known however many blocks it has, since no real noise is so regular."""
EVIDENCE = 12.0
"""By how much a richer curve must lower χ²."""
MOST_SURPRISE = 9.0
"""What one reading can add to χ², so that a line takes two to prove it and a hump three."""
PLAIN_LINE = 1.5
"""χ² for each reading."""
KNOTS = 6
LINE_DOUBT, HUMP_DOUBT = (1.0, 0.3), (3.0, 0.15)
"""The texture allowed for in a reading: its signs times the first figure, and far more beyond the
second. Texture mimics a hump more easily than a rising line."""
WHITE_TILT = 0.3
"""If some level's spectrum is this flat, the others' tilt is texture, and is subtracted."""
FEW_PHOTONS = 1.0
"""Below this a pixel, the flattest blocks are merely those that no photon happened to hit."""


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
    bands = np.stack([LOW, SLOPES, MIDDLE, HIGH, ~LOW & (ROWS * COLUMNS == 0)], axis=1).astype(
        powers.dtype
    )
    order = np.argsort(levels)
    levels, (low, slopes, middle, high, along_axes) = (
        levels[order],
        (powers @ bands)[order].T.astype(float) + 1e-12,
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


def photon_line(blocks: Blocks, channel: int) -> Curve | None:
    """The line of a channel with so few photons that it shows nothing but noise, block by block.

    All blocks count. Their own means are too noisy to regress on, so their surroundings' serve.
    """
    bands = np.stack([band / band.sum() for band in (LOW, MIDDLE | HIGH)]).astype(np.float32)
    low, upper = (bands @ np.square(blocks.coefficients[channel]).T).astype(float)
    levels, around = blocks.levels[channel], blocks.surroundings[channel]
    around = around - around.mean()
    if low.mean() > 1.5 * upper.mean() or not (spread := around @ levels) > 0:
        return None
    gain = around @ upper / spread
    scatter = np.std(upper - gain * levels) * np.linalg.norm(around) / spread
    if gain < 5 * scatter / np.sqrt(blocks.independent) or upper.mean() > FEW_PHOTONS * gain**2:
        return None
    darkest = levels.mean() + around.min()
    base = upper.mean() + gain * around.min()
    return Curve((darkest - min(base, 0) / gain,), (max(base, 0),), float(gain))


def _bins(levels: np.ndarray) -> np.ndarray:
    """The bin of each sorted level: half by count and half by width, for the brightest few."""
    count = len(levels)
    spare = min(FEWEST_BLOCKS // 2, count // 4)
    low, high = levels[spare], levels[-1 - spare]
    place = np.arange(count) / count + np.clip((levels - low) / (high - low or 1), 0, 1)
    cuts = [0]
    for cut in np.searchsorted(place, np.linspace(0, 2, BINS + 1)[1:-1]):
        if cuts[-1] + FEWEST_BLOCKS <= cut <= count - FEWEST_BLOCKS:
            cuts.append(int(cut))
    return np.repeat(np.arange(len(cuts)), np.diff([*cuts, count]))


def fit_curve(readings: Readings) -> Curve:
    """A constant, a rising line or a hump, whichever is enough."""
    levels, count = readings.levels, len(readings.levels)
    start, end = levels.min(), levels.max()
    doubts = _doubts(readings, LINE_DOUBT)
    curve = Curve((start,), tuple(_regress(readings, doubts, np.ones((count, 1)))))
    if count < 3 or not start < end:
        return curve

    # Texture does not draw a straight line over a wide range, so that needs no benefit of doubt.
    slight = doubts.clip(max=0.1)
    line = _line(readings, slight)
    straight = count >= BINS // 2 and _misfit(line, readings, slight) < PLAIN_LINE * count
    if straight and line.gain * (end - start) > 3 * line.variances[0]:
        curve = line
    elif (line := _line(readings, doubts)).gain:
        better = _misfit(line, readings, doubts) < _misfit(curve, readings, doubts) - EVIDENCE
        curve = line if better else curve

    doubts = _doubts(readings, HUMP_DOUBT)
    if (room := _misfit(curve, readings, doubts) - 2 * EVIDENCE) <= 0:
        return curve
    hump = _hump(readings, doubts, curve)
    return hump if _misfit(hump, readings, doubts) < room else curve


def _doubts(readings: Readings, allowance: tuple[float, float]) -> np.ndarray:
    """The logarithm by which each reading may be too high."""
    factor, knee = allowance
    return np.minimum(factor * readings.signs * (1 + (readings.signs / knee) ** 2), 10)


def _line(readings: Readings, doubts: np.ndarray) -> Curve:
    """An image cannot tell the offset from the read noise, so its darkest level is taken for it."""
    levels, start = readings.levels, readings.levels.min()
    base, gain = _regress(readings, doubts, np.stack([levels**0, levels - start], axis=1))
    if gain <= 0:
        return Curve((start,), (max(base, 0),))
    return Curve((start - min(base, 0) / gain,), (max(base, 0),), float(gain))


def _hump(readings: Readings, doubts: np.ndarray, simpler: Curve) -> Curve:
    """Where every reading is in doubt, it keeps near the ``simpler`` curve."""
    levels, least = readings.levels, readings.variances.min()
    knots = np.unique(np.quantile(levels, np.linspace(0, 1, min(KNOTS, len(levels) // 2 + 1))))
    anchors = Readings(knots, simpler.at(knots).clip(least), np.ones_like(knots), 0 * knots)
    anchored = Readings(*map(np.concatenate, zip(readings, anchors, strict=True)))
    hats = np.stack([np.interp(anchored.levels, knots, x) for x in np.eye(len(knots))], axis=1)
    heights = _regress(anchored, np.concatenate([doubts, anchors.signs]), hats)
    return Curve(tuple(knots), tuple(heights.clip(least / 2)))


def _regress(readings: Readings, doubts: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Least squares on the relative errors, in which a reading may lie above by its doubt."""
    _, variances, errors, _ = readings
    floor, above = _floor(variances), np.hypot(errors, np.expm1(doubts))
    fitted = variances * np.exp(-np.minimum(doubts, 2))
    for _ in range(5):
        allowed = np.where(variances > fitted, above, errors)
        weights = 1 / (allowed * (np.maximum(fitted, variances / 8) + floor))
        heights = np.linalg.lstsq(basis * weights[:, None], variances * weights, rcond=None)[0]
        fitted = basis @ heights
    return heights


def _misfit(curve: Curve, readings: Readings, doubts: np.ndarray) -> float:
    levels, variances, errors, _ = readings
    floor = _floor(variances)
    residuals = np.log((variances + floor) / (curve.at(levels) + floor))
    allowed = np.where(residuals > 0, np.hypot(errors, doubts), errors)
    return float(np.minimum(np.square(residuals / allowed), MOST_SURPRISE).sum())


def _floor(variances: np.ndarray) -> float:
    """A variance too small for its relative error to matter."""
    return 0.02 * float(np.sort(variances)[len(variances) // 2])
