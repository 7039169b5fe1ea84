"""The two passes as custom operators, so that a compiled or exported graph has one node for each.

Traced instead, the loops would be unrolled and the kernels could not be used.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from dms_torch.model.blur import Blur
from dms_torch.model.energy import Problem, energy
from dms_torch.model.fidelity import Fidelity
from dms_torch.model.lattice import Lattice
from dms_torch.model.penalties import L1Penalty, QuadraticPenalty
from dms_torch.solver import backends
from dms_torch.solver.iteration import State, start
from dms_torch.solver.loop import Run, Stopping

_PENALTIES = (L1Penalty, QuadraticPenalty)
_PROBLEM = (
    "Tensor noisy, Tensor beta, Tensor lam, Tensor? mask, Tensor? spectrum, float[] steps, "
    "int penalty, bool shared_edges, str backend, float tol, int max_iter"
)


def is_recording() -> bool:
    """Whether ``torch.compile``, ``torch.export`` or ``torch.jit.trace`` is making a graph."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def applies(problem: Problem) -> bool:
    """An operator cannot take a Python object, so a user's own penalty is traced after all."""
    return is_recording() and type(problem.penalty) in _PENALTIES


def run(problem: Problem, stopping: Stopping, jacobians: bool, backend: str) -> Run:
    """``backends.iterate``, opaque to the compiler, and differentiable but for the Jacobians."""
    mask, blur = problem.fidelity
    inputs = problem.noisy, problem.beta, problem.lam
    parts = mask, None if blur is None else blur.spectrum, list(problem.lattice.steps)
    settings = int(type(problem.penalty) is QuadraticPenalty), problem.shared_edges, backend
    *state, iterations, converged = _solve(
        *inputs, *parts, *settings, stopping.tol, stopping.max_iter, jacobians
    )
    return Run(State(*state), energy(problem, *state[:2]), iterations, converged)


def _unpack(arguments: Any) -> tuple[Problem, Stopping, str]:
    noisy, beta, lam, mask, spectrum, steps, penalty, shared_edges, backend, *stopping = arguments
    parts = Lattice(tuple(steps)), Fidelity(mask, None if spectrum is None else Blur(spectrum))
    problem = Problem(noisy, beta, lam, _PENALTIES[penalty](), shared_edges, *parts)
    return problem, Stopping(*stopping), backend


@torch.library.custom_op(
    "dms_torch::solve", mutates_args=(), schema=f"({_PROBLEM}, bool jacobians) -> Tensor[]"
)
def _solve(*arguments: Any) -> list[Tensor]:
    problem, stopping, backend = _unpack(arguments[:-1])
    state, _, *status = backends.iterate(problem, stopping, arguments[-1], backend)
    return [x.contiguous() for x in (*state, *status) if x is not None]


@_solve.register_fake
def _solve_shapes(*arguments: Any) -> list[Tensor]:
    problem = _unpack(arguments[:-1])[0]
    noisy, state = problem.noisy, start(problem, arguments[-1])
    status = [noisy.new_empty(noisy.shape[0], dtype=dtype) for dtype in (torch.int64, torch.bool)]
    return [x.new_empty(x.shape) for x in state if x is not None] + status


@torch.library.custom_op(
    "dms_torch::pull_back",
    mutates_args=(),
    schema=f"({_PROBLEM}, Tensor iterations, Tensor grad_image, Tensor grad_edges) -> Tensor[]",
)
def _pull_back(*arguments: Any) -> list[Tensor]:
    problem, stopping, backend = _unpack(arguments[:-3])
    iterations, grad_image, grad_edges = arguments[-3:]
    grads = backends.pull_back(
        problem, stopping.as_run(iterations), grad_image, grad_edges, backend
    )
    return [x.contiguous() for x in grads]


@_pull_back.register_fake
def _pull_back_shapes(*arguments: Any) -> list[Tensor]:
    return [x.new_empty(x.shape) for x in arguments[:3]]


def _save(ctx: Any, inputs: Any, output: list[Tensor]) -> None:
    ctx.save_for_backward(*inputs[:5], output[-2])
    ctx.settings, ctx.jacobians = inputs[5:-1], inputs[-1]


def _backward(ctx: Any, grads: list[Tensor]) -> tuple[Tensor | None, ...]:
    if ctx.jacobians or (ctx.saved_tensors[4] is not None and ctx.saved_tensors[4].requires_grad):
        raise RuntimeError(
            "This graph has no gradient through the Jacobians, or to the blur. "
            "Export it from inputs that require one."
        )
    *tensors, iterations = ctx.saved_tensors
    return *_pull_back(*tensors, *ctx.settings, iterations, *grads[:2]), *[None] * 9


_solve.register_autograd(_backward, setup_context=_save)
