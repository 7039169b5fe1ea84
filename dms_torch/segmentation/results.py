"""What ``segment`` returns."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from dms_torch import checks
from dms_torch.segmentation.basins import neighbours
from dms_torch.segmentation.measures import measures_of
from dms_torch.segmentation.outlines import outlines_of
from dms_torch.stored import stored

Outlines = dict[int, list[np.ndarray]]


@stored
@dataclass(frozen=True, eq=False)
class Segmentation:
    """The objects of one image or volume.

    Attributes:
        labels: int32, ``(H, W)`` or ``(Z, Y, X)``, from 1. 0 is the background, if there is one.
        kind, diameter: as given, or as chosen. The diameter is in the finest pixels.
        image: the denoised ``(C, *size)``, in which intensities are measured.
        spacing: the steps along the axes, relative to the finest.
        coverage: how much of each pixel lies in an object, up to 255. It places the outlines.
    """

    labels: Tensor = field(repr=False)
    kind: str
    diameter: float
    image: Tensor = field(repr=False)
    spacing: tuple[float, ...]
    coverage: np.ndarray = field(repr=False)

    @property
    def count(self) -> int:
        """How many objects there are."""
        return int(self.labels.max())

    def borders(self) -> Tensor:
        """Whether a pixel's label differs from that of the next along an axis."""
        marks = torch.zeros_like(self.labels, dtype=torch.bool)
        for here, there in neighbours(marks.ndim):
            marks[here] |= self.labels[here] != self.labels[there]
        return marks

    def outlines(self, z: int | None = None) -> Outlines:
        """For each label, closed polygons ``(n, 2)`` in (y, x), the largest first.

        The middle of the first pixel is (0, 0). A hole has a polygon that runs the other way round.
        A volume has outlines in each slice ``z``.
        """
        if (z is None) != (self.labels.ndim == 2):
            raise ValueError(
                "A volume has outlines in each slice. Name one, as in outlines(z=0)."
                if z is None
                else f"z is {z}, but this is an image, not a volume. Leave it out."
            )
        plane = ... if z is None else z
        return outlines_of(self.labels[plane].numpy(force=True), self.coverage[plane])

    def table(self, pixel_size: float | Sequence[float] = 1.0) -> dict[str, np.ndarray]:
        """Columns of measures, with a row for each object. ``pandas.DataFrame`` takes them.

        They are ``label``; ``area`` and ``perimeter``, or ``volume`` and ``surface_area``;
        ``centroid_y`` and its like; ``major_axis`` and ``minor_axis``; ``mean_intensity`` and
        ``total_intensity``, followed by ``_0``, ``_1``, … if there are several channels; and
        ``touches_border``.

        Args:
            pixel_size: the finest side of a pixel, or its side along each axis, in any unit.
        """
        sides = checks.as_positive(pixel_size, "pixel_size").numpy(force=True).astype(float)
        if sides.shape not in ((), (self.labels.ndim,)):
            raise ValueError(
                f"pixel_size is {pixel_size!r}. Pass one number, or one for each of the "
                f"{self.labels.ndim} axes."
            )
        image = self.image.to(checks.work_dtype(self.image)).numpy(force=True)
        steps = sides if sides.ndim else sides * self.spacing
        return measures_of(self.labels.numpy(force=True), self.coverage, image, steps.tolist())


@stored
@dataclass(frozen=True, eq=False)
class SegmentedFrames:
    """A ``Segmentation`` for each frame of a batch or a movie. Each numbers its objects from 1.

    Attributes:
        labels: those of all the frames, after the input's ``B`` and ``T`` axes.
    """

    frames: tuple[Segmentation, ...]
    labels: Tensor = field(repr=False)

    def __len__(self) -> int:
        return len(self.frames)

    def __getitem__(self, index: int) -> Segmentation:
        return self.frames[index]

    def __iter__(self) -> Iterator[Segmentation]:
        return iter(self.frames)

    @property
    def count(self) -> int:
        """How many objects there are in all."""
        return sum(frame.count for frame in self)

    def outlines(self, z: int | None = None) -> list[Outlines]:
        """Those of each frame."""
        return [frame.outlines(z) for frame in self]

    def table(self, pixel_size: float | Sequence[float] = 1.0) -> dict[str, np.ndarray]:
        """The rows of all the frames, with the ``frame`` of each."""
        tables = [frame.table(pixel_size) for frame in self]
        frames = np.repeat(np.arange(len(self)), [len(x["label"]) for x in tables])
        return {"frame": frames} | {k: np.concatenate([x[k] for x in tables]) for k in tables[0]}
