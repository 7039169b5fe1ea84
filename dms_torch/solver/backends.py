"""Choosing a back end, and running it without gradients."""

from __future__ import annotations

import importlib.util
import warnings
from functools import cache
from typing import Any

import torch
from torch import Tensor

from dms_torch.checks import sum_dtype
from dms_torch.model.energy import Problem
from dms_torch.model.lattice import PLANE
from dms_torch.model.penalties import L1Penalty
from dms_torch.progress import announcing
from dms_torch.solver import adjoint
from dms_torch.solver.iteration import State, start
from dms_torch.solver.kernels import loading
from dms_torch.solver.kernels.memory import is_plain
from dms_torch.solver.loop import Run, Stopping, resume_plain, run_plain

BACKENDS = ("auto", "torch", "numba", "triton")
"""``"numba"`` is the CPU kernel, which is built with Numba's LLVM bindings."""


def choose(backend: str, problem: Problem) -> str:
    """Resolve ``"auto"`` to the fastest back end that applies, or check that a named one does."""
    device = problem.noisy.device
    if backend == "auto":
        name = {"cpu": "numba", "cuda": "triton"}.get(device.type)
        if name is None or _unknown_part(name, problem) or not is_plain(problem.noisy):
            return "torch"
        if name == "numba":
            return name if loading.cpu_kernels_run() else "torch"
        return name if not loading.switched_off() and triton_agrees(device) else "torch"
    if backend != "torch" and (switch := loading.switched_off()):
        raise ValueError(f'{switch} turns off the {backend} back end. Pass backend="auto".')
    if backend == "numba" and (fault := loading.llvm_fault()):
        raise ValueError(f'The numba back end cannot run here ({fault}). Pass backend="auto".')
    if backend != "torch" and (part := _unknown_part(backend, problem)):
        raise ValueError(f'The {backend} back end knows {part}. Pass backend="auto" or "torch".')
    if backend == "numba" and device.type != "cpu":
        raise ValueError(
            f'The numba back end runs on the CPU, but noisy is on {device}. Pass backend="auto".'
        )
    if backend == "triton" and importlib.util.find_spec("triton") is None:
        raise ValueError('Triton is not installed. Install it, or pass backend="auto".')
    return backend


def _unknown_part(kernel: str, problem: Problem) -> str | None:
    """What a kernel would ignore, if anything."""
    if type(problem.penalty) is not L1Penalty:
        return "only L1Penalty"
    if problem.fidelity.blur is not None:
        return "no blur"
    if kernel == "triton" and problem.lattice != PLANE:
        return "neither volumes nor unequal spacing"
    if problem.noisy.dtype not in (torch.float32, torch.float64):
        return "only float32 and float64"
    return None


def _kernel(name: str) -> Any:
    module = {"numba": "cpu", "triton": "cuda"}[name]
    return loading.load(f"dms_torch.solver.kernels.{module}")


def iterate(problem: Problem, stopping: Stopping, jacobians: bool, backend: str) -> Run:
    """Solve a batch on its whole domain, which a blur extends."""
    name = choose(backend, problem)
    return (run_plain if name == "torch" else _kernel(name).run)(problem, stopping, jacobians)


def run(problem: Problem, stopping: Stopping, jacobians: bool, backend: str) -> Run:
    """Solve a batch."""
    return iterate(problem, stopping, jacobians, backend).cropped(problem)


def resume(problem: Problem, state: State | None, stopping: Stopping, backend: str) -> State:
    """Run a known number of iterations from ``state``, or from the start. It spares Ψ."""
    name = choose(backend, problem)
    return (resume_plain if name == "torch" else _kernel(name).resume)(problem, state, stopping)


def pull_back(
    problem: Problem, stopping: Stopping, grad_image: Tensor, grad_edges: Tensor, backend: str
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients of ``iterate`` to ``noisy``, ``beta`` and ``lam``, with ``tol = 0``."""
    name = choose(backend, problem) if is_plain(grad_image, grad_edges) else "torch"
    stretches = (adjoint if name == "torch" else _kernel(name)).Stretches(problem)
    return adjoint.pull_back(stretches, stopping, grad_image, grad_edges)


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
        return _kernel("numba").project(problem, stopping, jacobians, weights, probes)
    if stopping.tol:
        state = iterate(problem, stopping, jacobians, backend).state
    else:
        state = resume(problem, start(problem, jacobians), stopping, backend)
    return sums_of(problem, state, weights, probes)


def sums_of(problem: Problem, state: State, weights: Tensor, probes: Tensor) -> Tensor:
    """What ``project`` returns, for the solves that have reached ``state``."""
    fidelity = problem.fidelity
    fields = (fidelity.blurred(state.image) - problem.noisy)[:, None]
    if state.image_jacobian is not None:
        fields = torch.cat([fields, fidelity.blurred(state.image_jacobian)], dim=1)
    fields = fidelity.crop(fields)
    residual = fields[:, 0]
    # Row by row first, so that the order of the sum does not depend on the thread count.
    rows = torch.stack([(fields * x[:, None]).sum(-1) for x in (weights * residual, probes)], dim=1)
    return rows.flatten(3).sum(3, dtype=sum_dtype(rows))


@cache
def triton_agrees(device: torch.device) -> bool:
    """Compare the Triton kernel with plain torch on a tiny input, once for each device."""
    if importlib.util.find_spec("triton") is None:
        return False
    try:
        with announcing("Compiling the GPU kernels"):
            _compare_triton(device)
    except Exception as error:  # a driver or a compiler can fail in any way
        warnings.warn(
            f"The Triton kernel failed its check on {device}, so the slower torch back end is "
            f"used instead: {error}",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    return True


def _compare_triton(device: torch.device) -> None:
    ripple = torch.arange(2 * 2 * 9 * 11, device=device).square().remainder(17).view(2, 2, 9, 11)
    noisy, stopping = ripple.float() / 40, Stopping(1e-9, 3)
    beta, lam = (noisy.new_full((2, 1, 1, 1), value) for value in (2.0, 0.01))
    simple = Problem(noisy, beta, lam, L1Penalty(), True)
    varied = simple._replace(beta=beta + noisy[:, :1]).seen_through(ripple > 1, None)

    def results(run: Any, stretches: Any) -> list[Any]:
        grads = noisy, noisy[:, :, None]
        reversed_ = adjoint.pull_back(stretches(varied), Stopping(0, 2), *grads)
        return [run(simple, stopping, True), run(varied, stopping, False), reversed_]

    kernel = _kernel("triton")
    fused, plain = results(kernel.run, kernel.Stretches), results(run_plain, adjoint.Stretches)
    torch.testing.assert_close(fused, plain, rtol=1e-3, atol=1e-3)
