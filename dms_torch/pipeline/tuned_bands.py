"""The plan for the many channels of a spectral or lifetime image, which share one picture."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dms_torch.io.layout import Box
from dms_torch.movies.bands import coherent_share, noise_between_bands
from dms_torch.movies.cleaning import PROBE_STEP
from dms_torch.movies.together import noise_of_bands
from dms_torch.noise.model import NoiseModel
from dms_torch.pipeline.contours import Contours
from dms_torch.pipeline.options import Options
from dms_torch.pipeline.plan import Plan
from dms_torch.pipeline.sampling import Frames, middle
from dms_torch.pipeline.tiled_plan import (
    TiledPlan,
    blank_plans,
    fit_components,
    plan_kind,
    spectrum_of,
    time_last,
    variance_of,
)
from dms_torch.solver.gradients import is_transformed, needs_gradient
from dms_torch.stored import stored
from dms_torch.tuning.objective import Search

LARGE_CROPS, SMALL_CROPS = {2: (256, 256), 3: (48, 48, 48)}, {2: (48, 48), 3: (16, 16, 16)}
"""The shared images are tuned on the first. The second is for what takes every band."""


@stored
class TunedBands(TiledPlan):
    """Denoises an image's bands together, as a movie's frames are.

    Attributes:
        coherent: for each tuning, the ``coherent_share`` of the noise.
        channels: the plan that treats them as any channels. It serves a call that needs a gradient.
    """

    coherent: Sequence[float] = ()

    def __init__(
        self,
        noises: Sequence[NoiseModel],
        options: Options,
        components: Sequence[Plan],
        channels: Plan,
    ) -> None:
        super().__init__(noises, options, components)
        self.channels = channels

    @classmethod
    def blank(cls, count: int, options: Options) -> Plan:
        """A plan for ``count`` images, to load a state into."""
        return cls(
            [], options, blank_plans(count, options), plan_kind(options).blank(count, options)
        )

    @classmethod
    @torch.no_grad()
    def fitted(
        cls, samples: Sequence[Frames], noises: Sequence[NoiseModel], options: Options
    ) -> Plan:
        """Tune to each sample."""
        lattice, components, contours, coherent = options.lattice, [], [], []
        for (values, _, _), noise in zip(samples, noises, strict=True):
            crop = middle(values, LARGE_CROPS[lattice.ndim])
            pair = crop[0], variance_of(crop, None, noise, in_time=False)[0]
            coherent.append(coherent_share(crop))
            components.append(fit_components([pair], noise, options))
            contours.append(
                Contours.fitted(values, noise, lattice, options.model, options.shared_edges)
            )
        crops = [Frames(middle(x.values, SMALL_CROPS[lattice.ndim])) for x in samples]
        plan = cls(noises, options, components, plan_kind(options).fitted(crops, noises, options))
        plan.contours = plan.channels.contours = tuple(contours)
        plan.coherent = coherent
        if options.model == "dms":
            plan.searches = [plan._search(sample, k) for k, sample in enumerate(samples)]
        return plan

    def solve(
        self,
        batch: Tensor,
        measured: Tensor | None = None,
        origin: Sequence[int] | None = None,
        wanted: Box | None = None,
    ) -> Any:
        if needs_gradient(batch) or is_transformed(batch):
            return self.channels.solve(batch, measured)
        return super().solve(batch, measured, origin, wanted)

    def adjusted(self, beta: float = 1.0, lam: float = 1.0) -> Plan:
        plan = super().adjusted(beta, lam)
        plan.channels = self.channels.adjusted(beta, lam)
        return plan

    def _search(self, sample: Frames, index: int) -> Search:
        """That of the shared images, whose risk is replaced by the bands' own, from a crop."""
        noise, crop = self.noises[index], middle(sample.values, SMALL_CROPS[self.lattice.ndim])
        search = self.components[index].searches[0].rescaled(noise.sigma**2, noise.sigma**2)
        if not noise.sigma:
            return search
        on_cpu = crop.cpu()
        probe = (noise.sample(on_cpu, torch.Generator().manual_seed(0)) - on_cpu).to(crop)
        removed, shaken = (
            self._noise_in(x, None, index) for x in (crop, crop + PROBE_STEP * probe)
        )
        response = probe - (shaken - removed) / PROBE_STEP
        sure = float((removed.square() + probe * (2 * response - probe)).mean())
        values = sample.values.numel() * sample.stands_for
        return search._replace(best=search.best._replace(sure=sure * values, sugar=None))

    def _clips(self, count: int) -> list[tuple[slice, int]]:
        self._check_count(count)
        return [(slice(k, k + 1), k % len(self.noises)) for k in range(count)]

    def _noise_in(self, block: Tensor, measured: Tensor | None, index: int) -> Tensor:
        noise, offset = (
            self.noises[index],
            block[(slice(None),) * 2 + (slice(1),) * self.lattice.ndim],
        )
        scaled = time_last((block - offset)[0] / noise.sigma)
        variance = time_last(variance_of(block, measured, noise, in_time=False)[0])
        spectrum = spectrum_of(noise, scaled)
        removed = noise_of_bands(
            scaled[None], variance[None], spectrum, self._denoiser(index), self.coherent[index]
        )
        return noise.sigma * removed.movedim(-1, 1).to(block.dtype)

    def _fitted(self) -> dict[str, Any]:
        return super()._fitted() | {"coherent": self.coherent}

    def _set_fitted(self, fitted: dict[str, Any]) -> None:
        super()._set_fitted(fitted)
        self.coherent = fitted["coherent"]


def noises_of_bands(samples: Sequence[Frames], options: Options) -> list[NoiseModel]:
    """The noise of each sample, if each has many channels that share one picture. Else nothing."""
    if options.preset == "paper" or options.blur is not None or options.needs_gradient:
        return []
    noises = []
    for values, measured, _ in samples:
        if (noise := noise_between_bands(values, measured)) is None:
            return []
        noises.append(NoiseModel(noise.sigma) if options.noise == "white" else noise)
    return noises
