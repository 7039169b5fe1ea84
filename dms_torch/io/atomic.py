"""Writing a file all or nothing."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import BinaryIO


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a hidden file beside ``path``, and move it there once it is whole and on disk."""
    target = Path(path)
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        if error.errno is not None:
            error.filename, error.filename2 = str(target), None
        raise
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def atomic_folder(target: Path) -> Iterator[Path]:
    """Give a hidden folder beside ``target``, and put it in that one's place once it is whole."""
    with scratch_folder(target) as scratch:
        new, old = scratch / "new", scratch / "old"
        yield new
        try:
            if target.exists():
                target.rename(old)
            new.rename(target)
        finally:
            if old.exists() and not target.exists():
                old.rename(target)


@contextmanager
def scratch_folder(beside: Path) -> Iterator[Path]:
    """A hidden folder on the disk that is to hold an output. The system's own may be small."""
    with TemporaryDirectory(".partial", ".", beside.parent, ignore_cleanup_errors=True) as name:
        yield Path(name).absolute()
