"""Which input goes to which outputs. Every clash is found before anything is written."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from dms_torch.io.files import SUFFIXES, split_dataset
from dms_torch.io.folders import check_place, identity, is_folder, named_images, real_name
from dms_torch.io.formats import (
    FITS,
    READ_ONLY_SUFFIXES,
    WRITERS,
    format_to_read,
    format_to_write,
    is_zarr,
    suffix_of,
)
from dms_torch.io.slices import slice_files, slice_name

_VOLUME_SUFFIXES = (".zarr", ".nii", ".nii.gz", *FITS.suffixes)
"""Their maps are of the same format, so that the same viewer lays them over the image."""


class FileJob(NamedTuple):
    """``extras`` names the pictures to write beside the ``target``, such as ``"contours"``."""

    source: Path
    target: Path
    extras: tuple[str, ...]

    @property
    def stem(self) -> str:
        return _stem(self.target)

    def extra_path(self, name: str, stack: bool) -> Path:
        """A PNG holds one frame, so a stack's extras are TIFFs, if not of its own format."""
        own, stack = suffix_of(self.target), stack or name == "removed"  # it is signed
        suffix = ".png" if not stack else own if own in _VOLUME_SUFFIXES else ".tif"
        return self.target.with_name(f"{self.stem}.{name}{suffix}")

    def outputs(self, stack: bool) -> list[Path]:
        return [self.target, *(self.extra_path(name, stack) for name in self.extras)]

    def possible_outputs(self) -> set[Path]:
        known = WRITERS.get(suffix_of(self.target))
        stack = known is not None and "frames" in known.capacity.holds
        return {*self.outputs(False), *self.outputs(stack)}

    def is_done(self) -> bool:
        choices = self.outputs(False), self.outputs(True)
        if is_folder(self.source) and is_folder(self.target):
            slices = [self.target / slice_name(path) for path in slice_files(self.source)]
            choices = [*slices, *choices[0][1:]], [*slices, *choices[1][1:]]
        return any(all(path.is_file() or is_zarr(path) for path in paths) for paths in choices)


def plan(
    inputs: Sequence[Path],
    output: str,
    extras: tuple[str, ...],
    recursive: bool = False,
    stacked: bool = False,
    maps: bool = False,
) -> list[FileJob]:
    """One job for each input file, and for each image inside an input folder.

    A Zarr counts as a file, and so does a folder of slices or frames that are to be ``stacked``.
    If ``recursive``, subfolders are read too, and mirrored in the output. ``maps`` go to TIFFs.
    """
    target = Path(output)
    one_file = len(inputs) == 1 and not is_folder(inputs[0])
    one_file |= len(inputs) == 1 and stacked and suffix_of(target) in SUFFIXES
    slash = output.endswith(("/", os.sep)) and suffix_of(target) != ".zarr"
    if one_file and not (is_folder(target) or slash):
        split_dataset(inputs[0])[0].stat()
        if not target.suffix:
            raise ValueError(
                f"{target} is no folder yet, and has no extension. "
                f"Write {target}{os.sep} for a new folder, or a name such as {target}.tif."
            )
        format_to_write(target)
        jobs = [FileJob(inputs[0], target, extras)]
    elif target.is_file() or (suffix_of(target) in SUFFIXES and not is_folder(target)):
        raise ValueError(
            f"{target} names a file, but several inputs need a folder for --output. "
            "A folder of slices is one input with --volume, and one of frames with --movie."
        )
    else:
        found = (pair for path in inputs for pair in named_images(path, recursive, target, stacked))
        unique = {source.absolute(): (source, name) for source, name in found}
        jobs = []
        for source, name in unique.values():
            if (len(inputs) > 1 or maps) and not name.name:  # each folder's slices stay together
                name = Path(source.resolve().name)
            output_path = target / _output_name(source, name, maps)
            jobs.append(FileJob(source, output_path if output_path.name else Path.cwd(), extras))
    _check_clashes(jobs)
    check_place(target.parent if jobs[0].target == target else target)
    return jobs


def _stem(path: Path) -> str:
    return path.name[: len(path.name) - len(suffix_of(path))]


def _output_name(source: Path, name: Path, maps: bool) -> Path:
    if maps and suffix_of(name) not in _VOLUME_SUFFIXES and not is_zarr(source):
        marked = suffix_of(name) in (*SUFFIXES, *READ_ONLY_SUFFIXES)
        return name.with_name(f"{_stem(name) if marked else name.name}.tif")
    if suffix_of(name) in READ_ONLY_SUFFIXES:
        return name.with_suffix(".ome.tif")
    if is_folder(source) or suffix_of(name) in SUFFIXES:
        return name
    with suppress(ValueError, OSError):  # the file's own job will say so
        known = format_to_read(split_dataset(source)[0])
        return name.with_name(name.name + (known.suffixes[0] if known.writer else ".ome.tif"))
    return name


def _check_clashes(jobs: list[FileJob]) -> None:
    sources = {identity(split_dataset(job.source)[0]): job.source for job in jobs}
    stores = {real_name(job.source): job.source for job in jobs if job.source.is_dir()}
    holders = {str(x): job.source for job in jobs for x in Path(real_name(job.source)).parents}
    claimed: dict[object, Path] = {}
    for job in jobs:
        for path in sorted(job.possible_outputs()):
            # A Zarr is a folder, so an output may also lie inside an input, or around one.
            inside = (stores[x] for x in map(str, Path(real_name(path)).parents) if x in stores)
            if (
                hit := sources.get(identity(path))
                or holders.get(real_name(path))
                or next(inside, None)
            ):
                raise ValueError(
                    f"Writing {path} would overwrite the input {hit}. Choose another --output."
                )
            if claimed.setdefault(real_name(path), job.source) != job.source:
                raise ValueError(
                    f"{claimed[real_name(path)]} and {job.source} would both be written to {path}. "
                    "Rename one, or run them into separate folders."
                )
