"""The reverse pass through SL-PAM: gradients to the input, and to maps of β and λ.

The forward pass keeps nothing. This one runs it again, keeping a state every ``√n`` iterations,
then fills in and reverses one stretch at a time: about ``2√n`` states at once.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from dms_torch.model.blur import laplacian_spectrum
from dms_torch.model.differences import differences, differences_adjoint, pool_channels
from dms_torch.model.energy import Problem, is_map
from dms_torch.model.lattice import all_but_first, pad_axis
from dms_torch.solver.iteration import (
    ETA,
    GAMMA,
    State,
    damping,
    edge_prox_arguments,
    precondition,
    start,
)
from dms_torch.solver.loop import Stopping, step_running, where_running


class Adjoint(NamedTuple):
    """The gradients to ``u`` and ``e``, then those gathered so far, pixel by pixel, to ``z``, to
    the β in the flux, to the damping ``c`` and to the threshold ``λ/2β``."""

    image: Tensor
    edges: Tensor
    noisy: Tensor
    beta: Tensor
    damping: Tensor
    threshold: Tensor


class Stretches:
    """Runs a stretch of iterations forwards or backwards, in plain torch.

    Each image takes ``stopping.counts`` iterations, or else all ``stopping.max_iter``.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def length(self, total: int) -> int:
        """How many of ``total`` iterations make a stretch."""
        return max(1, math.isqrt(total))

    def step(self, state: State, running: Tensor | None) -> State:
        return step_running(self.problem, state, running)

    def reverse_step(self, old: State, new: State, to: Adjoint, running: Tensor | None) -> Adjoint:
        stepped = _reverse_step(self.problem, old, new.image, to)
        if running is None:
            return stepped
        return Adjoint(*[where_running(running, a, b) for a, b in zip(stepped, to, strict=True)])

    def forward(self, state: State | None, stopping: Stopping) -> State:
        """The state after the stretch that begins at ``state``, or at the start."""
        state = start(self.problem) if state is None else state
        for done in range(stopping.max_iter):
            state = self.step(state, stopping.running(done))
        return state

    def reverse(self, state: State | None, stopping: Stopping, carried: Adjoint) -> Adjoint:
        """Take ``carried`` back through the same stretch. Its sums may be changed in place."""
        states = [start(self.problem) if state is None else state]
        for done in range(stopping.max_iter):
            states.append(self.step(states[-1], stopping.running(done)))
        for done in reversed(range(stopping.max_iter)):
            new = states.pop()
            carried = self.reverse_step(states[-1], new, carried, stopping.running(done))
        return carried


def pull_back(
    stretches: Stretches, stopping: Stopping, grad_image: Tensor, grad_edges: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients to ``noisy``, ``beta`` and ``lam`` after a known number of iterations."""
    problem, length = stretches.problem, stretches.length(stopping.max_iter)
    parts = [stopping.part(first, length) for first in range(0, stopping.max_iter, length)]
    checkpoints: list[State | None] = [None]
    for part in parts[:-1]:
        checkpoints.append(stretches.forward(checkpoints[-1], part))

    noisy, beta, lam = problem[:3]
    sums = [noisy.new_zeros(x.shape) for x in (noisy, *[noisy[:, :1]] * 3)]
    adjoint = Adjoint(grad_image, grad_edges, *sums)
    for part in reversed(parts):
        adjoint = stretches.reverse(checkpoints.pop(), part, adjoint)

    to_lam = adjoint.threshold / (2 * beta)
    to_beta = (adjoint.beta - to_lam * lam / beta).sum_to_size(beta.shape)
    to_beta = to_beta + _damping_adjoint(problem, adjoint.damping)
    return adjoint.noisy + adjoint.image, to_beta, to_lam.sum_to_size(lam.shape)


def _reverse_step(problem: Problem, old: State, image: Tensor, adjoint: Adjoint) -> Adjoint:
    """Back through the iteration that took ``old`` to ``image``."""
    beta, lattice, fidelity = problem.beta[:, None], problem.lattice, problem.fidelity

    # The edge step.
    center, weight, curvature = edge_prox_arguments(problem, image, old.edges)
    by_center, by_weight = problem.penalty.prox_derivatives(center, weight)
    to_center, to_weight = (adjoint.edges * x / curvature for x in (by_center, by_weight))
    to_jump = 2 * (to_center * (1 - center) - to_weight * weight) * differences(image, lattice)
    to_new_image = adjoint.image + differences_adjoint(to_jump, lattice)

    # The image step.
    to_force, change = precondition(problem, to_new_image), image - old.image
    to_noisy = fidelity.measured(fidelity.blurred(to_force))
    keep, to_flux = 1 - old.edges, -2 * differences(to_force, lattice)
    to_stiffness = pool_channels(to_flux * differences(old.image, lattice), keep, lattice)
    to_image = differences_adjoint(beta * keep.square() * to_flux, lattice)
    if fidelity.blur is None:
        to_image = to_image + damping(problem) * to_force
    else:
        to_image = to_image + to_new_image - fidelity.blur.adjoint(to_noisy)
        change = fidelity.blur.filter(change, laplacian_spectrum(change, lattice))
    return Adjoint(
        to_image,
        ETA * to_center - 2 * beta * keep * to_stiffness,
        adjoint.noisy + to_noisy,
        adjoint.beta + (keep.square() * to_stiffness).sum((1, 2))[:, None],
        adjoint.damping - (to_force * change).sum(1, keepdim=True),
        adjoint.threshold + to_weight.sum((1, 2))[:, None],
    )


def _damping_adjoint(problem: Problem, grad: Tensor) -> Tensor:
    """The adjoint of ``iteration.damping``."""
    beta, lattice = problem.beta, problem.lattice
    if problem.fidelity.blur is not None:
        largest = beta == beta.amax(lattice.axes, keepdim=True)
        total = grad.sum(lattice.axes, keepdim=True)
        return 2 * GAMMA * total * largest / largest.sum(lattice.axes, keepdim=True)
    if not is_map(beta):
        return GAMMA * lattice.norm_squared * grad.sum_to_size(beta.shape)
    total = lattice.norm_squared * grad
    for axis, step in zip(lattice.axes, lattice.steps, strict=True):
        # The first pixel of an axis stands in for the one before it.
        first = pad_axis(grad.narrow(axis, 0, 1), axis, 0, grad.shape[axis] - 1)
        total = total.add(pad_axis(all_but_first(grad, axis), axis, 0, 1) + first, alpha=step**-2)
    return GAMMA / 2 * total
