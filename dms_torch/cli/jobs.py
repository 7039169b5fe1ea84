"""Which input goes to which outputs. Every clash is found before anything is written."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from dms_torch.io.files import SUFFIXES, check_suffix

_STACK_SUFFIXES = (".tif", ".tiff", ".npy")


class Job(NamedTuple):
    """``extras`` names the pictures to write beside the ``target``, such as ``"contours"``."""

    source: Path
    target: Path
    extras: tuple[str, ...]

    def extra_path(self, name: str, stack: bool) -> Path:
        """A PNG holds one frame, so a stack's extras are TIFFs."""
        return self.target.with_name(f"{self.target.stem}.{name}.{'tif' if stack else 'png'}")

    def outputs(self, stack: bool) -> list[Path]:
        return [self.target, *(self.extra_path(name, stack) for name in self.extras)]

    def possible_outputs(self) -> set[Path]:
        return {*self.outputs(False), *self.outputs(self.target.suffix.lower() in _STACK_SUFFIXES)}

    def is_done(self) -> bool:
        return any(all(path.is_file() for path in self.outputs(stack)) for stack in (False, True))


def plan(inputs: Sequence[Path], output: str, extras: tuple[str, ...]) -> list[Job]:
    """One job for each input file, and for each image file directly inside an input folder."""
    target = Path(output)
    one_file = len(inputs) == 1 and not inputs[0].is_dir()
    if one_file and not (target.is_dir() or output.endswith(("/", os.sep))):
        inputs[0].stat()
        check_suffix(target)
        jobs = [Job(inputs[0], target, extras)]
    elif target.is_file() or (target.suffix.lower() in SUFFIXES and not target.is_dir()):
        raise ValueError(f"{target} names a file, but several inputs need a folder for --output.")
    else:
        sources = {file.absolute(): file for path in inputs for file in _files_of(path)}
        jobs = [Job(source, target / source.name, extras) for source in sources.values()]
    _check_clashes(jobs)
    return jobs


def other_files(inputs: Sequence[Path]) -> list[Path]:
    """The files of the input folders that get no job, because of their extension."""
    files = (file for path in inputs if path.is_dir() for file in _visible_files(path))
    return [file for file in files if file.suffix.lower() not in SUFFIXES]


def _visible_files(folder: Path) -> list[Path]:
    return sorted(x for x in folder.iterdir() if not x.name.startswith(".") and not x.is_dir())


def _files_of(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    files = [x for x in _visible_files(path) if x.suffix.lower() in SUFFIXES]
    if not files:
        raise ValueError(f"{path} holds no file that ends in {', '.join(SUFFIXES)}.")
    return files


def _check_clashes(jobs: list[Job]) -> None:
    sources = {_identity(job.source): job.source for job in jobs}
    claimed: dict[object, Path] = {}
    for job in jobs:
        for path in sorted(job.possible_outputs()):
            identity = _identity(path)
            if identity in sources:
                raise ValueError(
                    f"Writing {path} would overwrite the input {sources[identity]}. "
                    "Choose another --output."
                )
            if claimed.setdefault(_name(path), job.source) != job.source:
                raise ValueError(
                    f"{claimed[_name(path)]} and {job.source} would both be written to {path}. "
                    "Rename one, or run them into separate folders."
                )


def _identity(path: Path) -> object:
    """The same for every route to one file, links included."""
    try:
        status = Path(os.path.realpath(path)).stat()
    except OSError:
        return _name(path)
    return status.st_dev, status.st_ino


def _name(path: Path) -> str:
    name = os.path.realpath(path)
    return name.casefold() if sys.platform in ("darwin", "win32") else name
