"""The one way from a series and its plans to outputs, in memory. ``blocks`` does it lazily."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from dms_torch.io.layout import Box, whole
from dms_torch.model.lattice import pad_axis
from dms_torch.movies.blocks import inside
from dms_torch.pipeline.arrays import as_numpy
from dms_torch.pipeline.outputs import Output, Solved
from dms_torch.pipeline.series import Series, Window
from dms_torch.progress import progress_bar

FILL_REACH, FILL_ALIGNMENT = 16, 8
"""What a mask adds, for the first guess at holes. Wider holes are filled as each block sees fit."""
PLANS_KEPT = 4
"""Of the clips last worked on, so that the blocks of one share its tuning."""


class Solver(Protocol):
    """What the runner needs of a ``Plan``."""

    @property
    def halo(self) -> int: ...
    @property
    def alignment(self) -> int: ...
    @property
    def time_halo(self) -> int: ...
    @property
    def time_alignment(self) -> int: ...
    @property
    def is_tiled(self) -> bool: ...

    def without_contours(self) -> Solver: ...
    def solve(
        self, batch: Tensor, measured: Tensor | None, origin: Sequence[int], wanted: Box | None
    ) -> Any: ...


def solve_window(
    plan: Solver, window: Window, origin: Sequence[int] | None = None, wanted: Box | None = None
) -> Any:
    """The plan's solution, with nothing changed or marked outside ``within``.

    A frame's channel that has no measured pixel is NaN.
    """
    noisy, measured, within = window
    solution = plan.solve(noisy, measured, origin or (0,) * noisy.ndim, wanted)
    if measured is None:
        return solution
    space = tuple(range(2, noisy.ndim))
    changes = {"image": solution.image.where(measured.any(space, keepdim=True), math.nan)}
    if within is not None:
        inside = within.any(1, keepdim=True)
        changes["image"] = changes["image"].where(within, noisy)
        changes["edges"] = solution.edges * _links_inside(inside)
        if "boundaries" in solution._fields:
            changes["boundaries"] = solution.boundaries * inside
    return solution._replace(**changes)


def _links_inside(inside: Tensor) -> Tensor:
    """Whether a pixel and its next neighbour are both inside, in the shape of the edges."""
    links = []
    for axis in range(2 - inside.ndim, 0):
        following = pad_axis(inside.narrow(axis, 1, inside.shape[axis] - 1), axis, 0, 1)
        links.append(inside & following)
    return torch.stack(links, 1)


def _frames_of(fields: Any, frames: slice) -> Any:
    return type(fields)(*(None if x is None else x[frames] for x in fields))


def margins(plan: Solver, series: Series) -> list[tuple[int, int]]:
    """For each axis of a batch: how far a window must look, beyond multiples of which step."""
    masked = bool(series.masks)
    step = math.lcm(plan.alignment, FILL_ALIGNMENT if masked else 1)
    space = [(plan.halo + FILL_REACH * masked, step)] * len(series.shape[2:])
    pairs = [(plan.time_halo, plan.time_alignment), (0, 1), *space]
    if plan.is_tiled:
        return pairs
    return [(step * math.ceil(halo / step), step) for halo, step in pairs]


@dataclass(eq=False)
class Job:
    """A series, how to solve it, and what is wanted of it.

    Attributes:
        plans: one plan for all, or a function that fits one to each clip: a frame, or a movie.
        watch: is shown each window once it is solved, in the process that solved it.
    """

    series: Series
    plans: Solver | Callable[[Series], Solver]
    outputs: Sequence[Output]
    watch: Callable[[Solved], None] | None = None
    _fitted: dict[int, Any] = field(default_factory=dict)

    def plan_for(self, frame: int) -> Any:
        if hasattr(self.plans, "solve"):
            return self.plans
        clip = self.series.clip(frame)
        if (plan := self._fitted.get(clip.frames.start)) is None:
            plan = self.plans(clip)
            self._fitted = dict([*self._fitted.items(), (clip.frames.start, plan)][-PLANS_KEPT:])
        return plan

    def solve(self, box: Box) -> list[np.ndarray]:
        """The outputs in a box of the batch, as they would be if all of it were solved."""
        frames, series = range(box[0].start, box[0].stop), self.series
        together = hasattr(self.plans, "solve") and not series.is_movie
        length = len(series.frames) if together else series.clip_length
        starts = range(frames.start - frames.start % length, frames.stop, length)
        with torch.no_grad():
            parts = [self._solve_clip(range(start, start + length), box) for start in starts]
        return parts[0] if len(parts) == 1 else list(map(np.concatenate, zip(*parts, strict=True)))

    def _solve_clip(self, clip: range, box: Box) -> list[np.ndarray]:
        plan, (_, *shape) = self.plan_for(clip.start), self.series.shape
        frames = range(max(box[0].start, clip.start), min(box[0].stop, clip.stop))
        core = slice(frames.start - clip.start, frames.stop - clip.start), *box[1:]
        around = [
            slice(
                max(0, part.start - part.start % step - halo),
                min(length, part.stop + -part.stop % step + halo),
            )
            for part, length, (halo, step) in zip(
                core, (len(clip), *shape), margins(plan, self.series), strict=True
            )
        ]
        times = slice(clip.start + around[0].start, clip.start + around[0].stop)
        window = self.series.read((times, *around[1:]))
        kept, _, *inner = wanted = inside(core, around)
        solver = plan if any(x.needs_contours for x in self.outputs) else plan.without_contours()
        solution = solve_window(solver, window, [part.start for part in around], wanted)
        window, solution = _frames_of(window, kept), _frames_of(solution, kept)
        solved = Solved(window, solution, plan, frames, tuple(around[1:]) == whole(shape))
        if self.watch:
            self.watch(solved)
        space: Any = (..., *inner)
        return [as_numpy(x.compute(solved)[space].contiguous()) for x in self.outputs]

    def in_memory(self) -> dict[str, np.ndarray]:
        """Each output for every frame, with the input's ``B`` and ``T`` axes first."""
        series, arrays = self.series, {}
        count, length = len(series.frames), series.clip_length
        for start in progress_bar(range(0, count, length), desc="Frames"):
            frames = slice(start, start + length)
            parts = self.solve((frames, *whole(series.shape[1:])))
            for output, part in zip(self.outputs, parts, strict=True):
                if length == count:
                    arrays[output.name] = part
                    continue
                if not start:
                    arrays[output.name] = np.empty((count, *part.shape[1:]), part.dtype)
                arrays[output.name][frames] = part
        return {name: series.arrangement.unbatch(x) for name, x in arrays.items()}
