"""Reading the level of white noise from the spectrum of an image's calmest patches."""

from __future__ import annotations

import math
from bisect import bisect
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dms_torch import checks
from dms_torch.noise.algebra import orthonormal, principal_axes, product
from dms_torch.noise.patches import sample_patches
from dms_torch.noise.support import find_noiseless

STRENGTH_MARGINS = 0.6, 2.2
"""A patch is weak if its gradient energy is within some deviations of pure noise's: from the first
figure, where few patches are weak and texture hides among them, to the second, where all are."""
NOISE_SHARE = 0.2
"""The share of the covariance's eigenvalues, from the smallest, that is taken for noise alone."""
PATCHES_PER_VALUE = 8
"""The fewest patches for each value in a patch that make a usable covariance."""
_GROUPS = 40
GAUSSIAN_MEDIAN = 0.6745
_ROUNDING = 0.32
"""Rounding alone leaves a deviation of 0.29 steps. Up to this, an image counts as noise-free."""


class Level(NamedTuple):
    sigma: float
    tilt: float = math.inf
    """The upper part of the spectrum over its floor, as deviations: 1 for white noise."""


def white_level(image: Tensor, measured: Tensor | None = None) -> Level:
    """The white noise that all channels of ``(C, H, W)`` have."""
    image, measured = image.cpu(), None if measured is None else measured.cpu()
    patches = sample_patches(image, find_noiseless(image, measured), 4 * PATCHES_PER_VALUE)
    patches = patches.to(checks.work_dtype(image))
    if patches.numel() < 2 or not (spread := _bulk(patches, patches[:, 0, 0].median())):
        return Level(0.0)
    # A power of two scales exactly, and keeps the squares of tiny or huge units in range.
    unit = 2.0 ** (math.frexp(spread)[1] - 1)
    resolution = torch.finfo(image.dtype).eps * _bulk(patches) / unit
    patches = (patches - patches[:, :1, :1]).div_(unit).clamp_(-1e5, 1e5)
    steps = patches[:: 1 + len(patches) // 1000].flatten(1).diff().abs_()
    if (order := patches[0].numel() - 1) <= 2:  # a tiny image; second differences cancel its slope
        gain = math.sqrt(math.comb(2 * order, order))
        level = Level(float(patches.flatten(1).diff(order).abs().median()) / gain / GAUSSIAN_MEDIAN)
    else:
        level = _weak_texture_level(patches)
    step = float(torch.where(steps > 0, steps, steps.max()).min())
    if level.sigma <= _ROUNDING * max(step, resolution, 4e-6):
        return Level(0.0)
    # The last bits of the sums may depend on the thread count.
    return level._replace(sigma=unit * float(np.float32(level.sigma)))


def _bulk(patches: Tensor, centre: Tensor | float = 0) -> float:
    """How far from ``centre`` the values lie, but for the farthest, which may be hot pixels."""
    sizes = (patches[:: 1 + len(patches) // 100] - centre).abs().flatten()
    return float(sizes.kthvalue(math.ceil(0.95 * len(sizes))).values) or float(sizes.max())


def _weak_texture_level(patches: Tensor) -> Level:
    """Alternate between the noise level and the patches that it explains."""
    basis, roughness = map(patches.new_tensor, _gradient_modes(*patches.shape[1:]))
    mean, deviation = float(roughness.sum()), float(math.sqrt(2) * roughness.norm())
    vectors = patches.flatten(1) @ basis
    (count, size), unsorted = vectors.shape, vectors.square() @ roughness
    order = torch.from_numpy(unsorted.numpy(force=True).argsort())  # faster than torch's sort

    # With running sums over groups of patches, from the weakest up, each round costs little.
    group = max(1, count // _GROUPS)
    groups = vectors.index_select(0, order[: count - count % group]).view(-1, group, size)
    grams = (groups.mT @ groups).double().cumsum_(0)
    ends = unsorted[order][group // 2 :: group].tolist()

    kept, fewest = len(groups), max(2, math.ceil(PATCHES_PER_VALUE * size / group))
    while True:
        level = _spectrum_floor(grams[kept - 1], kept * group)
        margin = np.interp(kept, (0, len(groups)), STRENGTH_MARGINS)
        weak = max(fewest, bisect(ends, (mean + margin * deviation) * level.sigma**2))
        if weak >= kept:
            return level
        kept = weak


@cache
def _gradient_modes(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal patches, as columns, and the sum of the squared differences across each.

    They span all but the constant. Smooth shading counts as 0: it hides no noise, and a shaded
    patch would pass for weak only where its noise happened to be low. Having columns of its own, it
    does not round the noise away in float32 either.
    """
    size = rows * columns
    y, x = np.indices((rows, columns)).reshape(2, size)
    degree = 2 if size >= 15 else 1 if size >= 9 else 0
    shading = [
        y**i * x**j
        for i in range(min(degree + 1, rows))
        for j in range(min(degree + 1 - i, columns))
    ]
    smooth = orthonormal(np.array(shading))
    rest = principal_axes(product(smooth.T, smooth))[:, : -len(smooth)]
    basis = rest.T.reshape(-1, rows, columns)
    gap = 2 if max(rows, columns) > 4 else 1
    down, right = basis[:, gap:] - basis[:, :-gap], basis[..., gap:] - basis[..., :-gap]
    operator = np.concatenate([x.reshape(len(basis), -1) for x in (down, right)], axis=1)
    modes = principal_axes(product(operator, operator.T))
    roughness = np.square(product(modes.T, operator)).sum(1)
    return np.hstack([smooth[1:].T, product(rest, modes)]), np.pad(roughness, (len(smooth) - 1, 0))


def _spectrum_floor(gram: Tensor, count: int) -> Level:
    spectrum = np.array(torch.linalg.eigvalsh(gram / count).tolist()).clip(min=0)
    white = spectrum / _white_spectrum(len(spectrum), count)
    floor = white[: math.ceil(NOISE_SHARE * len(white))].mean()
    return Level(
        math.sqrt(floor),
        math.sqrt(np.sort(white)[4 * len(white) // 5] / floor) if floor else math.inf,
    )


@lru_cache(maxsize=256)
def _white_spectrum(size: int, count: int) -> np.ndarray:
    """The sorted eigenvalues to expect from ``count`` samples of unit noise (Marchenko–Pastur)."""
    ratio = size / count
    angles = np.linspace(0, np.pi, 200)
    values = 1 + ratio - 2 * math.sqrt(ratio) * np.cos(angles)
    mass = np.cumsum(np.sin(angles) ** 2 / values)
    return np.interp((np.arange(size) + 0.5) / size, mass / mass[-1], values)
