"""The 8×8 cosine blocks from which real noise is read."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dms_torch.noise.correlation import SIDE

COUNT = 5000
"""About how many blocks to take. They give a variance within 1 %, in a few milliseconds."""

ROWS, COLUMNS = np.indices((SIDE, SIDE)).reshape(2, -1)
RADIUS = np.hypot(ROWS, COLUMNS)
"""Each coefficient's frequency, in sixteenths of a cycle a pixel."""
LOW = (RADIUS > 0) & (RADIUS < 3.5)
"""The picture shows most here, so these choose the flat blocks, and the others measure them."""
SLOPES = RADIUS == 1
MIDDLE = (RADIUS >= 3.5) & (RADIUS < 6)
HIGH = RADIUS >= 6

_PLACES = (np.arange(SIDE) + 0.5) / SIDE
_WAVES = [_PLACES**k if k < 3 else np.cos(np.pi * k * _PLACES) for k in range(SIDE)]
_BASIS = np.linalg.qr(np.transpose(_WAVES))[0].T
TRANSFORM = np.kron(_BASIS, _BASIS).astype(np.float32)
"""The DCT, but with a line and a parabola as its first waves, to hold all smooth shading."""


class Blocks(NamedTuple):
    """``n`` blocks of ``C`` channels. Values are ``(x − origin) / unit``.

    Attributes:
        levels: each block's mean, ``(C, n)``.
        surroundings: the mean of the blocks near each, which do not overlap it.
        coefficients: ``(C, n, 64)``, orthonormal, with the mean's set to zero.
        varying: whether a block is not constant in each channel, ``(C, n)``.
        constant: the share of the blocks that were left out for being constant in all.
        independent: the share of them that counts as independent, given their overlap.
    """

    levels: np.ndarray
    surroundings: np.ndarray
    coefficients: np.ndarray
    varying: np.ndarray
    constant: float
    independent: float
    origin: float
    unit: float

    def bounds(self, clipping: tuple[float | None, float | None]) -> tuple[float, float]:
        """The range of values, in the blocks' units."""
        low, high = (x if x is None else (x - self.origin) / self.unit for x in clipping)
        return -math.inf if low is None else low, math.inf if high is None else high


def roughness(low: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """From a block's energy in ``LOW``, of which ``slopes`` is in ``SLOPES``.

    A slope is the first sign of texture, but even a steep one alone spoils no other frequency.
    """
    return np.minimum(low, 3 * (low - slopes))


def sample_blocks(
    frames: Tensor, measured: Tensor | None = None, least: float = 1
) -> Blocks | None:
    """An even spread over ``(F, C, H, W)`` of the blocks that are not constant.

    At ``least`` this share of a block must be ``measured``.
    """
    if min(frames.shape[2:]) < SIDE:
        return None
    area = frames[:, 0].numel() if measured is None else int(measured.count_nonzero())
    # An odd stride meets every phase of JPEG's grid and of a mosaic.
    stride = max(3, round(math.sqrt(area * math.sqrt(frames.shape[1]) / COUNT)) | 1)

    def spread(values: Tensor) -> Tensor:
        windows = values.unfold(2, SIDE, stride).unfold(3, SIDE, stride)
        return windows.movedim(1, 0).reshape(values.shape[1], -1, SIDE**2)

    values = spread(frames)
    values = values.to(torch.promote_types(values.dtype, torch.float32))
    lowest, highest = values.amin(2), values.amax(2)
    usable = (lowest < highest).any(0)
    constant = 1 - float(usable.float().mean())
    if measured is not None:
        usable &= (spread(measured).sum(2) >= least * SIDE**2).all(0)
    if not usable.any():
        return None
    grid = len(frames), *((side - SIDE) // stride + 1 for side in frames.shape[2:])
    around = _surroundings(values.mean(2).unflatten(1, grid), math.ceil(SIDE / stride)).flatten(1)
    if not usable.all():
        values, lowest, highest, around = (x[:, usable] for x in (values, lowest, highest, around))
    origin, unit = float(lowest.median()), float((highest / 2 - lowest / 2).amax(0).median())
    scaled = (values - origin).div_(unit).clamp_(-1e6, 1e6).float()
    coefficients = (scaled @ scaled.new_tensor(TRANSFORM.T)).cpu().numpy()
    levels = coefficients[..., 0].astype(np.float64) / SIDE
    coefficients[..., 0] = 0
    surroundings = ((around - origin) / unit).clamp(-1e6, 1e6).cpu().double().numpy()
    varying, independent = (lowest < highest).cpu().numpy(), min(1, 1.5 * stride**2 / SIDE**2)
    return Blocks(levels, surroundings, coefficients, varying, constant, independent, origin, unit)


def _surroundings(means: Tensor, reach: int) -> Tensor:
    """The mean of the eight blocks ``reach`` steps away on the grid, or as near as there are."""
    sums = means
    for axis in (-2, -1):
        places = torch.arange(means.shape[axis], device=means.device)
        before, after = ((places + k).clamp(0, len(places) - 1) for k in (-reach, reach))
        sums = sums + sums.index_select(axis, before) + sums.index_select(axis, after)
    return (sums - means) / 8
