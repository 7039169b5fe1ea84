"""Which of a TIFF's tags stay true when its pixels change. All do, but for those named here."""

from __future__ import annotations

import io
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, BinaryIO

import numpy as np
import tifffile

from dms_torch.io.formats.tiff_directories import (
    ASCII,
    EXIF,
    GPS,
    LONG,
    LONG8,
    Dialect,
    Directory,
    Structure,
    Tag,
    find,
)
from dms_torch.io.formats.tiff_stacks import kind_of, without_file_names
from dms_torch.io.place import MAP, Place

DESCRIPTION, ORIENTATION, RESOLUTION, UNIT = 270, 274, (282, 283), 296
XMP, PROFILE, NODATA, _GDAL = 700, 34675, 42113, 42112
PLACE = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
"""What puts a GeoTIFF on the map."""
_RASTER_KEY, _POINTS = 1025, 2
"""A GeoTIFF's coordinates are those of pixels' corners, unless this key has this value."""
DECODING = {256, 257, 258, 259, 262, 266, 273, 277, 278, 279, 284, 317, 320, 322, 323, 324, 325}
DECODING |= {338, 339, 347, 32997, 32998}
"""The pixels cannot be read without these."""
STORAGE = {*DECODING, 254, 255, 288, 289, 292, 293, 330, *range(512, 522), 529, 530, 531, 532}
STORAGE |= {32995, 32996, 50674}
"""How the pixels are stored, which the writer says anew."""
_STALE = {
    33560,
    33628,
    33629,
    33630,
    33631,
    34361,
    34362,
    34412,
    37500,
    50740,
    *range(65420, 65459),
}
"""Known to hold offsets into the file, or to run on past their declared length."""
_STALE |= {37724, 50972, 51111, 52545}  # layers, digests and signatures of the old pixels
_RANGE = (280, 281, 340, 341)
"""The least and the greatest value, in the pixels' own type."""
_CAMERA = (271, 272, 306, 315, 33432, EXIF, GPS)
_UNREMARKABLE = {*RESOLUTION, UNIT, 297, 305, XMP, PROFILE, NODATA, EXIF, GPS}
_BARE_SHAPE = rb'\{"shape": \[[\d, ]*\](, "axes": "\w*")?\}'
_STATISTICS = re.compile(rb'\s*<Item name="STATISTICS_[^>]*>[^<]*</Item>')


@dataclass(frozen=True)
class Record:
    """What a scene read from a TIFF needs to be written as it was.

    Attributes:
        pages: the tags that stay, for each page. The last serve any further pages.
        fits: the scene for which the description is true: its number, their count, its shape.
        kind: the description's convention.
        name_in_set: the name by which the other files of an OME set know this one.
        storage: tags' values, by code, that say how the pixels were stored.
        levels: the size of each coarser level of a pyramid, and whether they are nested.
        unlisted: whether the pages after the first have no directories.
    """

    dialect: Dialect = Dialect()  # noqa: RUF009
    pages: tuple[Directory, ...] = ((),)
    fits: tuple[Any, ...] = ()
    kind: str = ""
    name_in_set: str | None = None
    storage: dict[int, tuple[int, ...]] = field(default_factory=dict)
    levels: tuple[tuple[int, int], ...] = ()
    nested: bool = False
    unlisted: bool = False


class Sieve:
    """Keeps the tags that stay true, and lists in ``particulars`` what it met."""

    def __init__(self, structure: Structure, file: BinaryIO) -> None:
        self._structure, self._file = structure, file
        self.particulars: dict[str, str] = {}
        # With a camera's record, the maker's name and the like move to other formats inside it.
        camera = any(
            tag.children for page in structure.chain[:1] for tag in page if tag.code in (EXIF, GPS)
        )
        self._unremarkable = {*_UNREMARKABLE, ORIENTATION, *_CAMERA * camera}
        self._verdicts: dict[Tag, Tag | None] = {}
        segments = [pair for page in structure.chain for pair in _segments(page)]
        self._starts = np.concatenate([starts for starts, _ in segments] or [np.zeros(0)])
        lengths = np.concatenate([lengths for _, lengths in segments] or [np.zeros(0)])
        known = np.concatenate([np.c_[self._starts, lengths], np.array(list(structure.spans))])
        self._known = known[:, 0], known.sum(1)

    def kept(self, page: Directory) -> Directory:
        if not all(tag.values.all() for tag in page if tag.code in RESOLUTION):
            page = tuple(tag for tag in page if tag.code not in RESOLUTION)  # 0/0 says "unknown"
        for tag in page:
            if tag.code not in STORAGE and tag not in self._verdicts:
                self._verdicts[tag] = self._judge(tag)
        return tuple(
            kept for tag in page if tag.code not in STORAGE and (kept := self._verdicts[tag])
        )

    def _judge(self, tag: Tag) -> Tag | None:
        name = f"tag {tag.code} ({tifffile.TIFF.TAGS.get(tag.code, 'private')})"
        if tag.data is None or tag.code in _STALE or self._points_into_file(tag):
            self.particulars[name] = ""
            return None
        if tag.children:
            own = self.particulars.copy()
            # Codes mean other things in a nested directory, but a pointer to pixels is still one.
            children = tuple(
                tuple(filter(None, (self._judge(x) for x in child if x.code not in STORAGE)))
                for child in tag.children
            )
            self.particulars = own | {k: home for k, home in self.particulars.items() if not home}
            tag = tag._replace(children=children)
        if tag.code == _GDAL and _STATISTICS.search(tag.text):
            self.particulars["GDAL's statistics"] = ""
            tag = Tag.of(_GDAL, ASCII, _STATISTICS.sub(b"", tag.text))
        if tag.code not in self._unremarkable and not is_bare_shape(tag):
            self.particulars[name] = "TIFF"
        return tag

    def _points_into_file(self, tag: Tag) -> bool:
        """Whether a private tag gives the place of pixels, or of data that nothing else owns."""
        private = tag.code >= 32768 and not (
            tag.code < 65000 and tag.code in tifffile.TIFF.EXIF_TAGS
        )
        if not (private and tag.kind in (LONG, LONG8) and tag.data) or tag.code == 50838:
            return False
        places = tag.values[:8].astype(np.float64)
        if not ((places >= 8) & (places < self._structure.size)).all():
            return False
        if np.isin(places, self._starts).all():
            return True
        starts, ends = self._known
        self._file.seek(int(places[0]))
        owned = any(((starts <= place) & (place < ends)).any() for place in places)
        return not owned and any(self._file.read(8))


