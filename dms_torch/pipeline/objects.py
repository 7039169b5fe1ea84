"""``segment`` and ``regions`` as outputs of the runner."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from dms_torch.pipeline.outputs import Output, Solved
from dms_torch.pipeline.regions import regions_of
from dms_torch.pipeline.segmenting import Frame
from dms_torch.segmentation.results import Segmentation


@dataclass(frozen=True)
class Measured:
    """What is kept of a frame's objects. ``outlines`` has an entry for each slice."""

    count: int
    kind: str
    diameter: float
    table: dict[str, Any]
    outlines: list[dict[int, Any]]


@dataclass(eq=False)
class Objects:
    """Finds the objects of each frame that is solved, and keeps what was measured of them.

    Attributes:
        channel: in which to find them, if not in all. They are measured in all.
        pixel_size: along each axis, for the table. With ``None`` there is no table.
        found: by the frame's number in its series.
    """

    kind: str | None = None
    diameter: float | None = None
    channel: int | None = None
    pixel_size: Sequence[float] | None = None
    with_outlines: bool = False
    found: dict[int, Measured] = field(default_factory=dict)

    @property
    def output(self) -> Output:
        return Output("objects", self._labels, "uint32", 1, needs_frame=True)

    def _labels(self, solved: Solved) -> Tensor:
        labels = []
        for index, frame in enumerate(solved.frames):
            objects = self._segment(solved, index)
            self.found[frame] = self._measure(objects)
            labels.append(objects.labels)
        return torch.stack(labels)[:, None].view(torch.uint32)

    def _segment(self, solved: Solved, index: int) -> Segmentation:
        frame = _frame(solved, index)
        chosen = slice(None) if self.channel is None else slice(self.channel, self.channel + 1)
        objects = frame._replace(image=frame.image[chosen]).segmented(self.kind, self.diameter)
        return replace(objects, image=frame.image)

    def _measure(self, objects: Segmentation) -> Measured:
        table = {} if self.pixel_size is None else objects.table(self.pixel_size)
        slices = range(len(objects.labels)) if objects.labels.ndim == 3 else [None]
        outlines = [objects.outlines(z) for z in slices] if self.with_outlines else []
        return Measured(objects.count, objects.kind, objects.diameter, table, outlines)


def _frame(solved: Solved, index: int) -> Frame:
    solution, within, plan = solved.solution, solved.window.within, solved.plan
    inside = None if within is None else within[index].any(0)
    image = solution.image[index].nan_to_num()
    return Frame(image, solution.edges[index], plan.spacing, inside, plan.noises[0].sigma)


def _regions(solved: Solved) -> Tensor:
    labels = [regions_of(_frame(solved, index)) for index in range(len(solved.frames))]
    return torch.stack(labels)[:, None].view(torch.uint32)


REGIONS = Output("labels", _regions, "uint32", 1, needs_frame=True)
