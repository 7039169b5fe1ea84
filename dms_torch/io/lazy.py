"""Arrays that stay on disk until they are sliced, and that can be sent to other processes."""

from __future__ import annotations

import gzip
import itertools
import math
import operator
import os
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dms_torch.io.atomic import scratch_folder
from dms_torch.io.errors import ImageFileError, damaged, reading
from dms_torch.io.layout import BLOCK_VALUES, CACHED_VALUES, Box, Layout, blocks, shape_of
from dms_torch.progress import progress_bar

_CHEAP_BYTES = 1 << 14
"""Reading this much that is not wanted costs less than one more call to the system."""
_COPIED_BYTES, _SWAPPED_BYTES = 1 << 22, 1 << 18


class Lazy:
    """Takes integers, slices and ``...`` as NumPy does. A subclass reads a box."""

    shape: tuple[int, ...]
    dtype: np.dtype
    is_cheap = False
    """Whether a value costs no more in a small box than in a large one: nothing is decoded."""

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<lazy {self.dtype} array of shape {self.shape}>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        parts = list(key) if isinstance(key, tuple) else [key]
        at = next((k for k, part in enumerate(parts) if part is ...), len(parts))
        parts[at : at + 1] = [slice(None)] * (self.ndim - len(parts) + (at < len(parts)))
        if len(parts) > self.ndim:
            raise IndexError(f"{len(parts)} indices are too many for {self.ndim} axes.")
        box, after = [], []
        for part, size in zip(parts, self.shape, strict=True):
            if isinstance(part, slice):
                taken = range(size)[part]
                ends = sorted((taken[0], taken[-1])) if taken else (0, -1)
                after.append(slice(None, None, taken.step))
            else:
                ends = [range(size)[operator.index(part)]] * 2
                after.append(0)  # type: ignore[arg-type]
            box.append(slice(ends[0], ends[1] + 1))
        shape = shape_of(box)
        return (self.read(tuple(box)) if all(shape) else np.empty(shape, self.dtype))[tuple(after)]

    def read(self, box: Box) -> np.ndarray:
        raise NotImplementedError


def is_cheap(array: Any) -> bool:
    return isinstance(array, np.ndarray) or getattr(array, "is_cheap", False)


def blocks_of(pixels: Any, shape: Sequence[int], unit: Sequence[int] | None = None) -> list[Box]:
    """The boxes in which to work through ``pixels``, along axes of this shape."""
    return list(blocks(shape, unit, CACHED_VALUES if is_cheap(pixels) else BLOCK_VALUES))


class Handle:
    """An open file, for one thread at a time. A copy in another process opens its own."""

    def __init__(self, opener: Callable[[], Any]) -> None:
        self._opener, self._lock, self._process = opener, threading.RLock(), os.getpid()
        self._file: Any = None

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Handle, (self._opener,)

    def __enter__(self) -> Any:
        if self._process != os.getpid():  # a fork would share its parent's place in the file
            Handle.__init__(self, self._opener)
        with self._lock:
            if self._file is None:
                self._file = file = self._opener()
                weakref.finalize(self, file.close)
        self._lock.acquire()
        return self._file

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def close(self) -> None:
        with self._lock:
            if self._file is not None:
                self._file.close()
            self._file = None


class Stored(Lazy):
    """A file's pixels as ``(T, C, Z, Y, X)``.

    ``source[box]`` gives them in the file's ``layout``. ``piece`` is the shape, in that layout, of
    what is decoded at once; it is ``None`` if any part can be read alone.
    """

    def __init__(
        self, path: Path, source: Any, layout: Layout, dtype: Any, piece: Sequence[int] | None
    ) -> None:
        self.path, self.source, self.layout, self.piece = path, source, layout, piece
        self.shape, self.dtype = layout.folded, np.dtype(dtype).newbyteorder("=")
        self.is_cheap = piece is None and is_cheap(source)
        if self.dtype.kind not in "biuf":
            raise ImageFileError(f"it holds {self.dtype} values, not real numbers")
        if min(layout.shape, default=0) <= 0:
            raise ImageFileError("it holds no pixels")

    def read(self, box: Box) -> np.ndarray:
        with reading(self.path):
            return self.layout.read_folded(self.source, box).astype(self.dtype, copy=False)


class Unfolded(Lazy):
    """``(T, C, Z, Y, X)`` pixels along the axes of a ``layout``."""

    def __init__(self, pixels: Any, layout: Layout) -> None:
        self.pixels, self.layout = pixels, layout
        self.shape, self.dtype = layout.shape, pixels.dtype

    def read(self, box: Box) -> np.ndarray:
        return self.layout.read_stored(self.pixels, box)


class Mapped(Lazy):
    """A ``function`` of each value of an array, which gives this ``dtype``."""

    def __init__(self, array: Any, function: Callable[[np.ndarray], Any], dtype: Any) -> None:
        self.array, self.function = array, function
        self.shape, self.dtype, self.is_cheap = tuple(array.shape), np.dtype(dtype), is_cheap(array)

    def read(self, box: Box) -> np.ndarray:
        shape = shape_of(box)
        if not self.is_cheap or math.prod(shape) <= CACHED_VALUES:
            return np.asarray(self.function(np.asarray(self.array[box])), self.dtype)
        values = np.empty(shape, self.dtype)
        for part in blocks_of(self, shape):
            pairs = zip(part, box, strict=True)
            own = tuple(slice(x.start + y.start, x.stop + y.start) for x, y in pairs)
            values[part] = self.function(self.array[own])
        return values