def _segments(page: Directory) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for codes in ((273, 279), (324, 325)):
        starts, lengths = (find(page, code) for code in codes)
        if starts and lengths and len(starts.values) == len(lengths.values):
            yield starts.values.astype(np.float64), lengths.values.astype(np.float64)


def is_bare_shape(tag: Tag) -> bool:
    """Whether it is tifffile's description, with nothing of the user's in it."""
    return tag.code == DESCRIPTION and bool(re.fullmatch(_BARE_SHAPE, tag.text))


def place_of(page: Directory) -> Place | None:
    """``None`` if control points or a sensor's model put it on the map, and no affine does."""
    scale, ties, matrix, keys = (getattr(find(page, x), "values", np.zeros(0)) for x in PLACE[:4])
    if len(matrix) == 16:
        across, down, _, corner = matrix.reshape(4, 4)[:2].T
    elif len(scale) >= 2 and len(ties) == 6:
        across, down = np.diag([scale[0], -scale[1]])
        corner = ties[3:5] - ties[0] * across - ties[1] * down
    else:
        return None
    stated = {key: value for key, _, _, value in keys[: len(keys) // 4 * 4].reshape(-1, 4).tolist()}
    centre = corner if stated.get(_RASTER_KEY) == _POINTS else corner + (across + down) / 2
    pixel = np.hypot(*across)
    return Place.of(MAP, [(0, 0, pixel), (*down, 0), (*across, 0)], (*centre, 0))


def restated(page: Directory, orientation: int, in_set: bool) -> Directory:
    """A page's tags once its orientation has been applied."""
    tags = []
    for tag in page:
        if tag.code == DESCRIPTION and (kind := kind_of(tag.text)):
            tag = Tag.of(DESCRIPTION, ASCII, _restated(tag.text, kind, orientation > 4, in_set))
        elif tag.code in RESOLUTION and orientation > 4:
            tag = tag._replace(code=sum(RESOLUTION) - tag.code)
        if tag.code != ORIENTATION or orientation == 1:
            tags.append(tag)
    return tuple(tags)


def _restated(text: bytes, kind: str, transposed: bool, in_set: bool) -> bytes:
    if kind == "ome":
        if transposed:
            text = re.sub(rb"Size([XY])", lambda x: b"SizeY" if x[1] == b"X" else b"SizeX", text)
        return text if in_set else without_file_names(text)
    if kind == "imagej":  # it is ASCII, with Java's escapes
        try:
            letters = text.decode()
        except UnicodeDecodeError:
            letters = text.decode("latin-1")
        return "".join(c if c.isascii() else f"\\u{ord(c):04X}" for c in letters).encode()
    return text


def as_floats(record: Record) -> Record:
    """The record of integers that are now stored as float32."""

    def restate(tag: Tag) -> Tag:
        if tag.code != DESCRIPTION or kind_of(tag.text) != "ome":
            return tag
        return Tag.of(DESCRIPTION, ASCII, re.sub(rb"<(?:\w+:)?Pixels\b[^>]*>", retype, tag.text))

    def retype(element: re.Match[bytes]) -> bytes:
        text = re.sub(rb"""\sSignificantBits=["']\d+["']""", b"", element[0])
        return re.sub(rb"""(\s(?:Pixel)?Type=["'])[\w-]+""", rb"\1float", text)

    pages = (tuple(restate(x) for x in page if x.code not in _RANGE) for page in record.pages)
    storage = dict(record.storage)
    if storage.get(262) == (0,) and storage.get(339, (1,))[0] == 1:
        storage[262] = (1,)  # 0 was white, and the values were inverted on reading
    return replace(record, pages=tuple(pages), storage=storage)


def with_new_shape(description: bytes, old: bytes) -> bytes:
    """tifffile's description, with whatever else an ``old`` one held."""
    try:
        others = {
            k: v for k, v in json.loads(old).items() if k not in ("shape", "axes", "truncated")
        }
    except ValueError:
        return description
    return json.dumps(json.loads(description) | others).encode()


def exif_of(page: Directory) -> bytes | None:
    """The camera's record, as JPEG and PNG hold it."""
    if not any(tag.children for tag in page if tag.code in (EXIF, GPS)):
        return None
    return b"Exif\0\0" + Dialect().encode([tuple(tag for tag in page if tag.code in _CAMERA)])


def tags_of_exif(exif: bytes) -> tuple[Directory, list[str]]:
    """The tags of a camera's record, and the names of those that cannot be moved."""
    file = io.BytesIO(exif.removeprefix(b"Exif\0\0"))
    structure = Structure(file)
    sieve = Sieve(structure, file)
    tags = sieve.kept(structure.chain[0])
    return tags, [name for name, home in sieve.particulars.items() if not home]
