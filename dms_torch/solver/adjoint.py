"""The reverse pass through SL-PAM: gradients to the input, and to maps of β and λ.

The forward pass keeps nothing. This one runs it again, keeping a state every ``√n`` iterations,
then fills in and reverses one stretch at a time: about ``2√n`` states at once.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from dms_torch.model.differences import (
    NORM_SQUARED,
    differences,
    differences_adjoint,
    pool_channels,
)
from dms_torch.model.energy import Problem
from dms_torch.solver.iteration import ETA, GAMMA, State, damping, edge_prox_arguments, start
from dms_torch.solver.loop import Stopping, step_running, where_running


def pull_back(
    problem: Problem, stopping: Stopping, grad_image: Tensor, grad_edges: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients to ``noisy``, ``beta`` and ``lam`` after a known number of iterations."""
    total, counts = stopping.max_iter, stopping.counts
    stretch = max(1, math.isqrt(total))

    def running(done: int) -> Tensor | None:
        return None if counts is None else counts > done

    checkpoints = [start(problem)]
    for first in range(0, total - stretch, stretch):
        state = checkpoints[-1]
        for done in range(first, first + stretch):
            state = step_running(problem, state, running(done))
        checkpoints.append(state)

    sums = [torch.zeros_like(x) for x in (problem.noisy, problem.beta, problem.lam)]
    carried = [grad_image, grad_edges]
    for first in reversed(range(0, total, stretch)):
        states, steps = [checkpoints.pop()], range(first, min(first + stretch, total))
        for done in steps:
            states.append(step_running(problem, states[-1], running(done)))
        for done in reversed(steps):
            image = states.pop().image
            grads = _reverse_step(problem, states[-1], image, *carried)
            new = [*grads[:2], *(a + b for a, b in zip(sums, grads[2:], strict=True))]
            if (mask := running(done)) is not None:
                new = [where_running(mask, a, b) for a, b in zip(new, carried + sums, strict=True)]
            carried, sums = new[:2], new[2:]
    return sums[0] + carried[0], sums[1], sums[2]


def _reverse_step(
    problem: Problem, old: State, image: Tensor, grad_image: Tensor, grad_edges: Tensor
) -> tuple[Tensor, ...]:
    """The gradients of one iteration: to the old ``u`` and ``e``, then to ``z``, β and λ."""
    beta, lam = problem.beta, problem.lam

    # The edge step.
    center, weight, curvature = edge_prox_arguments(problem, image, old.edges)
    by_center, by_weight = problem.penalty.prox_derivatives(center, weight)
    to_center, to_log_weight = grad_edges * by_center, grad_edges * by_weight * weight
    to_jump_sq = (to_center * (1 - center) - to_log_weight) / curvature
    grad_image = grad_image + differences_adjoint(2 * to_jump_sq * differences(image))
    to_log_threshold = to_log_weight.sum(1)

    # The image step.
    c = damping(beta)
    to_noisy = grad_image / (c + 1)
    keep, to_flux = 1 - old.edges, -2 * differences(to_noisy)
    to_stiffness = pool_channels(to_flux * differences(old.image), keep)
    to_image = c * to_noisy + differences_adjoint(beta[:, None] * keep.square() * to_flux)
    to_edges = ETA * to_center / curvature - 2 * beta[:, None] * keep * to_stiffness

    to_beta = (keep.square() * to_stiffness).sum(1) - to_log_threshold / beta
    to_damping = (to_noisy * (old.image - image)).sum_to_size(beta.shape)
    to_beta = to_beta.sum_to_size(beta.shape) + _damping_adjoint(to_damping)
    return to_image, to_edges, to_noisy, to_beta, to_log_threshold.sum_to_size(lam.shape) / lam


def _damping_adjoint(grad: Tensor) -> Tensor:
    """The adjoint of ``iteration.damping``, in which the first row and column count twice."""
    height, width = grad.shape[-2:]
    below = pad(grad[..., 1:, :], (0, 0, 0, 1)) + pad(grad[..., :1, :], (0, 0, 0, height - 1))
    right = pad(grad[..., 1:], (0, 1)) + pad(grad[..., :1], (0, width - 1))
    return GAMMA * NORM_SQUARED * (2 * grad + below + right) / 4
