"""Writing results that are larger than memory.

Dask gives its blocks in one order and a format wants its pixels in another. So the blocks go to a
raw, hidden file beside the output, from which the format's writer then reads. That file also
records which blocks it has, which is what lets an interrupted run continue.
"""

from __future__ import annotations

import hashlib
import math
import os
import struct
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dms_torch.io.conversion import settle
from dms_torch.io.errors import ImageFileError, naming
from dms_torch.io.files import check_writable, store
from dms_torch.io.layout import Box, overlaps, shape_of, whole
from dms_torch.io.lazy import Handle, Lazy, Raw, Stored, spilled
from dms_torch.io.scene import Scene
from dms_torch.progress import progress_bar

_SCRATCH = struct.Struct("<8s32sQ")
"""The scratch file's version, the digest of its job, and how many of the job's blocks are done."""
_VERSION = b"dms-raw1"
_BATCH_VALUES = 1 << 24
"""The results held at once. More would keep the workers busier between batches."""
_NARROW = 1024
"""Compressed pieces up to this wide waste little when a block needs only a part of them."""


class Output(NamedTuple):
    """A file to write, with the arguments of ``write_scenes``."""

    path: str | os.PathLike[str]
    results: Sequence[Any]
    like: Sequence[Scene] | None = None
    fill: bool = False


def write_scenes(
    path: str | os.PathLike[str],
    results: Sequence[Any],
    like: Sequence[Scene] | None = None,
    *,
    fill: bool = False,
    resume: str | None = None,
) -> None:
    """Write arrays of any size atomically, in bounded memory.

    Args:
        results: for each scene, a NumPy or dask array ``(T, C, Z, Y, X)``, or a ``Scene``. Dask's
            current scheduler computes them, a few blocks at a time.
        like: the scenes that they came from. As in ``write_image``, and so is ``fill``.
        resume: text that tells this computation from any other on the same source, such as its
            settings. After an interruption, a call with the same text continues the work.

    >>> from dms_torch.io.files import open_image
    >>> write_image("stack.tif", np.full((3, 1, 8, 8), 100, np.uint8))
    >>> scenes = open_image("stack.tif")
    >>> write_scenes("half.tif", [scene.pixels[...] / 2 for scene in scenes], like=scenes)
    >>> int(read_image("half.tif").pixels.max())
    50
    """
    write_outputs([Output(path, results, like, fill)], resume=resume)


def write_outputs(outputs: Sequence[Output], *, resume: str | None = None) -> None:
    """Write several files, computing once whatever their dask arrays have in common."""
    files = [(Path(output.path), _settled(output)) for output in outputs]
    for path, scenes in files:
        check_writable(path, scenes)
    lazy = [
        (number, scene.pixels)
        for _, scenes in files
        for number, scene in enumerate(scenes)
        if hasattr(scene.pixels.values, "dask")
    ]
    with ExitStack() as stack:
        if lazy:
            stack.enter_context(_computed(lazy, files[0][0], resume))
        for path, scenes in reversed(files):  # the first appears last, and so vouches for all
            store(path, scenes)


class _Result(Lazy):
    """New values as they are to be stored. ``computed`` has the blocks that dask has given."""

    def __init__(self, values: Any, like: Scene, output: Output) -> None:
        self.values, self.like, self.output = values, like, output
        self.shape, self.dtype = tuple(values.shape), like.pixels.dtype
        self.computed: dict[tuple[int, ...], Raw] = {}

    @cached_property
    def edges(self) -> list[list[int]]:
        return [np.cumsum([0, *sizes]).tolist() for sizes in self.values.chunks]

    def read(self, box: Box) -> np.ndarray:
        if not self.computed:
            return self.settled(self.values[box], box)
        values = np.empty(shape_of(box), self.dtype)
        for index, source, target in overlaps(self.edges, box):
            values[target] = self.computed[index].read(source)
        return values

    def settled(self, values: Any, box: Box) -> np.ndarray:
        like, values = self.like, np.asarray(values)
        if self.values is like.pixels:
            return values
        declared = like.nodata is not None or like.mask is not None or self.dtype.kind == "f"
        before = np.asarray(like.pixels[box]) if declared else np.zeros(values.shape, self.dtype)
        with naming("write", self.output.path):
            return settle(values, like, before, like.mask_at(box), self.output.fill)


