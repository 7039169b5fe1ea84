"""Writing results that are larger than memory."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dms_torch.io.conversion import settle
from dms_torch.io.depth import choose_depth
from dms_torch.io.errors import ImageFileError, naming
from dms_torch.io.layout import Box
from dms_torch.io.lazy import Lazy, Raw, Stored, Unfolded, is_cheap, spilled
from dms_torch.io.scene import Scene
from dms_torch.io.scratch import Computed, computing
from dms_torch.io.storing import check_writable, store, target_format

_NARROW = 1024
"""Compressed pieces up to this wide waste little when a block needs only a part of them."""


class Destination(NamedTuple):
    """A file to write, with the arguments of ``write_scenes``."""

    path: str | os.PathLike[str]
    results: Sequence[Any]
    like: Sequence[Scene] | None = None
    fill: bool = False
    dtype: str | None = "same"


def write_scenes(
    path: str | os.PathLike[str],
    results: Sequence[Any],
    like: Sequence[Scene] | None = None,
    *,
    fill: bool = False,
    resume: str | None = None,
    dtype: str | None = None,
) -> None:
    """Write arrays of any size atomically, in bounded memory.

    Args:
        results: for each scene, a NumPy or dask array ``(T, C, Z, Y, X)``, or a ``Scene``. Dask's
            current scheduler computes them, a few blocks at a time.
        like: the scenes that they came from. As in ``write_image``, and so are ``fill`` and
            ``dtype``.
        resume: text that tells this computation from any other on the same source, such as its
            settings. After an interruption, a call with the same text continues the work.

    >>> from dms_torch.io.files import open_image
    >>> write_image("stack.tif", np.full((3, 1, 8, 8), 100, np.uint8))
    >>> scenes = open_image("stack.tif")
    >>> write_scenes("half.tif", [scene.pixels[...] / 2 for scene in scenes], like=scenes)
    >>> int(read_image("half.tif").pixels.max())
    50
    """
    write_outputs([Destination(path, results, like, fill, dtype)], resume=resume)


def write_outputs(destinations: Sequence[Destination], *, resume: str | None = None) -> list[str]:
    """Write several files, computing once whatever their dask arrays have in common.

    Returns a sentence for each file that ``dtype="auto"`` has made float32.
    """
    files = [_File(destination) for destination in destinations]
    lazy = [x for file in files for x in file.results if isinstance(x, Computed)]
    job = None
    if lazy and resume is not None:
        job = repr((resume, [_state(scene.pixels) for file in files for scene in file.like]))
    size = sum(x.pixels.dtype.itemsize * math.prod(x.pixels.shape) for f in files for x in f.like)
    with computing(lazy, files[0].path, job, size) if lazy else nullcontext():
        # The first appears last, and so vouches for all.
        return [note for file in reversed(files) for note in file.write()]


class _File:
    """A destination that has been checked. Its dask arrays are yet to be computed."""

    def __init__(self, destination: Destination) -> None:
        path, results, like, self.fill, self.dtype = destination
        self.path, results = Path(path), list(results)
        self.like = like or [x if isinstance(x, Scene) else Scene(x) for x in results]
        values = [x.pixels if isinstance(x, Scene) else x for x in results]
        given, wanted = [tuple(x.shape) for x in values], [x.pixels.shape for x in self.like]
        if given != wanted or not given:
            raise ImageFileError(
                f"Cannot write {path}: the results have shapes {given}, not {wanted}. "
                "Pass a list with one array (T, C, Z, Y, X) for each scene."
            )
        check_writable(self.path, self.like, self.dtype)
        self.results = [
            Computed(x, number, scene.samples) if hasattr(x, "dask") else x
            for number, (x, scene) in enumerate(zip(values, self.like, strict=True))
        ]
        # A map is its own source, and is not to be computed again as that.
        self.like = [
            replace(scene, pixels=result) if x is scene.pixels else scene
            for x, result, scene in zip(values, self.results, self.like, strict=True)
        ]

    def write(self) -> list[str]:
        capacity = target_format(self.path, self.like).capacity
        like, notes = choose_depth(self.path, capacity, self.like, self.results, self.dtype)
        scenes = []
        for result, source, scene in zip(self.results, self.like, like, strict=True):
            if result is not source.pixels:
                scene = replace(scene, pixels=_Settled(result, scene, self.path, self.fill))
            scenes.append(replace(scene, mask=None) if self.fill else scene)
        store(self.path, scenes)
        return notes


class _Settled(Lazy):
    """New values as they are to be stored."""

    def __init__(self, values: Any, like: Scene, target: Path, fill: bool) -> None:
        self.values, self.like, self.target, self.fill = values, like, target, fill
        self.shape, self.dtype = tuple(values.shape), like.pixels.dtype
        self.is_cheap = is_cheap(values) and is_cheap(like.pixels)

    def read(self, box: Box) -> np.ndarray:
        like, values = self.like, np.asarray(self.values[box])
        declared = like.nodata is not None or like.mask is not None or self.dtype.kind == "f"
        before = np.asarray(like.pixels[box]) if declared else np.zeros(0, self.dtype)
        with naming("write", self.target):
            return settle(values, like, before, like.mask_at(box), self.fill)


def _state(pixels: Any) -> object:
    """Changes when the source does."""
    if not isinstance(pixels, Stored):
        return None
    files = pixels.path.rglob("*") if pixels.path.is_dir() else [pixels.path]
    total = sum(status.st_mtime_ns + status.st_size for status in map(os.stat, files))
    return str(pixels.path.resolve()), total


@contextmanager
def seekable(scene: Scene, beside: Path) -> Iterator[Scene]:
    """The scene, unpacked into a hidden file if each block would decode much that it does not need.

    That is so for gzip, and for wide compressed strips and pages. Workers must see ``beside`` too.
    """
    pixels = scene.pixels
    piece = getattr(pixels, "piece", None)
    if piece is None or (max(piece) <= _NARROW and not _is_gzip_stream(pixels)):
        yield scene
        return
    with spilled(Unfolded(pixels, pixels.layout), beside, piece) as copy:
        yield replace(scene, pixels=Stored(pixels.path, copy, pixels.layout, pixels.dtype, None))


def _is_gzip_stream(pixels: Stored) -> bool:
    source = pixels.source
    return isinstance(source.pixels.source if isinstance(source, Unfolded) else source, Raw)
