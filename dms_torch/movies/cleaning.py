"""Denoising one whitened series, by all the estimates that suit some kind of movie."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from dms_torch.movies.filters import along, eigenvectors, gaussian
from dms_torch.movies.risk import Estimate, best_mix
from dms_torch.movies.shrinkage import low_rank, short_cosines, wiener

Denoiser = Callable[[Tensor], Tensor]
"""Removes white noise of deviation 1 from each image of ``(*size, K)``."""

SIDES = {2: (8, 16, 32), 3: (4, 8, 16)}
"""Of small, middling and large patches, in images and in volumes."""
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
    estimates = [
        widespread,
        wiener(changes, variance, small, 0.8, brief.without(first)),
        low_rank(changes, variance, small),
    ]
    still = Estimate(*map(torch.zeros_like, shared))
    return _sum(shared, best_mix(changes, still, estimates))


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
    solved = denoiser(images)
    response = (denoiser(images + PROBE_STEP * probe) - solved) / PROBE_STEP
    spatial = Estimate(solved, (response * probe * variances).mean(-1, keepdim=True))
    apart = short_cosines(count, 1, 0.0, series)
    filtered = wiener(images, variances, SIDES[series.ndim - 1][1], 1.3, apart)
    untouched = Estimate(images, variances.mean(-1, keepdim=True))
    values, divergence = best_mix(images, filtered, [spatial, untouched])
    return Estimate(values @ courses.T, divergence * count / len(courses))


def _sum(one: Estimate, other: Estimate) -> Estimate:
    return Estimate(one.values + other.values, one.divergence + other.divergence)
