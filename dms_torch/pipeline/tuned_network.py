"""The plan that runs the pretrained networks."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from dms_torch import checks
from dms_torch.learning import splitting, volumes
from dms_torch.learning.architectures import read_edges
from dms_torch.learning.noise_hint import NoiseHint, channel_levels
from dms_torch.learning.pretrained import (
    Pretrained,
    PretrainedReal,
    is_colour,
    takes_real_networks,
)
from dms_torch.learning.scale import noise_scale
from dms_torch.learning.splitting import Strength
from dms_torch.learning.unrolled import ALIGNMENT, UnrolledDMS, UnrolledSolution
from dms_torch.noise.model import NoiseModel
from dms_torch.noise.slices import as_slices
from dms_torch.noise.smoothing import local_mean
from dms_torch.pipeline.options import Options
from dms_torch.pipeline.plan import Plan, each_image, joined
from dms_torch.pipeline.sampling import Frames
from dms_torch.pipeline.tuned_solver import FAINTEST_FOR_DEBLURRING, noise_free_edges
from dms_torch.pipeline.tuned_volume import Route, VolumeNetwork
from dms_torch.stored import stored
from dms_torch.tuning.scaling import normalise, restore_units, span

Scale = list[float] | None
"""Each channel's ``noise_scale`` over ``sigma``, or ``None`` for the white-noise networks."""
FEW_HOLES = 0.05
"""With a smaller share of missing pixels beside measured ones, a smooth fill does as well."""
VOLUME_REACH = 32
"""Beyond it a voxel's bearing is far below 1 % of σ, and a halo costs by its cube."""


