"""The stages of the unrolled network. Each is one edge step and one image step."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from dms_torch.learning.padding import repeat_border
from dms_torch.model.energy import Problem
from dms_torch.model.penalties import L1Penalty
from dms_torch.solver.iteration import State, edge_prox_arguments, update_image
from dms_torch.stored import stored

FILTER_SIZE = 6
LARGEST_JUMP = 32.0
"""In units of σ. Thresholds see no jump above this, so a far larger one is always an edge."""


class DifferenceStage(nn.Module):
    """An SL-PAM iteration with its own β, λ and step size. Untrained, it is exactly that iteration.

    β and λ may also learn to follow a power of σ, which starts at zero.
    """

    REFERENCE_SIGMA = 0.05

    def __init__(self, beta: float, lam: float) -> None:
        super().__init__()
        self.initial = beta, lam
        self.log_gains = nn.Parameter(torch.zeros(2))
        self.sigma_powers = nn.Parameter(torch.zeros(2))
        self.step_size = nn.Parameter(torch.ones(()))

    def forward(self, noisy: Tensor, sigma: Tensor, state: State) -> State:
        log_sigma = (sigma / self.REFERENCE_SIGMA).log()
        beta, lam = (
            start * (self.log_gains[k] + self.sigma_powers[k] * log_sigma).exp()
            for k, start in enumerate(self.initial)
        )
        problem = Problem(noisy, beta, lam, L1Penalty(), shared_edges=True)
        stepped = update_image(problem, state.image, state.edges)
        image = state.image + self.step_size * (stepped - state.image)
        center, weight, _ = edge_prox_arguments(problem, image, state.edges)
        return State(image, problem.penalty.prox(center, weight))


class FilterState(NamedTuple):
    """What a ``FilterStage`` hands to the next. Everything is at half resolution, in units of σ.

    The images keep all their pixels, with each 2×2 block folded into channels.
    """

    image: Tensor
    previous: Tensor
    context: Tensor | None = None
    keep: Tensor | None = None  # 1 − e


@stored
class FilterStage(nn.Module):
    """An edge step and an image step in which ``D`` is a bank of learned zero-mean filters.

    ``e = sigmoid(|Du| − τ)``, where ``τ`` is read, for each filter and place, from a context that
    gathers the sizes of the jumps around it. Signs play no part: an image's negative fares alike.

    ``u⁺ = u − S((1 − e) ⊙ Du) + a(z − u) + m(u − u⁻)``, where ``S`` starts as a step times ``Dᵀ``.
    """

    conserving = False  # for modules that were pickled before there was a choice

    def __init__(
        self, channels: int, filters: int, width: int, step_size: float, conserving: bool = False
    ) -> None:
        super().__init__()
        cosines = cosine_filters(channels, filters)
        self.analysis = nn.Parameter(cosines.clone())
        self.synthesis = nn.Parameter(cosines.clone())
        self.step_size, self.conserving = step_size, conserving
        self.fidelity = nn.Parameter(torch.tensor(0.1))
        self.momentum = nn.Parameter(torch.tensor(0.0))
        self.gather = nn.Conv2d(filters, width, 1)
        self.thresholds = nn.Conv2d(width, filters, 1)
        with torch.no_grad():
            self.thresholds.weight *= 0.1

    def forward(self, noisy: Tensor, state: FilterState, surroundings: Surroundings) -> FilterState:
        image = state.image
        jumps = analyse(image, self.analysis)
        sizes = jumps.abs()
        context = self.gather(functional.hardtanh(sizes, -1.0, LARGEST_JUMP))
        context = surroundings(context if state.context is None else context.add_(state.context))
        keep = self.thresholds(context).sub_(sizes).sigmoid_()
        smoothing = functional.conv_transpose2d(keep * jumps, self.synthesis_filters(), padding=1)
        pull = self.fidelity * (noisy - image) + self.momentum * (image - state.previous)
        return FilterState(image + pull - self.step_size * smoothing, image, context, keep)

    def synthesis_filters(self) -> Tensor:
        """``S``. If it is ``conserving``, it only moves intensity about, as ``Dᵀ`` does."""
        return zero_mean(self.synthesis) if self.conserving else self.synthesis


def zero_mean(filters: Tensor) -> Tensor:
    """Folded filters, each made to sum to zero in every channel of the image."""
    filters = filters.unflatten(1, (-1, 4))
    return (filters - filters.mean((2, 3, 4), keepdim=True)).flatten(1, 2)


def analyse(image: Tensor, filters: Tensor) -> Tensor:
    """``Du``, in full precision even under autocast: a small difference of large values."""
    device = image.device.type
    operands = repeat_border(image, 1, 1, 1), zero_mean(filters.to(image.dtype))
    with torch.autocast(device, enabled=False):
        jumps = _convolve_without_tf32(*operands) if image.is_cuda else functional.conv2d(*operands)
    autocast = torch.is_autocast_enabled(device) and image.dtype != torch.float64
    return jumps.to(torch.get_autocast_dtype(device) if autocast else filters.dtype)


def _convolve_without_tf32(image: Tensor, filters: Tensor) -> Tensor:
    """``conv2d`` reads that choice from a global flag, which other threads share."""
    cudnn, ones, zeros = torch.backends.cudnn, [1, 1], [0, 0]
    deterministic = cudnn.deterministic or torch.are_deterministic_algorithms_enabled()
    options = cudnn.benchmark, deterministic, cudnn.enabled, False
    return torch._convolution(image, filters, None, ones, zeros, ones, False, zeros, 1, *options)


@stored
class Surroundings(nn.Module):
    """Updates the context at each place from the context around it, at two scales.

    It holds most of the weights, so consecutive stages share one.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.near = nn.Conv2d(width, width, 3, padding=1)
        self.down = nn.Conv2d(width, width, 1)
        self.far = nn.Conv2d(width, width, 3, padding=1)
        self.up = nn.Conv2d(width, width, 1)
        self.update = nn.Conv2d(width, width, 1)
        with torch.no_grad():
            self.update.weight *= 0.5

    def forward(self, context: Tensor) -> Tensor:
        near = self.near(context).relu_()
        far = self.far(self.down(functional.avg_pool2d(near, 2)).relu_()).relu_()
        near = functional.interpolate(self.up(far), scale_factor=2.0).add_(near).relu_()
        return self.update(near).add_(context)


def _cosines(size: int) -> Tensor:
    steps = torch.arange(size)
    return functional.normalize(torch.cos(math.pi * steps[:, None] * (steps + 0.5) / size), dim=1)


def cosine_filters(channels: int, count: int) -> Tensor:
    """The lowest frequencies of the DCT, with fewer for chroma, then random filters if need be."""
    space, colour = _cosines(FILTER_SIZE), _cosines(channels)
    frequencies = sorted(
        ((i * i + j * j) * (4 if c else 1), c, i, j)
        for c in range(channels)
        for i in range(FILTER_SIZE)
        for j in range(FILTER_SIZE)
        if i or j
    )
    filters = [
        colour[c, :, None, None] * space[i, :, None] * space[j] for _, c, i, j in frequencies
    ]
    extra = 0.1 * torch.randn(max(0, count - len(filters)), channels, FILTER_SIZE, FILTER_SIZE)
    return functional.pixel_unshuffle(torch.cat([torch.stack(filters[:count]), extra]), 2)
