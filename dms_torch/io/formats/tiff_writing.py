"""Writing TIFF, a strip or a tile at a time.

All the directories come first and all the pixels after them, in one run, as ImageJ needs.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from fractions import Fraction
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TIFF

from dms_torch.io.conversion import Report
from dms_torch.io.errors import ImageFileError
from dms_torch.io.formats import tiff_tags as tags
from dms_torch.io.formats.palettes import padded
from dms_torch.io.formats.tiff_descriptions import describe
from dms_torch.io.formats.tiff_directories import (
    ASCII,
    BYTE,
    LONG,
    LONG8,
    RATIONAL,
    SHORT,
    SUB_IFDS,
    UNDEFINED,
    Dialect,
    Directory,
    Tag,
    find,
)
from dms_torch.io.formats.tiff_stacks import kind_of
from dms_torch.io.layout import boxes
from dms_torch.io.lazy import spilled
from dms_torch.io.pyramid import Reduced
from dms_torch.io.scene import Scene
from dms_torch.progress import progress_bar

_LOSSLESS = (
    COMPRESSION.NONE,
    COMPRESSION.LZW,
    COMPRESSION.PACKBITS,
    COMPRESSION.LZMA,
    COMPRESSION.ZSTD,
)
_STRIP_BYTES = 1 << 18
_CLASSIC_BYTES = 2**32 - 2**25
_TILED_FROM = 1 << 26
"""A new page of so many pixels gets tiles, so that a part of it can be read alone."""
_SHARED = (*tags.RESOLUTION, tags.UNIT, tags.NODATA, tags.PROFILE)


class _Storage:
    """How the pages of one array are stored, and the tags that say so."""

    def __init__(
        self, scene: Scene, source: dict[int, tuple[int, ...]], order: str, role: int
    ) -> None:
        self.scene, self.dtype = scene, scene.pixels.dtype.newbyteorder(order)
        self.size, samples = scene.pixels.shape[3:], scene.samples + scene.alphas
        self.bits = 1 if self.dtype.kind == "b" else 8 * self.dtype.itemsize
        if scene.peak and source and scene.lookup_table is None:
            self.bits = scene.peak.bit_length()
        (compression,) = source.get(259, [COMPRESSION.NONE])[:1]
        self.compression = compression if compression in _LOSSLESS else COMPRESSION.ADOBE_DEFLATE
        self.differences = source.get(317) == (2,) and self.bits == 8 * self.dtype.itemsize
        self.differences &= self.dtype.kind in "iu" and compression not in (1, COMPRESSION.PACKBITS)
        self.planes = samples if source.get(284) == (2,) else 1
        self.photometric = _photometric(scene, source, role)
        rows = max(1, 8 * _STRIP_BYTES * self.planes // (self.size[1] * samples * self.bits))
        tile = [*source.get(323, ())[:1], *source.get(322, ())[:1]]
        tile = tile or [512, 512] * (not source and math.prod(self.size) >= _TILED_FROM)
        self.tiled = len(tile) == 2 and all(side > 0 and side % 16 == 0 for side in tile)
        self.piece = tile if self.tiled else [min(rows, self.size[0]), self.size[1]]
        self.boxes = list(boxes(self.size, self.piece))

        longs = {254: role or None, 256: self.size[1], 257: self.size[0]}
        longs |= {323: tile[0], 322: tile[1]} if self.tiled else {278: self.piece[0]}
        shorts = {
            258: [self.bits] * samples,
            259: self.compression,
            262: self.photometric,
            277: samples,
        }
        shorts[284] = 1 + (self.planes > 1)
        shorts[317] = 2 if self.differences else None
        shorts[339] = {"i": [2] * samples, "f": [3] * samples}.get(self.dtype.kind)
        shorts[338] = _extra_samples(scene, source, self.photometric) or None
        if (table := scene.lookup_table) is not None:  # ImageJ gives any depth 256 colours
            shorts[320] = padded(table, 256 if self.bits <= 8 or table.shape[1] <= 256 else 65536)
        pairs = ((LONG, longs), (SHORT, shorts))
        self.tags = [
            Tag.of(k, kind, v) for kind, each in pairs for k, v in each.items() if v is not None
        ]

    def segments(self, frame: tuple[int, int, int]) -> Iterator[bytes]:
        scene, (t, group, z) = self.scene, frame
        parts = [(scene.pixels, scene.samples), (scene.alpha, scene.alphas)]
        sources = [(array, slice(group * n, (group + 1) * n)) for array, n in parts if n]
        for plane in range(self.planes):
            for box in self.boxes:
                values = np.concatenate([array[(t, part, z, *box)] for array, part in sources])
                if self.photometric == PHOTOMETRIC.MINISWHITE and self.dtype.kind in "bu":
                    values[0] = (2**self.bits - 1) - values[0]
                yield self._encode(values[plane : plane + 1] if self.planes > 1 else values)

    def _encode(self, planes: np.ndarray) -> bytes:
        if self.tiled:
            margins = (n - size for n, size in zip(self.piece, planes.shape[1:], strict=True))
            planes = np.pad(planes, [(0, 0), *((0, margin) for margin in margins)])
        if self.differences:
            planes = np.diff(planes, axis=2, prepend=np.zeros_like(planes[..., :1]))
        rows = np.moveaxis(planes, 0, -1).reshape(planes.shape[1], -1)
        if self.bits < 8 * self.dtype.itemsize:
            digits = (rows[..., None] >> np.arange(self.bits, dtype=np.uint8)[::-1]) & 1
            rows = np.packbits(digits.reshape(len(rows), -1), axis=1)
        else:
            rows = np.ascontiguousarray(rows, self.dtype).view(np.uint8)
        if self.compression == COMPRESSION.NONE:
            return rows.tobytes()
        by_rows = {"axis": 1} if self.compression == COMPRESSION.PACKBITS else {}
        return bytes(TIFF.COMPRESSORS[self.compression](rows, **by_rows))


def _photometric(scene: Scene, source: dict[int, tuple[int, ...]], role: int) -> int:
    if role & 4:
        return PHOTOMETRIC.MASK
    if scene.cmyk:
        return PHOTOMETRIC.SEPARATED
    if source.get(262) in ((PHOTOMETRIC.MINISWHITE,), (PHOTOMETRIC.MINISBLACK,)):
        return source[262][0]
    if scene.lookup_table is not None and scene.samples == 1 and scene.pixels.dtype.kind != "f":
        return PHOTOMETRIC.PALETTE
    return PHOTOMETRIC.RGB if scene.samples == 3 else PHOTOMETRIC.MINISBLACK


def _extra_samples(scene: Scene, source: dict[int, tuple[int, ...]], photometric: int) -> list[int]:
    colours = {PHOTOMETRIC.RGB: 3, PHOTOMETRIC.SEPARATED: 4}.get(photometric, 1)  # type: ignore[call-overload]
    alpha = EXTRASAMPLE.ASSOCALPHA if scene.premultiplied else EXTRASAMPLE.UNASSALPHA
    kinds: list[Any] = [EXTRASAMPLE.UNSPECIFIED] * (scene.samples - colours) + [
        alpha
    ] * scene.alphas
    return list(source[338]) if len(source.get(338, ())) == len(kinds) > 0 else kinds


class _Page:
    def __init__(
        self, storage: _Storage, frame: Any, own: Directory = (), levels: Sequence[_Page] = ()
    ) -> None:
        self.storage, self.frame, self.own, self.levels = storage, frame, own, levels
        self.starts, self.lengths = np.zeros((2, storage.planes * len(storage.boxes)), np.uint64)

    def directory(self, dialect: Dialect) -> Directory:
        codes, kind = (
            (324, 325) if self.storage.tiled else (273, 279),
            LONG8 if dialect.big else LONG,
        )
        places = map(Tag.of, codes, (kind, kind), (self.starts, self.lengths))
        nested = tuple(level.directory(dialect) for level in self.levels)
        return (
            *self.storage.tags,
            *places,
            *self.own,
            *[Tag(SUB_IFDS, LONG, b"", nested)] * bool(nested),
        )

    def write(self, file: BinaryIO) -> None:
        for index, segment in enumerate(self.storage.segments(self.frame)):
            self.starts[index], self.lengths[index] = file.tell(), len(segment)
            file.write(segment)


def write(file: BinaryIO, scenes: Sequence[Scene], target: Path, report: Report) -> None:
    scenes, records = _described(scenes, target, report)
    dialect = records[0].dialect
    with ExitStack() as stack:
        pages = [
            page
            for scene, record in zip(scenes, records, strict=True)
            for page in _pages(scene, record, dialect.order, stack, target, report)
        ]
        every = [*pages, *(level for page in pages for level in page.levels)]
        listed = pages[:1] if records[0].unlisted and len(scenes) == 1 else pages
        size: float = len(
            dialect._replace(big=True).encode([page.directory(dialect) for page in listed])
        )
        # Noise grows under LZW.
        size += sum(1.5 ** (x.storage.compression != 1) * _bytes(x.storage) for x in every)
        dialect = dialect._replace(big=dialect.big or (size > _CLASSIC_BYTES and listed is pages))
        file.seek(len(dialect.encode([page.directory(dialect) for page in listed])))
        for page in progress_bar(every, desc="Writing"):
            page.write(file)
    file.seek(0)
    file.write(dialect.encode([page.directory(dialect) for page in listed]))


def _bytes(storage: _Storage) -> int:
    samples = storage.scene.samples + storage.scene.alphas
    return len(storage.boxes) * math.prod(storage.piece) * samples * storage.dtype.itemsize


def _described(
    scenes: Sequence[Scene], target: Path, report: Report
) -> tuple[Sequence[Scene], list[tags.Record]]:
    """The scenes' records, with a new description if their own would be false."""
    records = [scene.extras.get("tiff", tags.Record()) for scene in scenes]
    if all(scene.pixels.dtype == np.float32 for scene in scenes):
        records = [x if _held_float32(x) else tags.as_floats(x) for x in records]
    first = records[0]
    places = [(k, len(scenes), x.pixels.shape, x.axes) for k, x in enumerate(scenes)]
    renamed = first.name_in_set not in (None, target.name)
    kind = "ome" if ".ome." in target.name.lower() else first.kind
    if [record.fits for record in records] == places and not renamed and kind == first.kind:
        return scenes, records
    scenes, descriptions = describe(scenes, kind, report)
    for number, (record, text) in enumerate(zip(records, descriptions, strict=True)):
        stale = [x for x in record.pages[0] if x.code == tags.DESCRIPTION and kind_of(x.text)]
        if stale and text and kind_of(stale[0].text) == kind_of(text) == "shaped":
            text = tags.with_new_shape(text, stale[0].text)
        elif stale and not tags.is_bare_shape(stale[0]):
            cause = "names the other files of its set" if renamed else "no longer fits the pages"
            cause = cause if kind == first.kind else "gives way to OME-XML"
            report(f"the description {cause}, and only its axes, sizes and names are kept")
        pages = [
            tuple(x for x in page if not (x.code == tags.DESCRIPTION and kind_of(x.text)))
            for page in record.pages
        ]
        pages[0] = (*[Tag.of(tags.DESCRIPTION, ASCII, text or b"")] * bool(text), *pages[0])
        records[number] = replace(record, pages=tuple(pages), unlisted=False)
    return scenes, records


