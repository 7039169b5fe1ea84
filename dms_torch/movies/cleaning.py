"""Denoising one whitened series, by all the estimates that suit some kind of movie."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from dms_torch.movies.filters import along, eigenvectors, gaussian
from dms_torch.movies.risk import Estimate, best_mix
from dms_torch.movies.shrinkage import low_rank, short_cosines, wiener

Denoiser = Callable[[Tensor], Tensor]
"""Removes white noise of deviation 1 from each image of ``(*size, K)``."""
Estimator = Callable[[Tensor, Tensor], Estimate]
"""From a series and its variance."""

SIDES = {2: (8, 16, 32), 3: (4, 8, 16)}
"""Of small, middling and large patches, in images and in volumes."""
TRIAL_SIDES = {2: 30, 3: 12}
LEAST_FALL = 5e-4
"""A costly estimate is tried on a part of that side, and must lower the risk there by this share of
the noise's variance."""
SHORT_RUN = 8
FRAMES_PER_COMPONENT = 10
"""The spatial denoiser is the costly part, so it sees under one image for so many frames."""
FEWEST_COMPONENTS = 3
CLEAR = 2.0
"""A component is worth the spatial denoiser if it has this many times the noise's largest power."""
PROBE_STEP = 0.1
"""Of the finite difference that gives a denoiser's divergence, in deviations of the noise."""


def cleaned(series: Tensor, variance: Tensor, denoiser: Denoiser) -> Estimate:
    """``series`` and its ``variance`` are ``(*size, T)``.

    The first principal component is the picture that the frames share. It is denoised as an image,
    at the little noise that it has. What changes is a mix of several estimates.
    """
    count = series.shape[-1]
    small, _, large = SIDES[series.ndim - 1]
    courses = leading_courses(series)
    first, later = courses[:, :1], courses[:, 1:]
    shared = _components(series, variance, first, denoiser)
    if count == 1:
        return shared

    changes = series - series @ first @ first.T
    slow = short_cosines(count, count, 1.3, series)
    brief = short_cosines(count, SHORT_RUN, 0.8, series)
    widespread = wiener(changes, variance, large, 1.3, slow.without(courses))
    if later.numel():
        widespread = _sum(widespread, _components(series, variance, later, denoiser))
    local: list[Estimator] = [
        partial(wiener, side=small, width=0.8, in_time=brief.without(first)),
        partial(low_rank, side=small),
    ]
    others = [x(changes, variance) for x in _promising(local, changes, variance, widespread)]
    return _sum(shared, best_mix(changes, None, [widespread, *others]))


def _promising(
    estimators: list[Estimator], changes: Tensor, variance: Tensor, found: Estimate
) -> list[Estimator]:
    """Those that improve on what was ``found``, in the part of the series where that is worst."""
    size = changes.shape[:-1]
    sides = [min(n, TRIAL_SIDES[len(size)]) for n in size]
    if 3 * math.prod(sides) > math.prod(size):
        return estimators
    risk = ((changes - found.values).square_() - variance).mean(-1) + 2 * found.divergence[..., 0]
    risk = along(risk, [gaussian(n, side / 8, risk) for n, side in zip(size, sides, strict=True)])
    worst = map(int, np.unravel_index(int(risk.argmax()), size))
    starts = (
        min(max(0, k - side // 2), n - side) for k, n, side in zip(worst, size, sides, strict=True)
    )
    part = tuple(slice(k, k + side) for k, side in zip(starts, sides, strict=True))
    changes, variance = changes[part].contiguous(), variance[part].contiguous()
    found = Estimate(*(x[part] for x in found))
    alone = best_mix(changes, None, [found]).values
    # At the least of a quadratic, the risk has fallen by the square of the step.
    mixes = (best_mix(changes, None, [found, x(changes, variance)]).values for x in estimators)
    falls = [float((x - alone).square().mean()) for x in mixes]
    return [x for x, fall in zip(estimators, falls, strict=True) if fall > LEAST_FALL]


def leading_courses(series: Tensor) -> Tensor:
    """The time courses ``(T, K)`` of the principal components that stand clear, or of the first."""
    *size, count = series.shape
    # A picture is smoother than noise, so it stands out more once blurred.
    means = [gaussian(n, 1.0, series, 2) for n in size]
    pixels = along(series, [x / x.norm(dim=1, keepdim=True) for x in means]).view(-1, count)
    powers, courses = eigenvectors(pixels.T @ pixels)
    edge = (math.sqrt(len(pixels)) + math.sqrt(count)) ** 2
    most = max(FEWEST_COMPONENTS, count // FRAMES_PER_COMPONENT - 2)
    return courses.flip(1)[:, : int((powers > CLEAR * edge).sum().clamp(1, most))]


def probe_like(series: Tensor, seed: int = 0) -> Tensor:
    """White noise that is the same for every series of this shape, on any device."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(series.shape, generator=generator, device="cpu").to(series)


def _components(series: Tensor, variance: Tensor, courses: Tensor, denoiser: Denoiser) -> Estimate:
    """The part of the series that follows these courses, denoised as one image for each."""
    images, variances, count = series @ courses, variance @ courses.square(), courses.shape[1]
    probe = probe_like(images)
    solved, moved = denoiser(torch.cat([images, images + PROBE_STEP * probe], -1)).chunk(2, -1)
    response = (moved - solved) / PROBE_STEP
    spatial = Estimate(solved, (response * probe * variances).mean(-1, keepdim=True))
    apart = short_cosines(count, 1, 0.0, series)
    filtered = wiener(images, variances, SIDES[series.ndim - 1][1], 1.3, apart)
    untouched = Estimate(images, variances.mean(-1, keepdim=True))
    values, divergence = best_mix(images, filtered, [spatial, untouched])
    return Estimate(values @ courses.T, divergence * count / len(courses))


def _sum(one: Estimate, other: Estimate) -> Estimate:
    return Estimate(one.values + other.values, one.divergence + other.divergence)
