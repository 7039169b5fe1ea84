"""The plan that runs plain D-MS."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dms_torch import checks
from dms_torch.model.differences import differences
from dms_torch.noise.model import NoiseModel
from dms_torch.pipeline.plan import Plan
from dms_torch.pipeline.scaling import normalise, restore_units, span
from dms_torch.solver.modules import MAX_ITER, TOL, SolverOptions
from dms_torch.solver.results import Solution

NOISE_FREE_JUMP = 0.05
"""With no noise to compare it to, a contour is a jump above this share of the image's range."""


def tolerance(size: int) -> float:
    """The paper's tolerance is for 128×128 values. Here it follows their number, as Ψ does."""
    return TOL * size / 128**2


class TunedSolver(Plan):
    """SL-PAM at tuned values.

    Attributes:
        beta, lam: in the input's units. Both are 0 for a noise-free image, which is left as it is.
        scale: the intensity that the iteration sees as 1.
        iterations: how many SURE scored, and so how many run. With 0, as for ``preset="paper"``,
            the solver stops by its energy.
    """

    model = "dms"
    beta: Tensor
    lam: Tensor
    scale: Tensor

    def __init__(
        self,
        noises: Sequence[NoiseModel],
        tuning: Tensor,
        iterations: Sequence[int],
        shared_edges: bool,
        channel_axis: int | None,
    ) -> None:
        beta, lam, scale = tuning.unbind(1)
        super().__init__(noises, channel_axis, beta=beta, lam=lam, scale=scale)
        self.iterations, self.shared_edges = tuple(iterations), shared_edges

    def _solve(self, batch: Tensor, index: int) -> Solution:
        beta, lam, scale = self.beta[index], self.lam[index], float(self.scale[index])
        if beta == 0:
            return self._leave(batch)
        data = normalise(batch, scale)
        count = self.iterations[index]
        stopping = (0.0, count) if count else (tolerance(batch[0].numel()), MAX_ITER)
        options = SolverOptions(self.shared_edges, *stopping)
        solved, edges, energy, iterations, _ = options.solution(data, beta, lam / scale**2)
        status = iterations, iterations < MAX_ITER
        image = restore_units(batch, scale, data, solved)
        return Solution(image, edges.to(batch.dtype), energy * scale**2, *status)

    def _leave(self, batch: Tensor) -> Solution:
        """The limit of no noise: the image stays, and the edges minimise Ψ for it."""
        edges = noise_free_edges(batch, self.shared_edges)
        energy = batch.new_zeros(len(batch), dtype=checks.sum_dtype(batch))
        return Solution(batch.clone(), edges, energy, energy.long(), energy == 0)

    def _options(self) -> dict[str, Any]:
        return {**super()._options(), "shared_edges": self.shared_edges}

    @classmethod
    def _blank(cls, count: int, **options: Any) -> Plan:
        return cls([], torch.zeros(count, 3, dtype=torch.float64), [], **options)

    def _fitted(self) -> dict[str, Any]:
        return {**super()._fitted(), "iterations": self.iterations}

    def _set_fitted(self, fitted: dict[str, Any]) -> None:
        super()._set_fitted(fitted)
        self.iterations = tuple(fitted["iterations"])

    def _migrate(self, state: dict[str, Tensor], prefix: str) -> dict[str, Any]:
        # σ was not stored. Only describing the plan needs it, and λ is about 2σ².
        levels = (math.sqrt(lam / 2) for lam in state[prefix + "lam"].tolist())
        noises = [NoiseModel(sigma).to_dict() for sigma in levels]
        return {"noises": noises, "iterations": [0] * len(noises)}


def noise_free_edges(batch: Tensor, shared_edges: bool) -> Tensor:
    """``e = max(0, 1 − τ/(Du)²)``, with ``τ`` set by each image's range."""
    half_range = span(batch).view(-1, 1, 1, 1)
    jump_sq = (
        differences(normalise(batch.detach(), half_range.masked_fill(half_range == 0, 1))) ** 2
    )
    jump_sq = jump_sq.amax(2, keepdim=True) if shared_edges else jump_sq
    threshold = NOISE_FREE_JUMP**2 / 2  # e > 0.5 where (Du)² > 2τ
    return (1 - threshold / jump_sq.clamp_min(threshold)).to(batch.dtype)
