"""A file's pixels as what the pipeline takes: for each channel, a batch and its mask."""

from __future__ import annotations

import argparse
import math
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dms_torch.io.files import open_image
from dms_torch.io.layout import Box, Layout, shape_of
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
            given = self.given[tuple(x if a == b else slice(None) for x, a, b in pairs)] > 0
            in_colour = self.given.shape[1] != self.shape[1]
            found &= given.any(1, keepdims=True) if in_colour else given
        return found


class _Restacked(Lazy):
    """A plain stack's planes, at the places ``(T, C, Z)`` where ``numbers`` puts them."""

    def __init__(self, stack: Any, numbers: np.ndarray) -> None:
        self.stack, self.numbers, self.dtype = stack, numbers, stack.dtype
        self.shape = (*numbers.shape, *stack.shape[3:])

    def read(self, box: Box) -> np.ndarray:
        places = (np.unravel_index(k, self.stack.shape[:3]) for k in self.numbers[box[:3]].flat)
        return np.reshape([self.stack[(*place, *box[3:])] for place in places], shape_of(box))


def _laid_over(mask: Scene, scene: Scene) -> Any:
    """The mask's pixels along the scene's axes, which a mask's own file seldom names alike."""
    pixels, shape, given = mask.pixels, scene.pixels.shape, mask.pixels.shape
    if given[3:] == shape[3:]:
        fitting = [length in (1, full) for length, full in zip(given, shape, strict=True)]
        if all(fitting):
            return pixels
        count = math.prod(given[:3])
        if count in given[:3] and (not mask.colour or "guessed" in mask.extras):
            for axes in (scene.axes, [axis for axis in scene.axes if axis[0] != "C"]):
                if math.prod((layout := Layout.of(axes)).shape) == count:
                    numbers = layout.fold(np.arange(count))[..., 0, 0]
                    apart = numbers.shape[1] > 1
                    return _Restacked(pixels, numbers.repeat(scene.samples if apart else 1, 1))
        if fitting[0] and fitting[2] and given[1] == mask.samples == 3:
            return pixels
    raise ValueError(
        f"The mask has shape {given} as (T, C, Z, Y, X), but the image has {shape}. "
        "Pass a mask of the same size, for each frame or one for all."
    )


def declares_holes(scene: Scene) -> bool:
    return scene.nodata is not None or scene.mask is not None


def open_one(path: Path, volume: bool) -> Scene:
    """A mask or a kernel."""
    first, *others = open_image(path, volume=volume)
    if others:
        raise ValueError(f"{path} holds {len(others) + 1} scenes. Pass a file with one.")
    return first


def split(scene: Scene, args: argparse.Namespace, mask: Scene | None, fill: bool) -> list[Series]:
    """One series for each channel that was recorded apart. The ``mask`` is the user's."""
    shape, spacing = scene.pixels.shape, _spacing(scene, args)
    given = None if mask is None else _laid_over(mask, scene)
    fill = fill and scene.pixels.dtype.kind == "f"
    holed = fill or given is not None or declares_holes(scene)
    measured = _Measured(scene, given, fill) if holed else None
    frames = range(shape[0] * (1 if spacing else shape[2]))
    return [Series(scene, channel, spacing, measured, frames) for channel in range(scene.groups)]


def _spacing(scene: Scene, args: argparse.Namespace) -> tuple[float, ...] | None:
    if not args.volume:
        return None
    if scene.pixels.shape[2] == 1:
        times = scene.pixels.shape[0]
        warnings.warn(
            f"It says that its {times} frames are time points, so each is taken as an image. "
            "If they are slices, save it as a z-stack."
            if times > 1
            else "It has one slice, so it is taken as an image, not a volume.",
            stacklevel=1,
        )
        return None
    if args.spacing or (scene.spacing and scene.spacing[0]):
        return args.spacing or scene.spacing  # type: ignore[return-value]
    warnings.warn(
        "It does not say how far apart its slices are, so they are taken to be as far as its "
        "pixels. If they are not, pass --spacing Z,Y,X.",
        stacklevel=1,
    )
    return 1.0, 1.0, 1.0
