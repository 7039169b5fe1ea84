"""The solvers that ``denoise`` hands back. They take what it takes, in the same units."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from dms_torch import checks
from dms_torch.learning.pretrained import Pretrained
from dms_torch.learning.unrolled import UnrolledSolution
from dms_torch.model.differences import differences
from dms_torch.pipeline.arrays import as_batch
from dms_torch.progress import progress_bar
from dms_torch.solver.modules import TOL, SolverOptions
from dms_torch.solver.results import Solution
from dms_torch.tuning.support import is_grey

PAPER_SIZE = 128 * 128
"""The paper's tolerance is for an image of this size. Here it grows with the size, as Ψ does."""
NOISE_FREE_JUMP = 0.05
"""With no noise to compare it to, a contour is a jump above this share of the image's range."""


def normalise(batch: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """``(batch − centre) / scale`` in the working precision, and the centre."""
    work = batch.to(checks.work_dtype(batch))
    low, high = (x.view(-1, 1, 1, 1) for x in extremes(work))
    centre = low / 2 + high / 2
    return (work - centre).div_(scale.to(work).view(-1, 1, 1, 1)), centre


def extremes(batch: Tensor) -> tuple[Tensor, Tensor]:
    """The lowest and the highest value of each image."""
    values = batch.detach().flatten(1)
    return values.amin(1), values.amax(1)


class TunedSolver(nn.Module):
    """SL-PAM at tuned values. With one set of values it takes any batch, and else a like one.

    Attributes:
        beta, lam: in the input's units. Both are 0 for a noise-free image, which is left as it is.
        scale: the intensity that the iteration sees as 1.
    """

    _version = 1
    beta: Tensor
    lam: Tensor
    scale: Tensor

    def __init__(
        self, beta: Tensor, lam: Tensor, scale: Tensor, shared_edges: bool, channel_axis: int | None
    ) -> None:
        super().__init__()
        self.shared_edges, self.channel_axis = shared_edges, channel_axis
        for name, values in (("beta", beta), ("lam", lam), ("scale", scale)):
            self.register_buffer(name, values)

    def forward(self, noisy: Any) -> Solution:
        batch, layout = as_batch(noisy, self.channel_axis)
        image, *rest = self.solve(batch)
        return Solution(layout.restore(image), *map(layout.unbatch, rest))

    def solve(self, batch: Tensor) -> Solution:
        """The same for a checked ``(B, C, H, W)`` batch."""
        beta, lam, scale = (
            checks.per_image(values, batch, "This solver's tuning")
            for values in (self.beta, self.lam, self.scale)
        )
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
        data, centre = normalise(batch, scale)
        options = SolverOptions(self.shared_edges, TOL * max(1, batch[0].numel() / PAPER_SIZE))
        image, edges, energy, *status = options.solution(data, beta, lam / scale.square())
        image = torch.addcmul(centre, image, scale.to(image).view(-1, 1, 1, 1))
        return Solution(
            image.to(batch.dtype), edges.to(batch.dtype), energy * scale.square(), *status
        )

    def _leave(self, batch: Tensor) -> Solution:
        """The limit of no noise: the image stays, and the edges minimise Ψ for it."""
        edges = noise_free_edges(batch, self.shared_edges)
        energy = batch.new_zeros(len(batch), dtype=checks.sum_dtype(batch))
        return Solution(batch.clone(), edges, energy, energy.long(), energy == 0)


def noise_free_edges(batch: Tensor, shared_edges: bool) -> Tensor:
    """``e = max(0, 1 − τ/(Du)²)``, with ``τ`` set by each image's range."""
    low, high = extremes(batch.to(checks.work_dtype(batch)))
    jump_sq = differences(normalise(batch.detach(), torch.where(high > low, high - low, 1))[0]) ** 2
    jump_sq = jump_sq.amax(2, keepdim=True) if shared_edges else jump_sq
    threshold = NOISE_FREE_JUMP**2 / 8
    return (1 - threshold / jump_sq.clamp_min(threshold)).to(batch.dtype)


class TunedNetwork(nn.Module):
    """The pretrained networks at a known ``sigma``. An image whose σ is 0 is left as it is."""

    _version = 1
    sigma: Tensor

    def __init__(self, sigma: Tensor, channel_axis: int | None) -> None:
        super().__init__()
        self.networks, self.channel_axis = Pretrained().requires_grad_(False), channel_axis
        self.register_buffer("sigma", sigma)

    def forward(self, noisy: Any) -> UnrolledSolution:
        batch, layout = as_batch(noisy, self.channel_axis)
        image, *rest = self.solve(batch)
        return UnrolledSolution(layout.restore(image), *map(layout.unbatch, rest))

    def solve(self, batch: Tensor) -> UnrolledSolution:
        """The same for a checked ``(B, C, H, W)`` batch, image by image to bound the memory."""
        self.networks.to(batch.device)
        levels = checks.per_image(self.sigma, batch, "This solver's sigma")
        pairs = list(zip(batch.split(1), levels.split(1), strict=True))
        solved = [self._solve_one(*pair) for pair in progress_bar(pairs, desc="Denoising")]
        return UnrolledSolution(*map(torch.cat, zip(*solved, strict=True)))

    def _solve_one(self, image: Tensor, sigma: Tensor) -> UnrolledSolution:
        if sigma == 0:
            edges = noise_free_edges(image, shared_edges=True)
            return UnrolledSolution(image, edges, edges.amax(1))
        data, centre = normalise(image[:, :1] if is_grey(image[0]) else image, sigma)
        restored, *rest = self.networks(data.float(), 1.0)
        restored = (centre + sigma.to(centre) * restored).expand_as(image)
        return UnrolledSolution(*(x.to(image.dtype) for x in (restored, *rest)))
