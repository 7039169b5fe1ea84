"""What the plans for movies and for bands share: many images help each other, tile by tile."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from dms_torch import checks
from dms_torch.io.layout import Box, whole
from dms_torch.learning.architectures import read_edges
from dms_torch.learning.unrolled import UnrolledSolution
from dms_torch.movies.blocks import OVERLAP, TILINGS, blocks_in_time, fading, inside
from dms_torch.movies.cleaning import Denoiser, leading_courses
from dms_torch.movies.holes import filled, thinning
from dms_torch.movies.whitening import Whitening, level_of
from dms_torch.noise.model import NoiseModel
from dms_torch.pipeline.options import Options
from dms_torch.pipeline.plan import Plan
from dms_torch.pipeline.sampling import Frames
from dms_torch.pipeline.tuned_network import TunedNetwork
from dms_torch.pipeline.tuned_solver import TunedSolver, noise_free_edges
from dms_torch.progress import progress_bar
from dms_torch.solver.results import Solution

VALUES_AT_ONCE = 2**19
"""For contours, to bound the memory."""


class TiledPlan(Plan):
    """It weighs several estimates, of which the model gives one, and carries no gradient.

    No one solver runs on a whole frame, so a ``Solution``'s energy and iterations are 0, and an
    ``UnrolledSolution``'s boundaries are the strength of the contours.

    Attributes:
        components: for each tuning, the plan for the images that are shared, whose noise is 1.
        beta, lam: with plain D-MS, those of that plan. λ is in the input's units, squared.
    """

    is_tiled = True
    beta: Tensor
    lam: Tensor

    def __init__(
        self, noises: Sequence[NoiseModel], options: Options, components: Sequence[Any]
    ) -> None:
        tuning = {}
        if options.model == "dms":
            beta, lam = (torch.cat([getattr(x, k) for x in components]) for k in ("beta", "lam"))
            tuning = {"beta": beta, "lam": lam * lam.new_tensor([x.sigma**2 for x in noises] or 0)}
        super().__init__(noises, options, **tuning)
        self.model = options.model
        self.components: Any = nn.ModuleList(components)

    @property
    def alignment(self) -> int:
        return TILINGS[self.lattice.ndim].side

    @property
    def halo(self) -> int:
        return TILINGS[self.lattice.ndim].halo

    def stages(self, image: Tensor, index: int) -> int:
        """How many the network has."""
        return self.components[index].stages(image[:1], 0)

    def adjusted(self, beta: float = 1.0, lam: float = 1.0) -> Plan:
        components = [x.adjusted(beta, lam) for x in self.components]
        plan = copy.deepcopy(self)
        plan.components = nn.ModuleList(components)
        plan.beta, plan.lam, plan.searches = beta * self.beta, lam * self.lam, []
        plan.contours = tuple(contours.adjusted(float(lam)) for contours in self.contours)
        return plan

    def solve(
        self,
        batch: Tensor,
        measured: Tensor | None = None,
        origin: Sequence[int] | None = None,
        wanted: Box | None = None,
    ) -> Any:
        origin, wanted = origin or (0,) * batch.ndim, wanted or whole(batch.shape)
        count, channels, *size = batch.shape
        for noise in self.noises:
            noise.check_channels(channels)
        # What is not wanted is never written, and so takes no memory.
        image = batch.new_empty(batch.shape)
        edges = batch.new_empty(count, len(size), 1 if self.shared_edges else channels, *size)
        measured = None if measured is None else measured.expand(count, *measured.shape[1:])
        tiles = TILINGS[len(size)].tiles(origin[2:], size, wanted[2:])
        bar = progress_bar(total=len(tiles) * len(range(count)[wanted[0]]), desc="Denoising")
        with bar, torch.no_grad(), torch.autocast(batch.device.type, enabled=False):
            for clip, index in self._clips(count):
                mask = None if measured is None else measured[clip]
                noisy = filled(batch[clip].to(checks.work_dtype(batch)), mask, self.lattice)
                own = slice(wanted[0].start - clip.start, wanted[0].stop - clip.start)
                blocks = blocks_in_time(origin[0], len(noisy), own)
                for tile, seen in tiles:
                    around: Any = ..., *seen
                    kept: Any = ..., *inside(tile, seen)
                    part = None if mask is None else mask[around]
                    for times, frames in self._cleaned(noisy[around], part, blocks, own, index):
                        place: Any = times, ..., *tile
                        image[clip][place] = frames[kept]
                        edges[clip][place] = self._edges(frames, index)[kept]
                        bar.update(len(frames))
        if self.model == "unrolled":
            return UnrolledSolution(image, edges, edges.amax(1))
        energy = image.new_zeros(count, dtype=checks.sum_dtype(image))
        return Solution(image, edges, energy, energy.long(), energy == 0)

    def _cleaned(
        self, noisy: Tensor, measured: Tensor | None, blocks: list[slice], wanted: slice, index: int
    ) -> Iterator[tuple[slice, Tensor]]:
        """The ``wanted`` frames of one tile of a clip, a few at a time, with where they belong."""
        overlap, at_once = noisy[:0], max(1, VALUES_AT_ONCE // noisy[0].numel())
        for block in blocks:
            mask = None if measured is None or measured[block].all() else measured[block]
            if self.noises[index].sigma and (mask is None or mask.any()):
                removed = self._noise_in(noisy[block], mask, index)
                removed *= fading(block, len(noisy), removed)
            else:
                removed = torch.zeros_like(noisy[block])
            removed[: len(overlap)] += overlap
            done = block.stop - OVERLAP * (block.stop < len(noisy))
            overlap, stop = removed[done - block.start :], min(done, wanted.stop)
            for start in range(max(block.start, wanted.start), stop, at_once):
                times = slice(start, min(start + at_once, stop))
                yield times, noisy[times] - removed[inside([times], [block])]

    def _edges(self, frames: Tensor, index: int) -> Tensor:
        """Those of cleaned frames. A plan with no ``contours`` gives the plain edge step."""
        if not (sigma := self.noises[index].sigma):
            return noise_free_edges(frames, self.shared_edges, self.lattice)
        fields = [frames] if self.shared_edges else frames.split(1, 1)
        sharp = torch.cat([read_edges(x / sigma, self.lattice) for x in fields], 2)
        if not self.contours:
            return sharp
        return self.contours[index].edges(UnrolledSolution(frames, sharp, sharp), self.lattice)

    def _denoiser(self, index: int) -> Denoiser:
        plan = self.components[index]

        def denoised(images: Tensor) -> Tensor:
            batch = images.movedim(-1, 0)[:, None]
            if self.lattice.ndim == 2 and (networks := getattr(plan, "networks", None)):
                batch = networks.to(batch.device).restore(batch, 1.0)  # no boundaries are needed
            else:
                batch = plan.solve(batch).image
            return batch[:, 0].movedim(0, -1)

        return denoised

    def _clips(self, count: int) -> list[tuple[slice, int]]:
        """The frames of a batch that are solved together, each with the number of its tuning."""
        raise NotImplementedError

    def _noise_in(self, block: Tensor, measured: Tensor | None, index: int) -> Tensor:
        """What to remove from a filled block ``(T, C, *size)``."""
        raise NotImplementedError


def blank_plans(count: int, options: Options) -> list[Plan]:
    """Of the model, for one image each."""
    return [plan_kind(options).blank(1, options) for _ in range(count)]


def time_last(frames: Tensor) -> Tensor:
    """With the first axis moved to the end, in float32."""
    return frames.movedim(0, -1).float().contiguous()


def variance_of(
    frames: Tensor, measured: Tensor | None, noise: NoiseModel, in_time: bool
) -> Tensor:
    """Of each value of ``(T, C, *size)``, over σ²."""
    variance = torch.ones_like(frames)
    if noise.curves and not noise.mosaic:
        variance = noise.relative_variance(level_of(frames, in_time))
    return variance if measured is None else variance * thinning(measured, frames)


def spectrum_of(noise: NoiseModel, like: Tensor) -> Tensor | None:
    """The noise's, unless it is flat."""
    return None if noise.correlation is None else like.new_tensor(noise.correlation.spectrum)


def fit_components(
    pairs: Sequence[tuple[Tensor, Tensor]], noise: NoiseModel, options: Options
) -> Plan:
    """Tune to the leading components of each ``(T, *size)``, which comes with its variance."""
    images = []
    for values, variance in pairs:
        scaled = time_last((values - values.flatten()[0]) / (noise.sigma or 1))
        variance = time_last(variance) if variance.any() else torch.ones_like(scaled)
        white = Whitening(scaled, variance, spectrum_of(noise, scaled)).whitened(scaled)
        images.append((white @ leading_courses(white)[:, :2]).movedim(-1, 0)[:, None])
    options = replace(options, noise="auto")
    return plan_kind(options).fitted([Frames(torch.cat(images))], [NoiseModel(1.0)], options)


def plan_kind(options: Options) -> type[TunedSolver | TunedNetwork]:
    """The model's plan for single images."""
    return TunedNetwork if options.model == "unrolled" else TunedSolver
