"""Finding the images in folders, and telling whether two paths are one file."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from dms_torch.io.files import SUFFIXES, is_stack, split_dataset
from dms_torch.io.formats import READ_ONLY_SUFFIXES, is_image, is_zarr, suffix_of


def check_place(folder: Path) -> None:
    """Refuse, before any work is spent, a folder that can be neither made nor written to."""
    nearest = next((x for x in (folder, *folder.parents) if x.exists()), folder)
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        cause = "is read-only" if nearest.is_dir() else "is not a folder"
        raise ValueError(f"Cannot write in {folder}: {nearest} {cause}. Choose another place.")


def images_in(inputs: Sequence[Path], recursive: bool = False, stacked: bool = False) -> list[Path]:
    """The input files, and the images inside the input folders."""
    return [source for path in inputs for source, _ in named_images(path, recursive, path, stacked)]


def other_files(inputs: Sequence[Path], recursive: bool = False) -> list[Path]:
    """The files of the input folders that get no job, because of their extension."""
    files = (x for path in inputs if is_folder(path) for x in _visible_files(path, recursive))
    return [file for file in files if not _is_image(file)]


def is_folder(path: Path) -> bool:
    return path.is_dir() and not is_zarr(path) and suffix_of(path) != ".zarr"


def _is_image(path: Path) -> bool:
    return path.is_dir() or is_image(path)


def _visible_files(
    folder: Path, recursive: bool, skipped: frozenset[object] = frozenset()
) -> Iterator[Path]:
    """Links are followed, but not round a loop, and not into a ``skipped`` folder."""
    skipped |= {identity(folder)}
    for path in sorted(x for x in folder.iterdir() if not x.name.startswith(".")):
        if not is_folder(path):
            yield path
        elif recursive and identity(path) not in skipped:
            yield from _visible_files(path, recursive, skipped)


def named_images(
    path: Path, recursive: bool, target: Path, stacked: bool
) -> list[tuple[Path, Path]]:
    """The images; but if ``stacked``, a folder of single frames in place of those."""
    images = _images_of(path, recursive, target)
    if not (stacked and is_folder(path)):
        return images
    stacks = set(filter(is_stack, {source.parent for source, _ in images}))
    pairs = ((x.parent, name.parent) if x.parent in stacks else (x, name) for x, name in images)
    return list(dict.fromkeys(pairs))


def _images_of(path: Path, recursive: bool, target: Path) -> list[tuple[Path, Path]]:
    """Each with its name under the output, whose own files are no input to a rerun."""
    if not is_folder(path):
        return [(path, Path(split_dataset(path)[0].name or path.resolve().name))]
    files = list(filter(_is_image, _visible_files(path, recursive, frozenset({identity(target)}))))
    if not files:
        deeper = not recursive and any(map(is_folder, path.iterdir()))
        raise ValueError(
            f"{path} holds no file that ends in {', '.join(SUFFIXES + READ_ONLY_SUFFIXES)}."
            + " To read its subfolders, pass --recursive." * deeper
        )
    return [(file, file.relative_to(path)) for file in files]


def identity(path: Path) -> object:
    """The same for every route to one file, links included."""
    try:
        status = Path(os.path.realpath(path)).stat()
    except OSError:
        return real_name(path)
    return status.st_dev, status.st_ino


def real_name(path: Path) -> str:
    """With links followed, and in one case where the file system knows no other."""
    name = os.path.realpath(path)
    return name.casefold() if sys.platform in ("darwin", "win32") else name
