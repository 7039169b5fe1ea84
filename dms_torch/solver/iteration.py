"""One SL-PAM iteration and its Jacobians in plain torch: the statement of the method.

The kernels compute the same numbers, and are tested against this file.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dms_torch.model.differences import (
    NORM_SQUARED,
    differences,
    differences_adjoint,
    pool_channels,
)
from dms_torch.model.energy import Problem

GAMMA = 1.01
"""``γ``: the image step is damped by ``c = γβ‖D‖²``."""
ETA = 1.01e-3
"""``η``: the edge step is damped by ``d = ηβ‖D‖²``."""


class State(NamedTuple):
    """``u`` and ``e``, and optionally their derivatives in (β, λ) along axis 1."""

    image: Tensor
    edges: Tensor
    image_jacobian: Tensor | None = None
    edges_jacobian: Tensor | None = None


def start(problem: Problem, jacobians: bool = False) -> State:
    """``u = z`` and ``e = 1``, whatever β and λ are."""
    image = problem.noisy
    edges = image.new_ones(problem.edges_shape)
    if not jacobians:
        return State(image, edges)
    return State(image, edges, *(x.new_zeros(len(x), 2, *x.shape[1:]) for x in (image, edges)))


def step(problem: Problem, state: State) -> State:
    """An image step, then an edge step. Each is differentiated at the values that it reads."""
    image = update_image(problem, state.image, state.edges)
    edges = problem.penalty.prox(*edge_prox_arguments(problem, image, state.edges)[:2])
    if state.image_jacobian is None or state.edges_jacobian is None:
        return State(image, edges)
    d_image = _image_jacobian(problem, state, image, state.image_jacobian, state.edges_jacobian)
    d_edges = _edges_jacobian(problem, image, state.edges, d_image, state.edges_jacobian)
    return State(image, edges, d_image, d_edges)


def damping(beta: Tensor) -> Tensor:
    """``c = γβ‖D‖²``. In a map, a pixel's β is the mean over the four edges that touch it."""
    if beta.shape[-2:] != (1, 1):
        above = torch.cat([beta[..., :1, :], beta[..., :-1, :]], dim=-2)
        left = torch.cat([beta[..., :1], beta[..., :-1]], dim=-1)
        beta = (2 * beta + above + left) / 4
    return GAMMA * NORM_SQUARED * beta


def update_image(problem: Problem, image: Tensor, edges: Tensor) -> Tensor:
    """Diffuse wherever there is no edge, then pull towards the data.

    ``u⁺ = (cũ + z) / (c + 1)``, where ``ũ = u − (2β/c) Dᵀ((1 − e)² ⊙ Du)``.
    """
    flux = 2 * problem.beta[:, None] * (1 - edges).square() * differences(image)
    return image + (problem.noisy - image - differences_adjoint(flux)) / (damping(problem.beta) + 1)


def edge_prox_arguments(
    problem: Problem, image: Tensor, edges: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The centre and the weight of the edge step's prox, and their common denominator.

    ``ẽ = (s + ηe) / (s + η)`` and ``(λ/2β) / (s + η)``, where ``s = (Du)²``.
    """
    jump_sq = pool_channels(differences(image).square(), edges)
    curvature = jump_sq + ETA
    threshold = (problem.lam / (2 * problem.beta))[:, None]
    return (jump_sq + ETA * edges) / curvature, threshold / curvature, curvature


def _image_jacobian(
    problem: Problem, old: State, image: Tensor, d_image: Tensor, d_edges: Tensor
) -> Tensor:
    """Differentiate ``update_image``. β cancels out of ``ũ``, and acts through ``c`` alone."""
    beta, c = problem.beta, damping(problem.beta)
    keep, jump = (1 - old.edges)[:, None], differences(old.image)[:, None]
    d_flux = keep * (keep * differences(d_image) - 2 * d_edges * jump)
    d_diffused = d_image - 2 / (GAMMA * NORM_SQUARED) * differences_adjoint(d_flux)
    through_beta = (image - problem.noisy) / (beta * (c + 1))
    direct = torch.stack([through_beta, torch.zeros_like(through_beta)], dim=1)
    return (c / (c + 1))[:, None] * d_diffused + direct


def _edges_jacobian(
    problem: Problem, image: Tensor, edges: Tensor, d_image: Tensor, d_edges: Tensor
) -> Tensor:
    """Differentiate the edge step, at the new image and the old edges."""
    center, weight, curvature = (x[:, None] for x in edge_prox_arguments(problem, image, edges))
    d_jump_sq = pool_channels(2 * differences(image)[:, None] * differences(d_image), edges)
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
