"""Finding what kind of noise an image has, from the image alone."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dms_torch import checks
from dms_torch.noise.channels import Sources, own_channels, repeated_channels
from dms_torch.noise.curve import Curve
from dms_torch.noise.estimation.blocks import (
    FEWEST_INDEPENDENT,
    Blocks,
    channels_correlate,
    sample_blocks,
)
from dms_torch.noise.estimation.evidence import Evidence
from dms_torch.noise.estimation.holes import LEAST_MEASURED, is_scattered, share_left_by_filling
from dms_torch.noise.estimation.model_fitting import Fit, fit_model
from dms_torch.noise.estimation.readings import Readings
from dms_torch.noise.estimation.witness import Opinion, ask_witness
from dms_torch.noise.model import NoiseModel
from dms_torch.noise.mosaic import is_mosaic, split_planes
from dms_torch.noise.outliers import find_outliers
from dms_torch.noise.sigma import FAINT, white_noise
from dms_torch.noise.slices import as_slices, axial_correlation
from dms_torch.noise.stripes import find_stripes, remove_stripes
from dms_torch.noise.support import find_clipping

MAX_MISSED = 1.08
"""By this ratio two other estimates may exceed the patches' level, if the noise is white."""
MAX_UNEXPLAINED = 0.08
"""The share of the blocks with unexplained noise above which to warn."""

_TOO_SMALL = (
    "The image has too few pixels to tell what kind of noise it has, so white noise is assumed. "
    'Pass noise="white" to confirm that, a calibrated NoiseModel, or more frames to fit().'
)
_POOR_FIT = (
    "Some parts are far noisier than others of the same brightness, and will keep some noise. If "
    "the image is stitched or flat-field corrected, denoise the originals, or each part on its own."
)
_UNSURE = (
    "No part of the image is flat enough to tell its noise from its texture. The noise's deviation "
    "may be anything from {0.low:.3g} to {0.high:.3g}, and {1.sigma:.3g} is assumed. Pass sigma or "
    "a calibrated NoiseModel, or fit() on frames with some background."
)


class Estimate(NamedTuple):
    """A model, the readings of each channel's variance behind it, and what to warn of.

    ``evidence`` says why the fit was taken for noise or for picture. An image that is too small, or
    full of holes, has none.
    """

    noise: NoiseModel
    readings: tuple[Readings, ...] = ()
    caveat: str = ""
    evidence: Evidence | None = None

    def warned(self) -> NoiseModel:
        """The model, once any caveat has been given as a warning."""
        if self.caveat:
            checks.warn(self.caveat)
        return self.noise


def examine(frames: Tensor, measured: Tensor | None = None, *, raw: bool = True) -> Estimate:
    """The noise of ``(F, C, H, W)``, or of volumes. What is not ``measured`` must be filled.

    Only ``raw`` images are tried as colour mosaics. The work is a chain of small decisions, which
    would leave a GPU waiting, so it is done on the CPU.
    """
    frames = frames.detach().cpu().to(checks.work_dtype(frames))
    measured = None if measured is None else measured.cpu()
    if frames.ndim == 5:
        estimate = examine(*as_slices(frames, measured), raw=False)
        if correlation := estimate.noise.correlation:
            correlation = replace(correlation, axial=axial_correlation(frames))
        return estimate._replace(noise=replace(estimate.noise, correlation=correlation))
    with torch.autocast("cpu", enabled=False):
        if measured is not None and is_scattered(measured):
            return _examine_planes(frames, measured, scattered=True)
        if mosaic := raw and is_mosaic(frames):
            frames = split_planes(frames)
            measured = None if measured is None else split_planes(measured.float()) > 0
        if any(stripes := find_stripes(frames.flatten(0, 1))):
            level = white_noise(frames, measured=measured, warn=False).sigma
            frames = remove_stripes(frames, stripes, level)
        estimate = _examine_planes(frames, measured)
        if not (noise := estimate.noise).sigma:
            return Estimate(NoiseModel(0.0), evidence=estimate.evidence)
        outliers = find_outliers(frames, noise.stabilise(frames), noise.sigma)
        if outliers and outliers.common:
            estimate = _examine_planes(replace(noise, outliers=outliers).repair(frames), measured)
        noise = replace(estimate.noise, stripes=stripes, outliers=outliers, mosaic=mosaic)
        return estimate._replace(noise=noise)


def examine_white(frames: Tensor, measured: Tensor | None, method: str) -> NoiseModel:
    """The same, for noise that is known to be white."""
    frames, measured = as_slices(frames, measured)
    if measured is not None and is_scattered(measured):
        return NoiseModel(examine(frames, measured).noise.sigma, repeated_channels(frames))
    return white_noise(frames, method if measured is None else "patches", measured)