class Planes(Lazy):
    """An array that is read a plane at a time: ``plane(indices, box of the inner axes)``."""

    def __init__(
        self, plane: Callable[..., np.ndarray], shape: Sequence[int], dtype: Any, outer: int
    ) -> None:
        self.plane, self.shape, self.dtype, self.outer = plane, tuple(shape), np.dtype(dtype), outer

    def read(self, box: Box) -> np.ndarray:
        values = np.empty(shape_of(box), self.dtype)
        for place, indices in _places(box[: self.outer]):
            values[place] = self.plane(indices, box[self.outer :])
        return values


class Raw(Lazy):
    """Values one after another in a file, which are read into the processor's byte order.

    A memory map would count as the process's memory, stop Windows from replacing the file, and
    end the process on a full disk.
    """

    is_cheap = True

    def __init__(self, file: Handle, offset: int, shape: Sequence[int], dtype: Any) -> None:
        self.file, self.offset, self.shape = file, offset, tuple(shape)
        self.stored, self.dtype = np.dtype(dtype), np.dtype(dtype).newbyteorder("=")
        self.steps = [self.dtype.itemsize * math.prod(shape[k + 1 :]) for k in range(len(shape))]

    def read(self, box: Box) -> np.ndarray:
        axis = min(self._run_axis(box), sum(step > _CHEAP_BYTES for step in self.steps))
        values = np.empty(shape_of(box), self.dtype)
        whole = values.shape[axis + 1 :] == self.shape[axis + 1 :]
        wide = (
            None if whole else np.empty((values.shape[axis], *self.shape[axis + 1 :]), self.dtype)
        )
        with self.file as file:
            for place in self._seeking(file, box, axis):
                self._read_run(file, (values[place] if wide is None else wide).reshape(-1))
                if wide is not None:
                    values[place] = wide[(slice(None), *box[axis + 1 :])]
            if tuple(part.stop for part in box) == self.shape:
                file.read(1)  # gzip checks its sum only on meeting the end
        return values

    def _read_run(self, file: Any, run: np.ndarray) -> None:
        """Bytes are swapped in place, and a part at a time while that is still in the cache."""
        step = len(run) if self.stored.isnative else _SWAPPED_BYTES // run.itemsize
        for part in (run[start : start + step] for start in range(0, len(run), step)):
            if file.readinto(part.view(np.uint8)) < part.nbytes:
                raise damaged("its pixels run past the end of the file")
            if not self.stored.isnative:
                np.copyto(part, part.view(self.stored))

    def __setitem__(self, box: Box, values: np.ndarray) -> None:
        values = np.ascontiguousarray(values, self.stored)
        with self.file as file:
            for place in self._seeking(file, box, self._run_axis(box)):
                file.write(values[place].reshape(-1).view("B"))
            file.flush()

    def _run_axis(self, box: Box) -> int:
        """The last axis that the box does not span."""
        return max((k for k, n in enumerate(shape_of(box)) if n < self.shape[k]), default=0)

    def _seeking(self, file: BinaryIO, box: Box, axis: int) -> Iterator[tuple[int, ...]]:
        start = self.offset + box[axis].start * self.steps[axis]
        for place, indices in _places(box[:axis]):
            file.seek(start + sum(map(operator.mul, indices, self.steps)))
            yield place


def _places(box: Box) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Each element's index in the box, and in the whole."""
    whole = itertools.product(*(range(part.start, part.stop) for part in box))
    return zip(itertools.product(*map(range, shape_of(box))), whole, strict=True)


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def open_plain(path: Path) -> Any:
    """Open for reading, through gzip if need be."""
    return gzip.open(path) if is_gzipped(path) else path.open("rb")


def stored_raw(path: Path, offset: int, layout: Layout, dtype: Any) -> Stored:
    """The pixels of a file that has a header and then all its values."""
    source = Raw(Handle(partial(open_plain, path.absolute())), offset, layout.shape, dtype)
    # Going back in a gzip stream means starting again, so it is best read in order, by rows.
    row = (1,) * (len(layout.shape) - 1) + layout.shape[-1:]
    return Stored(path, source, layout, dtype, row if is_gzipped(path) else None)


def write_raw(file: Any, pixels: Any, layout: Layout, dtype: Any) -> None:
    """Write ``(T, C, Z, Y, X)`` pixels one after another, in the order of the ``layout``."""
    for box in progress_bar(blocks_of(pixels, layout.shape), desc="Writing"):
        file.write(
            np.ascontiguousarray(layout.read_stored(pixels, box), dtype).reshape(-1).view("B")
        )


def copy_bytes(source: BinaryIO, target: Any, start: int, stop: int) -> None:
    source.seek(start)
    for offset in range(start, stop, _COPIED_BYTES):
        target.write(source.read(min(_COPIED_BYTES, stop - offset)))


@contextmanager
def gzipped_if_named(file: BinaryIO, target: Path) -> Iterator[Any]:
    if target.suffix.lower() != ".gz":
        yield file
        return
    with gzip.GzipFile("", "wb", compresslevel=3, fileobj=file, mtime=0) as packed:
        yield packed


@contextmanager
def spilled(array: Any, beside: Path, unit: Sequence[int] | None = None) -> Iterator[Raw]:
    """A copy in a hidden file, read from the ``array`` in whole ``unit``s."""
    with scratch_folder(beside) as folder:
        (folder / "values").touch()
        copy = Raw(Handle(partial((folder / "values").open, "r+b")), 0, array.shape, array.dtype)
        try:
            for box in progress_bar(list(blocks(copy.shape, unit)), desc="Copying"):
                copy[box] = array[box]
            yield copy
        finally:
            copy.file.close()
