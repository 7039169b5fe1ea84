"""Reading variance against level from one channel's blocks.

Texture only ever adds variance, and unlike noise it varies from place to place. So each reading
comes with a doubt, which lets the curve pass below it, and the simplest curve that fits is taken.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dms_torch.noise.blocks import HIGH, LOW, MIDDLE, SLOPES, roughness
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
DOUBT = 3.0
"""The texture in a reading, for each unit of the signs of it. Plain signs void the reading."""


class Readings(NamedTuple):
    """For each bin of levels: the variance, its relative error, and how much may be texture."""

    levels: np.ndarray
    variances: np.ndarray
    errors: np.ndarray
    doubts: np.ndarray

    def rescaled(self, factor: float, unit: float, origin: float) -> Readings:
        """As ``Curve.rescaled``."""
        variances = factor * unit * unit * self.variances
        return self._replace(levels=unit * self.levels + origin, variances=variances)


def read_variances(levels: np.ndarray, powers: np.ndarray, independent: float) -> Readings:
    """From the blocks' ``levels`` ``(n,)`` and squared coefficients ``(n, 64)``.

    The variance is that of the upper frequencies, on the blocks that the lower ones call flat.
    """
    bands = np.stack([LOW & ~SLOPES, MIDDLE, HIGH, MIDDLE | HIGH, SLOPES], axis=1)
    energies = (powers @ bands.astype(powers.dtype)).astype(np.float64) + 1e-12
    energies[:, 0] = roughness(energies[:, 0] + energies[:, 4], energies[:, 4])
    energies = energies[:, :4] / bands.sum(0)[:4]
    bins = _bins(levels)
    # Within a bin the variance still follows the level, which must not pass for texture.
    rough = np.array([(levels[x].mean(), np.median(energies[x, 3])) for x in bins]).T
    trend = np.interp(levels, *rough) if len(bins) > 1 else np.ones_like(levels)
    rows = []
    for members in bins:
        ranked = members[np.argsort(energies[members, 0] / trend[members])]
        lows, relative = (energies[ranked, k] / trend[ranked] for k in (0, 3))
        count = max(4, int(np.searchsorted(lows, 2 * lows[len(ranked) // 12])))
        flat, fifth = ranked[:count], max(3, len(ranked) // 5)
        growth = np.log(
            _robust_mean(relative[fifth : 3 * fifth + 1]) / _robust_mean(relative[:fifth])
        )
        scatter = np.std(np.log(relative[:count])) + 0.05
        low, middle, high, _ = np.log(energies[flat].mean(0))
        variance = _robust_mean(relative[:count]) * trend[flat].mean()
        error = scatter / np.sqrt(count * independent)
        growth -= scatter / np.sqrt(fifth * independent)
        rows.append((levels[flat].mean(), variance, error, growth, low - middle, middle - high))
    centres, variances, errors, growth, *tilts = np.array(rows).T
    # Texture steepens the whole spectrum. Optics steepen only its start, and rounding only its end.
    steepening = np.minimum(*(tilt - np.min(tilt + 3 * errors) for tilt in tilts))
    signs = np.maximum(0, np.maximum(growth, steepening))
    doubts = np.minimum(DOUBT * signs * (1 + (signs / 0.15) ** 2), 10)
    return Readings(centres, variances, np.hypot(errors, PRECISION), doubts)


def _bins(levels: np.ndarray) -> list[np.ndarray]:
    """Half by count and half by width, so that a few bright blocks get bins of their own."""
    order = np.argsort(levels, kind="stable")
    ordered, count = levels[order], len(levels)
    spare = min(FEWEST_BLOCKS // 2, count // 4)
    low, high = ordered[spare], ordered[-1 - spare]
    place = np.arange(count) / count + np.clip((ordered - low) / (high - low or 1), 0, 1)
    cuts = [0]
    for cut in np.searchsorted(place, np.linspace(0, 2, BINS + 1)[1:-1]):
        if cuts[-1] + FEWEST_BLOCKS <= cut <= count - FEWEST_BLOCKS:
            cuts.append(int(cut))
    return np.split(order, cuts[1:])


def _robust_mean(values: np.ndarray) -> float:
    return float(np.minimum(values, 3 * np.sort(values)[len(values) // 2]).mean())


def fit_curve(readings: Readings) -> tuple[Curve, float]:
    """A constant, a rising line or a hump, whichever is enough, and its χ² for each reading."""
    levels = readings.levels
    start, end = levels.min(), levels.max()
    (constant,), misfit = _regress(readings, np.ones((len(levels), 1)))
    curve = Curve((start,), (constant,))
    if len(levels) < 3 or not start < end:
        return curve, misfit / len(levels)

    line = np.stack([levels**0, levels - start], axis=1)
    (base, gain), line_misfit = _regress(
        readings._replace(doubts=readings.doubts.clip(max=0.1)), line
    )
    # Texture does not draw a straight line over a wide range, so that needs no benefit of doubt.
    plain = line_misfit < PLAIN_LINE * len(levels) and gain * (end - start) > 3 * abs(base)
    if not (plain := plain and len(levels) >= BINS // 2):
        (base, gain), line_misfit = _regress(readings, line)
    if plain or (gain > 0 and line_misfit < misfit - EVIDENCE):
        # An image cannot tell the offset from the read noise, so the darkest level is taken for it.
        offset = start - min(base, 0) / gain
        curve, misfit = Curve((offset,), (max(base, 0),), gain), line_misfit

    knots = np.unique(np.quantile(levels, np.linspace(0, 1, min(KNOTS, len(levels) // 2 + 1))))
    hats = np.stack([np.interp(levels, knots, row) for row in np.eye(len(knots))], axis=1)
    # Where every reading is in doubt, the hump keeps near the simpler curve.
    loose = np.full_like(knots, 1.0)
    anchors = Readings(
        knots, np.maximum(curve.at(knots), readings.variances.min()), loose, 0 * loose
    )
    anchored = Readings(*map(np.concatenate, zip(readings, anchors, strict=True)))
    heights, hump_misfit = _regress(anchored, np.concatenate([hats, np.eye(len(knots))]))
    if hump_misfit < misfit - 2 * EVIDENCE:
        curve, misfit = (
            Curve(tuple(knots), tuple(heights.clip(readings.variances.min() / 2))),
            hump_misfit,
        )
    return curve, misfit / len(levels)


def _regress(readings: Readings, basis: np.ndarray) -> tuple[np.ndarray, float]:
    """Least squares on the relative errors, in which a reading may lie above by its doubt."""
    _, variances, errors, doubts = readings
    floor = 0.02 * np.median(variances)
    fitted = variances * np.exp(-np.minimum(doubts, 2))
    for _ in range(6):
        allowed = np.where(variances > fitted, np.hypot(errors, np.expm1(doubts)), errors)
        weights = 1 / (allowed * (np.maximum(fitted, variances / 8) + floor))
        heights = np.linalg.lstsq(basis * weights[:, None], variances * weights, rcond=None)[0]
        fitted = basis @ heights
    residuals = np.log((variances + floor) / (np.maximum(fitted, 0) + floor))
    allowed = np.where(residuals > 0, np.hypot(errors, doubts), errors)
    return heights, float(np.minimum(np.square(residuals / allowed), MOST_SURPRISE).sum())
