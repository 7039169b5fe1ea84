"""A folder of slices as one volume, and a volume's way back into such a folder."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dms_torch.io.coding import Coding
from dms_torch.io.depth import as_float32
from dms_torch.io.errors import ImageFileError, ImageFileWarning, naming
from dms_torch.io.formats import (
    READ_ONLY_SUFFIXES,
    Format,
    format_to_read,
    is_image,
    is_zarr,
    suffix_of,
)
from dms_torch.io.layout import Box, Layout
from dms_torch.io.lazy import Handle, Lazy, Planes, Stored
from dms_torch.io.place import Place, Unstackable, stack_planes
from dms_torch.io.scene import Scene

Opener = Callable[[Path], list[Scene]]


class Slices(NamedTuple):
    """The files of a volume, by time and then depth, as its ``extras["slices"]``.

    ``known`` has the scenes that hold neither pixels nor an open file, and so can be kept.
    """

    files: tuple[Path, ...]
    format: Format
    open_file: Opener
    known: dict[Path, Scene]


def natural_order(path: Path) -> tuple[list[Any], str]:
    """A key that puts ``s2`` before ``s10``."""
    parts = re.split(r"([0-9]+)", path.name.casefold())
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], path.name


def slice_files(folder: Path) -> list[Path]:
    """The images in a folder, in the order of their names' numbers. A file or a Zarr has none."""
    if not folder.is_dir() or is_zarr(folder) or suffix_of(folder) == ".zarr":
        return []
    files = (x for x in folder.iterdir() if x.name[0] != "." and is_image(x))
    found = sorted(files, key=natural_order)
    if (depths := _depths(found)) is not None:
        return [found[k] for k in np.argsort(depths)]
    return found


def _depths(files: Sequence[Path]) -> np.ndarray | None:
    """The signed or decimal numbers that alone tell the names apart, if they are evenly spaced."""
    numbers = _varying(files, r"-?[0-9]+(?:\.[0-9]+)?")
    if len(numbers) != 1 or len(files) < 3 or (numbers[0] <= 0).all():  # those have hyphens
        return None
    steps = np.diff(np.sort(numbers[0]))
    return numbers[0] if steps.max() < 1.5 * steps.min() else None


def _varying(files: Sequence[Path], pattern: str) -> list[np.ndarray]:
    """Each number that differs among the names, if nothing else does."""
    parts = [re.split(f"({pattern})", path.name) for path in files]
    if len({tuple(own[::2]) for own in parts}) != 1:
        return []
    return [x for x in np.array([own[1::2] for own in parts], float).T if x.min() < x.max()]


def _check_numbering(folder: Path, files: Sequence[Path]) -> None:
    """Warn if the names count more than slices, or skip some."""
    numbers, doubt = _varying(files, "[0-9]+"), ""
    counts = [len(set(x)) for x in numbers]
    if len(counts) > 1 and math.prod(counts) == len(files) and _depths(files) is None:
        doubt = (
            f"its names count {' by '.join(map(str, counts))} files, as of slices and channels, "
            "but all are taken as one stack. If they are not, put each stack in a folder of its own"
        )
    elif len(numbers) == 1 and (steps := np.diff(numbers[0])).max() >= 2 * np.median(steps) > 0:
        doubt = f"by its names, a slice may be missing after {files[int(steps.argmax())].name}"
    if doubt:
        warnings.warn(f"{folder}: {doubt}.", ImageFileWarning, stacklevel=5)


def slice_name(source: Path) -> str:
    """That of its output in a folder."""
    return source.stem + ".ome.tif" if suffix_of(source) in READ_ONLY_SUFFIXES else source.name


def is_one_slice(scenes: Sequence[Scene]) -> bool:
    """Channels of a bare array are as likely to be a few slices."""
    if len(scenes) > 1 or "S" in getattr(scenes[0].extras.get("guessed"), "letters", "")[:-1]:
        return False
    return scenes[0].pixels.shape[0] == scenes[0].pixels.shape[2] == 1


def stack_slices(folder: Path, files: Sequence[Path], open_file: Opener) -> Scene:
    """One volume, with the first slice's pixel size, channels and no-data value."""
    files = [path.absolute() for path in files]
    with naming("read", folder):
        first, known, codings, dtype = _survey(files, open_file)
        order, place = np.arange(len(files))[None], None
        if len(known) == len(files):
            order, place = _by_position(folder, files, list(known.values()))
        else:
            _check_numbering(folder, files)
    files = [files[k] for k in order.flat]
    inner = first.layout("SYX")
    layout = Layout("TZ" + inner.letters, (*order.shape, *inner.shape))
    lazy = {path: scene.pixels for path, scene in known.items()}
    opened = Handle(partial(_OpenSlices, files, open_file, lazy))
    source = Planes(partial(_plane, opened, inner, order.shape[1]), layout.shape, dtype, 2)
    packed = getattr(first.pixels, "piece", ()) is not None
    pixels = Stored(folder, source, layout, dtype, (1, 1, *inner.shape) if packed else None)
    kept = ("cmyk", "peak", "nodata", "dpi", "spacing", "unit", "channel_names", "lookup_table")
    scene = Scene.of(pixels, **{name: getattr(first, name) for name in kept})
    scene.extras["slices"] = Slices(tuple(files), format_to_read(files[0]), open_file, known)
    if all(codings):
        scene.extras["coding"] = Coding.joined([codings[k] for k in order.flat])
    if known:
        scene.extras["study"] = first.extras.get("dicom")
    if place is not None:
        scene.extras.update(place=place, drawing={"place": place})
        _, height, width = first.spacing or (1, 1, 1)
        scene = replace(scene, spacing=(place.slice_step, height, width), unit="mm")
    others = first.particulars or first.exif or first.alpha is not None or first.mask is not None
    return replace(scene, particulars={"each slice's own metadata": "a folder"} if others else {})


