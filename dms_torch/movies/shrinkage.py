"""Estimates that shrink overlapping patches in a transform, each with its divergence.

A series is ``(*size, T)``. Its noise is white, with a ``variance`` of that shape that is near 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from dms_torch.movies.filters import along, cosines, eigenvectors, gaussian
from dms_torch.movies.risk import Estimate
from dms_torch.noise.smoothing import taper

STRIDE = 0.7
"""Between patches, as a share of their side."""
DEVIATIONS = 2.5
"""By how many of its own deviations a local power must exceed the noise's to be kept at all."""
TINY = 1e-6

Shrink = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From patches ``(N, *sides, T)`` and their variance ``(N, T)`` to estimates and divergences."""


class Transform(NamedTuple):
    """Along time, to ``F`` coefficients and back.

    Attributes:
        analysis, synthesis: ``(F, T)``.
        smoothing: ``(F, F)``, the mean over coefficients that are expected to be alike in size.
    """

    analysis: Tensor
    synthesis: Tensor
    smoothing: Tensor

    def without(self, courses: Tensor) -> Transform:
        """The same, blind to these orthonormal time courses ``(T, K)``."""
        analysis, synthesis = (x - x @ courses @ courses.T for x in self[:2])
        return Transform(analysis, synthesis, self.smoothing)


def short_cosines(count: int, duration: int, width: float, like: Tensor) -> Transform:
    """Cosine transforms of overlapping runs of frames, smoothed over ``width`` frequencies."""
    duration = min(duration, count)
    starts = _starts(count, duration)
    analysis = like.new_zeros(len(starts), duration, count)
    weights = like.new_zeros(len(starts), 1, count)
    for run, start in enumerate(starts):
        analysis[run, :, start : start + duration] = cosines(duration, like)
        weights[run, :, start : start + duration] = taper(duration, like)
    synthesis = analysis * weights / weights.sum(0)
    smoothing = torch.block_diag(*[gaussian(duration, width, like)] * len(starts))
    return Transform(analysis.flatten(0, 1), synthesis.flatten(0, 1), smoothing)


def wiener(
    series: Tensor, variance: Tensor, side: int, width: float, in_time: Transform
) -> Estimate:
    """Scale each coefficient by ``1 − k/p``, with ``p`` the power around it over the noise's.

    In space the transform is of cosines, and ``p`` is a mean over ``width`` frequencies.
    """
    sides = [min(side, n) for n in series.shape[:-1]]
    forward = [cosines(n, series) for n in sides]
    smoothing = [*(gaussian(n, width, series) for n in sides), in_time.smoothing]
    # With a course left out of few frames, the coefficients repeat each other.
    rows = normalize(in_time.analysis, dim=1, eps=TINY)
    alike = [*smoothing[:-1], in_time.smoothing @ (rows @ rows.T).square()]
    own_share = _outer([x.diagonal() for x in alike])
    spread = _outer([(x * y).sum(1) for x, y in zip(alike, smoothing, strict=True)])
    threshold = 1 + DEVIATIONS * (2 * spread).sqrt()

    def shrink(patches: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        coefficients = along(patches, [*forward, in_time.analysis], 1)
        noise = (variances @ in_time.analysis.square().T).clamp_min(TINY)
        power = coefficients.square().div_(noise.view(len(noise), *[1] * len(sides), -1))
        around = along(power, smoothing, 1).clamp_min_(threshold)
        lost = threshold / around
        gain = 1 - lost
        # A coefficient also raises its own gain.
        slope = gain.addcmul(power.div_(around).mul_(lost).mul_(gain.sign()), 2 * own_share)
        passed = variances @ (in_time.analysis * in_time.synthesis).T
        divergence = (slope.flatten(1, -2).mean(1) * passed).sum(1) / series.shape[-1]
        back = [*(x.T for x in forward), in_time.synthesis.T]
        return along(coefficients.mul_(gain), back, 1), divergence

    return _in_patches(shrink, series, variance, sides)


def low_rank(series: Tensor, variance: Tensor, side: int) -> Estimate:
    """Keep those principal components of each patch that stand above the noise's largest.

    The divergence is that of Candès, Sing-Long and Trzasko (2013).
    """

    def shrink(patches: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        deviations = variances.sqrt()[:, None]
        tall = patches.flatten(1, -2) / deviations
        tall = tall.mT if (wide := tall.shape[1] < tall.shape[2]) else tall
        rows, columns = tall.shape[1:]
        powers, vectors = eigenvectors(tall.mT @ tall)
        edge = (math.sqrt(rows) + math.sqrt(columns)) ** 2
        rank = max(1, int((powers > edge).sum(1).max()))
        lost = (edge / powers.clamp_min(edge)) ** 2
        gain, kept = 1 - lost, vectors[..., -rank:]
        shrunk = (tall @ kept * gain[:, None, -rank:]) @ kept.mT

        gaps, rises = (x[:, :, None] - x[:, None] for x in (powers, powers * gain))
        turning = (rises / gaps.where(gaps != 0, 1)).clamp(0, 2).sum((1, 2))
        freedom = ((rows - columns + 1) * gain + 4 * lost * gain.sign()).sum(1) + turning
        shrunk = (shrunk.mT if wide else shrunk) * deviations
        return shrunk.reshape(patches.shape), freedom * variances.mean(1) / (rows * columns)

    return _in_patches(shrink, series, variance, [min(side, n) for n in series.shape[:-1]])


def _in_patches(shrink: Shrink, series: Tensor, variance: Tensor, sides: list[int]) -> Estimate:
    """Shrink every patch, and blend the results."""
    *size, count = series.shape
    index = torch.arange(math.prod(size), device=series.device).view(size)
    means = []
    for axis, (length, side) in enumerate(zip(size, sides, strict=True)):
        starts = _starts(length, side)
        index = index.unfold(axis, side, 1).index_select(axis, index.new_tensor(starts))
        means.append(series.new_ones(length).diag().unfold(0, side, 1)[starts].mean(2))
    index = index.flatten(0, len(size) - 1)
    variances = along(variance, means).view(-1, count)
    weights = _outer([taper(side, series) for side in sides])[..., None]

    pixels = series.reshape(-1, count)
    total, sums = torch.zeros_like(pixels), pixels.new_zeros(len(pixels), 2)
    at_once = max(1, 2**17 // (math.prod(sides) * count))  # to stay in the cache
    for where, levels in zip(index.split(at_once), variances.split(at_once), strict=True):
        patches = pixels.index_select(0, where.flatten()).view(*where.shape, count)
        shrunk, divergence = shrink(patches, levels)
        total.index_add_(0, where.flatten(), (shrunk * weights).reshape(-1, count))
        both = torch.stack([torch.ones_like(divergence), divergence], 1)
        sums.index_add_(0, where.flatten(), (both[:, None] * weights.view(-1, 1)).view(-1, 2))
    weight, divergence = sums.view(*size, 2).split(1, -1)
    return Estimate(total.view(series.shape).div_(weight), divergence / weight)


def _starts(length: int, side: int) -> list[int]:
    """Of patches that are spread evenly from one end of an axis to the other."""
    steps = math.ceil((length - side) / max(1, STRIDE * side))
    return [round(k * (length - side) / max(1, steps)) for k in range(steps + 1)]


def _outer(vectors: list[Tensor]) -> Tensor:
    return reduce(lambda product, vector: product[..., None] * vector, vectors)
