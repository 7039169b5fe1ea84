"""Weighing several estimates by SURE, region by region.

For ``z = x + n``, the error of ``f(z)`` is ``‖f − z‖² + 2 Σ Var(nᵢ) ∂fᵢ/∂zᵢ`` up to a constant
(Stein, 1981). For a weighted sum of estimates that is a quadratic in the weights.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dms_torch.movies.filters import along, gaussian, positions

VALUES_PER_REGION = 2**15
"""With fewer, the weights would follow the noise."""
SWEEPS = 25


class Estimate(NamedTuple):
    """A denoised series.

    Attributes:
        values: ``(*size, T)``.
        divergence: ``Var(n) ∂f/∂z`` around each pixel, as the mean over time: ``(*size, 1)``.
    """

    values: Tensor
    divergence: Tensor


def weigh(
    noisy: Tensor, base: Estimate | None, others: Sequence[Estimate], doubt: float = 0.0
) -> Tensor:
    """The ``w`` in [0, 1] of least risk for ``base + Σ w (other − base)``: ``(*size, K)``.

    No ``base`` stands for 0. The others get the benefit of so many standard errors of ``doubt``.
    """
    *size, count = noisy.shape
    spacing = max(2, round((VALUES_PER_REGION / count) ** (1 / len(size)) / 3))
    pooling = [gaussian(n, spacing, noisy, spacing) for n in size]

    probed = [count * float(x.divergence.sum().abs()) if doubt else 0 for x in others]
    if base is not None:
        noisy = noisy - base.values
        others = [Estimate(x.values - base.values, x.divergence - base.divergence) for x in others]
    gram = noisy.new_empty(*size, len(others), len(others))
    slope = noisy.new_empty(*size, len(others))
    for k, (change, divergence) in enumerate(others):
        slope[..., k] = (change * noisy).sum(-1) - count * divergence[..., 0]
        for j in range(k + 1):
            gram[..., k, j] = gram[..., j, k] = (change * others[j].values).sum(-1)
        if doubt:  # the slope's variance comes from the noise, and from the probe
            slope[..., k] += doubt * (gram[..., k, k].sum() + probed[k]).sqrt() / math.prod(size)

    weights = _least_in_unit_box(along(gram, pooling), along(slope, pooling))
    return along(weights, [_interpolation(n, spacing, noisy) for n in size])


def best_mix(noisy: Tensor, base: Estimate | None, others: Sequence[Estimate]) -> Estimate:
    """The mix of least risk."""
    weights = weigh(noisy, base, others)
    terms = list(zip(others, weights.split(1, -1), strict=True))
    first, weight = terms.pop() if base is None else (base, 1 - weights.sum(-1, keepdim=True))
    total = Estimate(*(part * weight for part in first))
    for other, weight in terms:
        total.values.addcmul_(other.values, weight)
        total.divergence.addcmul_(other.divergence, weight)
    return total


def _least_in_unit_box(gram: Tensor, slope: Tensor) -> Tensor:
    """Minimise ``wᵀ gram w − 2 wᵀ slope`` by coordinate descent."""
    weights = torch.zeros_like(slope)
    curvature = gram.diagonal(dim1=-2, dim2=-1) + 1e-6
    for _ in range(SWEEPS if slope.shape[-1] > 1 else 1):
        for k in range(slope.shape[-1]):
            step = (slope[..., k] - (gram[..., k, :] * weights).sum(-1)) / curvature[..., k]
            weights[..., k] = (weights[..., k] + step).clamp(0, 1)
    return weights


def _interpolation(length: int, spacing: int, like: Tensor) -> Tensor:
    """From every ``spacing``-th position to all, linearly."""
    index = positions(length, like)
    rows = (1 - (index[:, None] - index[::spacing]).abs() / spacing).clamp_min(0)
    return rows / rows.sum(1, keepdim=True)
