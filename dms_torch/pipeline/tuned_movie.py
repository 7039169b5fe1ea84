"""The plan for a movie, whose frames share the picture but not the noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from dms_torch.movies.blocks import STRIDE
from dms_torch.movies.together import noise_of_frames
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

FRAMES_PER_CONTOUR = 4
"""Related frames come out at least as clean as this many denoised in one, so fainter edges show."""


@stored
class TunedMovie(TiledPlan):
    """Denoises consecutive frames together. Its batch axis is time.

    Attributes:
        frames: for each tuning, the plan for single frames. It is mixed in where that lowers the
            risk.
        spans: for each, how many frames the noise lasts. 0 unless their differences showed it.
    """

    def __init__(
        self,
        noises: Sequence[NoiseModel],
        options: Options,
        components: Sequence[Plan],
        frames: Sequence[Plan],
        spans: Sequence[float] = (),
    ) -> None:
        super().__init__(noises, options, components)
        self.frames: Any = nn.ModuleList(frames)
        self.spans = list(spans)

    @classmethod
    def blank(cls, count: int, options: Options) -> Plan:
        """A plan for ``count`` movies, to load a state into."""
        return cls([], options, blank_plans(count, options), blank_plans(count, options))

    @classmethod
    @torch.no_grad()
    def fitted(
        cls,
        all_runs: Sequence[list[Frames]],
        frames: Sequence[Plan],
        spans: Sequence[float],
        options: Options,
    ) -> Plan:
        """From each movie's runs, and its plan for single ``frames``, which knows the noise."""
        noises, components, contours = [], [], []
        for runs, plan, span in zip(all_runs, frames, spans, strict=True):
            noises.append(noise := plan.noises[0])
            pairs = [(x[:, 0], variance_of(x, mask, noise, True)[:, 0]) for x, mask, _ in runs[:2]]
            components.append(fit_components(pairs, noise, options))
            contours.append(_contours(runs, noise, span == 1, options))
            plan.contours = ()  # only its images are used
        movie = cls(noises, options, components, frames, spans)
        movie.contours = tuple(contours)
        return movie

    @property
    def time_alignment(self) -> int:
        return STRIDE

    @property
    def time_halo(self) -> int:
        return STRIDE

    def _clips(self, count: int) -> list[tuple[slice, int]]:
        length, left_over = divmod(count, len(self.noises))
        if left_over:
            raise ValueError(
                f"This solver was tuned on {len(self.noises)} movies, each on its own. "
                "Use fit() to get a plan for any number."
            )
        return [(slice(k * length, (k + 1) * length), k) for k in range(len(self.noises))]

    def _noise_in(self, block: Tensor, measured: Tensor | None, index: int) -> Tensor:
        noise, alone, span = self.noises[index], self.frames[index], self.spans[index]
        if len(block) == 1 or noise.mosaic:
            return block - alone.solve(block).image
        offset = block[(slice(1), slice(None), *[slice(1)] * self.lattice.ndim)]

        def by_frame(values: Tensor, _: slice) -> Tensor:
            noisy = offset + noise.sigma * values.movedim(-1, 0).to(block.dtype)
            return time_last((alone.solve(noisy.contiguous()).image - offset) / noise.sigma)

        scaled = time_last((block - offset) / noise.sigma)
        # A mean over frames keeps that much more of a noise that lasts.
        variance = max(1, span) * time_last(variance_of(block, measured, noise, in_time=True))
        removed = noise_of_frames(
            scaled,
            variance,
            spectrum_of(noise, scaled),
            self._denoiser(index),
            by_frame,
            related=bool(span) and measured is None,
        )
        return noise.sigma * removed.movedim(-1, 0).to(block.dtype)

    def _fitted(self) -> dict[str, Any]:
        return super()._fitted() | {"spans": self.spans}

    def _set_fitted(self, fitted: dict[str, Any]) -> None:
        super()._set_fitted(fitted)
        self.spans = fitted["spans"]


def check_suits_movies(options: Options) -> None:
    """Refuse what only single frames can have."""
    if options.blur is not None:
        raise ValueError(
            "A movie cannot be deblurred as one. Denoise it as a movie and then deblur the result, "
            "or deblur its frames as separate images."
        )
    if options.preset == "paper":
        raise ValueError("The paper's search is for single images. Leave preset out for a movie.")


def _contours(runs: list[Frames], noise: NoiseModel, related: bool, options: Options) -> Contours:
    count = min(FRAMES_PER_CONTOUR, len(runs[0].values)) if related else 1
    means = torch.cat([run.values.unfold(0, count, count).mean(-1) for run in runs])
    left = replace(noise, sigma=noise.sigma / count**0.5)
    return Contours.fitted(means, left, options.lattice, options.model, options.shared_edges)
