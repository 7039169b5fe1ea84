"""SL-PAM under a blur, with momentum: what a plan runs, for the ℓ1 penalty.

The plain step is damped as if no edge were open, so an edge sharpens over hundreds of iterations.
Nesterov's momentum takes about a quarter as many. Each also costs less, because the image is kept
as its spectrum, and what was not measured is soon guessed anew only at every other one. Ψ may rise
on the way, so it is run for a count that SURE has scored, and never to a tolerance.
"""

from __future__ import annotations

import torch
from torch import Tensor

from dms_torch.model.blur import GAP
from dms_torch.model.energy import Problem, energy
from dms_torch.model.lattice import all_but_first, all_but_last, pad_axis
from dms_torch.solver.iteration import ETA, State, damping
from dms_torch.solver.loop import Run

EARLY = 8
"""So many iterations change the image fast, and each guesses what was not measured."""
MOMENTUM_LAG = 2
"""The momentum after ``k + 1`` iterations is ``k/(k + lag)``."""


def gap_for(count: int) -> int:
    """Between opposite borders. The FFT joins them, and a long solve reaches further."""
    return GAP if count <= 24 else 3 * GAP


class AcceleratedSolve:
    """A solve that can be taken on, and looked at in between. β and λ are not maps."""

    def __init__(self, problem: Problem) -> None:
        mask, blur = problem.fidelity
        assert mask is not None and blur is not None
        self.problem, self.mask, self.response = problem, mask, blur.spectrum
        self.done, stiffness = 0, damping(problem)
        # û⁺ = (H*ẑ + cŷ − 2β F[Dᵀ flux]) / (|H|² + c). Real factors would be cast at each use.
        inverse = (1 / (blur.power + stiffness)).to(blur.spectrum.dtype)
        self.of_data, self.of_image = blur.spectrum.conj() * inverse, stiffness * inverse
        self.of_flux = problem.beta / 2 * inverse
        self.spectrum = self.ahead = self._transform(problem.noisy)
        self.keeps = [problem.noisy.new_ones(())] * problem.lattice.ndim  # 1 − e, for each axis

    def advance_to(self, count: int) -> None:
        """Iterate until ``count`` iterations are done."""
        for done in range(self.done, count):
            if done < EARLY or done % 2 == 0:
                data = self._image(self.ahead * self.response).lerp(self.problem.noisy, self.mask)
                self.pull = self._transform(data) * self.of_data
            image = self._image(self.ahead) if done else self.problem.noisy
            jumps = self._jumps(image)
            self.keeps = self._edge_step(jumps) if done else self.keeps
            spectrum = self.pull.addcmul(self.of_image, self.ahead)
            spectrum.addcmul_(self.of_flux, self._transform(self._divergence(image, jumps)))
            momentum = max(0, done - 1) / (max(0, done - 1) + MOMENTUM_LAG)
            self.ahead = (spectrum * (1 + momentum)).sub_(self.spectrum, alpha=momentum)
            self.spectrum, self.done = spectrum, done + 1

    def blurred(self) -> Tensor:
        """``Hu``"""
        return self._image(self.spectrum * self.response)

    def result(self) -> Run:
        """The image so far, and its edges."""
        image = self._image(self.spectrum)
        keeps = zip(self._edge_step(self._jumps(image)), self.problem.lattice.axes, strict=True)
        edges = torch.stack([pad_axis(1 - keep, axis, 0, 1) for keep, axis in keeps], dim=1)
        counts = image.new_full([len(image)], self.done, dtype=torch.int64)
        return Run(State(image, edges), energy(self.problem, image, edges), counts, counts < 0)

    def _jumps(self, image: Tensor) -> list[Tensor]:
        """Unscaled: ``Du = jump / (2·step)``."""
        return [image.diff(dim=axis) for axis in self.problem.lattice.axes]

    def _edge_step(self, jumps: list[Tensor]) -> list[Tensor]:
        """``1 − e⁺ = min(1, (η(1 − e) + λ/2β) / (s + η))``"""
        problem, keeps = self.problem, []
        threshold = problem.lam / (2 * problem.beta * ETA)
        for keep, jump, step in zip(self.keeps, jumps, problem.lattice.steps, strict=True):
            jump_sq = jump * jump
            if problem.shared_edges and jump.shape[1] > 1:
                jump_sq = jump_sq.sum(1, keepdim=True)
            curvature = jump_sq.mul_(1 / (4 * step**2 * ETA)).add_(1)
            keeps.append(((keep + threshold) / curvature).clamp_(max=1))
        return keeps

    def _divergence(self, image: Tensor, jumps: list[Tensor]) -> Tensor:
        """``−4Dᵀ((1 − e)² ⊙ Du)``"""
        lattice, total = self.problem.lattice, torch.zeros_like(image)
        for keep, jump, axis, step in zip(
            self.keeps, jumps, lattice.axes, lattice.steps, strict=True
        ):
            flux = (jump * keep).mul_(keep)
            all_but_last(total, axis).add_(flux, alpha=step**-2)
            all_but_first(total, axis).sub_(flux, alpha=step**-2)
        return total

    def _transform(self, image: Tensor) -> Tensor:
        return torch.fft.rfftn(image, dim=self.problem.lattice.axes)

    def _image(self, spectrum: Tensor) -> Tensor:
        size = self.problem.noisy.shape[2:]
        return torch.fft.irfftn(spectrum, size, dim=self.problem.lattice.axes)
