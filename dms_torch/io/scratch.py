"""Computing dask arrays into a hidden file beside the output, a few blocks at a time.

Dask gives its blocks in one order and a format wants its pixels in another, so the format's writer
reads them from this file. It also records which blocks it has, which lets an interrupted run go on.
"""

from __future__ import annotations

import errno
import hashlib
import math
import os
import secrets
import struct
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from dms_torch.io.errors import ImageFileError, naming
from dms_torch.io.layout import Box, overlaps, shape_of, whole
from dms_torch.io.lazy import Handle, Lazy, Raw
from dms_torch.io.storing import check_room
from dms_torch.progress import progress_bar

_HEAD = struct.Struct("<8s32sQ")
"""The file's version, the digest of its job, and how many of the job's blocks are done."""
_VERSION = b"dms-raw2"
_BATCH_VALUES = 1 << 24
"""The results held at once. More would keep the workers busier between batches."""


class Computed(Lazy):
    """A dask array of the scene with this ``number``, which can be read inside ``computing``."""

    def __init__(self, array: Any, number: int, samples: int) -> None:
        self.array, self.number, self.samples = array, number, samples
        self.shape, self.dtype = tuple(array.shape), array.dtype
        self.edges = [np.cumsum([0, *sizes]).tolist() for sizes in array.chunks]
        self.blocks: dict[tuple[int, ...], Raw] = {}

    def read(self, box: Box) -> np.ndarray:
        values = np.empty(shape_of(box), self.dtype)
        for index, source, target in overlaps(self.edges, box):
            values[target] = self.blocks[index].read(source)
        return values


class _Block(NamedTuple):
    place: tuple[int, ...]
    result: Computed
    cell: tuple[int, ...]
    box: Box


@contextmanager
def computing(
    results: Sequence[Computed], target: Path, job: str | None, output_bytes: int
) -> Iterator[None]:
    """Compute the results. If a ``job`` names them, the file outlives an interruption."""
    layout = [(result.array.chunks, result.dtype) for result in results]
    digest = hashlib.sha256(repr((job, layout)).encode()).digest()
    finished, done = False, 0
    path, file = _claim(target)
    try:
        head = _HEAD.unpack(file.read(_HEAD.size).ljust(_HEAD.size))
        done = head[2] if job is not None and head[:2] == (_VERSION, digest) else 0
        held = file.truncate(os.fstat(file.fileno()).st_size if done else 0)
        with naming("write", target):
            check_room(path, sum(x.size * x.dtype.itemsize for x in results) - held + output_bytes)
        work = sorted((x for result in results for x in _blocks(result)), key=lambda x: x.place)
        handle, offset = Handle(lambda: file), _HEAD.size
        for _, result, cell, box in work:
            result.blocks[cell] = raw = Raw(handle, offset, shape_of(box), result.dtype)
            offset += raw.size * raw.dtype.itemsize
        with progress_bar(total=len(work), initial=done, desc="Blocks") as bar:
            for count in _compute(work[done:], results):
                os.fsync(file.fileno())  # the blocks first, or the count could outlive them
                done += count
                file.seek(0)
                file.write(_HEAD.pack(_VERSION, digest, done))
                file.flush()
                bar.update(count)
        yield
        finished = True
    finally:
        with suppress(OSError):  # a full disk has been reported, and would be again
            if sys.platform == "win32":  # it cannot delete an open file
                file.close()
            if finished or job is None or not done:
                path.unlink()  # still locked, or another run could take it first
        with suppress(OSError):
            file.close()


def _claim(target: Path) -> tuple[Path, BinaryIO]:
    """Open the output's scratch file, under a lock that ends with the process."""
    name = hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]
    path = target.with_name(f".{name}.partial")
    while True:
        file = os.fdopen(
            os.open(path, os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666), "r+b"
        )
        try:
            _lock(file)
        except OSError as error:
            file.close()
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise ImageFileError(
                    f"Cannot write {target}: another run is writing it now. "
                    "Wait for that to end, or choose another output."
                ) from None
            # Some network disks have no locks. A file of its own is safe there, but is not resumed.
            path.unlink(missing_ok=True)
            path = target.with_name(f".{secrets.token_hex(8)}.partial")
            return path, path.open("x+b")
        with suppress(FileNotFoundError):  # the run before may just have deleted it
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                return path, file
        file.close()


def _lock(file: BinaryIO) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _blocks(result: Computed) -> Iterator[_Block]:
    """An image's block and that of its contours have one place, and so share a batch."""
    for cell, _, box in overlaps(result.edges, whole(result.shape)):
        t, c, *zyx = (part.start for part in box)
        yield _Block((result.number, t, c // result.samples, *zyx), result, cell, box)


def _compute(work: list[_Block], results: Sequence[Computed]) -> Iterator[int]:
    """Store the blocks in order, and say after each batch how many it had.

    Given the whole graph, a scheduler holds a front of overlapping blocks that grows with the data.
    """
    from dask.base import get_scheduler
    from dask.optimization import cull

    graph = {key: task for x in results for key, task in x.array.__dask_graph__().items()}
    schedule = get_scheduler(collections=[x.array for x in results])
    client: Any = getattr(schedule, "__self__", None)
    workers = sum(client.nthreads().values()) if hasattr(client, "nthreads") else 1
    for batch in _batches(work, max(workers, 1)):
        keys = [(block.result.array.name, *block.cell) for block in batch]
        for (_, result, cell, box), values in zip(
            batch, schedule(cull(graph, keys)[0], keys), strict=True
        ):
            result.blocks[cell][whole(shape_of(box))] = values
        yield len(batch)


def _batches(work: list[_Block], workers: int) -> Iterator[list[_Block]]:
    batch: list[_Block] = []
    places: dict[tuple[int, ...], int] = {}
    for block in work:
        full = sum(places.values()) >= _BATCH_VALUES or len(places) >= 256 * workers
        if full and len(places) >= workers and block.place not in places:
            yield batch
            batch, places = [], {}
        batch.append(block)
        places.setdefault(block.place, math.prod(shape_of(block.box)))
    if batch:
        yield batch
