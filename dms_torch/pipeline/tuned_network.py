"""The plan that runs the pretrained networks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dms_torch import checks
from dms_torch.learning.pretrained import Pretrained, PretrainedReal, is_colour
from dms_torch.learning.scale import noise_scale
from dms_torch.learning.unrolled import ALIGNMENT, UnrolledDMS, UnrolledSolution
from dms_torch.noise.model import NoiseModel
from dms_torch.pipeline.options import Options
from dms_torch.pipeline.plan import Plan, joined
from dms_torch.pipeline.sampling import Frames
from dms_torch.pipeline.tuned_solver import noise_free_edges
from dms_torch.tuning.scaling import normalise, restore_units

Scale = list[float] | None
"""Each channel's ``noise_scale`` over ``sigma``, or ``None`` for the white-noise networks."""


class TunedNetwork(Plan):
    """The networks for white noise at a known ``sigma``, or else those for real noise.

    An image whose σ is 0 is left as it is.
    """

    model = "unrolled"
    sigma: Tensor
    networks: Pretrained | None
    real_networks: PretrainedReal | None

    def __init__(
        self,
        noises: Sequence[NoiseModel],
        options: Options,
        sigma: Tensor,
        scales: Sequence[Scale] = (),
        own: UnrolledDMS | None = None,
    ) -> None:
        if options.blur is not None or options.lattice.ndim == 3:
            raise ValueError('The network takes neither a blur nor a volume. Pass model="dms".')
        super().__init__(noises, options, sigma=sigma)
        self._load_networks(scales, own)

    def _load_networks(self, scales: Sequence[Scale], own: UnrolledDMS | None) -> None:
        """Only those that are needed, with the user's ``own`` in place of the shipped ones."""
        self.scales, self.own_settings = list(scales), own and own.settings
        self.networks = Pretrained(own) if None in scales else None
        self.real_networks = PretrainedReal(own) if any(scales) else None
        self.requires_grad_(False)

    @classmethod
    def blank(cls, count: int, options: Options) -> Plan:
        """A plan for ``count`` images, to load a state into."""
        return cls([], options, torch.zeros(count, dtype=torch.float64))

    @classmethod
    def fitted(
        cls, samples: Sequence[Frames], noises: Sequence[NoiseModel], options: Options
    ) -> Plan:
        """Choose the network, and the level to give it, for each sample's prepared planes."""
        own = None if options.weights is None else UnrolledDMS.load(options.weights)
        levels, scales = [], []
        for (planes, *_), noise in zip(samples, noises, strict=True):
            # Noise that three colours share weighs √3 times in brightness.
            levels.append(noise.sigma * math.sqrt(noise.copies if is_colour(planes[0]) else 1))
            real = own.takes_scale if own else not noise.is_white
            data = normalise(planes, levels[-1] or 1)
            scales.append(noise_scale(data).mean(0).tolist() if real else None)
        sigma = planes.new_tensor(levels, dtype=checks.sum_dtype(planes))
        return cls(noises, options, sigma, scales, own)

    @property
    def alignment(self) -> int:
        return ALIGNMENT * super().alignment

    def stages(self, image: Tensor, index: int) -> int:
        """How many the network for this ``(C, *size)`` image has."""
        scale, networks = self.scales[index], self._networks(index)
        return len(networks.network_for(image if scale is None else torch.tensor(scale)).stages)

    def _networks(self, index: int) -> Any:
        return self.networks if self.scales[index] is None else self.real_networks

    def _solve(self, planes: Tensor, measured: Tensor | None, index: int) -> UnrolledSolution:
        """Image by image, to bound the memory."""
        self._networks(index).to(planes.device)
        return joined([self._solve_one(image, index) for image in planes.split(1)])

    def _solve_one(self, image: Tensor, index: int) -> UnrolledSolution:
        sigma, scale = float(self.sigma[index]), self.scales[index]
        if sigma == 0:
            edges = noise_free_edges(image, True, self.lattice)
            return UnrolledSolution(image.clone(), edges, edges.amax(1))
        data = normalise(image, sigma)
        level = 1.0 if scale is None else torch.tensor(scale)
        solved, *maps = self._networks(index)(data.float(), level)
        return UnrolledSolution(restore_units(image, sigma, data, solved), *maps)

    def _reach(self, index: int) -> int:
        return int(self._networks(index).reach())

    def _fitted(self) -> dict[str, Any]:
        return {**super()._fitted(), "scales": self.scales, "network": self.own_settings}

    def _set_fitted(self, fitted: dict[str, Any]) -> None:
        super()._set_fitted(fitted)
        with torch.random.fork_rng(devices=[]):  # the random start is overwritten next
            own = fitted["network"] and UnrolledDMS(**fitted["network"]).eval()
        self._load_networks(fitted["scales"], own)

    def _migrate(self, state: dict[str, Tensor], prefix: str) -> dict[str, Any]:
        noises = [NoiseModel(sigma).to_dict() for sigma in state[prefix + "sigma"].tolist()]
        return {"noises": noises, "scales": [None] * len(noises), "network": None}