def _survey(
    files: Sequence[Path], open_file: Opener
) -> tuple[Scene, dict[Path, Scene], list[Any], np.dtype]:
    """Check that the slices are alike, and find a type that holds the values of all."""
    known, codings, dtypes, first = {}, [], set(), None
    for path in files:
        scenes = open_file(path)
        scene, first = scenes[0], first or scenes[0]
        if len(scenes) > 1 or max(scene.pixels.shape[0:3:2]) > 1:
            raise ImageFileError(f"{path.name} holds several frames, so it is no slice")
        if _kind(scene) != _kind(first):
            raise ImageFileError(
                f"{path.name} is {_kind(scene)}, but {files[0].name} is {_kind(first)}. "
                "The slices of a volume must be alike: move the others out of the folder"
            )
        codings.append(scene.extras.get("coding"))
        dtypes.add(scene.pixels.dtype)
        if "dicom" in scene.extras:
            known[path] = scene
    assert first is not None
    dtype = dtypes.pop() if len(dtypes) == 1 else np.result_type(np.float32, *dtypes)
    return first, known, codings, dtype


def _kind(scene: Scene) -> str:
    _, channels, _, height, width = scene.pixels.shape
    dtype = scene.extras["coding"].stored if "coding" in scene.extras else scene.pixels.dtype
    return f"{height}×{width} with {channels} channel(s) of {dtype}"


def _by_position(
    folder: Path, files: Sequence[Path], scenes: Sequence[Scene]
) -> tuple[np.ndarray, Place | None]:
    """The numbers of DICOM files along ``(T, Z)``. Without positions they go by their instances."""
    headers = [scene.extras["dicom"].header for scene in scenes]
    for path, header in zip(files, headers, strict=True):
        if header.get("SeriesInstanceUID") != headers[0].get("SeriesInstanceUID"):
            raise ImageFileError(
                f"{path.name} and {files[0].name} are of different series. "
                "Put each series in a folder of its own"
            )
    taken = np.argsort([header.get("InstanceNumber") or 0 for header in headers], kind="stable")
    places = [scenes[k].extras.get("place") for k in taken]
    if not any(places):
        return taken[None], None
    try:
        order, place = stack_planes(places)
    except Unstackable as error:
        name = files[taken[error.number]].name
        raise ImageFileError(f"{name} {error}. Move it out of the folder") from None
    origins = np.array([places[k].affine[:3, 3] for k in order[0]])  # type: ignore[union-attr]
    gaps = np.linalg.norm(np.diff(origins, axis=0), axis=1)
    if len(gaps) and gaps.max() > 1.1 * gaps.min():
        name = files[taken[order[0, gaps.argmax()]]].name
        warnings.warn(
            f"{folder}: its slices are from {gaps.min():.3g} to {gaps.max():.3g} mm apart, and "
            f"are taken as evenly spaced. One may be missing after {name}.",
            ImageFileWarning,
            stacklevel=4,
        )
    return taken[order], place


class _OpenSlices:
    """Keeps the last few open: a folder may hold more files than a process can have open."""

    def __init__(self, files: Sequence[Path], open_file: Opener, known: dict[Path, Any]) -> None:
        self.pixels = lru_cache(2)(lambda k: known.get(files[k]) or open_file(files[k])[0].pixels)
        self.close = self.pixels.cache_clear


def _plane(opened: Handle, inner: Layout, depth: int, at: tuple[int, ...], box: Box) -> np.ndarray:
    with opened as slices:
        pixels = slices.pixels(at[0] * depth + at[1])
    return inner.read_stored(pixels, box)


def unstacked(volume: Scene) -> Iterator[tuple[str, Scene]]:
    """For each slice of a folder's volume: a name, and its own scene with the volume's pixels."""
    slices, (times, _, depth, _, _) = volume.extras["slices"], volume.pixels.shape
    if times * depth != len(slices.files):
        raise ImageFileError("its axes no longer are the folder's files. Write a .tif")
    for number, path in enumerate(slices.files):
        own = slices.known.get(path) or slices.open_file(path)[0]
        if volume.pixels.dtype == np.float32 and "coding" not in volume.extras:
            own = as_float32(own)
        yield slice_name(path), replace(own, pixels=_Slice(volume.pixels, *divmod(number, depth)))


class _Slice(Lazy):
    def __init__(self, volume: Any, time: int, level: int) -> None:
        self.volume, self.dtype = volume, volume.dtype
        self.time, self.level = slice(time, time + 1), slice(level, level + 1)
        self.shape = (1, volume.shape[1], 1, *volume.shape[3:])

    def read(self, box: Box) -> np.ndarray:
        return np.asarray(self.volume[self.time, box[1], self.level, box[3], box[4]])
