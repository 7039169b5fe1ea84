"""Denoising one block of frames: together, and also one by one where that has less risk."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from dms_torch.movies.bands import across_bands
from dms_torch.movies.cleaning import PROBE_STEP, Denoiser, cleaned, probe_like
from dms_torch.movies.events import lost_light, with_events
from dms_torch.movies.filters import ramp
from dms_torch.movies.risk import Estimate, weigh
from dms_torch.movies.uneven import evened, frame_excess
from dms_torch.movies.whitening import Whitening

ByFrame = Callable[[Tensor, slice], Tensor]
"""Denoises each frame of ``(C, *size, F)`` alone. They stand for this slice of the block."""

TRIALS = 2
"""Denoising frames alone is tried on so many, and done to all only if it earns a weight."""
WORTHWHILE, DECISIVE = 0.35, 0.85
"""Its weight counts from the first, and in full from the second. At a half the risks are equal.
SURE errs a little, most on lone photons, and must not spoil the better of the two."""


class _Channel(NamedTuple):
    whitening: Whitening
    series: Tensor
    estimate: Estimate


def noise_of_frames(
    noisy: Tensor,
    variance: Tensor,
    spectrum: Tensor | None,
    denoiser: Denoiser,
    by_frame: ByFrame,
    related: bool,
) -> Tensor:
    """What to remove from a block ``(C, *size, T)``, whose noise has this variance and spectrum.

    If the frames are ``related``, the fine detail that changes between them is noise.
    """
    channels = {}
    for index in (variance.flatten(1).amax(1) > 0).nonzero().flatten().tolist():
        whitening = Whitening(noisy[index], variance[index], spectrum)
        series = whitening.whitened(
            evened(noisy[index], variance[index]) if related else noisy[index]
        )
        if related:
            whitening.variance *= frame_excess(series, whitening.variance)
        channels[index] = _Channel(whitening, series, cleaned(series, whitening.variance, denoiser))
    return _removed(channels, noisy, by_frame, in_time=True)


def noise_of_bands(
    noisy: Tensor, variance: Tensor, spectrum: Tensor | None, denoiser: Denoiser, coherent: float
) -> Tensor:
    """The same for ``(1, *size, B)``, with bands in the place of frames.

    SURE takes the noise to be white. For its ``coherent`` share, only the other bands are trusted.
    """
    if not variance.any():
        return torch.zeros_like(noisy)
    whitening = Whitening(noisy[0], variance[0], spectrum)

    def by_band(values: Tensor, bands: slice) -> Tensor:
        white = whitening.whitened(values[0], bands)
        return values + whitening.coloured(denoiser(white) - white, bands)

    series = whitening.whitened(noisy[0])
    channel = _Channel(whitening, series, cleaned(series, whitening.variance, denoiser))
    if coherent:
        channel.estimate.values.lerp_(across_bands(series), coherent)
        whitening.variance /= (1 - coherent) ** 2  # or its larger patches would pass for features
    return _removed({0: channel}, noisy, by_band, in_time=False)


def _removed(
    channels: dict[int, _Channel], noisy: Tensor, by_frame: ByFrame, in_time: bool
) -> Tensor:
    """By the channels' estimates, and by ``by_frame`` as far as that lowers the risk."""
    removed = torch.zeros_like(noisy)
    for index, (whitening, series, estimate) in channels.items():
        values = with_events(series, estimate.values, whitening.variance, in_time)
        removed[index] = whitening.coloured(whitening.whitened(noisy[index]) - values)
        removed[index] -= lost_light(removed[index], in_time)
    if not channels:
        return removed

    step = max(1, noisy.shape[-1] // TRIALS)
    solved, weights = _single_frames(
        channels, noisy, by_frame, slice(step // 2, TRIALS * step, step)
    )
    if max(x.mean() for x in weights) > 0.5:
        if noisy.shape[-1] > TRIALS:
            solved, weights = _single_frames(channels, noisy, by_frame, slice(None))
        for index, weight in zip(channels, weights, strict=True):
            removed[index].lerp_(noisy[index] - solved[index], ramp(weight, WORTHWHILE, DECISIVE))
    return removed


def _single_frames(
    channels: dict[int, _Channel], noisy: Tensor, by_frame: ByFrame, frames: slice
) -> tuple[Tensor, list[Tensor]]:
    """These frames denoised alone, and the weight that they earn in each channel."""
    probes, shaken = {}, noisy[..., frames].clone()
    for index, (whitening, _, _) in channels.items():
        variance = whitening.variance[..., frames]
        probes[index] = probe_like(variance, seed=index) * variance.sqrt()
        shaken[index] += whitening.coloured(PROBE_STEP * probes[index], frames)
    solved, moved = by_frame(noisy[..., frames], frames), by_frame(shaken, frames)

    weights = []
    for index, (whitening, series, (values, divergence)) in channels.items():
        alone = whitening.whitened(solved[index], frames)
        response = (whitening.whitened(moved[index], frames) - alone) / PROBE_STEP
        other = Estimate(alone, (response * probes[index]).mean(-1, keepdim=True))
        together = Estimate(values[..., frames], divergence)
        weights.append(weigh(series[..., frames], together, [other]))
    return solved, weights
