"""One SL-PAM iteration and its Jacobians in plain torch: the statement of the method.

It holds for any lattice and fidelity. The kernels compute the same numbers, and are tested against
this file.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dms_torch.model.blur import laplacian_spectrum
from dms_torch.model.differences import differences, differences_adjoint, pool_channels
from dms_torch.model.energy import Problem, is_map
from dms_torch.model.lattice import all_but_last

GAMMA = 1.01
"""``γ``: the image step is damped by ``c = γβ‖D‖²``."""
ETA = 1.01e-3
"""``η``: the edge step is damped by ``d = 2ηβ``, which on a plane is the paper's ``ηβ‖D‖²``."""


class State(NamedTuple):
    """``u`` and ``e``, and optionally their derivatives in (β, λ) along axis 1."""

    image: Tensor
    edges: Tensor
    image_jacobian: Tensor | None = None
    edges_jacobian: Tensor | None = None


def start(problem: Problem, jacobians: bool = False) -> State:
    """``u = z`` and ``e = 1``. Under a blur ``e = 0``, or the first step would amplify noise."""
    image = problem.noisy
    edges = image.new_full(problem.edges_shape, 1 if problem.fidelity.blur is None else 0)
    if not jacobians:
        return State(image, edges)
    return State(image, edges, *(x.new_zeros(x.shape[0], 2, *x.shape[1:]) for x in (image, edges)))


def step(problem: Problem, state: State) -> State:
    """An image step, then an edge step. Each is differentiated at the values that it reads."""
    image = update_image(problem, state.image, state.edges)
    edges = problem.penalty.prox(*edge_prox_arguments(problem, image, state.edges)[:2])
    if state.image_jacobian is None or state.edges_jacobian is None:
        return State(image, edges)
    d_image = _image_jacobian(problem, state, image, state.image_jacobian, state.edges_jacobian)
    d_edges = _edges_jacobian(problem, image, state.edges, d_image, state.edges_jacobian)
    return State(image, edges, d_image, d_edges)


def update_image(problem: Problem, image: Tensor, edges: Tensor) -> Tensor:
    """Diffuse wherever there is no edge, and pull towards the data: ``u⁺ = u − P⁻¹∇Ψ``.

    ``P`` bounds the curvature of Ψ, so Ψ cannot rise. Without a blur this is the paper's
    ``u⁺ = (cũ + Mz) / (c + M)``, where ``ũ = u − (2β/c) Dᵀ((1 − e)² ⊙ Du)``.
    """
    lattice, fidelity = problem.lattice, problem.fidelity
    flux = 2 * problem.beta[:, None] * (1 - edges).square() * differences(image, lattice)
    pull = fidelity.adjoint(problem.noisy - fidelity.blurred(image))
    return image + precondition(problem, pull - differences_adjoint(flux, lattice))


def precondition(problem: Problem, force: Tensor) -> Tensor:
    """``P⁻¹v``, where ``P = M + c``, or ``HᵀH + c`` under a blur."""
    mask, blur = problem.fidelity
    if blur is not None:
        return blur.solve(force, damping(problem))
    return force / (damping(problem) + (1 if mask is None else mask))


def damping(problem: Problem) -> Tensor:
    """``c = γβ‖D‖²``. In a map, a pixel's β is the mean over the edges that touch it.

    A blur is inverted by FFT, so there ``c`` can be the spectrum ``2γβDᵀD``, with the largest β.
    Each frequency then settles in a step or two.
    """
    beta, lattice = problem.beta, problem.lattice
    if problem.fidelity.blur is not None:
        largest = beta.amax(lattice.axes, keepdim=True)
        return 2 * GAMMA * largest * laplacian_spectrum(problem.noisy, lattice)
    if not is_map(beta):
        return GAMMA * lattice.norm_squared * beta
    total = lattice.norm_squared * beta
    for axis, length in zip(lattice.axes, lattice.steps, strict=True):
        previous = torch.cat([beta.narrow(axis, 0, 1), all_but_last(beta, axis)], dim=axis)
        total = total.add(previous, alpha=length**-2)
    return GAMMA / 2 * total


def edge_prox_arguments(
    problem: Problem, image: Tensor, edges: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The centre and the weight of the edge step's prox, and their common denominator.

    ``ẽ = (s + ηe) / (s + η)`` and ``(λ/2β) / (s + η)``, where ``s = (Du)²``.
    """
    jump_sq = pool_channels(differences(image, problem.lattice).square(), edges, problem.lattice)
    curvature = jump_sq + ETA
    threshold = (problem.lam / (2 * problem.beta))[:, None]
    return (jump_sq + ETA * edges) / curvature, threshold / curvature, curvature


def _image_jacobian(
    problem: Problem, old: State, image: Tensor, d_image: Tensor, d_edges: Tensor
) -> Tensor:
    """Differentiate ``update_image``.

    Divided by β, its equation holds β only as the weight ``1/β`` of the data's force.
    """
    beta, lattice, fidelity = problem.beta, problem.lattice, problem.fidelity
    if fidelity.blur is None:
        through_beta = fidelity.measured(image - problem.noisy)
    else:
        misfit = fidelity.measured(fidelity.blurred(old.image) - problem.noisy)
        through_beta = fidelity.blur.adjoint(misfit + fidelity.blurred(image - old.image))
    # With the two derivatives in front, whatever broadcasts to the batch broadcasts to them.
    d_image, d_edges = d_image.transpose(0, 1), d_edges.transpose(0, 1)
    keep, jump = 1 - old.edges, differences(old.image, lattice)
    d_flux = 2 * beta[:, None] * keep * (keep * differences(d_image, lattice) - 2 * d_edges * jump)
    direct = torch.stack([through_beta / beta, torch.zeros_like(through_beta)])
    d_pull = direct - fidelity.adjoint(fidelity.blurred(d_image))
    d_force = d_pull - differences_adjoint(d_flux, lattice)
    return (d_image + precondition(problem, d_force)).transpose(0, 1)


def _edges_jacobian(
    problem: Problem, image: Tensor, edges: Tensor, d_image: Tensor, d_edges: Tensor
) -> Tensor:
    """Differentiate the edge step, at the new image and the old edges."""
    lattice = problem.lattice
    center, weight, curvature = (x[:, None] for x in edge_prox_arguments(problem, image, edges))
    products = 2 * differences(image, lattice)[:, None] * differences(d_image, lattice)
    d_jump_sq = pool_channels(products, edges, lattice)
    d_log_threshold = torch.stack([-1 / problem.beta, 1 / problem.lam], dim=1)[:, :, None]
    d_center = ((1 - center) * d_jump_sq + ETA * d_edges) / curvature
    d_weight = weight * (d_log_threshold - d_jump_sq / curvature)
    by_center, by_weight = problem.penalty.prox_derivatives(center, weight)
    return by_center * d_center + by_weight * d_weight


def settling_time(beta: float, lam: float, cap: int) -> int:
    """About how many iterations bring the image near its limit, up to ``cap``.

    Edges close by about ``λ/2βη`` an iteration, and the image settles in a few times ``2β + 1``.
    """
    return min(cap, math.ceil(6 + 2 * beta * ETA / lam + 5 * (2 * beta + 1)))
