"""Checking that a format and a disk can hold some scenes, and storing them there as they are."""

from __future__ import annotations

import math
import shutil
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from dms_torch.io.atomic import atomic_file, atomic_folder
from dms_torch.io.axes import as_stored
from dms_torch.io.conversion import Report, check_shape, fit, report_losses
from dms_torch.io.depth import check_dtype
from dms_torch.io.errors import (
    ImageFileError,
    ImageFileWarning,
    naming,
)
from dms_torch.io.formats import (
    TIFF,
    WRITERS,
    ZARR,
    Format,
    format_to_write,
    is_zarr,
    suffix_of,
)
from dms_torch.io.scene import Picture, Scene
from dms_torch.io.slices import unstacked

MAX_FRAMES, MAX_VALUES = 10**8, 10**13
"""The most that is worked through: a day's film at 1,000 frames a second, and 10 TB of bytes."""


def check_size(scenes: Sequence[Scene]) -> None:
    """Refuse to work through more than any instrument records, which an empty Zarr may declare."""
    frames = sum(math.prod(size for _, size in scene.axes) for scene in scenes)
    values = sum(math.prod(scene.pixels.shape) for scene in scenes)
    for count, limit, what in ((frames, MAX_FRAMES, "frames"), (values, MAX_VALUES, "values")):
        if count > limit:
            raise ImageFileError(
                f"the image declares {count:,} {what}, over the limit of {limit:,}. "
                "If it is genuine, work on parts of it"
            )


def check_room(path: Path, needed: int) -> None:
    """Refuse to write so many bytes where the disk has no room for them."""
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    usage = shutil.disk_usage(folder)
    if usage.total and needed > usage.free:  # some network disks report no size
        raise ImageFileError(
            f"it needs {needed / 1e9:,.3f} GB before any compression, and {folder} has "
            f"{usage.free / 1e9:,.3f} GB free. Make room, or write to another disk"
        )


def target_format(path: Path, scenes: Sequence[Scene]) -> Format:
    """What its name says; or, for a folder of slices on its way to a folder, the slices' own."""
    if not _goes_to_folder(path, scenes):
        return format_to_write(path)
    own = scenes[0].extras["slices"].format
    return own if own.writer else TIFF


def _goes_to_folder(path: Path, scenes: Sequence[Scene]) -> bool:
    return len(scenes) == 1 and "slices" in scenes[0].extras and suffix_of(path) not in WRITERS


def check_writable(path: Path, image: Picture | Sequence[Scene], dtype: str | None = None) -> None:
    """Refuse, before any work is spent on it, an image that the format or the disk cannot hold."""
    scenes = [image.as_scene()] if isinstance(image, Picture) else image
    target = target_format(path, scenes)
    with naming("write", path):
        check_dtype(dtype, target.capacity)
        check_size(scenes)
        if not _goes_to_folder(path, scenes):
            check_shape([as_stored(scene, target) for scene in scenes], target.capacity)
        check_room(path, sum(x.pixels.dtype.itemsize * math.prod(x.pixels.shape) for x in scenes))
        if target is ZARR and not _goes_to_folder(path, scenes):
            target.function("library")()
            if path.exists() and not is_zarr(path) and (path.is_file() or any(path.iterdir())):
                raise ImageFileError("something other than a Zarr has that name. Move it away")


def store(path: Path, scenes: Sequence[Scene]) -> None:
    """Write scenes as they are, a block at a time, all or nothing."""
    check_writable(path, scenes)
    target, said = target_format(path, scenes), set[str]()
    files: Iterable[tuple[Path, Sequence[Scene]]] = [(path, scenes)]
    if _goes_to_folder(path, scenes):
        path.mkdir(exist_ok=True)
        files = ((path / name, [scene]) for name, scene in unstacked(scenes[0]))
    with naming("write", path):
        for name, own in files:
            kind, losses = WRITERS.get(suffix_of(name), target), list[str]()
            with (atomic_folder if kind is ZARR else atomic_file)(name) as file:
                _write(file, name, kind, [as_stored(scene, kind) for scene in own], losses.append)
                for loss in [loss for loss in dict.fromkeys(losses) if loss not in said]:
                    warnings.warn(f"{path}: {loss}.", ImageFileWarning, stacklevel=3)
            said.update(losses)


def _write(file: Any, path: Path, kind: Format, scenes: Sequence[Scene], report: Report) -> None:
    write = kind.function(kind.writer or "")
    if "frames" not in kind.capacity.holds:
        write(file, fit(scenes[0].load(), kind.capacity, report), report)
        return
    for scene in scenes:
        report_losses(scene, kind.capacity, report)
    write(file, scenes, path, report)