def _examine_planes(planes: Tensor, measured: Tensor | None, scattered: bool = False) -> Estimate:
    """Fit a model, and test it. Among ``scattered`` holes only its curves can be read."""
    sources = repeated_channels(planes)
    own = NoiseModel(0.0, sources).independent(planes)
    whole = None if measured is None else measured.all(1, keepdim=True).expand_as(own[:, :1])
    blocks = sample_blocks(own, whole, LEAST_MEASURED if scattered else 1)
    too_few = blocks is None or blocks.levels.shape[1] * blocks.independent < FEWEST_INDEPENDENT
    if blocks is None or too_few or not 1e-150 < blocks.unit < 1e150:  # a float holds its square
        noise = white_noise(planes, measured=measured)
        return Estimate(noise, caveat=_TOO_SMALL if too_few and noise.sigma else "")
    clipping = find_clipping(own)
    if scattered and whole is not None:
        fit = fit_model(blocks, clipping, share_left_by_filling(whole))
        return Estimate(_for_all_channels(fit.noise, sources), fit.readings)
    white = cache(
        lambda: replace(white_noise(planes, measured=measured, warn=False), clipping=clipping)
    )
    opinion = ask_witness(blocks)
    fit = _best_fit(blocks, clipping, opinion, white)
    noise = fit.noise if fit.noise.is_white else _for_all_channels(fit.noise, sources)
    evidence = Evidence(noise.sigma, *opinion.deviations)
    if noise.sigma > evidence.high and (thinned := _thinned(noise)):
        fewer = sample_blocks(own[thinned], None if whole is None else whole[thinned])
        evidence = Evidence(noise.sigma, *ask_witness(fewer or blocks).deviations)
    if not noise.is_white and noise.sigma > evidence.high:
        evidence = replace(evidence, white=white().sigma)
    if not evidence.is_noise and not white().sigma and _is_drawing(own):
        return Estimate(white(), evidence=evidence)
    if noise.is_white or not evidence.is_noise:
        noise = _at_safe_level(noise, white(), evidence)
    caveat = _POOR_FIT if fit.unexplained > MAX_UNEXPLAINED and evidence.is_noise else ""
    caveat = caveat if evidence.supports(noise.sigma) else _UNSURE.format(evidence, noise)
    return Estimate(noise, fit.readings, caveat, evidence)


def _best_fit(
    blocks: Blocks,
    clipping: tuple[float | None, float | None],
    opinion: Opinion,
    white: Callable[[], NoiseModel],
) -> Fit:
    """The blocks' model, or the ``white`` noise of the patches, which read that more precisely."""
    low, likely, _ = opinion.deviations
    if opinion.is_white and not channels_correlate(blocks) and white().sigma >= low:
        return Fit(white(), opinion.readings, 0.0)  # which saves the time of a fit
    fit = fit_model(blocks, clipping)
    sigma = fit.noise.sigma
    if fit.noise.is_white and opinion.is_flat and min(sigma, likely) > MAX_MISSED * white().sigma:
        # The calmest patches miss some of a noise that is not Gaussian, such as speckle.
        curves = (Curve((0.0,), (sigma**2,)),) * len(blocks.levels)
        return fit._replace(noise=replace(fit.noise, curves=curves))
    only_rounding = sigma < FAINT * blocks.unit * np.ptp(blocks.levels) and not white().sigma
    return fit._replace(noise=white()) if fit.noise.is_white or only_rounding else fit


def _thinned(noise: NoiseModel) -> tuple[slice, ...]:
    """An index that makes streaks about as long as they are wide, or nothing if there are none.

    The witness knows noise that is alike both ways. Leaving pixels out does not change its level.
    """
    neighbours = noise.correlation.neighbours if noise.correlation else (0.0, 0.0)
    # In pixels, if the correlation falls as a Gaussian does.
    lengths = [(-math.log(min(max(x, 0.1), 0.99))) ** -0.5 for x in neighbours]
    steps = [round(length / min(lengths)) for length in lengths]
    return tuple(slice(None, None, step) for step in (1, 1, *steps)) if max(steps) > 1 else ()


def _is_drawing(planes: Tensor) -> bool:
    """Whether distant pixels show no noise, as they would in an enlarged noisy image.

    The witness cannot tell: it is shown no constant blocks, and never answers zero.
    """
    return not white_noise(planes[..., ::3, ::3], warn=False).sigma


def _at_safe_level(fitted: NoiseModel, white: NoiseModel, evidence: Evidence) -> NoiseModel:
    """White noise, unless the witness finds much that the patches cannot see."""
    if evidence.rules_out(white.sigma) and not fitted.is_white:
        return fitted.scaled(evidence.credible_level / fitted.sigma)
    return replace(white, sigma=min(white.sigma, evidence.safe_level))


def _for_all_channels(noise: NoiseModel, sources: Sources) -> NoiseModel:
    """A model of the channels with noise of their own, extended to copies and constant ones."""
    curves = noise.curves
    if curves:
        by_source = dict(zip(own_channels(sources), curves, strict=True))
        curves = tuple(curves[0] if k is None else by_source[k] for k in sources)
    return replace(noise, sources=sources, curves=curves)