def _settled(output: Output) -> list[Scene]:
    results = list(output.results)
    like = output.like or [x if isinstance(x, Scene) else Scene(x) for x in results]
    values = [x.pixels if isinstance(x, Scene) else x for x in results]
    given, wanted = [tuple(x.shape) for x in values], [x.pixels.shape for x in like]
    if given != wanted or not given:
        raise ImageFileError(
            f"Cannot write {output.path}: the results have shapes {given}, not {wanted}. "
            "Pass a list with one array (T, C, Z, Y, X) for each scene."
        )
    return [
        replace(scene, pixels=_Result(x, scene, output), mask=None if output.fill else scene.mask)
        for x, scene in zip(values, like, strict=True)
    ]


class _Block(NamedTuple):
    place: tuple[int, ...]
    result: _Result
    cell: tuple[int, ...]
    box: Box


@contextmanager
def _computed(lazy: list[tuple[int, _Result]], target: Path, resume: str | None) -> Iterator[None]:
    """Compute the results into the scratch file, which stays if a rerun can use it."""
    work = sorted((x for pair in lazy for x in _blocks(*pair)), key=lambda block: block.place)
    results = [result for _, result in lazy]
    job = [(x.values.chunks, x.dtype, x.output.fill, _state(x.like.pixels)) for x in results]
    digest = hashlib.sha256(repr((resume, job)).encode()).digest()
    name = hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]
    path, finished, done = target.with_name(f".{name}.partial"), False, 0
    path.touch()
    try:
        with path.open("r+b") as file:
            head = _SCRATCH.unpack(file.read(_SCRATCH.size).ljust(_SCRATCH.size))
            done = head[2] if resume is not None and head[:2] == (_VERSION, digest) else 0
            file.truncate(os.fstat(file.fileno()).st_size if done else 0)
            handle, offset = Handle(lambda: file), _SCRATCH.size
            for _, result, cell, box in work:
                result.computed[cell] = raw = Raw(handle, offset, shape_of(box), result.dtype)
                offset += raw.size * raw.dtype.itemsize
            with progress_bar(total=len(work), initial=done, desc="Blocks") as bar:
                for count in _compute(work[done:], results):
                    os.fsync(file.fileno())  # the blocks first, or the count could outlive them
                    done += count
                    file.seek(0)
                    file.write(_SCRATCH.pack(_VERSION, digest, done))
                    file.flush()
                    bar.update(count)
            yield
            finished = True
    finally:
        if finished or resume is None or not done:
            path.unlink()


def _blocks(number: int, result: _Result) -> Iterator[_Block]:
    """An image's block and that of its contours have one place, and so share a batch."""
    for cell, _, box in overlaps(result.edges, whole(result.shape)):
        t, c, *zyx = (part.start for part in box)
        yield _Block((number, t, c // result.like.samples, *zyx), result, cell, box)


def _compute(work: list[_Block], results: list[_Result]) -> Iterator[int]:
    """Store the blocks in order, and say after each batch how many it had.

    Given the whole graph, a scheduler holds a front of overlapping blocks that grows with the data.
    """
    from dask.base import get_scheduler
    from dask.optimization import cull

    graph = {key: task for x in results for key, task in x.values.__dask_graph__().items()}
    schedule = get_scheduler(collections=[x.values for x in results])
    client: Any = getattr(schedule, "__self__", None)
    workers = sum(client.nthreads().values()) if hasattr(client, "nthreads") else 1
    for batch in _batches(work, max(workers, 1)):
        keys = [(block.result.values.name, *block.cell) for block in batch]
        for (_, result, cell, box), values in zip(
            batch, schedule(cull(graph, keys)[0], keys), strict=True
        ):
            result.computed[cell][whole(shape_of(box))] = result.settled(values, box)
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
    if piece is None or (max(piece) <= _NARROW and not isinstance(pixels.source, Raw)):
        yield scene
        return
    with spilled(_AsStored(pixels), beside, piece) as copy:
        yield replace(scene, pixels=Stored(pixels.path, copy, pixels.layout, pixels.dtype, None))


class _AsStored(Lazy):
    def __init__(self, pixels: Stored) -> None:
        self.pixels, self.shape, self.dtype = pixels, pixels.layout.shape, pixels.dtype

    def read(self, box: Box) -> np.ndarray:
        return self.pixels.layout.read_stored(self.pixels, box)
