"""Solving with whatever gradients the inputs ask for. No route drops one.

================================  ===================================  =====================
Needs a gradient                   Route                                Memory in ``n``
================================  ===================================  =====================
β or λ, one for each image         the Jacobians, from the kernel       constant
the input, or maps of β or λ       the kernel, then ``adjoint``         ``√n``
the Jacobians, or the blur         autograd on the plain iteration      ``n``
``torch.func``, forward mode       the plain iteration                  theirs
================================  ===================================  =====================
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from dms_torch.model.energy import Problem, energy
from dms_torch.solver import backends, operators
from dms_torch.solver.iteration import State
from dms_torch.solver.loop import Run, Stopping, run_plain


def solve(problem: Problem, stopping: Stopping, jacobians: bool, backend: str) -> Run:
    """Solve a batch. Gradients hold each image's number of iterations fixed."""
    inputs = problem.noisy, problem.beta, problem.lam
    blur = [] if problem.fidelity.blur is None else [problem.fidelity.blur.spectrum]
    if is_transformed(*inputs, *blur) or needs_gradient(*blur, *(inputs if jacobians else ())):
        return run_plain(problem, stopping, jacobians)
    if operators.applies(problem):
        return operators.run(problem, stopping, jacobians, backend)
    if operators.is_recording():
        return run_plain(problem, stopping, jacobians)
    if not needs_gradient(*inputs):
        return backends.iterate(problem, stopping, jacobians, backend)
    image, edges, value, *status = _Solve.apply(*inputs, problem[3:], stopping, backend)
    value = _KnownEnergy.apply(value, problem[3:], *inputs, image, edges)
    return Run(State(image, edges), value, *status)


def needs_gradient(*tensors: Tensor) -> bool:
    """Whether autograd would record an operation on these."""
    return torch.is_grad_enabled() and any(x.requires_grad for x in tensors)


def is_transformed(*tensors: Tensor) -> bool:
    """Whether ``torch.func`` or forward mode is at work. They can only see torch operations."""
    if torch.compiler.is_compiling():
        return False
    if torch._C._are_functorch_transforms_active():
        return True
    return any(forward_ad.unpack_dual(x).tangent is not None for x in tensors)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        noisy: Tensor,
        beta: Tensor,
        lam: Tensor,
        rest: tuple[Any, ...],
        stopping: Stopping,
        backend: str,
    ) -> tuple[Tensor, ...]:
        problem = Problem(noisy, beta, lam, *rest)
        explicit = not noisy.requires_grad and not problem.has_maps
        state, *status = backends.iterate(problem, stopping, explicit, backend)
        ctx.save_for_backward(noisy, beta, lam, status[1], *(state[2:] if explicit else ()))
        ctx.settings = rest, stopping, backend
        ctx.mark_non_differentiable(*status)
        # A kernel may return views, which autograd would not let the caller change in place.
        return *(x.clone() if x._is_view() else x for x in (state.image, state.edges)), *status

    @staticmethod
    def backward(ctx: Any, grad_image: Tensor, grad_edges: Tensor, *_: Any) -> Any:
        noisy, beta, lam, iterations, *jacobians = ctx.saved_tensors
        rest, stopping, backend = ctx.settings
        unused = (None,) * 3
        if torch.is_grad_enabled():
            # A second derivative (create_graph=True) needs a pass that autograd can record.
            backend = "torch"
        elif jacobians:
            grads = (jacobians[0] * grad_image[:, None]).flatten(2).sum(2)
            grads = grads + (jacobians[1] * grad_edges[:, None]).flatten(2).sum(2)
            return None, grads[:, 0].reshape(beta.shape), grads[:, 1].reshape(lam.shape), *unused
        problem, stopping = Problem(noisy, beta, lam, *rest), stopping.as_run(iterations)
        return *backends.pull_back(problem, stopping, grad_image, grad_edges, backend), *unused


class _KnownEnergy(torch.autograd.Function):
    """Ψ as the kernel gave it. Plain torch takes as long for it as the kernel for twenty
    iterations, so it is computed again only for a loss that uses it."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, rest: tuple[Any, ...], *tensors: Tensor) -> Tensor:
        ctx.save_for_backward(*tensors)
        ctx.rest = rest
        return value.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        def value(noisy: Tensor, beta: Tensor, lam: Tensor, image: Tensor, edges: Tensor) -> Tensor:
            return energy(Problem(noisy, beta, lam, *ctx.rest), image, edges)

        return None, None, *torch.func.vjp(value, *ctx.saved_tensors)[1](grad)
