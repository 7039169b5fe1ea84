"""The Discrete Mumford-Shah functional."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from dms_torch.checks import sum_dtype
from dms_torch.model.differences import differences, pool_channels
from dms_torch.model.penalties import EdgePenalty


class Problem(NamedTuple):
    """One functional for each image of a batch.

    ``beta`` and ``lam`` have the dtype of ``noisy`` and shape ``(B, 1, 1, 1)``, or ``(B, 1, H, W)``
    as maps. A pixel's value then weighs the two edges below it and to its right.
    """

    noisy: Tensor
    beta: Tensor
    lam: Tensor
    penalty: EdgePenalty
    shared_edges: bool

    @property
    def edges_shape(self) -> tuple[int, int, int, int, int]:
        batch, channels, height, width = self.noisy.shape
        return batch, 2, 1 if self.shared_edges else channels, height, width

    @property
    def has_maps(self) -> bool:
        return self.beta.shape[-2:] != (1, 1) or self.lam.shape[-2:] != (1, 1)


def energy(problem: Problem, image: Tensor, edges: Tensor) -> Tensor:
    """``Ψ = ½‖u − z‖² + β‖(1 − e) ⊙ Du‖² + λ Σ h(e)`` for each image, summed in float64."""
    jump_sq = pool_channels(differences(image).square(), edges)
    smoothness = problem.beta[:, None] * (1 - edges).square() * jump_sq
    length = problem.lam[:, None] * problem.penalty.value(edges)
    fidelity = (image - problem.noisy).square() / 2
    dtype = sum_dtype(image)
    return fidelity.flatten(1).sum(1, dtype=dtype) + (smoothness + length).flatten(1).sum(
        1, dtype=dtype
    )
