"""Stripes: an offset of its own for each row, or each column, as from a sensor's read-out."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dms_torch.noise.white import GAUSSIAN_MEDIAN

ALONG, ACROSS = 64, 9
"""How far removing a stripe looks. A whole row would be steadier, but blocks could not agree."""
RESTRAINT = 0.03
"""The picture's share in a row's curvature. It keeps broad bands, which may be real, in place."""
_MOST_ROWS, _MOST_COLUMNS, _FEWEST = 192, 192, 48


def find_stripes(planes: Tensor) -> tuple[float, float]:
    """The deviation of the offsets of the rows, then of the columns, of ``(n, H, W)``."""
    return _row_deviation(planes), _row_deviation(planes.mT)


def _row_deviation(planes: Tensor) -> float:
    """A stripe bends every part of its row alike, and by an amount unrelated to other rows'."""
    _, height, width = planes.shape
    if min(height, width) < _FEWEST:
        return 0.0
    top, step = max(0, height - _MOST_ROWS) // 2, math.ceil(width / _MOST_COLUMNS)
    part = planes[:: math.ceil(len(planes) / 3), top : top + _MOST_ROWS, ::step]
    bends = part.diff(n=2, dim=1).numpy()
    limit = 3 * _deviation(bends[..., ::8].ravel())
    bends = bends.clip(-limit, limit) / (limit or 1)  # so that no square overflows
    quarters = [x.mean(2, dtype=float) for x in np.array_split(bends, 4, axis=2)]
    first, second, third, fourth = quarters
    pairs = (first, third), (second, fourth), (first, fourth)
    both = np.reshape([[a + k * b for a, b in pairs] for k in (1, -1)], (2, len(pairs), -1))
    sums, differences = _deviation(both) ** 2
    if not (sums > differences * (2 + 20 / math.sqrt(bends.shape[1]))).all():
        return 0.0
    profile = np.sum(quarters, axis=0)
    lags = [np.mean(profile[:, k:] * profile[:, :-k]) / np.mean(profile**2) for k in range(1, 17)]
    # Independent offsets give −2/3, and nothing from the third lag on. A pattern that repeats may
    # be a grating in the picture, unless it is finer still, as from alternating amplifiers.
    repeats = np.abs(lags[2:]).max() > 0.45
    if not lags[0] < (-2 / 3 if repeats else -0.5):
        return 0.0
    return float(limit) * math.sqrt((sums - differences).mean() / 4 / 6)


def _deviation(values: np.ndarray) -> np.ndarray:
    """Along the last axis, from the median."""
    half = values.shape[-1] // 2
    return np.partition(np.abs(values), half)[..., half] / GAUSSIAN_MEDIAN


def remove_stripes(images: Tensor, stripes: tuple[float, float], sigma: float) -> Tensor:
    """Subtract the likeliest offsets from ``(..., H, W)``, whose other noise is ``sigma``."""
    for deviation in stripes:
        if deviation and images.shape[-2] > ACROSS:
            planes = images.reshape(-1, 1, *images.shape[-2:])
            images = images - _row_offsets(planes, deviation, sigma).view(images.shape)
        images = images.mT
    return images.contiguous()


def _row_offsets(planes: Tensor, deviation: float, sigma: float) -> Tensor:
    limit = 3 * math.sqrt(6) * math.hypot(deviation, sigma)
    bends = functional.pad(planes, (0, 0, ACROSS, ACROSS), mode="reflect").diff(n=2, dim=2)
    sums = functional.pad(bends.clamp(-limit, limit), (1, 0)).cumsum(3)
    columns = torch.arange(planes.shape[3], device=planes.device)
    first, end = (columns - ALONG).clamp_min(0), (columns + ALONG + 1).clamp_max(len(columns))
    means = (sums[..., end] - sums[..., first]) / (end - first)

    # The Wiener filter from a row's mean curvature to its offset.
    response = 2 * np.cos(2 * np.pi * np.fft.rfftfreq(64)) - 2
    noise = 1 + sigma**2 / deviation**2 / (2 * ALONG)
    taps = np.fft.fftshift(np.fft.irfft(response / (noise * response**2 + 4 * RESTRAINT)))
    taps = taps[33 - ACROSS : 32 + ACROSS]
    return means.unfold(2, len(taps), 1) @ means.new_tensor(taps - taps.mean())
