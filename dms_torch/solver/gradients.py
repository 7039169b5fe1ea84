"""Solving with whatever gradients the inputs ask for. No route drops one.

================================  ===================================  =====================
Needs a gradient                   Route                                Memory in ``n``
================================  ===================================  =====================
β or λ, one for each image         the Jacobians, from the kernel       constant
the input, or maps of β or λ       the kernel, then ``adjoint``         ``√n``
through the Jacobians themselves   autograd on the plain iteration      ``n``
``torch.func``, forward mode       the plain iteration                  theirs
================================  ===================================  =====================
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from dms_torch.model.energy import Problem, energy
from dms_torch.model.penalties import EdgePenalty
from dms_torch.solver import operators
from dms_torch.solver.iteration import State
from dms_torch.solver.loop import Run, Stopping, run_plain


def solve(problem: Problem, stopping: Stopping, jacobians: bool, backend: str) -> Run:
    """Solve a batch. Gradients hold each image's number of iterations fixed."""
    inputs = problem[:3]
    if is_transformed(*inputs):
        return run_plain(problem, stopping, jacobians)
    if not needs_gradient(*inputs):
        return operators.run(problem, stopping, jacobians, backend)
    if jacobians:
        return run_plain(problem, stopping, jacobians)
    explicit = not problem.noisy.requires_grad and not problem.has_maps
    settings = problem.penalty, problem.shared_edges, stopping.tol, stopping.max_iter, backend
    image, edges, iterations, converged = _Solve.apply(*inputs, *settings, explicit)
    return Run(State(image, edges), energy(problem, image, edges), iterations, converged)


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
        penalty: EdgePenalty,
        shared_edges: bool,
        tol: float,
        max_iter: int,
        backend: str,
        explicit: bool,
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        problem = Problem(noisy, beta, lam, penalty, shared_edges)
        run = operators.run(problem, Stopping(tol, max_iter), explicit, backend)
        ctx.save_for_backward(
            noisy, beta, lam, run.iterations, *(run.state[2:] if explicit else ())
        )
        ctx.settings = penalty, shared_edges, tol, max_iter
        ctx.mark_non_differentiable(run.iterations, run.converged)
        # The kernels return views, which autograd would not let the caller change in place.
        return run.state.image.clone(), run.state.edges.clone(), run.iterations, run.converged

    @staticmethod
    def backward(ctx: Any, grad_image: Tensor, grad_edges: Tensor, *_: Any) -> Any:
        noisy, beta, lam, iterations, *jacobians = ctx.saved_tensors
        penalty, shared_edges, tol, max_iter = ctx.settings
        unused = (None,) * 6
        # A second derivative (create_graph=True) needs a pass that autograd can record.
        if jacobians and not torch.is_grad_enabled():
            grads = (jacobians[0] * grad_image[:, None]).flatten(2).sum(2)
            grads = grads + (jacobians[1] * grad_edges[:, None]).flatten(2).sum(2)
            return None, grads[:, 0].reshape(beta.shape), grads[:, 1].reshape(lam.shape), *unused
        stopping = Stopping(0, max_iter)
        if tol > 0:
            stopping = Stopping(0, int(iterations.max()), iterations)
        problem = Problem(noisy, beta, lam, penalty, shared_edges)
        return *operators.pull_back(problem, stopping, grad_image, grad_edges), *unused
