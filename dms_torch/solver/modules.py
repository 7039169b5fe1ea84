"""SL-PAM as modules."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from dms_torch import checks
from dms_torch.model.energy import Problem
from dms_torch.model.penalties import EdgePenalty, as_penalty
from dms_torch.solver.backends import BACKENDS
from dms_torch.solver.gradients import solve
from dms_torch.solver.loop import Run, Stopping
from dms_torch.solver.results import DifferentiatedSolution, Solution

Numbers = float | Sequence[float] | Tensor
"""One number, or one for each image."""

TOL = 1e-4
MAX_ITER = 5000


@dataclass(frozen=True)
class SolverOptions:
    """The keyword arguments of ``SLPAM``, checked."""

    shared_edges: bool = True
    tol: float = TOL
    max_iter: int = MAX_ITER
    penalty: EdgePenalty | None = None
    backend: str = "auto"

    def __post_init__(self) -> None:
        checks.check_tolerance(self.tol)
        checks.check_count(self.max_iter, "max_iter")
        checks.check_choice(self.backend, "backend", BACKENDS)
        object.__setattr__(self, "penalty", as_penalty(self.penalty))

    def may_read(self, noisy: Tensor) -> bool:
        """Whether to check values. With ``tol=0`` a GPU is never waited for."""
        return checks.is_free_to_read(noisy) or (self.tol > 0 and noisy.device.type != "cpu")

    def check(self, noisy: Tensor, **numbers: Tensor) -> None:
        """Check a batch, and any ``numbers`` that must be positive."""
        checks.check_batch(noisy)
        if self.may_read(noisy):
            checks.check_finite(noisy)
            for name, values in numbers.items():
                checks.check_positive(values, name)

    def check_result(self, noisy: Tensor, sums: Tensor) -> None:
        """Refuse to return what has overflowed."""
        if self.may_read(noisy) and not torch.isfinite(sums).all():
            raise ValueError(
                f"The iteration overflowed {checks.work_dtype(noisy)}: noisy, beta or lam is too "
                "extreme. Scale noisy to [0, 1], or call denoise(), which takes any units."
            )

    def problem(self, noisy: Tensor, beta: Tensor, lam: Tensor) -> Problem:
        """Bring the inputs to the working precision. β and λ may be per-pixel maps."""
        work = noisy.to(checks.work_dtype(noisy))
        beta, lam = _as_field(beta, work, "beta"), _as_field(lam, work, "lam")
        return Problem(work, beta, lam, as_penalty(self.penalty), bool(self.shared_edges))

    def run(self, noisy: Tensor, beta: Tensor, lam: Tensor, jacobians: bool) -> Run:
        """Check, then solve."""
        self.check(noisy, beta=beta, lam=lam)
        stopping = Stopping(float(self.tol), int(self.max_iter))
        run = solve(self.problem(noisy, beta, lam), stopping, jacobians, self.backend)
        self.check_result(noisy, run.energy)
        return run

    def solution(self, noisy: Tensor, beta: Tensor, lam: Tensor) -> Solution:
        """Solve, and return to the input's precision."""
        (image, edges, *_), *status = self.run(noisy, beta, lam, jacobians=False)
        return Solution(image.to(noisy.dtype), edges.to(noisy.dtype), *status)


def _as_field(values: Tensor, noisy: Tensor, name: str) -> Tensor:
    batch, _, height, width = noisy.shape
    if values.ndim < 2 or values.shape[1:].numel() == 1:
        return checks.per_image(values, noisy, name).to(noisy.dtype).reshape(batch, 1, 1, 1)
    if values.shape[1:] != (1, height, width) or values.shape[0] not in (1, batch):
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}. Pass one number, one for each image, "
            f"or a map of shape {(batch, 1, height, width)}."
        )
    return values.to(noisy).expand(batch, -1, -1, -1)


class _Solver(nn.Module):
    _version = 1
    beta: Tensor
    lam: Tensor

    def __init__(
        self,
        beta: Numbers,
        lam: Numbers,
        *,
        shared_edges: bool = True,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        penalty: EdgePenalty | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.options = SolverOptions(shared_edges, tol, max_iter, penalty, backend)
        for name, value in (("beta", beta), ("lam", lam)):
            numbers = checks.as_positive(value, name)
            if isinstance(numbers, nn.Parameter):
                self.register_parameter(name, numbers)
            else:
                # A copy, so that loading a state cannot write into the caller's tensor.
                self.register_buffer(name, numbers if numbers.requires_grad else numbers.clone())

    @property
    def tol(self) -> float:
        return self.options.tol

    @property
    def max_iter(self) -> int:
        return self.options.max_iter

    def extra_repr(self) -> str:
        def show(values: Tensor) -> Any:
            return f"{values.item():g}" if values.numel() == 1 else f"<{values.numel()} values>"

        stopping = f"tol={self.tol:g}, max_iter={self.max_iter}"
        return f"beta={show(self.beta)}, lam={show(self.lam)}, {stopping}"


class SLPAM(_Solver):
    """Minimise ``Ψ(u, e) = ½‖u − z‖² + β‖(1 − e) ⊙ Du‖² + λ Σ h(e)`` for given β and λ.

    This is the paper's iteration on the numbers that it is given. Its constants assume intensities
    in [0, 1]; ``denoise`` takes any units. Gradients reach whichever inputs require them.

    Args:
        beta: the weight of smoothness. One number, or one for each image.
        lam: the price of an edge, in intensity squared. One number, or one for each image.
        shared_edges: one edge field for all channels, or one for each.
        tol: an image stops once an iteration changes its Ψ by at most this. With 0, exactly
            ``max_iter`` iterations run, and a GPU is never waited for.
        max_iter: the cap on iterations. ``converged`` is false for an image that reaches it.
        penalty: ``h``. By default ``L1Penalty()``.
        backend: ``"torch"``, ``"numba"``, ``"triton"``, or ``"auto"`` for the fastest that applies.

    >>> step = torch.tensor([[[[0.1, 0.0, 0.1, 0.9, 1.0, 0.9]]]])
    >>> out = SLPAM(beta=10.0, lam=0.05)(step)
    >>> out.contours.int(), out.converged
    (tensor([[[[0, 0, 1, 0, 0, 0]]]], dtype=torch.int32), tensor([True]))
    """

    def forward(self, noisy: Tensor) -> Solution:
        """Solve for a floating-point ``(B, C, H, W)`` batch, keeping its dtype and device."""
        return self.options.solution(noisy, self.beta, self.lam)


class DifferentiatedSLPAM(_Solver):
    """``SLPAM`` that also returns ``∂u/∂(β, λ)`` and ``∂e/∂(β, λ)``. It takes the same arguments.

    The derivatives are carried forward with each iteration, so they are exact for the iterations
    that were run, and memory does not grow with their number.

    >>> DifferentiatedSLPAM(2.0, 0.01)(torch.rand(4, 3, 8, 8)).image_jacobian.shape
    torch.Size([4, 2, 3, 8, 8])
    """

    def forward(self, noisy: Tensor) -> DifferentiatedSolution:
        """Solve for a floating-point ``(B, C, H, W)`` batch, keeping its dtype and device."""
        if self.beta.shape[1:].numel() > 1 or self.lam.shape[1:].numel() > 1:
            raise ValueError(
                "Jacobians need one beta and one lam for each image. For maps, use DMSLayer."
            )
        run = self.options.run(noisy, self.beta, self.lam, jacobians=True)
        image, edges, d_image, d_edges = (x.to(noisy.dtype) for x in run.state if x is not None)
        return DifferentiatedSolution(image, edges, *run[1:], d_image, d_edges)
