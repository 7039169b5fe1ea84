"""Any part of a TIFF's page, decoding only the strips or tiles that it touches."""

from __future__ import annotations

import itertools
import math
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from dms_torch.io.errors import damaged, unsupported
from dms_torch.io.formats.tiff_tags import NODATA
from dms_torch.io.layout import Box, overlaps, shape_of
from dms_torch.io.lazy import Handle, Raw
from dms_torch.io.raster import FLIPS

_LARGEST_TILE = 1 << 26
"""In values, where a tile is larger than its whole page."""


class OpenTiff:
    """Keeps the last few pages parsed: a huge one has thousands of offsets."""

    def __init__(self, path: Path) -> None:
        # tifffile would otherwise guess where a ScanImage file's pages are.
        self.tiff = tiff = tifffile.TiffFile(path, is_scanimage=False)
        self.page = lru_cache(maxsize=64)(lambda index: tiff.pages[index])
        self.close = tiff.close


@dataclass(frozen=True, eq=False)
class Frames:
    """Called with a frame's indices and a box ``(Y, X, S)``, gives those values upright.

    Attributes:
        pages: each page's place in the file's chain. Any further ones follow the first's pixels.
        first_sample: the one at which the box's ``S`` starts.
        white: what values are subtracted from, where 0 is white.
        indexed: whether each value stands for three colours.
    """

    tiff: Handle
    file: Handle
    pages: tuple[int, ...]
    stack: tuple[int, ...]
    orientation: int = 1
    first_sample: int = 0
    white: int | None = None
    indexed: bool = False

    def __call__(self, indices: tuple[int, ...], box: Box) -> np.ndarray:
        frame = int(np.ravel_multi_index(indices, self.stack)) if indices else 0
        with self.tiff as opened:
            _, depth, *size, _ = opened.page(self.pages[0]).keyframe.shaped
            number, level = divmod(frame, depth)
            listed = number < len(self.pages)
            page = opened.page(self.pages[number if listed else 0])
            colours = page.keyframe.colormap if self.indexed else None
        sides = list(box[1::-1] if self.orientation > 4 else box[:2])
        flips = FLIPS.get(self.orientation, ())
        for axis in flips:
            sides[axis] = slice(size[axis] - sides[axis].stop, size[axis] - sides[axis].start)
        values = self._region(page, 0 if listed else number, (slice(level, level + 1), *sides))[0]
        if self.white is not None:
            values[..., 0] = self.white - values[..., 0]
        if colours is not None:
            shown = (sixteen_bit(colours) >> 8).T[values[..., 0].astype(np.intp)]
            values = np.concatenate([shown, values[..., 1:]], axis=-1)
        values = np.flip(values, flips)[..., self.first_sample :][..., box[2]]
        return values.swapaxes(0, 1) if self.orientation > 4 else values

    def _region(self, page: Any, skipped: int, box: Box) -> np.ndarray:
        """A box of depth, rows and columns, with all the samples last."""
        key = page.keyframe
        planes, *_, interleaved = key.shaped
        if is_raw(page):
            start = page.dataoffsets[0] + skipped * key.nbytes
            raw = Raw(self.file, start, key.shaped, key.parent.byteorder + key.dtype.char)
            values = raw.read((slice(0, planes), *box, slice(0, interleaved)))
        else:
            values = self._decoded(page, box)
        return np.moveaxis(values, 0, -1).reshape(*shape_of(box), planes * interleaved)

    def _decoded(self, page: Any, box: Box) -> np.ndarray:
        key, piece = page.keyframe, piece_of(page.keyframe)
        planes, *size, interleaved = key.shaped
        counts = [planes, *(-(-whole // part) for whole, part in zip(size, piece, strict=True))]
        if min(len(page.dataoffsets), len(page.databytecounts)) < math.prod(counts):
            raise damaged("some of its strips or tiles are not listed")
        if math.prod(piece) * interleaved > max(4 * key.size, _LARGEST_TILE):
            raise damaged("its tiles are far larger than the image")
        values = np.empty((planes, *shape_of(box), interleaved), key.dtype)
        edges = [range(0, whole + part, part) for whole, part in zip(size, piece, strict=True)]
        for plane, (place, source, target) in itertools.product(
            range(planes), overlaps(edges, box)
        ):
            segment = self._segment(page, int(np.ravel_multi_index((plane, *place), counts)))
            values[plane][target] = _blank(key) if segment is None else segment[source]
        return values

    def _segment(self, page: Any, index: int) -> np.ndarray | None:
        """``None`` for one that a sparse file leaves out."""
        start, length, key = page.dataoffsets[index], page.databytecounts[index], page.keyframe
        if not start and not length:
            return None
        with self.file as file:
            if not length or start + length > file.seek(0, 2):
                raise damaged("its pixels run past the end of the file")
            file.seek(start)
            data = file.read(length)
        try:
            return key.decode(data, index, jpegtables=page.jpegtables, jpegheader=key.jpegheader)[0]
        except Exception as error:
            if key.compression == tifffile.COMPRESSION.OJPEG:
                raise unsupported("old-style JPEG compression") from error
            if key.compression not in tifffile.TIFF.DECOMPRESSORS:
                name = getattr(key.compression, "name", key.compression)
                raise unsupported(f"compression {name}") from error
            raise


def _blank(page: Any) -> Any:
    """What a tile that is left out holds. tifffile takes GDAL's usual -3.4028235e+38 for 0."""
    if page.dtype.kind == "f":
        with suppress(ValueError), np.errstate(over="ignore"):
            return page.dtype.type(str(page.tags.valueof(NODATA)).replace(",", "."))
    return page.nodata


def is_raw(page: Any) -> bool:
    """Whether the values lie in the file as they would in memory."""
    key = page.keyframe
    return bool(key.is_final and page.is_contiguous and sum(page.databytecounts) >= key.nbytes)


def piece_of(page: Any) -> tuple[int, int, int]:
    """The depth, rows and columns of a strip or a tile."""
    if page.is_tiled:
        return page.tiledepth, page.tilelength, page.tilewidth
    return 1, min(page.rowsperstrip or page.imagelength, page.imagelength), page.imagewidth


def sixteen_bit(colours: np.ndarray) -> np.ndarray:
    """Some writers put 8-bit colours in the 16-bit table."""
    return colours.astype(np.uint16) * np.uint16(1 if colours.max() > 255 else 257)
