"""The curve of variance against level that passes through a channel's readings.

Texture only ever adds variance. So a reading with signs of it has a doubt, which lets the curve
pass below it, and the simplest curve that fits is taken.
"""

from __future__ import annotations

import numpy as np

from dms_torch.noise.algebra import least_squares
from dms_torch.noise.curve import Curve
from dms_torch.noise.estimation.blocks import HIGH, LOW, MIDDLE, Blocks, band_means
from dms_torch.noise.estimation.readings import BINS, Readings

MIN_CHI2_GAIN = 12.0
"""By how much a richer curve must lower χ²."""
MAX_CHI2_PER_BIN = 9.0
"""What one reading can add to χ², so that a line takes two to prove it and a hump three."""
STRAIGHT_CHI2_PER_BIN = 1.5
"""χ² for each reading."""
KNOTS = 6
LINE_DOUBT, HUMP_DOUBT = (1.0, 0.3), (3.0, 0.15)
"""The texture allowed for in a reading: its signs times the first figure, and far more beyond the
second. Texture mimics a hump more easily than a rising line."""
FEW_PHOTONS = 1.0
"""Below this a pixel, the flattest blocks are merely those that no photon happened to hit."""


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
    straight = (
        count >= BINS // 2 and _misfit(line, readings, slight) < STRAIGHT_CHI2_PER_BIN * count
    )
    if straight and line.gain * (end - start) > 3 * line.variances[0]:
        curve = line
    elif (line := _line(readings, doubts)).gain:
        better = _misfit(line, readings, doubts) < _misfit(curve, readings, doubts) - MIN_CHI2_GAIN
        curve = line if better else curve

    doubts = _doubts(readings, HUMP_DOUBT)
    if (room := _misfit(curve, readings, doubts) - 2 * MIN_CHI2_GAIN) <= 0:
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
        heights = least_squares(basis * weights[:, None], variances * weights)
        fitted = (basis * heights).sum(1)
    return heights


def _misfit(curve: Curve, readings: Readings, doubts: np.ndarray) -> float:
    levels, variances, errors, _ = readings
    floor = _floor(variances)
    residuals = np.log((variances + floor) / (curve.at(levels) + floor))
    allowed = np.where(residuals > 0, np.hypot(errors, doubts), errors)
    return float(np.minimum(np.square(residuals / allowed), MAX_CHI2_PER_BIN).sum())


def _floor(variances: np.ndarray) -> float:
    """A variance too small for its relative error to matter."""
    return 0.02 * float(np.sort(variances)[len(variances) // 2])


def photon_line(blocks: Blocks, channel: int) -> Curve | None:
    """The line of a channel with so few photons that it shows nothing but noise, block by block.

    All blocks count. Their own means are too noisy to regress on, so their surroundings' serve.
    """
    powers = np.square(blocks.coefficients[channel])
    low, upper = band_means(powers, LOW, MIDDLE | HIGH).T.astype(float)
    levels, around = blocks.levels[channel], blocks.surroundings[channel]
    around = around - around.mean()
    if low.mean() > 1.5 * upper.mean() or not (spread := (around * levels).sum()) > 0:
        return None
    gain = (around * upper).sum() / spread
    scatter = np.std(upper - gain * levels) * np.sqrt(np.square(around).sum()) / spread
    if gain < 5 * scatter / np.sqrt(blocks.independent) or upper.mean() > FEW_PHOTONS * gain**2:
        return None
    darkest = levels.mean() + around.min()
    base = upper.mean() + gain * around.min()
    return Curve((darkest - min(base, 0) / gain,), (max(base, 0),), float(gain))