def _held_float32(record: tags.Record) -> bool:
    return (record.storage.get(339, (1,))[0], record.storage.get(258, (0,))[0]) == (3, 32)


def _pages(
    scene: Scene, record: tags.Record, order: str, stack: ExitStack, target: Path, report: Report
) -> Iterator[_Page]:
    levels = [scene]
    for size in (x for x in record.levels if np.less_equal(x, scene.pixels.shape[3:]).all()):
        smaller: dict[str, Any] = {
            name: Reduced(
                finer, (*finer.shape[:3], *size), scene.nodata if name == "pixels" else None
            )
            for name, finer in levels[-1]._planes().items()
        }
        smaller = {name: stack.enter_context(spilled(x, target)) for name, x in smaller.items()}
        levels.append(replace(scene, **smaller))

    @cache
    def storage(level: int, mask: bool) -> _Storage:
        if not mask:
            return _Storage(levels[level], record.storage, order, int(level > 0))
        tiles = {code: value for code, value in record.storage.items() if code in (322, 323)}
        source = tiles | {259: (COMPRESSION.ADOBE_DEFLATE,)}
        return _Storage(Scene(levels[level].mask, axes=scene.axes), source, order, 4 + (level > 0))

    first = _with_fields(record.pages[0], scene, report)
    shared = tuple(tag for tag in first if tag.code in _SHARED)
    coarse = tuple(tag for tag in first if tag.code == tags.NODATA)
    layout = scene.layout("")
    frames = np.stack([layout.unfold(x).ravel() for x in np.indices(layout.folded)], axis=1)
    for index, frame in enumerate(frames[:, :3].tolist()):
        own = first if not index else record.pages[index] if index < len(record.pages) else shared
        nested = [_Page(storage(k, False), frame, coarse) for k in range(1, len(levels))]
        yield _Page(storage(0, False), frame, own, nested if record.nested else ())
        if scene.mask is not None:
            yield _Page(storage(0, True), frame)
        if not record.nested:
            yield from nested
            if scene.mask is not None:
                yield from (_Page(storage(k, True), frame) for k in range(1, len(levels)))


