"""Choosing a back end, and running it without gradients."""

from __future__ import annotations

import importlib.util
import warnings
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from dms_torch.checks import sum_dtype
from dms_torch.model.energy import Problem
from dms_torch.model.lattice import PLANE
from dms_torch.model.penalties import L1Penalty
from dms_torch.solver import adjoint
from dms_torch.solver.loop import Run, Stopping, run_plain

BACKENDS = ("auto", "torch", "numba", "triton")

Backend = Callable[[Problem, Stopping, bool], Run]


def choose(backend: str, problem: Problem) -> str:
    """Resolve ``"auto"`` to the fastest back end that applies, or check that a named one does."""
    device = problem.noisy.device
    fusable = type(problem.penalty) is L1Penalty and not problem.has_maps
    fusable &= problem.lattice == PLANE and all(part is None for part in problem.fidelity)
    if backend == "auto":
        # Subclasses, such as fake tensors, may have no memory for a kernel to read.
        if not fusable or type(problem.noisy) not in (Tensor, torch.nn.Parameter):
            return "torch"
        if device.type == "cuda" and triton_agrees(device):
            return "triton"
        return "numba" if device.type == "cpu" else "torch"
    if backend != "torch" and not fusable:
        raise ValueError(
            f"The {backend} back end knows only L1Penalty, with one beta and lam for each image. "
            'Pass backend="auto" or "torch".'
        )
    if backend == "numba" and device.type != "cpu":
        raise ValueError(
            f'The numba back end runs on the CPU, but noisy is on {device}. Pass backend="auto".'
        )
    return backend


def _load(name: str) -> Backend:
    """Numba and Triton are slow to import, so each waits until it is needed."""
    if name == "numba":
        from dms_torch.solver.kernels.cpu import run_numba

        return run_numba
    if name == "triton":
        if importlib.util.find_spec("triton") is None:
            raise ValueError('Triton is not installed. Install it, or pass backend="auto".')
        from dms_torch.solver.kernels.cuda import run_triton

        return run_triton
    return run_plain


def iterate(problem: Problem, stopping: Stopping, jacobians: bool, backend: str) -> Run:
    """Solve a batch on its whole domain, which a blur extends."""
    return _load(choose(backend, problem))(problem, stopping, jacobians)


def run(problem: Problem, stopping: Stopping, jacobians: bool, backend: str) -> Run:
    """Solve a batch."""
    return iterate(problem, stopping, jacobians, backend).cropped(problem)


def pull_back(
    problem: Problem, stopping: Stopping, grad_image: Tensor, grad_edges: Tensor, backend: str
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients of ``iterate`` to ``noisy``, ``beta`` and ``lam``, with ``tol = 0``."""
    return adjoint.pull_back(adjoint.Stretches(problem), stopping, grad_image, grad_edges)


def project(
    problem: Problem,
    stopping: Stopping,
    jacobians: bool,
    backend: str,
    weights: Tensor,
    probes: Tensor,
) -> Tensor:
    """Solve a batch and return the sums that SURE needs, as ``(B, 2, 3)`` or ``(B, 2, 1)``.

    Along the last axis ``x`` is the residual ``r = Hu − z``, then its derivatives in β and λ.
    Row 0 holds ``⟨x, weights·r⟩`` and row 1 holds ``⟨x, probes⟩``. For SURE both are zero under a
    mask. There ``z`` is the first guess, which lets other weights score pixels that were held out.
    """
    if choose(backend, problem) == "numba":
        from dms_torch.solver.kernels.cpu import project_numba

        return project_numba(problem, stopping, jacobians, weights, probes)
    state, fidelity = iterate(problem, stopping, jacobians, backend).state, problem.fidelity
    fields = (fidelity.blurred(state.image) - problem.noisy)[:, None]
    if state.image_jacobian is not None:
        fields = torch.cat([fields, fidelity.blurred(state.image_jacobian)], dim=1)
    fields = fidelity.crop(fields)
    residual = fields[:, 0]
    products = (fields * onto[:, None] for onto in (weights * residual, probes))
    return torch.stack([x.flatten(2).sum(2, dtype=sum_dtype(x)) for x in products], dim=1)


@cache
def triton_agrees(device: torch.device) -> bool:
    """Compare the Triton kernel with plain torch on a tiny input, once for each device."""
    if importlib.util.find_spec("triton") is None:
        return False
    try:
        noisy = torch.arange(2 * 3 * 9 * 11, device=device).square().remainder(17) / 40
        beta, lam = (noisy.new_full((2, 1, 1, 1), value).float() for value in (2.0, 0.01))
        problem = Problem(noisy.float().view(2, 3, 9, 11), beta, lam, L1Penalty(), True)
        for jacobians in (False, True):
            arguments = problem, Stopping(1e-9, 4), jacobians
            fused, plain = _load("triton")(*arguments), run_plain(*arguments)
            torch.testing.assert_close(fused, plain, rtol=1e-3, atol=1e-3)
    except Exception as error:  # a driver or a compiler can fail in any way
        warnings.warn(
            f"The Triton kernel failed its check on {device}, so the slower torch back end is "
            f"used instead: {error}",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    return True