@stored
class TunedNetwork(Plan):
    """The networks for white noise, on the stabilised image, or else those for real noise.

    Splitting steps around the first undo a blur and fill holes, at the ``strengths`` that were read
    off the sample. An image whose σ is 0 is left as it is.
    """

    model = "unrolled"
    sigma: Tensor
    networks: Pretrained | None
    real_networks: PretrainedReal | None
    deviations: Sequence[Scale] = ()
    """Each image's ``channel_levels``. A stored plan may have none, and then tells no noise."""
    routes: Sequence[Route | None] = ()
    """Each volume's passes, where they were measured."""

    def __init__(
        self,
        noises: Sequence[NoiseModel],
        options: Options,
        sigma: Tensor,
        scales: Sequence[Scale] = (),
        strengths: Sequence[Strength | None] = (),
        own: UnrolledDMS | None = None,
        deviations: Sequence[Scale] = (),
    ) -> None:
        super().__init__(noises, options, sigma=sigma)
        self.deviations = list(deviations)
        self._load_networks(scales, strengths, own)

    def _load_networks(
        self, scales: Sequence[Scale], strengths: Sequence[Strength | None], own: UnrolledDMS | None
    ) -> None:
        """Only those that are needed, with the user's ``own`` in place of the shipped ones."""
        self.scales, self.strengths = list(scales), list(strengths)
        self.own_settings = own and own.settings
        white = None in scales or any(strengths) or self.lattice.ndim == 3
        self.networks = Pretrained(None if any(scales) else own) if white else None
        self.real_networks = PretrainedReal(own) if any(scales) else None
        self.requires_grad_(False)

    @classmethod
    def blank(cls, count: int, options: Options) -> Plan:
        """A plan for ``count`` images, to load a state into."""
        return cls([], options, torch.zeros(count, dtype=torch.float64, device="cpu"))

    @classmethod
    def fitted(
        cls, samples: Sequence[Frames], noises: Sequence[NoiseModel], options: Options
    ) -> Plan:
        """Choose the network, and the level to give it, for each sample's prepared planes."""
        own = None if options.weights is None else UnrolledDMS.load(options.weights)
        if own and own.takes_scale and options.blur is not None:
            raise ValueError(
                f"{options.weights} is for a noise that deblurring changes. With a blur, leave "
                "weights out, or pass weights that were trained on white noise."
            )
        levels, scales, deviations, strengths = [], [], [], []
        for (planes, measured, _), noise in zip(samples, noises, strict=True):
            slices = as_slices(planes, None)[0]
            colour = is_colour(planes[0].flatten(1, -2))
            # Noise that three colours share weighs √3 times in brightness.
            level = noise.sigma * math.sqrt(noise.copies if colour else 1)
            if options.blur is not None and not level:
                level = 2 * FAINTEST_FOR_DEBLURRING * float(span(planes).max())
            real = takes_real_networks(slices, noise, own, options.blur is not None)
            levels.append(level)
            scale, deviation = _sizes(slices, noise, level) if real else (None, None)
            scales.append(scale)
            deviations.append(deviation)
            strengths.append(_strength(planes, measured, noise, level, colour, options))
        sigma = planes.new_tensor(levels, dtype=checks.sum_dtype(planes))
        plan = cls(noises, options, sigma, scales, strengths, own, deviations)
        if options.lattice.ndim == 3:
            plan.routes = [plan._measure_route(x.values, k) for k, x in enumerate(samples)]
        return plan

    @property
    def alignment(self) -> int:
        return ALIGNMENT * super().alignment

    def stages(self, image: Tensor, index: int) -> int:
        """How many the network for this ``(C, *size)`` image has."""
        scale, networks = self.scales[index], self._networks(index)
        key = image.flatten(1, -2) if scale is None else torch.tensor(scale)
        return len(networks.network_for(key).stages)

    def _networks(self, index: int) -> Any:
        return self.networks if self.scales[index] is None else self.real_networks

    def _move_networks(self, device: torch.device) -> None:
        for networks in self.children():
            networks.to(device)

    def _solve(self, planes: Tensor, measured: Tensor | None, index: int) -> UnrolledSolution:
        """Image by image, to bound the memory."""
        self._move_networks(planes.device)
        return joined([self._solve_one(*pair, index) for pair in each_image(planes, measured)])

    def _solve_one(self, image: Tensor, measured: Tensor | None, index: int) -> UnrolledSolution:
        sigma, noise, strength = float(self.sigma[index]), self.noises[index], self.strengths[index]
        if sigma == 0:
            edges = noise_free_edges(image, True, self.lattice)
            return UnrolledSolution(image.clone(), edges, edges.amax(1))
        if strength and (kernel := self.blur) is not None:
            weighing = _variances(image, noise), noise.correlation

            def deblur(data: Tensor) -> UnrolledSolution:
                sharp, level = splitting.deblur(
                    data, measured, kernel, self.lattice, strength, self._prior, *weighing
                )
                solution = self._white(sharp / level)
                return solution._replace(image=level * solution.image)

            return _in_units(deblur, image, sigma)
        if strength and measured is not None:
            data = normalise(image, sigma)
            whole = splitting.complete(data.float(), measured, self.lattice, strength, self._prior)
            image = restore_units(image, sigma, data, whole)
        if self.lattice.ndim == 2:
            return self._images(image, index, sigma)
        return self._for_volumes(index).solve(image, self._route(image.shape[2:], index))

    def _images(self, images: Tensor, index: int, sigma: float) -> UnrolledSolution:
        """Remove the noise from ``(B, C, H, W)``."""
        noise, networks = self.noises[index], self._networks(index)
        if (scale := self.scales[index]) is None:
            solution = _in_units(partial(networks, sigma=1.0), noise.stabilise(images), sigma)
            return solution._replace(image=noise.restore(solution.image, images))
        hint = None
        if self.deviations:
            hint = NoiseHint.of(noise, images, self.deviations[index])
            hint = hint.map(lambda x: (x / sigma).float())
        real = partial(networks, scale=torch.tensor(scale, device="cpu"), noise=hint)
        return _in_units(real, images, sigma)

    def _for_volumes(self, index: int) -> VolumeNetwork:
        assert self.networks is not None
        sigma = float(self.sigma[index])

        def on_images(slices: Tensor) -> Sequence[Tensor]:
            image, _, boundaries = self._images(slices, index, sigma)
            return image, boundaries

        return VolumeNetwork(self.networks, on_images, self.noises[index], sigma, self.lattice)

    def _measure_route(self, planes: Tensor, index: int) -> Route | None:
        """Nothing where the sample is not what the passes will see."""
        if self.strengths[index] or not self.noises[index].sigma:
            return None
        self._move_networks(planes.device)
        return self._for_volumes(index).measure(planes, self.scales[index] is not None)

    def _route(self, size: Sequence[int], index: int) -> Route:
        if self.routes and (measured := self.routes[index]):
            return measured
        passes = volumes.assumed_passes(self.lattice, size)
        if self.scales[index] is None:
            return Route(None, passes)
        across = zip((-2, -1), passes[1:], strict=False)
        return Route(-3, [each._replace(axis=axis) for axis, each in across])

    def _white(self, data: Tensor) -> UnrolledSolution:
        """Remove white noise whose deviation is 1."""
        assert self.networks is not None
        if self.lattice.ndim == 2:
            return self.networks(data, 1.0)
        passes = volumes.assumed_passes(self.lattice, data.shape[2:])
        image, *maps = volumes.in_turn(self.networks, data, passes)
        return UnrolledSolution(image, read_edges(image, self.lattice), torch.stack(maps).amax(0))

    def _prior(self, data: Tensor) -> Tensor:
        """The same for the image alone."""
        assert self.networks is not None
        if self.lattice.ndim == 2:
            return self.networks.restore(data, 1.0)
        passes = volumes.assumed_passes(self.lattice, data.shape[2:])
        return volumes.in_turn(self.networks, data, passes, with_maps=False)[0]

    def _reach(self, index: int) -> int:
        reach = int(self._networks(index).reach()) if self.lattice.ndim == 2 else VOLUME_REACH
        return reach if self.blur is None else reach + 3 * max(self.blur.shape[1:])

    def _fitted(self) -> dict[str, Any]:
        own = {"scales": self.scales, "strengths": self.strengths, "network": self.own_settings}
        return super()._fitted() | own | {"deviations": self.deviations, "routes": self.routes}

    def _set_fitted(self, fitted: dict[str, Any]) -> None:
        super()._set_fitted(fitted)
        self.deviations = fitted.get("deviations", [])
        self.routes = [x and Route.from_plain(x) for x in fitted.get("routes", [])]
        with torch.random.fork_rng(devices=[]):  # the random start is overwritten next
            own = fitted["network"] and UnrolledDMS(**fitted["network"]).eval()
        strengths = [x and Strength(*x) for x in fitted["strengths"]]
        self._load_networks(fitted["scales"], strengths, own)

    def _migrate(self, state: dict[str, Tensor], prefix: str) -> dict[str, Any]:
        noises = [NoiseModel(sigma).to_dict() for sigma in state[prefix + "sigma"].tolist()]
        nothing = [None] * len(noises)
        return {"noises": noises, "scales": nothing, "strengths": nothing, "network": None}


