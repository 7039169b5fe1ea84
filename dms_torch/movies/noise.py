"""Reading the noise from the differences between frames."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dms_torch.movies.filters import along, cosines
from dms_torch.noise.correlation import Correlation
from dms_torch.noise.curve import Curve
from dms_torch.noise.model import NoiseModel

SIDE = 8
"""Of the squares whose spectra are read, as ``Correlation`` holds them."""
HALF = SIDE // 2
FEWEST_SQUARES = 24
QUANTILES = 0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 0.995
"""Of the level, between which the variance is averaged. Bright parts are few, and matter."""
SQUARES_PER_BIN = 100
OUTLYING = 6.0
"""A square with this many times the variance of its level shows something that moved."""
MOVED = 2.5
"""So does one with this many times the usual power in its coarse detail."""
STRAIGHT, FLAT = 0.15, 1.25
"""A curve within this share of a line is one, and a spectrum within this ratio is white."""
LIKE_NOISE = 0.7, 3.0
"""Bounds on the power of a square's mean over that of its coarse detail. A picture that shifts a
little falls below them, and one that is replaced lies above."""
DRIFTING = 1.08, 1.4
"""In a picture that moves, differences this much above a single frame's noise are of its edges."""
AGREEING = 1.5
"""Levels agree within this share over the root of the number of squares. Single frames' model is
then kept, which needs fewer pixels to find a curve."""
LONG_LAG, LASTING = 3, 1.5
"""Noise lasts beyond a frame if frames this far apart show so many times more of it."""

Runs = Sequence[tuple[Tensor, Tensor | None]]
"""Consecutive frames, each run with its mask."""


def squares(values: Tensor) -> Tensor:
    """``(F, C, *size)`` cut into ``(C, N, 8, 8)``, without what is left over."""
    cut = values.unfold(-2, SIDE, SIDE).unfold(-2, SIDE, SIDE)
    return cut.transpose(0, 1).reshape(values.shape[1], -1, SIDE, SIDE)


def noise_between_frames(runs: Runs, within_frames: NoiseModel) -> tuple[NoiseModel, float]:
    """The noise of runs ``(T, C, *size)`` of consecutive frames, and for how many frames it lasts.

    What stands still cancels in their differences, however fine it is. Where those hold picture
    too, or are few, the noise is at most that ``within_frames``, and 0 stands for the unknown span.
    """
    if within_frames.mosaic:
        return within_frames, 0.0
    noise, pure = _in_differences(runs, 1, within_frames)
    if noise.sigma and len(runs[0][0]) > 2 * LONG_LAG:
        # An instrument's running average hides most of the noise from neighbouring frames.
        slow, slow_is_pure = _in_differences(runs, LONG_LAG, within_frames)
        if slow_is_pure and (ratio := _fine_variance(slow) / _fine_variance(noise)) > LASTING:
            return slow, min(ratio, LONG_LAG)
        low, high = (bound * within_frames.sigma for bound in DRIFTING)
        if not slow_is_pure and low < noise.sigma < high:
            return within_frames, 0.0
    count = sum(frames[:, 0].numel() for frames, _ in runs) / SIDE**2
    if abs(noise.sigma - within_frames.sigma) < AGREEING * noise.sigma / math.sqrt(count):
        return within_frames, float(pure)
    if pure or 0 < _fine_variance(noise) < _fine_variance(within_frames):
        return noise, float(pure)
    return within_frames, 0.0


def _in_differences(runs: Runs, lag: int, within_frames: NoiseModel) -> tuple[NoiseModel, bool]:
    """The noise that frames so far apart show, and whether their differences hold little else."""
    count, _, *size = runs[0][0].shape
    if count < 2 or min(size[-2:]) < SIDE:
        return NoiseModel(0.0), False
    step = runs[0][0].new_tensor([1, -2, 1] if count > 2 else [1, -1])
    step, span, parts = step / step.norm(), lag * (len(step) - 1) + 1, []
    for frames, measured in runs:
        windows = frames.unfold(0, span, 1)[..., ::lag]
        change = (windows - windows[..., :1]) @ step
        pair = torch.stack([squares(change), squares(windows @ step.square())])
        if measured is not None:
            whole = squares(measured.unfold(0, span, 1).all(-1)).flatten(2).all(2).all(0)
            pair = pair[:, :, whole]
        parts.append(pair)
    changes, levels = torch.cat(parts, 2)
    if changes.shape[1] < FEWEST_SQUARES or not (unit := float(changes.abs().amax())):
        return NoiseModel(0.0), False
    spectra = spectra_of(changes / unit)
    noise = model_of(unit * spectra, levels, _spectrum_of(within_frames))
    coarse = spectra[..., :HALF, :HALF].flatten(0, 1).flatten(1).square()
    typical = coarse[coarse.any(1) | ~coarse.any()].median(0).values
    low, high = (bound * typical[1:].median() for bound in LIKE_NOISE)
    pure = bool(noise.sigma and low <= typical[0] <= high)
    return replace(noise, stripes=within_frames.stripes), pure


