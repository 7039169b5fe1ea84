"""The solvers that ``denoise`` hands back. They take what it takes, in the same units."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from dms_torch import checks
from dms_torch.learning.pretrained import Pretrained, is_colour
from dms_torch.learning.unrolled import UnrolledSolution
from dms_torch.model.differences import differences
from dms_torch.noise.channels import independent_channels
from dms_torch.pipeline.arrays import as_batch
from dms_torch.pipeline.scaling import normalise, restore_units, span
from dms_torch.progress import progress_bar
from dms_torch.solver.modules import TOL, SolverOptions
from dms_torch.solver.results import Solution

NOISE_FREE_JUMP = 0.05
"""With no noise to compare it to, a contour is a jump above this share of the image's range."""


def tolerance(size: int) -> float:
    """The paper's tolerance is for 128×128 values. Here it follows their number, as Ψ does."""
    return TOL * size / 128**2


class _Tuned(nn.Module):
    """Holds one tuning for each image that it was tuned on."""

    _version = 1

    def __init__(self, channel_axis: int | None, **tuning: Tensor) -> None:
        super().__init__()
        self.channel_axis = channel_axis
        for name, values in tuning.items():
            self.register_buffer(name, values.clone())

    def forward(self, noisy: Any) -> Any:
        batch, layout = as_batch(noisy, self.channel_axis)
        solution = self.solve(batch)
        return type(solution)(layout.restore(solution.image), *map(layout.unbatch, solution[1:]))

    def solve(self, batch: Tensor) -> Any:
        """The same for a checked ``(B, C, H, W)`` batch."""
        raise NotImplementedError

    def _for_each(self, values: Tensor, batch: Tensor) -> Tensor:
        if len(values) not in (1, len(batch)):
            raise ValueError(
                f"This solver was tuned on {len(values)} images, but got {len(batch)}. "
                "Tune on one image to get a solver for any number."
            )
        return checks.per_image(values, batch, "The tuning")

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        """Follow a move to another device, but not to half precision: the units may be any."""
        return super()._apply(lambda x: x.to(fn(x).device), recurse)


class TunedSolver(_Tuned):
    """SL-PAM at tuned values. With one set of values it takes any batch, and else a like one.

    Attributes:
        beta, lam: in the input's units. Both are 0 for a noise-free image, which is left as it is.
        scale: the intensity that the iteration sees as 1.
    """

    beta: Tensor
    lam: Tensor
    scale: Tensor

    def __init__(
        self, beta: Tensor, lam: Tensor, scale: Tensor, shared_edges: bool, channel_axis: int | None
    ) -> None:
        super().__init__(channel_axis, beta=beta, lam=lam, scale=scale)
        self.shared_edges = shared_edges

    def solve(self, batch: Tensor) -> Solution:
        beta, lam, scale = (self._for_each(x, batch) for x in (self.beta, self.lam, self.scale))
        noisy = beta > 0
        if noisy.all():
            return self._iterate(batch, beta, lam, scale)
        solution = self._leave(batch)
        if noisy.any():
            solved = self._iterate(batch[noisy], beta[noisy], lam[noisy], scale[noisy])
            for whole, part in zip(solution, solved, strict=True):
                whole[noisy] = part
        return solution

    def _iterate(self, batch: Tensor, beta: Tensor, lam: Tensor, scale: Tensor) -> Solution:
        data = normalise(batch, scale)
        options = SolverOptions(self.shared_edges, tolerance(batch[0].numel()))
        solved, edges, energy, *status = options.solution(data, beta, lam / scale.square())
        image = restore_units(batch, scale, data, solved)
        return Solution(image, edges.to(batch.dtype), energy * scale.square(), *status)

    def _leave(self, batch: Tensor) -> Solution:
        """The limit of no noise: the image stays, and the edges minimise Ψ for it."""
        edges = noise_free_edges(batch, self.shared_edges)
        energy = batch.new_zeros(len(batch), dtype=checks.sum_dtype(batch))
        return Solution(batch.clone(), edges, energy, energy.long(), energy == 0)


def noise_free_edges(batch: Tensor, shared_edges: bool) -> Tensor:
    """``e = max(0, 1 − τ/(Du)²)``, with ``τ`` set by each image's range."""
    half_range = span(batch)
    jump_sq = (
        differences(normalise(batch.detach(), half_range.masked_fill(half_range == 0, 1))) ** 2
    )
    jump_sq = jump_sq.amax(2, keepdim=True) if shared_edges else jump_sq
    threshold = NOISE_FREE_JUMP**2 / 2  # e > 0.5 where (Du)² > 2τ
    return (1 - threshold / jump_sq.clamp_min(threshold)).to(batch.dtype)


def network_levels(batch: Tensor, sigma: Tensor) -> Tensor:
    """The σ to give the networks. Noise that three colours share weighs √3 times in brightness."""
    copies = [independent_channels(x).copies if is_colour(x) else 1 for x in batch]
    return sigma * sigma.new_tensor(copies).sqrt()


class TunedNetwork(_Tuned):
    """The pretrained networks at a known ``sigma``. An image whose σ is 0 is left as it is."""

    sigma: Tensor

    def __init__(self, sigma: Tensor, channel_axis: int | None) -> None:
        super().__init__(channel_axis, sigma=sigma)
        self.networks = Pretrained().requires_grad_(False)

    def solve(self, batch: Tensor) -> UnrolledSolution:
        """Image by image, to bound the memory."""
        self.networks.to(batch.device)
        pairs = list(zip(batch.split(1), self._for_each(self.sigma, batch).split(1), strict=True))
        solved = [self._solve_one(*pair) for pair in progress_bar(pairs, desc="Denoising")]
        return UnrolledSolution(*map(torch.cat, zip(*solved, strict=True)))

    def _solve_one(self, image: Tensor, sigma: Tensor) -> UnrolledSolution:
        if sigma == 0:
            edges = noise_free_edges(image, shared_edges=True)
            return UnrolledSolution(image, edges, edges.amax(1))
        data = normalise(image, sigma)
        solved, *maps = self.networks(data.float(), 1.0)
        restored = restore_units(image, sigma, data, solved)
        return UnrolledSolution(restored, *(x.to(image.dtype) for x in maps))
