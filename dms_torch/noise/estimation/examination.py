"""Finding what kind of noise an image has, from the image alone."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dms_torch import checks
from dms_torch.noise.channels import own_channels, repeated_channels
from dms_torch.noise.correlation import Correlation
from dms_torch.noise.curve import Curve
from dms_torch.noise.estimation.blocks import Blocks, sample_blocks
from dms_torch.noise.estimation.curve_fitting import fit_curve, photon_line
from dms_torch.noise.estimation.holes import LEAST_MEASURED, is_scattered, share_left_by_filling
from dms_torch.noise.estimation.readings import Readings, read_variances
from dms_torch.noise.estimation.spectrum_fitting import Spectrum, fit_spectrum, unexplained_share
from dms_torch.noise.model import NoiseModel
from dms_torch.noise.mosaic import is_mosaic, split_planes
from dms_torch.noise.outliers import find_outliers
from dms_torch.noise.sigma import white_noise
from dms_torch.noise.slices import as_slices, axial_correlation
from dms_torch.noise.stripes import find_stripes, remove_stripes
from dms_torch.noise.support import find_clipping

FEWEST_BLOCKS = 12
"""Independent ones, which an image of 32×32 has."""
ALIKE = 1.3
"""Channels whose variances are within this ratio have one level."""
MILD = 2.5
"""Texture can make a variance seem to change by this ratio with the level."""
GRAIN_SIGNS, GRAIN_RATIO = 0.1, 4.0
"""A grain that covers the image is texture if most levels show such signs of it, unless its
variance changes with the level by more than this."""
AGREEING = 0.75
"""Where texture hides the noise, white noise is assumed. Below this share of what the blocks
show, that is worth a warning."""
POOR_FIT = 0.08
"""The share of the blocks with unexplained noise above which to warn."""
CLEAR_OF_CLIPPING = 2.5
"""In deviations of the noise."""
FAINT = 0.0015
"""Below this share of the range, the noise may be only rounding, or the shading's curvature."""
SMOOTH, MOST_OF_THE_PICTURE = 0.8, 0.6
"""Neighbours that are this alike, in "noise" that is this share of all the deviation, show a soft
picture with no background. Removing that would leave nothing."""

_TOO_SMALL = (
    "The image has too few pixels to tell what kind of noise it has, so white noise is assumed. "
    'Pass noise="white" to confirm that, a calibrated NoiseModel, or more frames to fit().'
)
_POOR_FIT = (
    "Some parts are far noisier than others of the same brightness, and will keep some noise. If "
    "the image is stitched or flat-field corrected, denoise the originals, or each part on its own."
)
_NO_FLAT_PART = (
    "No part of the image is flat enough to tell its noise from its texture, so some noise may "
    "be left. Try fit() on frames with some background, or pass a calibrated NoiseModel."
)


class Estimate(NamedTuple):
    """A model, the readings of each channel's variance behind it, and what to warn of."""

    noise: NoiseModel
    readings: tuple[Readings, ...] = ()
    caveat: str = ""

    def warned(self) -> NoiseModel:
        """The model, once any caveat has been given as a warning."""
        if self.caveat:
            checks.warn(self.caveat)
        return self.noise


def examine(frames: Tensor, measured: Tensor | None = None, *, raw: bool = True) -> Estimate:
    """The noise of ``(F, C, H, W)``, or of volumes. What is not ``measured`` must be filled.

    Only ``raw`` images are tried as colour mosaics.
    """
    if frames.ndim == 5:
        estimate = examine(*as_slices(frames, measured), raw=False)
        if correlation := estimate.noise.correlation:
            correlation = replace(correlation, axial=axial_correlation(frames))
        return estimate._replace(noise=replace(estimate.noise, correlation=correlation))
    if measured is not None and is_scattered(measured):
        return _examine_planes(frames.to(checks.work_dtype(frames)), measured, scattered=True)
    with torch.autocast(frames.device.type, enabled=False):
        planes = frames.detach().to(checks.work_dtype(frames))
        if mosaic := raw and is_mosaic(planes):
            planes = split_planes(planes)
            measured = None if measured is None else split_planes(measured.float()) > 0
        if any(stripes := find_stripes(planes.flatten(0, 1))):
            level = white_noise(planes, measured=measured, warn=False).sigma
            planes = remove_stripes(planes, stripes, level)
        estimate = _examine_planes(planes, measured)
        outliers = None
        if (noise := estimate.noise).sigma:
            outliers = find_outliers(planes, noise.stabilise(planes), noise.sigma)
            if outliers.share:
                planes = replace(noise, outliers=outliers).repair(planes)
            if outliers.common:
                estimate = _examine_planes(planes, measured)
        noise = estimate.noise
        if noise.is_white and estimate.readings:  # for which patches are more precise than blocks
            noise = replace(white_noise(planes, measured=measured), clipping=noise.clipping)
        if noise.sigma:
            noise = replace(noise, stripes=stripes, outliers=outliers, mosaic=mosaic)
        return estimate._replace(noise=noise if noise.sigma else NoiseModel(0.0))


