"""SL-PAM as modules."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from dms_torch import checks
from dms_torch.model.blur import GAP, as_kernel, check_kernel_fits
from dms_torch.model.energy import Problem, is_map
from dms_torch.model.fidelity import Fidelity
from dms_torch.model.lattice import PLANE, Lattice, as_lattice
from dms_torch.model.mask import as_mask, check_measured, mask_for
from dms_torch.model.penalties import EdgePenalty, as_penalty
from dms_torch.solver.backends import BACKENDS
from dms_torch.solver.gradients import solve
from dms_torch.solver.loop import Run, Stopping
from dms_torch.solver.results import DifferentiatedSolution, Solution
from dms_torch.stored import stored

Numbers = float | Sequence[float] | Tensor
"""One number, or one for each image."""

TOL = 1e-4
MAX_ITER = 5000
_STORED_OPTIONS = "blur", "mask"


@stored
@dataclass(frozen=True)
class SolverOptions:
    """The keyword arguments of ``SLPAM``, checked.

    ``blur`` becomes normalised kernels, ``mask`` a boolean tensor, and ``spacing`` relative steps.
    """

    shared_edges: bool = True
    tol: float = TOL
    max_iter: int = MAX_ITER
    penalty: EdgePenalty | None = None
    backend: str = "auto"
    blur: Any = None
    mask: Any = None
    spacing: Sequence[float] | None = None

    def __post_init__(self) -> None:
        checks.check_tolerance(self.tol)
        checks.check_count(self.max_iter, "max_iter")
        checks.check_choice(self.backend, "backend", BACKENDS)
        object.__setattr__(self, "penalty", as_penalty(self.penalty))
        if self.spacing is not None:
            object.__setattr__(self, "spacing", as_lattice(self.spacing).steps)
        if self.blur is not None:
            object.__setattr__(self, "blur", as_kernel(self.blur, self.lattice))
        if self.mask is not None:
            object.__setattr__(self, "mask", as_mask(self.mask))

    @property
    def lattice(self) -> Lattice:
        return PLANE if self.spacing is None else Lattice(tuple(self.spacing))

    def mask_for(self, noisy: Tensor, mask: Any = None) -> Tensor | None:
        """``mask``, or else the options' own, with the axes and the device of a batch."""
        mask = self.mask if mask is None else as_mask(mask)
        return None if mask is None else mask_for(mask, noisy)

    def may_read(self, noisy: Tensor) -> bool:
        """Whether to check values. With ``tol=0`` a GPU is never waited for."""
        if noisy.device.type == "cpu" or torch.compiler.is_compiling():
            return checks.is_free_to_read(noisy)
        return self.tol > 0

    def check(self, noisy: Tensor, mask: Any = None, **numbers: Tensor) -> None:
        """Check a batch, and any ``numbers`` that must be positive."""
        checks.check_batch(noisy, ndim=self.lattice.ndim)
        if self.blur is not None:
            check_kernel_fits(self.blur, noisy.shape)
        mask = self.mask_for(noisy, mask)
        if self.may_read(noisy):
            if mask is not None:
                check_measured(mask)
            checks.check_finite(noisy, mask=mask)
            for name, values in numbers.items():
                checks.check_positive(values, name)

    def check_result(self, noisy: Tensor, sums: Tensor) -> None:
        """Refuse to return what has overflowed."""
        if self.may_read(noisy) and not torch.isfinite(sums).all():
            raise ValueError(
                f"The iteration overflowed {checks.work_dtype(noisy)}: noisy, beta or lam is too "
                "extreme. Scale noisy to [0, 1], or call denoise(), which takes any units."
            )

    def problem(
        self, noisy: Tensor, beta: Tensor, lam: Tensor, mask: Any = None, gap: int = GAP
    ) -> Problem:
        """Bring the inputs to the working precision. β and λ may be per-pixel maps."""
        work = noisy.to(checks.work_dtype(noisy))
        beta, lam = _as_field(beta, work, "beta"), _as_field(lam, work, "lam")
        penalty, shared_edges = as_penalty(self.penalty), bool(self.shared_edges)
        problem = Problem(work, beta, lam, penalty, shared_edges, self.lattice, Fidelity())
        return problem.seen_through(self.mask_for(noisy, mask), self.blur, gap)

    def run(
        self, noisy: Tensor, beta: Tensor, lam: Tensor, jacobians: bool, mask: Any = None
    ) -> Run:
        """Check, then solve."""
        self.check(noisy, mask, beta=beta, lam=lam)
        problem = self.problem(noisy, beta, lam, mask)
        run = solve(problem, Stopping(float(self.tol), int(self.max_iter)), jacobians, self.backend)
        self.check_result(noisy, run.energy)
        return run.cropped(problem)

    def solution(self, noisy: Tensor, beta: Tensor, lam: Tensor, mask: Any = None) -> Solution:
        """Solve, and return to the input's precision."""
        (image, edges, *_), *status = self.run(noisy, beta, lam, False, mask)
        return Solution(image.to(noisy.dtype), edges.to(noisy.dtype), *status)