def model_of(spectra: Tensor, cut: Tensor, known: np.ndarray) -> NoiseModel:
    """From the cosine transforms of squares of noise, and the squares of the levels there."""
    powers, levels = spectra.square().numpy(), cut.mean((2, 3)).cpu().double().numpy()
    fine = powers[..., HALF:, HALF:].mean((2, 3))
    coarse, still = powers[..., :HALF, :HALF].mean((2, 3)), np.ones(fine.shape, bool)
    for _ in range(2):  # first from all squares, then from those in which no edge moved
        curves = [variance_curve(x[k], y[k]) for x, y, k in zip(levels, fine, still, strict=True)]
        expected = np.stack([x.at(level) for x, level in zip(curves, levels, strict=True)])
        excess = coarse / (expected + 0.1 * expected.mean(1, keepdims=True) + 1e-300)
        still = excess <= MOVED * np.quantile(excess, 0.5, axis=1, keepdims=True)
        still |= (still & (fine > 0)).mean(1, keepdims=True) < 0.25
    if not expected.any():
        return NoiseModel(0.0)
    relative = (
        powers
        / np.maximum(expected, 0.1 * expected.mean(1, keepdims=True) + 1e-300)[..., None, None]
    )
    spectrum = _spectrum(relative[expected > 0], known)
    if spectrum.max() < FLAT * spectrum.min():
        white = len(curves) == 1 and curves[0].is_constant
        return NoiseModel(math.sqrt(expected.mean()), curves=() if white else tuple(curves))
    power = float(spectrum.mean())
    return NoiseModel(
        math.sqrt(power * expected.mean()),
        curves=tuple(curve.rescaled(power, 1, 0) for curve in curves),
        correlation=Correlation((tuple(spectrum.ravel() / power),)),
    )


def variance_curve(levels: np.ndarray, variances: np.ndarray) -> Curve:
    """Through the readings of many squares: a constant or a line if that fits, else knots."""
    order = np.argsort(levels, kind="stable")
    cuts = [0]
    for cut in (round(share * len(order)) for share in QUANTILES):
        enough = (
            min(cut - cuts[-1], len(order) - cut) >= SQUARES_PER_BIN * (1 - cut / len(order)) + 12
        )
        if enough and levels[order[cut]] > levels[order[cuts[-1]]]:
            cuts.append(cut)
    bins = [_without_outliers(x, variances) for x in np.split(order, cuts[1:])]
    x, y = (np.array([values[k].mean() for k in bins]) for values in (levels, variances))
    counts, lowest = np.array([len(k) for k in bins]), float(levels.min())
    mean = float(np.average(y, weights=counts))
    tolerance = STRAIGHT * np.maximum(y, 0.05 * mean) * np.sqrt(1 + 50 / counts)
    blank = levels.var() < mean / SIDE**2  # the levels differ by their noise alone
    if blank or np.all(abs(y - mean) <= tolerance / 2) or np.any(np.diff(x) <= 0):
        return Curve((lowest,), (mean,))

    weights = counts / np.maximum(y, 0.05 * mean) ** 2
    centre, height = (np.average(values, weights=weights) for values in (x, y))
    slope = max(0.0, np.sum(weights * (x - centre) * y) / np.sum(weights * (x - centre) ** 2))
    if slope and np.all(abs(height + slope * (x - centre) - y) <= tolerance):
        start = max(lowest, centre - height / slope)
        return Curve((start,), (max(0.0, height + slope * (start - centre)),), float(slope))
    return Curve(tuple(x), tuple(y), float(slope))


def _without_outliers(members: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Those of a bin that are not far above the rest, unless the rest show no noise at all."""
    for _ in range(3):
        rest = members[variances[members] <= OUTLYING * variances[members].mean()]
        members = rest if variances[rest].any() else members
    return members


def spectra_of(cut: Tensor) -> Tensor:
    """The cosine transform of each square, in float64 on the CPU."""
    return along(cut, [cosines(SIDE, cut)] * 2, 2).cpu().double()


def _spectrum_of(noise: NoiseModel) -> np.ndarray:
    """Its power at each frequency, over that of the finest quarter."""
    spectrum = noise.correlation.spectrum if noise.correlation else np.ones((SIDE, SIDE))
    return spectrum / max(spectrum[HALF:, HALF:].mean(), 1e-6)


def _fine_variance(noise: NoiseModel) -> float:
    return noise.sigma**2 / float(_spectrum_of(noise).mean())


def _spectrum(relative: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The noise's power over that of its finest quarter.

    Whatever happens in the movie adds to the coarse frequencies. So their power counts only as far
    as it is ``known`` from single frames, or follows from those that are fine along one axis.
    """
    coarse, fine = relative[:, :HALF, :HALF].mean((1, 2)), relative[:, HALF:, HALF:].mean((1, 2))
    calm = coarse <= 2 * np.quantile(coarse[fine > 0], 0.25)
    seen = relative[calm].mean(0)
    seen = np.maximum(seen / (seen[HALF:, HALF:].mean() or 1), 1e-6)
    error = 3 * math.sqrt(2 / HALF / calm.sum())
    profiles = [
        x if np.ptp(x) > 2 * error + FLAT - 1 else np.ones(SIDE)
        for x in (seen[:, HALF:].mean(1), seen[HALF:].mean(0))
    ]
    return np.maximum(np.outer(*profiles), np.minimum(seen, known))
