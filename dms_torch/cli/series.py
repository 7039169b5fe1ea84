"""A file's pixels as what the pipeline takes: for each channel, a batch and its mask."""

from __future__ import annotations

import argparse
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dms_torch.io.files import open_image
from dms_torch.io.layout import Box, shape_of
from dms_torch.io.lazy import Lazy
from dms_torch.io.picture import find_measured
from dms_torch.io.scene import Scene


@dataclass(frozen=True, eq=False)
class Series:
    """The frames of one of a scene's channels, through depth and then time.

    With a ``spacing``, each frame is a volume. ``measured`` is like the scene's pixels.
    """

    scene: Scene
    channel: int
    spacing: tuple[float, ...] | None
    measured: Lazy | None
    frames: range

    @property
    def values(self) -> Lazy:
        """``(B, C, *size)``, read when it is sliced."""
        return _Batch(self.scene.pixels, self)

    @property
    def mask(self) -> Lazy | None:
        return None if self.measured is None else _Batch(self.measured, self)

    @property
    def slices(self) -> int:
        """How many frames a time point has."""
        return 1 if self.spacing else self.scene.pixels.shape[2]

    def frame(self, number: int) -> Series:
        return replace(self, frames=self.frames[number : number + 1])

    def place(self, number: int, channels: int) -> tuple[int, slice, int | slice]:
        """A frame's index in a ``(T, C, Z, Y, X)`` array that has ``channels`` for each series."""
        time, depth = divmod(self.frames[number], self.slices)
        own = slice(self.channel * channels, (self.channel + 1) * channels)
        return time, own, slice(None) if self.spacing else depth


class _Batch(Lazy):
    def __init__(self, array: Any, series: Series) -> None:
        self.array, self.series, self.dtype = array, series, array.dtype
        size = array.shape[2 if series.spacing else 3 :]
        self.shape = (len(series.frames), series.scene.samples, *size)

    def read(self, box: Box) -> np.ndarray:
        frames = []
        for number in range(box[0].start, box[0].stop):
            time, own, depth = self.series.place(number, self.shape[1])
            space = box[2:] if self.series.spacing else (depth, *box[2:])
            frames.append(self.array[(time, own, *space)][box[1]])
        return frames[0][None] if len(frames) == 1 else np.stack(frames)


class _Measured(Lazy):
    """False at a file's no-data, where a ``given`` mask is 0, and to ``fill``, at any NaN."""

    def __init__(self, scene: Scene, given: Any, fill: bool) -> None:
        self.scene, self.given, self.fill = scene, given, fill
        self.shape, self.dtype = scene.pixels.shape, np.dtype(bool)

    def read(self, box: Box) -> np.ndarray:
        scene, found = self.scene, np.ones(shape_of(box), bool)
        if self.fill or declares_holes(scene):
            pixels = scene.pixels[box]
            found = find_measured(pixels, scene.nodata, scene.mask_at(box)) & np.isfinite(pixels)
        if self.given is not None:
            pairs = zip(box, self.given.shape, self.shape, strict=True)
            found &= self.given[tuple(x if a == b else slice(1) for x, a, b in pairs)] > 0
        return found


def declares_holes(scene: Scene) -> bool:
    return scene.nodata is not None or scene.mask is not None


def open_one(path: Path, volume: bool) -> Scene:
    """A mask or a kernel."""
    first, *others = open_image(path, volume=volume)
    if others:
        raise ValueError(f"{path} holds {len(others) + 1} scenes. Pass a file with one.")
    return first


def split(scene: Scene, args: argparse.Namespace, given: Any, fill: bool) -> list[Series]:
    """One series for each channel that was recorded apart. ``given`` is the user's mask."""
    shape, spacing = scene.pixels.shape, _spacing(scene, args)
    if given is not None:
        # A mask that was saved in colour has the same in each of its channels.
        fitting = (1, shape[0]), (1, shape[1], 3), (1, shape[2]), shape[3:4], shape[4:]
        if any(length not in right for length, right in zip(given.shape, fitting, strict=True)):
            raise ValueError(
                f"The mask has shape {given.shape} as (T, C, Z, Y, X), but the image has {shape}. "
                "Pass a mask of the same size, for each frame or one for all."
            )
    fill = fill and scene.pixels.dtype.kind == "f"
    holed = fill or given is not None or declares_holes(scene)
    measured = _Measured(scene, given, fill) if holed else None
    frames = range(shape[0] * (1 if spacing else shape[2]))
    return [Series(scene, channel, spacing, measured, frames) for channel in range(scene.groups)]


def _spacing(scene: Scene, args: argparse.Namespace) -> tuple[float, ...] | None:
    if not args.volume:
        return None
    if scene.pixels.shape[2] == 1:
        warnings.warn("It has one slice, so it is taken as an image, not a volume.", stacklevel=1)
        return None
    if args.spacing or (scene.spacing and scene.spacing[0]):
        return args.spacing or scene.spacing  # type: ignore[return-value]
    warnings.warn(
        "It does not say how far apart its slices are, so they are taken to be as far as its "
        "pixels. If they are not, pass --spacing Z,Y,X.",
        stacklevel=1,
    )
    return 1.0, 1.0, 1.0
