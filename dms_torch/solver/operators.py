"""The two passes as custom operators, so that ``torch.compile`` sees one node for each.

Traced instead, the loops would be unrolled and the kernels could not be used.
"""

from __future__ import annotations

import torch
from torch import Tensor

from dms_torch.checks import sum_dtype
from dms_torch.model.energy import Problem
from dms_torch.model.penalties import EdgePenalty, L1Penalty, QuadraticPenalty
from dms_torch.solver import adjoint, backends
from dms_torch.solver.iteration import State, start
from dms_torch.solver.loop import Run, Stopping

_PENALTIES = (L1Penalty(), QuadraticPenalty())


def run(problem: Problem, stopping: Stopping, jacobians: bool, backend: str) -> Run:
    """``backends.run``, opaque to the compiler."""
    if (penalty := _number_if_compiling(problem.penalty)) is None:
        return backends.run(problem, stopping, jacobians, backend)
    settings = penalty, problem.shared_edges, stopping.tol, stopping.max_iter, jacobians, backend
    *state, energy, iterations, converged = _run(*problem[:3], *settings)
    return Run(State(*state), energy, iterations, converged)


def pull_back(
    problem: Problem, stopping: Stopping, grad_image: Tensor, grad_edges: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """``adjoint.pull_back``, opaque to the compiler."""
    if (penalty := _number_if_compiling(problem.penalty)) is None:
        return adjoint.pull_back(problem, stopping, grad_image, grad_edges)
    settings = penalty, problem.shared_edges, stopping.max_iter, stopping.counts
    return _pull_back(*problem[:3], grad_image, grad_edges, *settings)


def _number_if_compiling(penalty: EdgePenalty) -> int | None:
    """An operator cannot take a Python object, so a user's own penalty is traced after all."""
    if torch.compiler.is_compiling():
        for number, known in enumerate(_PENALTIES):
            if type(penalty) is type(known):
                return number
    return None


@torch.library.custom_op("dms_torch::run", mutates_args=())
def _run(
    noisy: Tensor,
    beta: Tensor,
    lam: Tensor,
    penalty: int,
    shared_edges: bool,
    tol: float,
    max_iter: int,
    jacobians: bool,
    backend: str,
) -> list[Tensor]:
    problem = Problem(noisy, beta, lam, _PENALTIES[penalty], shared_edges)
    state, *status = backends.run(problem, Stopping(tol, max_iter), jacobians, backend)
    # An operator's outputs may not share memory.
    return [_own(x) for x in (*state, *status) if x is not None]


@_run.register_fake
def _run_shapes(
    noisy: Tensor,
    beta: Tensor,
    lam: Tensor,
    penalty: int,
    shared_edges: bool,
    tol: float,
    max_iter: int,
    jacobians: bool,
    backend: str,
) -> list[Tensor]:
    state = start(Problem(noisy, beta, lam, _PENALTIES[penalty], shared_edges), jacobians)
    dtypes = sum_dtype(noisy), torch.int64, torch.bool
    status = [noisy.new_empty(noisy.shape[0], dtype=dtype) for dtype in dtypes]
    return [_own(x) for x in state if x is not None] + status


@torch.library.custom_op("dms_torch::pull_back", mutates_args=())
def _pull_back(
    noisy: Tensor,
    beta: Tensor,
    lam: Tensor,
    grad_image: Tensor,
    grad_edges: Tensor,
    penalty: int,
    shared_edges: bool,
    max_iter: int,
    counts: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor]:
    problem = Problem(noisy, beta, lam, _PENALTIES[penalty], shared_edges)
    grads = adjoint.pull_back(problem, Stopping(0, max_iter, counts), grad_image, grad_edges)
    return _own(grads[0]), _own(grads[1]), _own(grads[2])


@_pull_back.register_fake
def _pull_back_shapes(
    noisy: Tensor, beta: Tensor, lam: Tensor, *_: object
) -> tuple[Tensor, Tensor, Tensor]:
    return _own(noisy), _own(beta), _own(lam)


def _own(values: Tensor) -> Tensor:
    return values.clone(memory_format=torch.contiguous_format)
