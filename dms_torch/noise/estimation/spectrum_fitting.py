"""Reading the noise's spectrum, and its correlation between channels, from the flattest blocks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dms_torch.noise.algebra import principal_axes, product
from dms_torch.noise.correlation import Correlation
from dms_torch.noise.estimation.blocks import (
    COLUMNS,
    HIGH,
    LOW,
    MIDDLE,
    RADIUS,
    ROWS,
    SIDE,
    SLOPES,
    band_means,
    roughness,
)

FEWEST_FLAT = 60
FLATNESS = 1.7
"""A block is flat up to this many times the roughness of the flattest thirtieth. A fifth of pure
noise passes. More would steady the estimate, and let in more texture."""
LOW_SLOPES = (0.3, 0.6, 0.85, 1.0)
"""At the lowest frequencies the picture hides the noise. From each of the first rings to the next,
the spectrum may fall by at most this share of its fall further out, where it can be seen."""
PICTURE_SHARE = 3.0
"""How much of a low ring may be the picture, for each unit that it grows on rougher blocks."""
LEAST_FALL = 0.1
"""A spectrum whose logarithm falls by less over its outer half is taken for white."""
CERTAIN_FALL = 1.3
"""Texture on top of white noise seldom falls by more in the flattest blocks."""
STANDING_OUT = 5.0
"""A block this many times rougher than a flat one is never used."""
LEAST_MIXING = 0.1

_RINGS = np.minimum(np.rint(RADIUS), SIDE).astype(int)
_RING_RADII = np.bincount(_RINGS, RADIUS) / np.bincount(_RINGS)
_DOWN, _ACROSS = (ROWS >= 5) & (COLUMNS <= 2), (COLUMNS >= 5) & (ROWS <= 2)


class Spectrum(NamedTuple):
    """The ``correlation``, if any, and each channel's whole variance in the coefficients' units."""

    correlation: Correlation | None
    variances: np.ndarray


def fit_spectrum(coefficients: np.ndarray, independent: float, sceptical: bool) -> Spectrum:
    """From ``(C, n, 64)`` coefficients, each block divided by the noise of its level.

    Texture's spectrum falls fastest at the start, and noise's towards the end. If ``sceptical``,
    as when nothing else speaks against white noise, only the second shape counts as correlation.
    """
    channels, count, _ = coefficients.shape
    low = np.square(coefficients[..., LOW]).sum(0, dtype=np.float64)
    slopes = low * SLOPES[LOW]
    ranking = roughness(low.sum(1), slopes.sum(1))
    order = np.argsort(ranking)
    limit = ranking[order[count // 30]] * FLATNESS ** (1 / np.sqrt(channels))
    plain, tolerable = (np.count_nonzero(ranking <= k * limit) for k in (1, STANDING_OUT))
    flat = order[: int(max(plain, min(FEWEST_FLAT / independent, count // 2 + 1, tolerable)))]
    error = 1 / np.sqrt(len(flat) * independent)

    upper = coefficients[:, flat][..., MIDDLE | HIGH]
    energies = np.square(upper).mean((0, 2))
    halves = [np.median(x) for x in np.array_split(energies, 2) if len(x)]
    unevenness = max(0.0, np.log((halves[-1] + 1e-9) / (halves[0] + 1e-9)) - 0.7 * error)
    values = upper.reshape(channels, -1).clip(-6, 6).astype(float)
    covariance = product(values, values.T) / values.shape[1]
    deviations = np.sqrt(covariance.diagonal()) + 1e-9
    between = np.abs(covariance / np.outer(deviations, deviations) - np.eye(channels)).max()
    mixed = between > LEAST_MIXING + 0.6 * error
    axes = principal_axes(covariance) if mixed else np.eye(channels)

    # Each low frequency is measured on the blocks that the others call flat, to leave it unbiased.
    near = order[: min(count, 4 * len(flat))]
    components = coefficients[:, near]
    if mixed:
        components = product(axes.T.astype(np.float32), components.reshape(channels, -1))
    powers = np.square(components).reshape(channels, len(near), -1)
    spectra = np.zeros((channels, SIDE**2))
    spectra[:, ~LOW] = _clipped_mean(powers[:, : len(flat)][..., ~LOW])
    others = roughness(*(x[near].sum(1, keepdims=True) - x[near] for x in (low, slopes)))
    ranks = np.argpartition(others, len(flat) - 1, axis=0)
    ranked = np.take_along_axis(powers[..., LOW], ranks[None], axis=1)
    spectra[:, LOW] = _clipped_mean(ranked[:, : len(flat)])
    # Where the next flattest blocks show no more, what was measured is noise alone.
    growth = np.zeros_like(spectra)
    growth[:, LOW] = np.log((_clipped_mean(ranked) + 1e-9) / (spectra[:, LOW] + 1e-9))

    inner, outer = np.array([_falls(x) for x in spectra + 1e-9]).T
    least = LEAST_FALL + error + 3 * unevenness + (1.0 if sceptical else 0.3) * inner.clip(0)
    coloured = bool((outer > np.minimum(least, CERTAIN_FALL)).any())
    textured = inner.max() - outer.max() / 2 > 0.2 + error
    if coloured:
        spectra = np.stack(list(map(_regularised, spectra + 1e-9, growth)))
    elif mixed and between > 3 * LEAST_MIXING * textured + 2 * unevenness + inner.max() / 2:
        spectra[:] = spectra[:, MIDDLE | HIGH].mean(1, keepdims=True) + 1e-9
    else:
        return Spectrum(None, np.ones(channels))
    mixing = axes * np.sqrt(spectra.mean(1))
    variances = np.square(mixing).sum(1)
    spectra /= spectra.mean(1, keepdims=True)
    mixing = mixing / np.sqrt(variances)[:, None] if mixed else np.empty((0, 0))
    return Spectrum(Correlation(_rounded(spectra), _rounded(mixing)), variances)


def unexplained_share(coefficients: np.ndarray, spectrum: Spectrum) -> float:
    """The share of the blocks that have the noise's kind of spectrum, and far more of it.

    Texture would tilt theirs. So these show a noise that depends on something else than the level.
    """
    shape = spectrum.correlation.spectrum.ravel() if spectrum.correlation else np.ones(SIDE**2)
    powers = np.square(coefficients).mean(0) / (shape * spectrum.variances.mean()).astype(
        np.float32
    )
    low, middle, high = band_means(powers, LOW, MIDDLE, HIGH).T
    alike = (np.maximum(low, middle) < 1.3 * high) & (np.minimum(low, middle) > 0.6 * high)
    return float(np.mean((high > 4) & alike))


def _clipped_mean(powers: np.ndarray) -> np.ndarray:
    """Over axis 1. Only what lies beyond three deviations is cut, which Gaussians seldom reach."""
    mean = powers.mean(1, keepdims=True)
    for _ in range(3):
        mean = np.minimum(powers, 9 * mean).mean(1, keepdims=True) / 0.995
    return mean[:, 0]


def _profile(logarithm: np.ndarray) -> np.ndarray:
    return np.bincount(_RINGS, logarithm) / np.bincount(_RINGS)


def _falls(spectrum: np.ndarray) -> tuple[float, float]:
    """How far the logarithm falls over the inner rings, and over the outer ones or one axis."""
    logarithm = np.log(spectrum)
    profile = _profile(logarithm)
    skew = abs(logarithm[_DOWN].mean() - logarithm[_ACROSS].mean())
    return profile[2] - profile[4], max(profile[4] - profile[7], profile[5] - profile[8], skew)


def _regularised(spectrum: np.ndarray, growth: np.ndarray) -> np.ndarray:
    """A smooth spectrum whose lowest frequencies continue the others."""
    logarithm = np.log(spectrum)
    profile = _profile(logarithm)
    slope = max((profile[k] - profile[k + 3]) / 3 for k in (4, 5))

    # What the rings leave, such as the direction of a scan, is smoothed over its neighbours.
    distances = np.hypot(ROWS[:, None] - ROWS, COLUMNS[:, None] - COLUMNS)
    weights = np.exp(-(distances**2)) * (RADIUS > 2.5)
    rest = (weights * (logarithm - np.interp(RADIUS, _RING_RADII, profile))).sum(1) / weights.sum(1)
    # Noise with no power at the top, as after enlarging, falls most steeply further in.
    slope = max(slope, 0) if slope < 0.4 else max(slope, profile[3] - profile[4])
    unmixed = profile - PICTURE_SHARE * _profile(growth).clip(0)
    for ring in reversed(range(len(LOW_SLOPES))):
        ceiling = profile[ring + 1] + LOW_SLOPES[ring] * slope
        if ring:
            ceiling = min(
                profile[ring], max(ceiling, min(unmixed[ring], profile[ring + 1] + slope + 0.2))
            )
        profile[ring] = ceiling
        slope = max(slope, profile[ring] - profile[ring + 1])
    return np.exp(np.interp(RADIUS, _RING_RADII, profile) + rest)


def _rounded(matrix: np.ndarray) -> tuple[tuple[float, ...], ...]:
    return tuple(tuple(float(f"{x:.4g}") for x in row) for row in matrix)
