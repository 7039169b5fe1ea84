"""``fit`` and ``estimate_noise``: the noise model, then a plan tuned to it."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from dms_torch import checks
from dms_torch.movies.bands import noise_between_bands
from dms_torch.noise.channels import noise_sources
from dms_torch.noise.estimation import Estimate, examine, examine_white
from dms_torch.noise.model import NoiseModel
from dms_torch.noise.sharpness import check_blur_is_not_too_wide
from dms_torch.noise.sigma import check_given_level, white_noise
from dms_torch.noise.slices import as_slices
from dms_torch.pipeline.arrangement import MAX_COLOUR_CHANNELS
from dms_torch.pipeline.blind import fit_blind
from dms_torch.pipeline.contours import Contours
from dms_torch.pipeline.movie_sampling import examine_movie, runs_of, single_frames
from dms_torch.pipeline.options import Options
from dms_torch.pipeline.plan import Plan, prepared
from dms_torch.pipeline.sampling import Frames, is_large, middle, sample_of
from dms_torch.pipeline.series import Series
from dms_torch.pipeline.tiled_plan import plan_kind
from dms_torch.pipeline.tuned_bands import TunedBands, noises_of_bands
from dms_torch.pipeline.tuned_movie import TunedMovie, check_suits_movies
from dms_torch.progress import showing_progress
from dms_torch.solver.modules import Numbers

FEWEST_TO_JUDGE = 100
"""Fewer values may be alike by chance."""
BLUR_CHECK_SIZES = {2: (256, 256), 3: (32, 64, 64)}


def fit(
    sample: Any,
    sigma: Numbers | None = None,
    *,
    preset: str = "default",
    seed: int = 0,
    channel_axis: int | None = None,
    progress: bool = False,
    model: str = "dms",
    shared_edges: bool = True,
    noise: str | NoiseModel = "auto",
    blur: Any = None,
    mask: Any = None,
    spacing: Sequence[float] | None = None,
    weights: str | os.PathLike[str] | None = None,
    axes: str | None = None,
    within: Any = None,
) -> Plan:
    """Find the noise and tune to it, once for all the frames of ``sample``.

    It takes ``denoise``'s arguments. For one image, ``fit(z)(z).image`` is ``denoise(z).image``.
    Of a large sample, which may be a dask or Zarr array, it reads only a spread of blocks. The plan
    keeps ``mask`` and ``within`` for calls that bring none, unless they are large and on disk.

    >>> frames = ellipses(48).image + 0.05 * torch.randn(4, 1, 48, 48)
    >>> round(fit(frames).noise.sigma, 2)
    0.05
    """
    series = Series.from_arguments(sample, axes, channel_axis, spacing, mask, within)
    options = Options(
        preset, seed, channel_axis, model, shared_edges, noise, blur, series.spacing, weights
    )
    options = replace(options, needs_gradient=getattr(series.array, "requires_grad", False))
    if (sigma.numel() if isinstance(sigma, Tensor) else np.asarray(sigma).size) > 1:
        raise ValueError("fit makes one plan for all its frames. Pass one number as sigma.")
    options.check_blur(series.shape)
    # The paper's search sees every pixel, if they are in memory.
    in_memory = isinstance(sample, Tensor) or type(sample).__name__ == "ndarray"
    frames = _checked_sample(series, entire=preset == "paper" and in_memory)
    with showing_progress(progress):
        if series.is_movie:
            plan = fit_movies([series], sigma, options)
        else:
            plan = fit_each([frames], sigma, options)
    if axes is None and channel_axis is None and not plan.is_tiled:
        hint_at_slices(frames.values, series)
    plan.axes = axes and axes.upper()
    plan.keep(series.arrangement, mask, within)
    return plan


def estimate_noise(
    noisy: Any,
    *,
    channel_axis: int | None = None,
    mask: Any = None,
    spacing: Sequence[float] | None = None,
    axes: str | None = None,
    within: Any = None,
) -> NoiseModel:
    """One model for all of ``(B, C, H, W)``, which are frames of one instrument.

    It finds how the variance follows the level in each channel, clipping, correlation between
    neighbours and between channels, stripes, hot and dead pixels, and a raw colour mosaic. Where
    the evidence is only of white noise, the model is white. The arguments are as for ``fit``.

    Warns:
        NoiseWarning: the model fits badly, or the image is too small to tell.

    >>> photons = torch.poisson(40 * ellipses(256).image)
    >>> round(estimate_noise(100 + 3 * photons).gain)
    3
    """
    series = Series.from_arguments(noisy, axes, channel_axis, spacing, mask, within)
    return examine_series(series).warned()


def examine_series(series: Series) -> Estimate:
    """``estimate_noise``, with the evidence behind the model."""
    sample = _checked_sample(series)
    if series.is_movie:
        return examine_movie(runs_of(series) or [sample])[0]
    bands = noise_between_bands(*sample[:2])
    return Estimate(bands) if bands else examine(*sample[:2])


def fit_series(series: Series, sigma: float | None, options: Options) -> Plan:
    """One plan for all the frames. If they have no measured pixel, it changes nothing."""
    options.check_blur(series.shape)
    if series.is_movie:
        return fit_movies([series], sigma, options)
    sample = sample_of(series, entire=options.preset == "paper")
    return fit_each([sample or blank_sample(series)], sigma, options)


def noise_unlike_plan(plan: Plan, series: Series) -> float:
    """A rough level of the first frame's noise if it is ten times off the plan's, and else 0.

    A plan is in its sample's units, so one for 16 bits would flatten an image of 8.
    """
    *outer, height, width = series.shape[2:]
    sides = (slice(max(0, n // 2 - 64), min(n, n // 2 + 64)) for n in (height, width))
    slices = (slice(n // 2, n // 2 + 1) for n in outer)
    values, measured, _ = series.read((slice(0, 1), slice(None), *slices, *sides))
    if measured is not None or min(height, width) < 2:
        return 0.0
    noise, seen = plan.noises[0], white_noise(values.flatten(2, -2), "wavelet").sigma
    # Noise that is correlated, or grows with the level, shows less of itself in fine details.
    unlike = seen > 10 * noise.sigma or (noise.is_white and 10 * seen < noise.sigma)
    return seen if unlike else 0.0


def blank_sample(series: Series) -> Frames:
    """What stands for frames with no measured pixel: it has no noise."""
    corner: Any = series.values[:1, ..., :32, :32]
    return Frames(torch.zeros_like(corner, dtype=torch.float32))


def _checked_sample(series: Series, entire: bool = False) -> Frames:
    if not is_large(series.shape):
        series.check_masks()
    if (sample := sample_of(series, entire)) is None:
        raise ValueError(
            f"{' with '.join(series.masks)} leaves no measured pixel. It must be true where a "
            "pixel is to be used."
        )
    return sample


def hint_at_slices(sample: Tensor, series: Series) -> None:
    """Warn if many channels, not named as such, change little from one to the next."""
    _, channels, *size = sample.shape
    if len(size) == 3 or channels <= MAX_COLOUR_CHANNELS or min(size) < 8:
        return
    coarse = avg_pool2d(sample[0].detach().float(), [n // (min(16, n // 8) + 1) for n in size])
    if coarse.diff(dim=0).square().mean() < coarse.var((1, 2)).mean() / 2:
        checks.warn(
            f"The {channels} channels look like slices. For a volume pass spacing=(z, y, x), and "
            'for a movie axes="TYX", which are much cleaner; for true channels, '
            f"channel_axis={series.arrangement.letters.index('C')}.",
            UserWarning,
        )


def fit_each(samples: Sequence[Frames], sigma: Numbers | None, options: Options) -> Plan:
    """A plan with one tuning for each sample."""
    given = list(zip(samples, _levels(sigma, samples, options), strict=True))
    if not (bands := noises_of_bands(samples, options)):
        if sigma is None and options.noise == "auto" and options.preset != "paper":
            return fit_blind(samples, options, _tuned)
        return _tuned(samples, [_noise_of(*pair, options) for pair in given], options)
    if sigma is not None or isinstance(options.noise, NoiseModel):
        bands = [_noise_of(*pair, options) for pair in given]
    return TunedBands.fitted(samples, bands, options)


def fit_movies(movies: Sequence[Series], sigma: Numbers | None, options: Options) -> Plan:
    """A plan with one tuning for each series of movies."""
    check_suits_movies(options)
    all_runs = [runs_of(movie) or [blank_sample(movie)] for movie in movies]
    samples, plans, spans = list(map(single_frames, all_runs)), [], []
    for runs, sample, level in zip(
        all_runs, samples, _levels(sigma, samples, options), strict=True
    ):
        if level is None and isinstance(options.noise, str):
            estimate, span = examine_movie(runs, white=options.noise == "white")
            noise = estimate.warned()
        else:
            noise, span = _noise_of(sample, level, options), 0.0
        plans.append(_tuned([sample], [noise], options))
        spans.append(span)
    return TunedMovie.fitted(all_runs, plans, spans, options)


def _levels(sigma: Numbers | None, samples: Sequence[Frames], options: Options) -> list[Any]:
    """For each sample the σ that was given, or ``None``."""
    if sigma is not None and isinstance(options.noise, NoiseModel):
        raise ValueError("sigma and noise both say what the noise is. Pass one of them.")
    if isinstance(sigma, NoiseModel):
        raise TypeError("sigma is a NoiseModel, not a number. Pass it by name: noise=model.")
    return [None] * len(samples) if sigma is None else _given_levels(sigma, samples)


def _tuned(samples: Sequence[Frames], noises: Sequence[NoiseModel], options: Options) -> Plan:
    planes = [
        Frames(*prepared(_skip_repair_if_clean(noise, options), *sample[:2]), sample.stands_for)
        for sample, noise in zip(samples, noises, strict=True)
    ]
    for (values, measured, _), noise in zip(planes, noises, strict=True):
        if options.blur is not None and measured is None:
            part = middle(values, BLUR_CHECK_SIZES[options.lattice.ndim])
            check_blur_is_not_too_wide(part, options.blur, noise)
    with torch.no_grad():
        plan = plan_kind(options).fitted(planes, noises, options)
    if options.preset != "paper":
        plan.contours = tuple(
            Contours.fitted(x.values, noise, options.lattice, options.model, options.shared_edges)
            for x, noise in zip(planes, noises, strict=True)
        )
    return plan


def _skip_repair_if_clean(noise: NoiseModel, options: Options) -> NoiseModel:
    """A sample that was just examined, and showed no fault, needs no second look for one."""
    sound = options.noise == "auto" and noise.outliers and not noise.outliers.share
    return replace(noise, outliers=None) if sound else noise


def _given_levels(sigma: Numbers, samples: Sequence[Frames]) -> list[Any]:
    like = samples[0].values.new_empty(len(samples))
    levels = checks.per_image(
        checks.as_positive(sigma, "sigma", or_zero=True).detach(), like, "sigma"
    )
    checks.check_positive(levels, "sigma", or_zero=True)
    if ((levels.to(like.dtype) == 0) & (levels > 0)).any():
        raise ValueError(f"sigma is too small for {like.dtype} to hold. Check its units.")
    return levels.tolist()


def _noise_of(sample: Frames, sigma: float | None, options: Options) -> NoiseModel:
    frames, measured, _ = sample
    if isinstance(noise := options.noise, NoiseModel):
        noise.check_channels(frames.shape[1])
        if not noise.is_white or not noise.sigma:
            noise = noise.for_sample(noise.planes(frames), None if noise.mosaic else measured)
            return _checked_against_spread(noise, sample, options)
    elif sigma is not None:
        noise = NoiseModel(sigma)
    else:
        return examine_white(
            frames, measured, "wavelet" if options.preset == "paper" else "patches"
        )
    slices, _ = as_slices(frames, None)
    noise = replace(noise, sources=noise_sources(slices))
    if measured is not None:
        return _checked_against_spread(noise, sample, options)
    if noise.sigma:
        # With plain D-MS, a negative risk gives away a σ that is too large.
        check_given_level(slices, noise, too_large=options.model == "unrolled")
    return noise


def _checked_against_spread(noise: NoiseModel, sample: Frames, options: Options) -> NoiseModel:
    """No noise varies more than the image itself. The network has no risk to give that away."""
    if options.model == "unrolled":
        frames, measured, _ = sample
        values = frames if measured is None else frames.masked_select(measured)
        if (
            values.numel() >= FEWEST_TO_JUDGE
            and 0 < (most := float(values.std())) < noise.sigma / 2
        ):
            checks.warn(
                f"The given noise is too large: its deviation is {noise.sigma:.3g}, and the whole "
                f"image's {most:.3g}. The result will be too smooth. Check its units."
            )
    return noise
