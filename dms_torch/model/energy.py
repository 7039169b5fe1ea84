"""The Discrete Mumford-Shah functional."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from dms_torch.checks import sum_dtype
from dms_torch.model.blur import GAP, Blur
from dms_torch.model.differences import differences, pool_channels
from dms_torch.model.fidelity import Fidelity
from dms_torch.model.lattice import PLANE, Lattice
from dms_torch.model.mask import fill
from dms_torch.model.penalties import EdgePenalty


class Problem(NamedTuple):
    """One functional for each image of a ``(B, C, *size)`` batch.

    ``beta`` and ``lam`` have the dtype of ``noisy`` and shape ``(B, 1, 1, ...)``, or
    ``(B, 1, *size)`` as maps. A pixel's value then weighs the edges towards the next pixels.
    Where nothing was measured, ``noisy`` holds the first guess.
    """

    noisy: Tensor
    beta: Tensor
    lam: Tensor
    penalty: EdgePenalty
    shared_edges: bool
    lattice: Lattice = PLANE
    fidelity: Fidelity = Fidelity()

    @property
    def edges_shape(self) -> tuple[int, ...]:
        batch, channels, *size = self.noisy.shape
        return batch, self.lattice.ndim, 1 if self.shared_edges else channels, *size

    @property
    def has_maps(self) -> bool:
        return is_map(self.beta) or is_map(self.lam)

    def seen_through(self, mask: Tensor | None, kernel: Tensor | None, gap: int = GAP) -> Problem:
        """The problem whose data were blurred by ``kernel``, and measured where ``mask`` is."""
        noisy, beta, lam, blur = self.noisy, self.beta, self.lam, None
        if mask is not None:
            noisy, mask = fill(noisy, mask, self.lattice), mask.to(noisy.dtype)
        if kernel is not None:
            blur = Blur.around(noisy, kernel, gap)
            mask = noisy.new_ones(1, 1, *noisy.shape[2:]) if mask is None else mask
            noisy, mask = blur.extend(noisy), blur.extend(mask, "constant")
            beta, lam = (blur.extend(x) if is_map(x) else x for x in (beta, lam))
        fidelity = Fidelity(mask, blur)
        return Problem(noisy, beta, lam, self.penalty, self.shared_edges, self.lattice, fidelity)


def is_map(weight: Tensor) -> bool:
    """Whether β or λ varies within an image."""
    return weight.shape[1:].numel() > 1


def energy(problem: Problem, image: Tensor, edges: Tensor) -> Tensor:
    """``Ψ = ½‖Au − z‖² + β‖(1 − e) ⊙ Du‖² + λ Σ h(e)`` for each image, summed in float64."""
    lattice, fidelity = problem.lattice, problem.fidelity
    jump_sq = pool_channels(differences(image, lattice).square(), edges, lattice)
    smoothness = problem.beta[:, None] * (1 - edges).square() * jump_sq
    length = problem.lam[:, None] * problem.penalty.value(edges)
    misfit = fidelity.measured(fidelity.blurred(image) - problem.noisy).square() / 2
    dtype = sum_dtype(image)
    return misfit.flatten(1).sum(1, dtype=dtype) + (smoothness + length).flatten(1).sum(
        1, dtype=dtype
    )
