"""``fit`` and ``estimate_noise``: the noise model, then a plan tuned to it."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dms_torch import checks
from dms_torch.noise.channels import noise_sources
from dms_torch.noise.estimation import Estimate, examine, examine_white
from dms_torch.noise.model import NoiseModel
from dms_torch.noise.sigma import check_given_level
from dms_torch.noise.slices import as_slices
from dms_torch.pipeline.arrays import Arrangement, arrangement_of, as_batch, hint_at_slices
from dms_torch.pipeline.options import Options
from dms_torch.pipeline.plan import Plan, prepared
from dms_torch.pipeline.sampling import Frames, is_large, spread, whole
from dms_torch.pipeline.tuned_network import TunedNetwork
from dms_torch.pipeline.tuned_solver import TunedSolver
from dms_torch.progress import showing_progress
from dms_torch.solver.modules import Numbers

FEWEST_TO_JUDGE = 100
"""Fewer values may be alike by chance."""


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
) -> Plan:
    """Find the noise and tune to it, once for all the frames of ``sample``.

    It takes ``denoise``'s arguments. For one image, ``fit(z)(z).image`` is ``denoise(z).image``.
    Of a large sample, which may be a dask or Zarr array, it reads only a spread of blocks. The plan
    keeps the ``mask`` for calls that bring none, unless it is both large and not in memory.

    >>> frames = ellipses(48).image + 0.05 * torch.randn(4, 1, 48, 48)
    >>> round(fit(frames).noise.sigma, 2)
    0.05
    """
    options = Options(
        preset, seed, channel_axis, model, shared_edges, noise, blur, spacing, weights
    )
    if (sigma.numel() if isinstance(sigma, Tensor) else np.asarray(sigma).size) > 1:
        raise ValueError("fit makes one plan for all its frames. Pass one number as sigma.")
    frames, arrangement = read_sample(sample, mask, options)
    hint_at_slices(frames.values, arrangement)
    with showing_progress(progress):
        plan = fit_each([frames], sigma, options)
    plan.keep(arrangement, mask)
    return plan


def estimate_noise(
    noisy: Any,
    *,
    channel_axis: int | None = None,
    mask: Any = None,
    spacing: Sequence[float] | None = None,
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
    return examine_sample(noisy, mask, Options(channel_axis=channel_axis, spacing=spacing)).warned()


def examine_sample(sample: Any, mask: Any, options: Options) -> Estimate:
    """``estimate_noise``, with the readings behind the model."""
    return examine(*read_sample(sample, mask, options)[0][:2])


def read_sample(sample: Any, mask: Any, options: Options) -> tuple[Frames, Arrangement]:
    """What is fitted on: the whole sample, or a spread of it."""
    lattice = options.lattice
    if hasattr(sample, "shape"):
        arrangement = arrangement_of(sample.shape, options.channel_axis, lattice.ndim)
        # The paper's search sees every pixel, if they are in memory.
        in_memory = isinstance(sample, Tensor) or type(sample).__name__ == "ndarray"
        if is_large(sample.shape, arrangement) and not (options.preset == "paper" and in_memory):
            options.check_blur(arrangement.batch_shape(sample.shape))
            return spread(sample, mask, arrangement, lattice), arrangement
    batch, measured, arrangement = as_batch(sample, options.channel_axis, lattice.ndim, mask)
    options.check_blur(batch.shape)
    return whole(batch, measured, lattice), arrangement


def sample_of(image: Tensor, measured: Tensor | None, options: Options) -> Frames:
    """The same for one checked image ``(1, C, *size)``."""
    arrangement = Arrangement(image.ndim, 1, image.ndim - 2)
    if is_large(image.shape, arrangement) and options.preset != "paper":
        return spread(image, measured, arrangement, options.lattice)
    return whole(image, measured, options.lattice)


def fit_each(samples: Sequence[Frames], sigma: Numbers | None, options: Options) -> Plan:
    """A plan with one tuning for each sample."""
    if sigma is not None and isinstance(options.noise, NoiseModel):
        raise ValueError("sigma and noise both say what the noise is. Pass one of them.")
    if isinstance(sigma, NoiseModel):
        raise TypeError("sigma is a NoiseModel, not a number. Pass it by name: noise=model.")
    given = [None] * len(samples) if sigma is None else _given_levels(sigma, samples)
    noises = [_noise_of(*pair, options) for pair in zip(samples, given, strict=True)]
    planes = [
        Frames(*prepared(_as_seen(noise, options), *sample[:2]), sample.stands_for)
        for sample, noise in zip(samples, noises, strict=True)
    ]
    kind = TunedNetwork if options.model == "unrolled" else TunedSolver
    with torch.no_grad():
        return kind.fitted(planes, noises, options)


def _as_seen(noise: NoiseModel, options: Options) -> NoiseModel:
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
    elif noise == "auto" and options.preset != "paper":
        return examine(frames, measured, raw=options.blur is None).warned()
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