def _in_units(
    solve: Callable[[Tensor], UnrolledSolution], image: Tensor, sigma: float
) -> UnrolledSolution:
    """Solve in units of σ and in float32, and return to the image's own."""
    data = normalise(image, sigma)
    solution = solve(data.float())
    return solution._replace(image=restore_units(image, sigma, data, solution.image))


def _sizes(slices: Tensor, noise: NoiseModel, level: float) -> list[Scale]:
    """Of the fine detail and of the noise, in each channel. They leave the device together."""
    scale = noise_scale(normalise(slices, level or 1)).mean(0)
    sizes: list[Scale] = torch.stack([scale, channel_levels(noise, slices)]).tolist()
    return sizes


def _variances(planes: Tensor, noise: NoiseModel) -> Tensor | None:
    """Each pixel's, over σ². With no floor, a dark pixel would have to be matched exactly."""
    if not noise.curves:
        return None
    variances = noise.relative_variance(local_mean(planes, 2)).float()
    peaks = [max(curve.variances) + curve.gain**2 for curve in noise.curves]
    floors = variances.new_tensor([0.05 * min(1, x / noise.sigma**2) for x in peaks])
    return variances.maximum(floors.view(-1, *[1] * (planes.ndim - 2)))


def _strength(
    planes: Tensor,
    measured: Tensor | None,
    noise: NoiseModel,
    sigma: float,
    colour: bool,
    options: Options,
) -> Strength | None:
    """In units of ``sigma``. Nothing where no splitting is called for."""
    lattice, blurred = options.lattice, options.blur is not None
    if not sigma or not (blurred or (measured is not None and _has_many_holes(measured))):
        return None
    data, variances = normalise(planes, sigma).float(), _variances(planes, noise)
    levels = data.new_ones(data.shape[1])
    levels = levels if variances is None else variances.mean((0, *lattice.axes)).sqrt()
    if blurred:
        data = data / levels.view(-1, *[1] * lattice.ndim)
        errors = levels * splitting.deblurring_error(data, options.blur, lattice, noise.correlation)
    else:
        assert measured is not None
        errors = splitting.filling_error(data, measured, lattice).maximum(levels)
    if colour and noise.is_balanced:  # the colour network takes one level for all
        levels, errors = (x[:3].square().mean().sqrt().expand_as(x) for x in (levels, errors))
    return Strength(levels.tolist(), errors.tolist())


def _has_many_holes(measured: Tensor) -> bool:
    """Hot pixels are too few, and the inside of a no-data region is past restoring."""
    beside = torch.zeros_like(measured)
    for axis in range(2, measured.ndim):
        beside |= measured.roll(1, axis) | measured.roll(-1, axis)
    return bool((beside & ~measured).count_nonzero() > FEW_HOLES * measured.count_nonzero())
