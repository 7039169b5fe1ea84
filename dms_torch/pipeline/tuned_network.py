"""The plan that runs the pretrained networks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dms_torch.learning.pretrained import Pretrained
from dms_torch.learning.unrolled import UnrolledSolution
from dms_torch.noise.model import NoiseModel
from dms_torch.pipeline.plan import Plan, joined
from dms_torch.pipeline.scaling import normalise, restore_units
from dms_torch.pipeline.tuned_solver import noise_free_edges


class TunedNetwork(Plan):
    """The pretrained networks at a known ``sigma``. An image whose σ is 0 is left as it is."""

    model = "unrolled"
    sigma: Tensor

    def __init__(
        self, noises: Sequence[NoiseModel], sigma: Tensor, channel_axis: int | None
    ) -> None:
        super().__init__(noises, channel_axis, sigma=sigma)
        self.networks = Pretrained().requires_grad_(False)

    def _solve(self, batch: Tensor, index: int) -> UnrolledSolution:
        """Image by image, to bound the memory."""
        self.networks.to(batch.device)
        sigma = float(self.sigma[index])
        return joined([self._solve_one(image, sigma) for image in batch.split(1)])

    def _solve_one(self, image: Tensor, sigma: float) -> UnrolledSolution:
        if sigma == 0:
            edges = noise_free_edges(image, shared_edges=True)
            return UnrolledSolution(image.clone(), edges, edges.amax(1))
        data = normalise(image, sigma)
        solved, *maps = self.networks(data.float(), 1.0)
        restored = restore_units(image, sigma, data, solved)
        return UnrolledSolution(restored, *(x.to(image.dtype) for x in maps))

    @classmethod
    def _blank(cls, count: int, **options: Any) -> Plan:
        return cls([], torch.zeros(count, dtype=torch.float64), **options)

    def _migrate(self, state: dict[str, Tensor], prefix: str) -> dict[str, Any]:
        levels = state[prefix + "sigma"].tolist()
        return {"noises": [NoiseModel(sigma).to_dict() for sigma in levels]}