def _with_fields(page: Directory, scene: Scene, report: Report) -> Directory:
    """The first page's tags, and the scene's fields where they have no tag yet."""
    more: list[Tag] = []
    if scene.dpi and not find(page, tags.RESOLUTION[0]):
        ratios = (Fraction(x).limit_denominator(max(1, int(2**31 / max(x, 1)))) for x in scene.dpi)
        more += [
            Tag.of(k, RATIONAL, x.as_integer_ratio())
            for k, x in zip(tags.RESOLUTION, ratios, strict=True)
        ]
        more.append(Tag.of(tags.UNIT, SHORT, 2))
    if scene.nodata is not None:
        more.append(Tag.of(tags.NODATA, ASCII, b"%.17g" % scene.nodata))
    records = (tags.XMP, BYTE, scene.xmp), (tags.PROFILE, UNDEFINED, scene.icc_profile)
    more += [Tag(*record) for record in records if record[2]]
    if scene.exif:
        try:
            camera, lost = tags.tags_of_exif(scene.exif)
        except (ImageFileError, struct.error, IndexError):
            camera, lost = (), ["the whole record, which is malformed"]
        more += camera
        if lost:
            report(f"these parts of the EXIF record are left out: {', '.join(lost)}")
    for tag in more:
        page = page if find(page, tag.code) else (*page, tag)
    return page
