"""Fitting a whole ``NoiseModel`` to an image's blocks: the curves, then the spectrum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dms_torch.noise.curve import Curve
from dms_torch.noise.estimation.blocks import FEWEST_INDEPENDENT, Blocks
from dms_torch.noise.estimation.curve_fitting import fit_curve, photon_line
from dms_torch.noise.estimation.readings import Readings, read_variances
from dms_torch.noise.estimation.spectrum_fitting import Spectrum, fit_spectrum, unexplained_share
from dms_torch.noise.model import NoiseModel

ALIKE = 1.3
"""Channels whose variances are within this ratio have one level."""
TEXTURE_RATIO = 2.5
"""Texture can make a variance seem to change by this ratio with the level."""
CLEAR_OF_CLIPPING = 2.5
"""In deviations of the noise."""


class Fit(NamedTuple):
    """A model of the blocks' channels in the image's units, the readings behind its curves, and
    the share of the blocks that have far more noise than it says."""

    noise: NoiseModel
    readings: tuple[Readings, ...]
    unexplained: float


def fit_model(
    blocks: Blocks, clipping: tuple[float | None, float | None], share_seen: float | None = None
) -> Fit:
    """Among filled holes no spectrum can be read, and the blocks show only ``share_seen``."""
    bounds = blocks.bounds(clipping)
    fits = [_fit_channel(blocks, channel, bounds) for channel in range(len(blocks.levels))]
    curves, readings = zip(*fits, strict=True)
    variances = np.stack([curve.at(x) for curve, x in zip(curves, blocks.levels, strict=True)])
    if share_seen is None:
        coefficients = _evened(blocks, curves, variances, bounds)
        nearly_even = bool((variances.max(1) < TEXTURE_RATIO * variances.min(1)).all())
        spectrum = fit_spectrum(coefficients, blocks.independent, sceptical=nearly_even)
        unexplained = unexplained_share(coefficients, spectrum)
    else:
        spectrum, unexplained = Spectrum(None, np.full(len(curves), 1 / share_seen)), 0.0

    means = spectrum.variances * variances.mean(1)
    factors, units = spectrum.variances.tolist(), (blocks.unit, blocks.origin)
    readings = tuple(x.rescaled(k, *units) for x, k in zip(readings, factors, strict=True))
    curves = tuple(x.rescaled(k, *units) for x, k in zip(curves, factors, strict=True))
    if all(curve.is_constant for curve in curves) and means.max() < ALIKE * means.min():
        curves = ()
    sigma = blocks.unit * math.sqrt(means.mean())
    noise = NoiseModel(sigma, (), curves, spectrum.correlation, clipping=clipping)
    return Fit(noise, readings, unexplained)


def _is_clear(levels: np.ndarray, reach: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
    return (levels - bounds[0] > reach) & (bounds[1] - levels > reach)


def _fit_channel(
    blocks: Blocks, channel: int, bounds: tuple[float, float]
) -> tuple[Curve, Readings]:
    levels, powers = blocks.levels[channel], np.square(blocks.coefficients[channel])

    def fit(chosen: np.ndarray | slice) -> tuple[Curve, Readings]:
        readings = read_variances(levels[chosen], powers[chosen], blocks.independent)
        return fit_curve(readings), readings

    varying = blocks.varying[channel]
    curve, readings = whole = fit(
        varying if FEWEST_INDEPENDENT < varying.sum() < len(levels) else slice(None)
    )
    if line := photon_line(blocks, channel):
        return line, readings
    # Clipping bends a curve that may be simple. No photon at all, though, is no clipping.
    reach = CLEAR_OF_CLIPPING * np.sqrt(np.maximum(curve.at(levels), readings.variances.mean()))
    clear = _is_clear(levels, reach, (-math.inf, bounds[1]) if curve.gain else bounds)
    if curve.is_constant or not 0.5 < clear.mean() < 1:
        return whole
    inner = fit(clear & varying | (not varying.any()))
    return inner if len(inner[0].levels) == 1 else whole


def _evened(
    blocks: Blocks,
    curves: Sequence[Curve],
    variances: np.ndarray,
    bounds: tuple[float, float],
) -> np.ndarray:
    """The coefficients over their noise, of the blocks with photons enough, and little enough
    clipping, to be about Gaussian."""
    fewest = np.minimum([x.gain**2 / 4 for x in curves], np.quantile(variances, 0.7, axis=1))
    ample = (variances >= fewest[:, None]).all(0)
    clear = ample & _is_clear(blocks.levels, np.sqrt(variances), bounds).all(0)
    chosen = next((x for x in (clear, ample) if x.mean() > 0.1), slice(None))
    deviations = np.sqrt(variances[:, chosen, None] + 1e-12).astype(np.float32)
    return blocks.coefficients[:, chosen] / deviations
