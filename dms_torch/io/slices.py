"""A folder of slices as one volume."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from dms_torch.io.errors import ImageFileError, naming
from dms_torch.io.formats import READ_ONLY_SUFFIXES, WRITERS, is_zarr, suffix_of
from dms_torch.io.layout import Box, Layout
from dms_torch.io.lazy import Handle, Planes, Stored
from dms_torch.io.scene import Scene

Opener = Callable[[Path], list[Scene]]


def natural_order(path: Path) -> tuple[list[Any], str]:
    """A key that puts ``s2`` before ``s10``."""
    parts = re.split(r"([0-9]+)", path.name.casefold())
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], path.name


def slice_files(folder: Path) -> list[Path]:
    """The images in a folder, in natural order. A file or a Zarr has none."""
    if not folder.is_dir() or is_zarr(folder) or suffix_of(folder) == ".zarr":
        return []
    known = (*WRITERS, *READ_ONLY_SUFFIXES)
    files = (x for x in folder.iterdir() if x.name[0] != "." and suffix_of(x) in known)
    return sorted(files, key=natural_order)


def is_one_slice(scenes: Sequence[Scene]) -> bool:
    return len(scenes) == 1 and scenes[0].pixels.shape[0] == scenes[0].pixels.shape[2] == 1


def stack_slices(folder: Path, files: Sequence[Path], open_file: Opener) -> Scene:
    """One volume, with the first slice's pixel size, channels and no-data value."""
    first = open_file(files[0])[0]
    with naming("read", folder):
        for path in files:
            scenes = open_file(path)
            if not is_one_slice(scenes):
                raise ImageFileError(f"{path.name} holds several frames, so it is no slice")
            if _kind(scenes[0]) != _kind(first):
                raise ImageFileError(
                    f"{path.name} is {_kind(scenes[0])}, but {files[0].name} is {_kind(first)}. "
                    "The slices of a volume must be alike: move the others out of the folder"
                )
    inner = first.layout("SYX")
    layout = Layout("Z" + inner.letters, (len(files), *inner.shape))
    opened = Handle(partial(_OpenSlices, [path.absolute() for path in files], open_file))
    source = Planes(partial(_plane, opened, inner), layout.shape, first.pixels.dtype, 1)
    packed = getattr(first.pixels, "piece", ()) is not None
    pixels = Stored(folder, source, layout, source.dtype, (1, *inner.shape) if packed else None)
    kept = ("cmyk", "peak", "nodata", "dpi", "spacing", "unit", "channel_names", "lookup_table")
    scene = Scene.of(pixels, **{name: getattr(first, name) for name in kept})
    others = first.particulars or first.exif or first.alpha is not None or first.mask is not None
    return replace(scene, particulars={"each slice's own metadata": ""} if others else {})


def _kind(scene: Scene) -> str:
    _, channels, _, height, width = scene.pixels.shape
    return f"{height}×{width} with {channels} channel(s) of {scene.pixels.dtype}"


class _OpenSlices:
    """Keeps the last few open: a folder may hold more files than a process can have open."""

    def __init__(self, files: Sequence[Path], open_file: Opener) -> None:
        self.pixels = lru_cache(maxsize=2)(lambda index: open_file(files[index])[0].pixels)
        self.close = self.pixels.cache_clear


def _plane(opened: Handle, inner: Layout, indices: tuple[int, ...], box: Box) -> np.ndarray:
    with opened as slices:
        pixels = slices.pixels(indices[0])
    return inner.read_stored(pixels, box)