def _as_field(values: Tensor, noisy: Tensor, name: str) -> Tensor:
    shape = noisy.shape[0], 1, *noisy.shape[2:]
    if not is_map(values):
        return checks.per_image(values, noisy, name).to(noisy.dtype).view(-1, *[1] * len(shape[1:]))
    if values.shape[1:] != shape[1:] or values.shape[0] not in (1, shape[0]):
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}. Pass one number, one for each image, "
            f"or a map of shape {shape}."
        )
    return values.to(noisy).expand(shape)


def as_stored(value: Numbers, name: str) -> Tensor:
    """A module's β or λ, checked. Plain numbers go to the default device, as torch's weights do."""
    numbers, like = checks.as_positive(value, name), torch.empty(0)
    return numbers if isinstance(value, Tensor) else numbers.to(like.device, checks.sum_dtype(like))


class WithOptions(nn.Module):
    """A module whose ``state_dict`` also holds the ``blur`` and the ``mask`` that it has.

    They are not buffers: they keep their precision, and a loaded one may have any shape.
    """

    _version = 2
    options: SolverOptions

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in _STORED_OPTIONS:
            if (values := getattr(self.options, name)) is not None:
                destination[prefix + name] = values if keep_vars else values.detach()

    def _load_from_state_dict(  # type: ignore[override]
        self, state: dict[str, Tensor], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        _, missing, _, errors = rest
        loaded: dict[str, Any] = {}
        for name in _STORED_OPTIONS:
            if prefix + name in state:
                loaded[name] = state.pop(prefix + name).detach().clone()
            # Version 1 stored neither, so there the module keeps its own.
            elif metadata.get("version", 1) >= 2 and getattr(self.options, name) is not None:
                missing.append(prefix + name)
        try:
            self.options = replace(self.options, **loaded) if loaded else self.options
        except ValueError as error:
            errors.append(str(error))
        super()._load_from_state_dict(state, prefix, metadata, *rest)


class _Solver(WithOptions):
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
        blur: Any = None,
        mask: Any = None,
        spacing: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        self.options = SolverOptions(
            shared_edges, tol, max_iter, penalty, backend, blur, mask, spacing
        )
        for name, value in (("beta", beta), ("lam", lam)):
            numbers = as_stored(value, name)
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

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        return super()._apply(lambda values: checks.moved_by(fn, values), recurse)

    def extra_repr(self) -> str:
        def show(values: Tensor) -> Any:
            return f"{values.item():g}" if values.numel() == 1 else f"<{values.numel()} values>"

        stopping = f"tol={self.tol:g}, max_iter={self.max_iter}"
        return f"beta={show(self.beta)}, lam={show(self.lam)}, {stopping}"


@stored
class SLPAM(_Solver):
    """Minimise ``Ψ(u, e) = ½‖Au − z‖² + β‖(1 − e) ⊙ Du‖² + λ Σ h(e)`` for given β and λ.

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
        blur: what ``A`` convolves with: a kernel centred at ``size // 2``, one for each channel,
            or a Gaussian's σ in pixels. It is normalised to sum to 1.
        mask: true where a pixel was measured. Elsewhere any value, NaN too, is ignored and filled.
        spacing: the step along each axis. Three numbers mean volumes, ``(B, C, Z, Y, X)``.

    >>> step = torch.tensor([[[[0.1, 0.0, 0.1, 0.9, 1.0, 0.9]]]])
    >>> out = SLPAM(beta=10.0, lam=0.05)(step)
    >>> out.contours.int(), out.converged
    (tensor([[[[0, 0, 1, 0, 0, 0]]]], dtype=torch.int32), tensor([True]))
    """

    def forward(self, noisy: Tensor, *, mask: Any = None) -> Solution:
        """Solve for a floating-point ``(B, C, H, W)`` batch, keeping its dtype and device.

        ``mask`` replaces the solver's own.
        """
        return self.options.solution(noisy, self.beta, self.lam, mask)


@stored
class DifferentiatedSLPAM(_Solver):
    """``SLPAM`` that also returns ``∂u/∂(β, λ)`` and ``∂e/∂(β, λ)``. It takes the same arguments.

    The derivatives are carried forward with each iteration, so they are exact for the iterations
    that were run, and memory does not grow with their number.

    >>> DifferentiatedSLPAM(2.0, 0.01)(torch.rand(4, 3, 8, 8)).image_jacobian.shape
    torch.Size([4, 2, 3, 8, 8])
    """

    def forward(self, noisy: Tensor, *, mask: Any = None) -> DifferentiatedSolution:
        """Solve for a floating-point ``(B, C, H, W)`` batch, keeping its dtype and device.

        ``mask`` replaces the solver's own.
        """
        if is_map(self.beta) or is_map(self.lam):
            raise ValueError(
                "Jacobians need one beta and one lam for each image. For maps, use DMSLayer."
            )
        state, energy, iterations, converged = self.options.run(
            noisy, self.beta, self.lam, jacobians=True, mask=mask
        )
        image, edges, d_image, d_edges = (x.to(noisy.dtype) for x in state if x is not None)
        return DifferentiatedSolution(image, edges, energy, iterations, converged, d_image, d_edges)
