"""The 8×8 cosine blocks from which real noise is read."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dms_torch.noise.algebra import orthonormal, product
from dms_torch.noise.correlation import SIDE

COUNT = 5000
"""About how many blocks to take. They give a variance within 1 %, in a few milliseconds."""

FEWEST_INDEPENDENT = 12
"""Blocks from which the kind of noise can be told. An image of 32×32 has them."""

ROWS, COLUMNS = np.indices((SIDE, SIDE)).reshape(2, -1)
RADIUS = np.hypot(ROWS, COLUMNS)
"""Each coefficient's frequency, in sixteenths of a cycle a pixel."""
LOW = (RADIUS > 0) & (RADIUS < 3.5)
"""The picture shows most here, so these choose the flat blocks, and the others measure them."""
SLOPES = RADIUS == 1
MIDDLE = (RADIUS >= 3.5) & (RADIUS < 6)
HIGH = RADIUS >= 6


def _transform() -> np.ndarray:
    places = (np.arange(SIDE) + 0.5) / SIDE
    waves = [places**k if k < 3 else np.cos(np.pi * k * places) for k in range(SIDE)]
    basis = orthonormal(np.array(waves))
    return np.kron(basis, basis).astype(np.float32)


TRANSFORM = _transform()
"""The DCT, but with a line and a parabola as its first waves, to hold all smooth shading."""


class Blocks(NamedTuple):
    """``n`` blocks of ``C`` channels. Values are ``(x − origin) / unit``.

    Attributes:
        levels: each block's mean, ``(C, n)``.
        surroundings: the mean of the blocks near each, which do not overlap it.
        coefficients: ``(C, n, 64)``, orthonormal, with the mean's set to zero.
        varying: whether a block is not constant in each channel, ``(C, n)``.
        stride, kept: the blocks are those of ``windows(frames, stride)`` that ``kept`` marks.
    """

    levels: np.ndarray
    surroundings: np.ndarray
    coefficients: np.ndarray
    varying: np.ndarray
    stride: int
    kept: np.ndarray
    origin: float
    unit: float

    @property
    def independent(self) -> float:
        """The share of them that counts as independent, given their overlap."""
        return min(1, 1.5 * self.stride**2 / SIDE**2)

    def bounds(self, clipping: tuple[float | None, float | None]) -> tuple[float, float]:
        """The range of values, in the blocks' units."""
        low, high = (x if x is None else (x - self.origin) / self.unit for x in clipping)
        return -math.inf if low is None else low, math.inf if high is None else high


def band_means(powers: np.ndarray, *bands: np.ndarray) -> np.ndarray:
    """The mean of ``(..., 64)`` over each band of frequencies, ``(..., bands)``."""
    return product(powers, np.stack([band / band.sum() for band in bands], axis=1))


def channels_correlate(blocks: Blocks) -> bool:
    """Whether the finest detail of any two channels may be correlated, as its signs tell."""
    if len(blocks.levels) == 1:
        return False
    signs = np.sign(blocks.coefficients[:, ::4, HIGH]).reshape(len(blocks.levels), -1)
    return bool(np.abs(np.triu(product(signs, signs.T), 1)).max() > 0.05 * signs.shape[1])


def roughness(low: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """From a block's energy in ``LOW``, of which ``slopes`` is in ``SLOPES``.

    A slope is the first sign of texture, but even a steep one alone spoils no other frequency.
    """
    return np.minimum(low, 3 * (low - slopes))


def windows(frames: Tensor, stride: int) -> Tensor:
    """The blocks of ``(F, C, H, W)`` on a grid, as ``(C, n, 64)``."""
    squares = frames.unfold(2, SIDE, stride).unfold(3, SIDE, stride)
    return squares.movedim(1, 0).reshape(frames.shape[1], -1, SIDE**2)


def sample_blocks(
    frames: Tensor, measured: Tensor | None = None, least: float = 1
) -> Blocks | None:
    """An even spread over ``(F, C, H, W)``, on the CPU, of the blocks that are not constant.

    At ``least`` this share of a block must be ``measured``.
    """
    if min(frames.shape[2:]) < SIDE:
        return None
    area = frames[:, 0].numel() if measured is None else int(measured.count_nonzero())
    # An odd stride meets every phase of JPEG's grid and of a mosaic.
    stride = max(3, round(math.sqrt(area * math.sqrt(frames.shape[1]) / COUNT)) | 1)
    values = windows(frames, stride)
    values = values.to(torch.promote_types(values.dtype, torch.float32))
    lowest, highest = values.amin(2), values.amax(2)
    kept = (lowest < highest).any(0)
    if measured is not None:
        kept &= (windows(measured, stride).sum(2) >= least * SIDE**2).all(0)
    if not kept.any():
        return None
    grid = len(frames), *((side - SIDE) // stride + 1 for side in frames.shape[2:])
    around = _surroundings(values.mean(2).unflatten(1, grid), math.ceil(SIDE / stride)).flatten(1)
    if not kept.all():
        values, lowest, highest, around = (x[:, kept] for x in (values, lowest, highest, around))
    origin, unit = float(lowest.median()), float((highest / 2 - lowest / 2).amax(0).median())
    scaled = (values - origin).div_(unit).clamp_(-1e6, 1e6).float()
    coefficients = product(scaled.numpy(), TRANSFORM.T)
    levels = coefficients[..., 0].astype(np.float64) / SIDE
    coefficients[..., 0] = 0
    surroundings = ((around - origin) / unit).clamp(-1e6, 1e6).double().numpy()
    varying = (lowest < highest).numpy()
    return Blocks(levels, surroundings, coefficients, varying, stride, kept.numpy(), origin, unit)


def _surroundings(means: Tensor, reach: int) -> Tensor:
    """The mean of the eight blocks ``reach`` steps away on the grid, or as near as there are."""
    sums = means
    for axis in (-2, -1):
        places = torch.arange(means.shape[axis], device=means.device)
        before, after = ((places + k).clamp(0, len(places) - 1) for k in (-reach, reach))
        sums = sums + sums.index_select(axis, before) + sums.index_select(axis, after)
    return (sums - means) / 8
