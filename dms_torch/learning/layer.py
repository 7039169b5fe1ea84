"""SL-PAM as a trainable layer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from statistics import geometric_mean
from typing import Any

import torch
from torch import Tensor, nn

from dms_torch import checks
from dms_torch.model.penalties import EdgePenalty
from dms_torch.solver.iteration import settling_time
from dms_torch.solver.modules import MAX_ITER, Numbers, SolverOptions, WithOptions, as_stored
from dms_torch.solver.results import Solution
from dms_torch.stored import stored

_LOG_LIMIT = 30.0
"""Whatever an optimiser does to their logarithms, β and λ stay positive and finite."""


@stored
class DMSLayer(WithOptions):
    """A fixed number of SL-PAM iterations, with gradients to the input, β and λ.

    Gradients to one β and λ for each image come from the Jacobians, in constant memory. When the
    input or a map needs one too, a reverse pass gives them all, in memory that grows as the square
    root of ``iterations``. Half-precision input is solved in float32.

    Args:
        beta: where the learnable β starts. It is stored as a logarithm.
        lam: the same for λ.
        iterations: how many to run.
        learnable: pass False if another network always supplies β and λ, since
            ``DistributedDataParallel`` objects to parameters that go unused.

    The other arguments are as for ``SLPAM``.

    >>> layer = DMSLayer(2.0, 0.01, iterations=10)
    >>> layer(torch.rand(2, 3, 16, 16)).image.square().mean().backward()
    >>> [name for name, value in layer.named_parameters() if value.grad is not None]
    ['log_beta', 'log_lam']
    """

    log_beta: Tensor
    log_lam: Tensor

    def __init__(
        self,
        beta: Numbers,
        lam: Numbers,
        *,
        iterations: int = 20,
        learnable: bool = True,
        shared_edges: bool = True,
        penalty: EdgePenalty | None = None,
        backend: str = "auto",
        blur: Any = None,
        mask: Any = None,
        spacing: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        checks.check_count(iterations, "iterations")
        self.options = SolverOptions(
            shared_edges, 0.0, iterations, penalty, backend, blur, mask, spacing
        )
        for name, value in (("beta", beta), ("lam", lam)):
            logarithm = as_stored(value, name).detach().log().to(torch.get_default_dtype())
            if learnable:
                self.register_parameter(f"log_{name}", nn.Parameter(logarithm))
            else:
                self.register_buffer(f"log_{name}", logarithm)

    @classmethod
    def from_tuning(cls, tuning: Any, **options: Any) -> DMSLayer:
        """Start from a ``SugarOptimizer`` result: its geometric mean over the images.

        Unless ``iterations`` is given, it runs as many as the tuning was scored at. Where that is
        not known, it runs as many as those values need to settle.

        >>> tuning = SugarOptimizer().tune(torch.rand(2, 1, 16, 16), sigma=0.2)
        >>> DMSLayer.from_tuning(tuning, iterations=30).beta.shape
        torch.Size([])
        """
        if getattr(tuning, "beta", None) is None:
            raise TypeError(
                f"This {type(tuning).__name__} has no beta and lam. "
                "Pass what SugarOptimizer().tune(noisy, sigma) returned."
            )
        beta, lam = (values.log().mean().exp() for values in (tuning.beta, tuning.lam))
        checks.check_positive(beta, "beta")
        scored = torch.as_tensor(getattr(tuning, "iterations", ())).flatten().tolist()
        counts = [n for n in scored if n] or [settling_time(float(beta), float(lam), MAX_ITER)]
        options.setdefault("iterations", round(geometric_mean(counts)))
        return cls(beta, lam, **options)

    @property
    def beta(self) -> Tensor:
        """The layer's own β."""
        return _positive(self.log_beta)

    @property
    def lam(self) -> Tensor:
        """The layer's own λ."""
        return _positive(self.log_lam)

    @property
    def iterations(self) -> int:
        """How many are run. It may be set, to train with few and infer with many."""
        return self.options.max_iter

    @iterations.setter
    def iterations(self, count: int) -> None:
        self.options = replace(self.options, max_iter=checks.check_count(count, "iterations"))

    def forward(
        self,
        noisy: Tensor,
        beta: Numbers | None = None,
        lam: Numbers | None = None,
        *,
        mask: Any = None,
    ) -> Solution:
        """Solve for a ``(B, C, H, W)`` batch.

        ``beta`` and ``lam`` replace the layer's own: a number, ``(B,)``, or a map
        ``(B, 1, *size)``. So does ``mask``.
        """
        return self.options.solution(
            noisy,
            self.beta if beta is None else checks.as_positive(beta, "beta"),
            self.lam if lam is None else checks.as_positive(lam, "lam"),
            mask,
        )

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}"


def _positive(logarithm: Tensor) -> Tensor:
    return logarithm.to(checks.work_dtype(logarithm)).clamp(-_LOG_LIMIT, _LOG_LIMIT).exp()