def examine_white(frames: Tensor, measured: Tensor | None, method: str) -> NoiseModel:
    """The same, for noise that is known to be white."""
    frames, measured = as_slices(frames, measured)
    if measured is not None and is_scattered(measured):
        return NoiseModel(examine(frames, measured).noise.sigma, repeated_channels(frames))
    return white_noise(frames, method if measured is None else "patches", measured)


def _examine_planes(planes: Tensor, measured: Tensor | None, scattered: bool = False) -> Estimate:
    """Curves and correlation. Among ``scattered`` holes only the curves can be read."""
    sources = repeated_channels(planes)
    own = NoiseModel(0.0, sources).independent(planes)
    whole = None if measured is None else measured.all(1, keepdim=True).expand_as(own[:, :1])
    blocks = sample_blocks(own, whole, LEAST_MEASURED if scattered else 1)
    if blocks is None or blocks.levels.shape[1] * blocks.independent < FEWEST_BLOCKS:
        white = white_noise(planes, measured=measured)
        return Estimate(white, caveat=_TOO_SMALL if white.sigma else "")
    if not 1e-150 < blocks.unit < 1e150:  # no float holds its variance
        return Estimate(white_noise(planes, measured=measured))
    clipping = find_clipping(own)
    bounds = blocks.bounds(clipping)
    fits = [_fit_channel(blocks, channel, bounds) for channel in range(own.shape[1])]
    curves, readings = zip(*fits, strict=True)
    variances = np.stack([curve.at(x) for curve, x in zip(curves, blocks.levels, strict=True)])
    mild = bool((variances.max(1) < MILD * variances.min(1)).all())
    poor = False
    if scattered and whole is not None:
        spectrum = Spectrum(None, np.full(len(curves), 1 / share_left_by_filling(whole)), True)
    else:
        coefficients = _evened(blocks, curves, variances, bounds)
        spectrum = fit_spectrum(coefficients, blocks.independent, sceptical=mild)
        poor = unexplained_share(coefficients, spectrum) > POOR_FIT
    if mild and spectrum.textured and not spectrum.correlation:
        curves = tuple(Curve((0.0,), (min(curve.variances),)) for curve in curves)
        variances = np.array([curve.variances for curve in curves])

    means = spectrum.variances * variances.mean(1)
    sigma = blocks.unit * math.sqrt(means.mean())
    extent = np.ptp(blocks.levels) * blocks.unit
    # The outlines in a drawing, and smooth shading, pass for strongly correlated noise.
    faint = sigma < FAINT * extent or blocks.constant > 0.3
    soft = spectrum.correlation and _is_the_picture(spectrum.correlation, means.mean(), blocks)
    grain = spectrum.grainy and _is_texture(readings, variances)
    hidden = soft or grain or not spectrum.noise_share
    if hidden or (faint and spectrum.correlation):
        white = white_noise(planes, measured=measured, warn=False)
        if not white.sigma and (faint or not soft):
            return Estimate(NoiseModel(0.0))
        if hidden:
            caveat = _NO_FLAT_PART if white.sigma < AGREEING * sigma else ""
            return Estimate(replace(white, clipping=clipping), caveat=caveat)

    factors, units = spectrum.variances.tolist(), (blocks.unit, blocks.origin)
    readings = tuple(x.rescaled(k, *units) for x, k in zip(readings, factors, strict=True))
    by_source = {
        source: curve.rescaled(factor, *units)
        for source, curve, factor in zip(own_channels(sources), curves, factors, strict=True)
    }
    # A constant channel has no use for a curve, and borrows one.
    curves = tuple(by_source[min(by_source) if k is None else k] for k in sources)
    if all(curve.is_constant for curve in curves) and means.max() < ALIKE * means.min():
        curves = ()
    noise = NoiseModel(sigma, sources, curves, spectrum.correlation, clipping=clipping)
    if spectrum.noise_share < 0.6:
        return Estimate(noise, readings, _NO_FLAT_PART)
    return Estimate(noise, readings, _POOR_FIT if poor else "")


def _is_the_picture(correlation: Correlation, variance: float, blocks: Blocks) -> bool:
    whole = blocks.levels.var(1).mean() + np.square(blocks.coefficients).mean()
    # On a constant ground, every block of a small object holds some of its outline.
    share = MOST_OF_THE_PICTURE * (1 - blocks.constant)
    return variance > share**2 * whole and min(correlation.neighbours) > SMOOTH


def _is_texture(readings: Sequence[Readings], variances: np.ndarray) -> bool:
    signs = np.median(np.concatenate([x.signs for x in readings]))
    return bool(signs > GRAIN_SIGNS and (variances.max(1) < GRAIN_RATIO * variances.min(1)).all())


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
        varying if FEWEST_BLOCKS < varying.sum() < len(levels) else slice(None)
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
