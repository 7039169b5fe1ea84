"""The plan for the many channels of a spectral or lifetime image, which share one picture."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dms_torch.movies.bands import coherent_share, noise_between_bands
from dms_torch.movies.together import noise_of_bands
from dms_torch.noise.model import NoiseModel
from dms_torch.pipeline.contours import Contours
from dms_torch.pipeline.options import Options
from dms_torch.pipeline.plan import Plan
from dms_torch.pipeline.sampling import Frames
from dms_torch.pipeline.tiled_plan import (
    TiledPlan,
    blank_plans,
    fit_components,
    spectrum_of,
    time_last,
    variance_of,
)
from dms_torch.stored import stored

SIDES_TO_TUNE_ON = {2: 256, 3: 48}


@stored
class TunedBands(TiledPlan):
    """Denoises an image's bands together, as a movie's frames are.

    Attributes:
        coherent: for each tuning, the ``coherent_share`` of the noise.
    """

    coherent: Sequence[float] = ()

    @classmethod
    def blank(cls, count: int, options: Options) -> Plan:
        """A plan for ``count`` images, to load a state into."""
        return cls([], options, blank_plans(count, options))

    @classmethod
    @torch.no_grad()
    def fitted(
        cls, samples: Sequence[Frames], noises: Sequence[NoiseModel], options: Options
    ) -> Plan:
        """Tune to each sample."""
        lattice, components, contours, coherent = options.lattice, [], [], []
        for (values, _, _), noise in zip(samples, noises, strict=True):
            half = SIDES_TO_TUNE_ON[lattice.ndim] // 2
            middle = (slice(max(0, n // 2 - half), n // 2 + half) for n in values.shape[2:])
            crop = values[(slice(1), slice(None), *middle)]
            pair = crop[0], variance_of(crop, None, noise, in_time=False)[0]
            coherent.append(coherent_share(crop))
            components.append(fit_components([pair], noise, options))
            contours.append(
                Contours.fitted(values, noise, lattice, options.model, options.shared_edges)
            )
        plan = cls(noises, options, components)
        plan.contours, plan.coherent = tuple(contours), coherent
        return plan

    def _clips(self, count: int) -> list[tuple[slice, int]]:
        if len(self.noises) not in (1, count):
            raise ValueError(
                f"This solver was tuned on {len(self.noises)} images, but got {count}. "
                "Use fit() to get a plan for any number."
            )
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
    if options.preset == "paper" or options.blur is not None:
        return []
    noises = []
    for values, measured, _ in samples:
        if (noise := noise_between_bands(values, measured)) is None:
            return []
        noises.append(NoiseModel(noise.sigma) if options.noise == "white" else noise)
    return noises
