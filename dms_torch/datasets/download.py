"""Fetching one folder of a ``.tar.gz`` archive, all or nothing."""

from __future__ import annotations

import gzip
import hashlib
import shutil
import tarfile
import tempfile
import zlib
from collections.abc import Callable
from http.client import HTTPException
from pathlib import Path, PurePosixPath
from typing import IO
from urllib.request import urlopen

from tqdm import tqdm


def download_folder(
    url: str, inside: str, target: Path, check: Callable[[Path, str], None]
) -> None:
    """Make the archive's folder ``inside`` appear as ``target``, or raise and leave nothing.

    ``check`` is first shown the unpacked folder and the archive's MD5, and may raise.
    """
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".download-") as scratch:
        unpacked, archive = Path(scratch, target.name), Path(scratch, "archive.tar.gz")
        digest = hashlib.md5(usedforsecurity=False)
        try:
            with urlopen(url, timeout=60) as response, archive.open("wb") as file:
                size = getattr(response, "length", None)
                with tqdm.wrapattr(file, "write", size, desc=target.name, disable=None) as counted:
                    while part := response.read(1 << 20):
                        digest.update(part)
                        counted.write(part)
            with gzip.open(archive) as data:
                _unpack(data, PurePosixPath(inside), unpacked)
                data.read()  # gzip checks its length and checksum only at the very end
        except (OSError, EOFError, HTTPException, tarfile.TarError, zlib.error) as error:
            raise OSError(
                f"The download of {url} failed or was cut short ({error}). Try again, or fetch it "
                f"yourself and put its folder {inside} at {target}."
            ) from error
        if not unpacked.is_dir():
            raise OSError(f"{url} holds no folder {inside}.")
        check(unpacked, digest.hexdigest())
        unpacked.rename(target)


def _unpack(data: IO[bytes] | gzip.GzipFile, inside: PurePosixPath, target: Path) -> None:
    """Take regular files only, and none whose name leads out of the folder."""
    with tarfile.open(fileobj=data, mode="r|") as archive:
        for member in archive:
            name = PurePosixPath(member.name)
            if not (member.isfile() and name.is_relative_to(inside)):
                continue
            path = (target / name.relative_to(inside)).resolve()
            if path.is_relative_to(target.resolve()) and (contents := archive.extractfile(member)):
                path.parent.mkdir(parents=True, exist_ok=True)
                with path.open("wb") as file:
                    shutil.copyfileobj(contents, file)
