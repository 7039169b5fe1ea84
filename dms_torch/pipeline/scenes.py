"""A file's scene as series, and their results as the scene's ``(T, C, Z, Y, X)``."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dms_torch.io.axes import arrange
from dms_torch.io.files import open_image
from dms_torch.io.layout import Box, Layout, shape_of
from dms_torch.io.lazy import Lazy
from dms_torch.io.raster import find_measured
from dms_torch.io.scene import Scene
from dms_torch.io.units import common_steps
from dms_torch.model.psf import Prepared, prepare_kernels
from dms_torch.movies.bands import FEWEST_BANDS, noise_between_bands
from dms_torch.pipeline.sampling import sample_of
from dms_torch.pipeline.series import Series


def series_of(
    scene: Scene,
    spacing: Sequence[float] | None = None,
    movie: bool = False,
    mask: Scene | None = None,
    within: Scene | None = None,
    fill: bool = False,
    device: torch.device | None = None,
    channels: int | None = None,
) -> list[Series]:
    """One series for each channel that was recorded apart, or for every so many ``channels``.

    With a ``spacing`` its slices are volumes. A ``movie`` runs along its times, or else its slices.
    What it declares to be missing is not measured, and to ``fill``, nor is any NaN.
    """
    times, count, slices, *_ = scene.pixels.shape
    along_slices = movie and times == 1 and not spacing
    letters = "T" if movie and not along_slices else "B"
    letters += "C" + ("Z" if spacing else "T" if along_slices else "B") * (slices > 1) + "YX"
    holed = (fill and scene.pixels.dtype.kind == "f") or declares_holes(scene)
    masks = {"mask": mask and _Spread(mask, scene), "within": within and _Spread(within, scene)}
    masks["mask"] = _Measured(scene, masks["mask"]) if holed else masks["mask"]  # type: ignore[assignment]
    step, found = channels or scene.samples, []
    for own in (slice(first, first + step) for first in range(0, count, step)):
        given = {name: _Channels(x, own) for name, x in masks.items() if x is not None}
        found.append(
            Series.of(_Channels(scene.pixels, own), letters, spacing, device=device, **given)
        )
    return found


def shows_bands(series: Series) -> bool:
    """Whether it has many channels that share one picture, as a spectrum's do."""
    sample = series.shape[1] >= FEWEST_BANDS and sample_of(series.clip(0))
    return bool(sample and noise_between_bands(*sample[:2]))


def as_scene_array(all_series: Sequence[Series], results: Sequence[Any]) -> Any:
    """One output of each series, in memory or lazy, side by side along the channels."""
    parts = [series.arrangement.restore(x) for series, x in zip(all_series, results, strict=True)]
    joined = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
    return joined if joined.ndim == 5 else joined[:, :, None]


def file_order(scene: Scene, all_series: Sequence[Series]) -> list[tuple[int, int]]:
    """For each frame as the file stores them: the number of its series, and its own there."""
    arrangement, (times, _, slices, *_) = all_series[0].arrangement, scene.pixels.shape
    frames = np.arange(math.prod(arrangement.frame_grid)).reshape(arrangement.frame_grid)
    # A movie for each slice has its frames by slice, and then by time.
    frames = (frames.T if arrangement.letters.startswith("TCB") else frames).reshape(times, 1, -1)
    numbers, frames = np.broadcast_arrays(np.arange(len(all_series))[:, None], frames)
    if numbers.shape == (times, scene.groups, slices):
        numbers, frames = (Layout.of(scene.axes).unfold(x) for x in (numbers, frames))
    return list(zip(numbers.ravel().tolist(), frames.ravel().tolist(), strict=True))


def frame_places(series: Series) -> list[tuple[int, int]]:
    """The time and the slice of each frame of a scene's series."""
    numbers = as_scene_array([series], [series.frame_numbers])[:, 0, :, 0, 0]
    return sorted(np.ndindex(*numbers.shape), key=numbers.__getitem__)  # type: ignore[arg-type]


def pixel_size(
    scene: Scene, series: Series, spacing: Sequence[float] | None
) -> tuple[Sequence[float], str]:
    """Along each axis of a frame, and its unit. A ``spacing`` gives a volume's proportions."""
    steps = series.spacing or (1.0, 1.0)
    if not (scene.spacing and scene.unit):
        return (spacing, "") if spacing and series.spacing else (steps, "pixel")
    _, down, across = scene.spacing
    sizes = [across * x / steps[-1] for x in steps] if series.spacing else [down, across]
    return sizes, scene.unit


def open_psf(path: Path, volume: bool) -> Scene:
    first, *others = open_image(path, volume=volume)
    psf = arrange(first, volume=volume)[0].in_memory()
    if others or psf.pixels.shape[0] > 1:
        raise ValueError(f"{path} holds several images, but a PSF is one image, or one stack.")
    return psf


def kernels_for(psf: Scene, scene: Scene, channel: int, series: Series) -> Prepared:
    """From the image of a bead, for one of a scene's series, on that one's pixels."""
    _, channels, *size = series.shape
    beads = psf.pixels[0] if psf.pixels.shape[2] > 1 or series.spacing else psf.pixels[0, :, 0]
    if len(beads) == scene.pixels.shape[1]:
        beads = beads[channel * channels : (channel + 1) * channels]
    beads = beads[:1] if (beads == beads[:1]).all() else beads
    return prepare_kernels(beads, *common_steps(psf, scene, beads.ndim - 1), size)


def declares_holes(scene: Scene) -> bool:
    return scene.nodata is not None or scene.mask is not None


class _Channels(Lazy):
    """Some channels of a ``(T, C, Z, Y, X)`` array, with no ``Z`` if it has one slice."""

    def __init__(self, array: Any, channels: slice) -> None:
        self.array, self.first, self.dtype = array, channels.start, array.dtype
        times, _, slices, *size = array.shape
        self.shape = (times, channels.stop - self.first, *[slices] * (slices > 1), *size)

    def read(self, box: Box) -> np.ndarray:
        own = slice(self.first + box[1].start, self.first + box[1].stop)
        return self.array[(box[0], own, *[0] * (5 - len(box)), *box[2:])]


class _Measured(Lazy):
    """False at a file's no-data, at NaN, and where a ``given`` mask is."""

    def __init__(self, scene: Scene, given: Any) -> None:
        self.scene, self.given = scene, given
        self.shape, self.dtype = scene.pixels.shape, np.dtype(bool)

    def read(self, box: Box) -> np.ndarray:
        scene, pixels = self.scene, self.scene.pixels[box]
        found = find_measured(pixels, scene.nodata, scene.mask_at(box)) & np.isfinite(pixels)
        return found if self.given is None else found & self.given[box]


class _Spread(Lazy):
    """A mask in the shape of a scene's pixels. One in colour selects where any colour does."""

    def __init__(self, mask: Scene, scene: Scene) -> None:
        self.marks = _laid_over(mask, scene)
        self.shape, self.dtype = scene.pixels.shape, np.dtype(bool)

    def read(self, box: Box) -> np.ndarray:
        axes = zip(box, self.marks.shape, self.shape, strict=True)
        marks = self.marks[tuple(x if own == full else slice(None) for x, own, full in axes)] > 0
        marks = marks if self.marks.shape[1] == self.shape[1] else marks.any(1, keepdims=True)
        return np.broadcast_to(marks, shape_of(box))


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
