"""Denoising one block of frames: together, and also one by one where that has less risk."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from dms_torch.movies.bands import across_bands
from dms_torch.movies.cleaning import Denoiser, cleaned, probe_like
from dms_torch.movies.events import lost_light, with_events
from dms_torch.movies.filters import ramp
from dms_torch.movies.risk import Estimate, weigh
from dms_torch.movies.uneven import evened, frame_excess
from dms_torch.movies.whitening import Whitening

ByFrame = Callable[[Tensor, slice], Tensor]
"""Denoises each frame of ``(C, *size, F)`` alone. They stand for this slice of the block."""

FEWEST_TRIED_FRAMES, FEWEST_TRIED_PIXELS, GROWTH = 2, 2**13, 4
"""Single frames are tried on so many, and on that many times more for as long as they may win."""
LONG_STEP = 0.3
"""Of their probe, in deviations of the noise. Edges switch, so a shorter one is erratic."""
FITTED_PER_FRAME, FITTED_PER_PIXEL = 5.0, 0.1
"""About the degrees of freedom that an estimate's own divergence leaves out: those of the baseline,
the time courses and the weights, and of what is put back."""
DOUBT = 2.0
"""The weight of single frames is raised by this many of its standard errors. So frames are denoised
together only where that is clearly better."""
WORTHWHILE, DECISIVE = 0.35, 0.85
"""That weight counts from the first, and in full from the second. At a half the risks are equal.
SURE errs a little, most on lone photons, and must not spoil the better of the two."""


class _Cleaned(NamedTuple):
    """One channel: what to remove, in its units, and the divergence of the whitened estimate."""

    removed: Tensor
    divergence: Tensor
    whitening: Whitening


_Together = Callable[[Tensor, int], _Cleaned]
"""From the values ``(*size, T)`` of the channel with this number."""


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

    def together(values: Tensor, index: int) -> _Cleaned:
        whitening = Whitening(values, variance[index], spectrum)
        series = whitening.whitened(evened(values, variance[index]) if related else values)
        if related:
            whitening.variance *= frame_excess(series, whitening.variance)
        estimate = cleaned(series, whitening.variance, denoiser)
        return _finished(values, series, estimate, whitening, in_time=True)

    channels = (variance.flatten(1).amax(1) > 0).nonzero().flatten().tolist()
    return _removed(noisy, channels, together, by_frame)


def noise_of_bands(
    noisy: Tensor, variance: Tensor, spectrum: Tensor | None, denoiser: Denoiser, coherent: float
) -> Tensor:
    """The same for ``(1, *size, B)``, with bands in the place of frames.

    SURE takes the noise to be white. For its ``coherent`` share, only the other bands are trusted.
    """
    if not variance.any():
        return torch.zeros_like(noisy)

    def by_band(values: Tensor, bands: slice) -> Tensor:
        white = own.whitened(values[0], bands)
        return values + own.coloured(denoiser(white) - white, bands)

    def together(values: Tensor, _: int) -> _Cleaned:
        whitening = Whitening(values, variance[0], spectrum)
        series = whitening.whitened(values)
        estimate = cleaned(series, whitening.variance, denoiser)
        if coherent:
            estimate.values.lerp_(across_bands(series), coherent)
            whitening.variance /= (1 - coherent) ** 2  # or its patches would pass for features
        return _finished(values, series, estimate, whitening, in_time=False)

    own = Whitening(noisy[0], variance[0], spectrum)
    return _removed(noisy, [0], together, by_band)


def _finished(
    noisy: Tensor, series: Tensor, estimate: Estimate, whitening: Whitening, in_time: bool
) -> _Cleaned:
    """With what the estimate of the whitened ``series`` has flattened put back."""
    values = with_events(series, estimate.values, whitening.variance, in_time)
    removed = whitening.coloured(whitening.whitened(noisy).sub_(values))
    removed -= lost_light(removed, in_time)
    fitted = FITTED_PER_FRAME / noisy[..., 0].numel() + FITTED_PER_PIXEL / noisy.shape[-1]
    return _Cleaned(removed, estimate.divergence + fitted, whitening)


def _removed(noisy: Tensor, channels: list[int], together: _Together, by_frame: ByFrame) -> Tensor:
    """From these channels ``together``, and ``by_frame`` as far as that lowers the risk."""
    results = {index: together(noisy[index], index) for index in channels}
    removed, count = torch.zeros_like(noisy), noisy.shape[-1]
    for index in channels:
        removed[index] = results[index].removed
    if not channels:
        return removed
    for number, frames in enumerate(_trials(count, noisy[0, ..., 0].numel())):
        if number == 1 or (number == 0 and frames == slice(None)):
            results = {k: _probed(x, noisy[k], k, together) for k, x in results.items()}
        solved, weights = _single_frames(noisy[..., frames], results, by_frame, frames)
        if frames != slice(None) and max(x.mean() for x in weights) < 0.5:
            return removed
    for index, weight in zip(channels, weights, strict=True):
        removed[index].lerp_(noisy[index] - solved[index], ramp(weight, WORTHWHILE, DECISIVE))
    return removed


def _trials(count: int, pixels: int) -> Iterator[slice]:
    """Ever more of so many frames, spread evenly, and at last all."""
    tried = max(FEWEST_TRIED_FRAMES, FEWEST_TRIED_PIXELS // pixels)
    while GROWTH * tried < count:
        step = count // tried
        yield slice(step // 2, tried * step, step)
        tried *= GROWTH
    yield slice(None)


def _probed(result: _Cleaned, noisy: Tensor, index: int, together: _Together) -> _Cleaned:
    """With its divergence measured. Its own leaves out what it fitted to the noise."""
    removed, _, whitening = result
    probe, change = _probe(whitening, index, slice(None))
    moved = noisy + change - together(noisy + change, index).removed
    return result._replace(divergence=_divergence(whitening, probe, noisy - removed, moved))


def _single_frames(
    noisy: Tensor, results: dict[int, _Cleaned], by_frame: ByFrame, frames: slice
) -> tuple[Tensor, list[Tensor]]:
    """These frames denoised alone, and the weight that they earn in each channel."""
    probes, shaken = {}, noisy.clone()
    for index, result in results.items():
        probes[index], change = _probe(result.whitening, index, frames)
        shaken[index] += change
    solved, moved = by_frame(noisy, frames), by_frame(shaken, frames)

    weights = []
    for index, (removed, divergence, whitening) in results.items():
        white = partial(whitening.whitened, frames=frames)
        own = _divergence(whitening, probes[index], solved[index], moved[index], frames)
        joint = Estimate(white(noisy[index] - removed[..., frames]), divergence)
        alone = Estimate(white(solved[index]), own)
        weights.append(weigh(white(noisy[index]), joint, [alone], DOUBT))
    return solved, weights


def _probe(whitening: Whitening, index: int, frames: slice) -> tuple[Tensor, Tensor]:
    """Noise like that of the whitened frames of a channel, and a step along it in their units."""
    variance = whitening.variance[..., frames]
    probe = probe_like(variance, seed=index + 1) * variance.sqrt()
    return probe, whitening.coloured(LONG_STEP * probe, frames)


def _divergence(
    whitening: Whitening, probe: Tensor, solved: Tensor, moved: Tensor, frames: slice = slice(None)
) -> Tensor:
    """Of an estimate that a step along the ``probe`` has ``moved``."""
    response = whitening.whitened(moved, frames) - whitening.whitened(solved, frames)
    return (response * probe).mean(-1, keepdim=True) / LONG_STEP
