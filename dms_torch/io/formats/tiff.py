"""Reading TIFF. The tags, not the array's shape, say what is colour and what is a page."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from dms_torch.io.errors import ImageFileError, damaged, unsupported
from dms_torch.io.formats import tiff_tags as tags
from dms_torch.io.formats.npy import MAX_CHANNELS
from dms_torch.io.formats.palettes import is_lookup_table
from dms_torch.io.formats.tiff_directories import (
    EXIF,
    GPS,
    SUB_IFDS,
    Directory,
    Structure,
    find,
    number,
)
from dms_torch.io.formats.tiff_pages import Frames, OpenTiff, is_raw, piece_of, sixteen_bit
from dms_torch.io.formats.tiff_stacks import Account, OmeAccount, account_of, kind_of
from dms_torch.io.formats.tiff_writing import write as write
from dms_torch.io.layout import Layout
from dms_torch.io.lazy import Handle, Planes, Stored
from dms_torch.io.raster import upright_fields
from dms_torch.io.scene import Scene

_REDUCED, _MASK = 1, 4
_UNITS_IN_AN_INCH = {2: 1.0, 3: 2.54}
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_GREYS = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
_SAMPLES = (258, 277, 339)
_ALIKE = (256, 257, 262, tags.ORIENTATION, 32997, *_SAMPLES)


@dataclass
class _Run:
    """Consecutive pages that are alike, with the masks and the reduced pages that follow them."""

    key: object
    pages: list[int] = field(default_factory=list)
    masks: list[int] = field(default_factory=list)
    reduced: list[Directory] = field(default_factory=list)


def read(path: Path, split: bool = True) -> list[Scene]:
    """Pages of another size or depth start a new scene. So does another OME image, if ``split``."""
    source = _Source(path)
    runs = source.runs(split)
    return [source.scene(run, (number, len(runs))) for number, run in enumerate(runs)]


read_as_one = partial(read, split=False)


class _Source:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.tiff = Handle(partial(OpenTiff, path.absolute()))
        self.file = Handle(partial(path.absolute().open, "rb"))
        with self.file as file:
            self.structure = Structure(file)
            self.chain, self.sieve = self.structure.chain, tags.Sieve(self.structure, file)
        if not self.chain:
            raise damaged("it has no pages")
        if any(x.data is None and x.code in tags.DECODING for page in self.chain for x in page):
            raise damaged("the tags that describe its pixels cannot be read")
        self.ome = None
        if kind_of(description := _description(self.chain[0])) == "ome":
            try:
                self.ome = OmeAccount(description, path.name, len(self.chain))
            except (ParseError, ValueError, ArithmeticError, KeyError):
                self.ome = None  # the pages are then a plain stack

    def runs(self, split: bool) -> list[_Run]:
        runs: list[_Run] = []
        kinds = [number(page, 254) | (number(page, 255) == 2) for page in self.chain]
        if all(kind & (_REDUCED | _MASK) for kind in kinds):
            kinds[0] = 0
        for index, (page, kind) in enumerate(zip(self.chain, kinds, strict=True)):
            image = self.ome.planes.get(index, [None])[0] if self.ome and split else None
            if not kind & (_REDUCED | _MASK):
                if not runs or runs[-1].key != (_alike(page), image):
                    runs.append(_Run((_alike(page), image)))
                runs[-1].pages.append(index)
            elif not runs:
                self.sieve.particulars["thumbnails"] = ""
            elif not kind & _MASK:
                runs[-1].reduced.append(page)
            elif not kind & _REDUCED:
                runs[-1].masks.append(index)
        return runs

    def scene(self, run: _Run, place: tuple[int, int]) -> Scene:
        first = self.chain[run.pages[0]]
        with self.tiff as opened:
            page = opened.page(run.pages[0]).keyframe
            alphas = _alpha_count(page)
            account, true = self._account(opened.tiff, page, run)
        colours = getattr(find(first, 320), "values", ())
        table = sixteen_bit(np.reshape(colours, (3, -1))) if len(colours) else None
        # To microscopes' software a palette is only a way to show the values that were measured.
        indexed = (
            page.photometric == PHOTOMETRIC.PALETTE
            and account.kind in ("", "shaped")
            and table is not None
            and not is_lookup_table(table)
        )
        on_a_map = any(tag.code in tags.PLACE for tag in first)  # whose software ignores the tag
        orientation = 1 if on_a_map else number(first, tags.ORIENTATION, 1)
        orientation = orientation if 1 <= orientation <= 8 else 1
        bits, unsigned = page.bitspersample, page.dtype.kind in "bu"
        packed = isinstance(bits, int) and bits not in (1, 8, 16, 32, 64) and unsigned
        white = 2**bits - 1 if page.photometric == PHOTOMETRIC.MINISWHITE and unsigned else None

        stack = tuple(size for _, size in account.axes)
        frames = Frames(
            self.tiff, self.file, tuple(run.pages), stack, orientation, 0, white, indexed
        )
        samples = page.samplesperpixel - alphas + 2 * indexed
        dtype = np.uint8 if indexed else page.dtype
        pixels = self._stored(frames, account, page, samples, dtype)
        details = {k: v for k, v in account.details.items() if k != "channels_last"}
        if alphas:
            frames = replace(frames, first_sample=samples)
            details["alpha"] = self._stored(frames, account, page, alphas, dtype)
        with self.file:
            kept = [self.sieve.kept(self.chain[index]) for index in run.pages]
        details |= _fields(kept[0], None if indexed else white, indexed)
        scene = Scene.of(
            pixels,
            mask=self._mask(run, account, orientation),
            cmyk=page.photometric == PHOTOMETRIC.SEPARATED and samples == 4,
            peak=2**bits - 1 if packed and not indexed else None,
            premultiplied=EXTRASAMPLE.ASSOCALPHA in page.extrasamples,
            lookup_table=None if indexed else table,
            particulars=self.sieve.particulars,
            **details,
        )
        true &= account.kind != "shaped" or not (indexed or orientation > 4 or page.imagedepth > 1)
        record = self._record(run, scene, kept, orientation, indexed)
        fits = (*place, pixels.shape, scene.axes) if true else ()
        record = replace(record, fits=fits, kind=account.kind)
        where = tuple(
            x for x in record.pages[0] if x.code in (*tags.PLACE, *tags.RESOLUTION, tags.UNIT)
        )
        drawn = tags.Record(pages=(where,), kind="imagej" * (account.kind == "imagej"))
        located = {"place": tags.place_of(first)} if on_a_map else {}
        extras = {"tiff": record, "drawing": {"tiff": drawn} | located} | located
        return replace(scene, extras=extras, **upright_fields(scene, orientation))

    def _account(self, tiff: Any, page: Any, run: _Run) -> tuple[Account, bool]:
        """The frames' axes, and whether the file's description will be true of the output."""
        first, listed = self.chain[run.pages[0]], len(run.pages) * page.imagedepth
        if self.ome:
            several = len({self.ome.planes.get(x, [None])[0] for x in run.pages}) > 1
            account = Account("ome", (), {}) if several else self.ome.account(run.pages)
        else:
            pixel = [1 / dots if dots else 0 for dots in _resolution(first)[::-1]]
            account = account_of(tiff, page, _description(first), pixel)
        if account.frames > listed and account.kind != "ome":
            if listed == 1 and is_raw(page):  # a large stack may list only its first page
                return account, account.kind != "vendor"
            if account.kind == "vendor":
                raise unsupported("a compressed stack that lists only its first page")
        # OME counts pages, so its account fails once one is left out.
        true = account.kind != "vendor" and not (self.ome and run.reduced and len(run.pages) > 1)
        if account.frames != listed or any(size < 1 for _, size in account.axes):
            true &= account.frames <= listed
            account = account._replace(axes=(("Q", listed),) * (listed > 1))
        return account, true

    def _stored(
        self, frames: Frames, account: Account, page: Any, samples: int, dtype: Any
    ) -> Stored:
        turn = slice(None, None, -1 if frames.orientation > 4 else 1)
        shape = (*frames.stack, *(page.imagelength, page.imagewidth)[turn], samples)
        letters = "".join(letter for letter, _ in account.axes) + "YXS"
        if _has_channels_last(account, page):
            letters = letters[:-4] + "YXSS"
        piece = (*[1] * len(frames.stack), *list(piece_of(page))[1:][turn], samples)
        source = Planes(frames, shape, dtype, len(frames.stack))
        return Stored(
            self.path, source, Layout(letters, shape), dtype, None if is_raw(page) else piece
        )

    def _mask(self, run: _Run, account: Account, orientation: int) -> Stored | None:
        if not run.masks:
            return None
        sizes = {
            (number(self.chain[x], 256), number(self.chain[x], 257)) for x in run.masks + run.pages
        }
        if len(sizes) > 1 or len(run.masks) not in (1, account.frames):
            raise unsupported("masks that do not match its pages one for one")
        stack = tuple(size for _, size in account.axes)
        masks = tuple(run.masks) * (account.frames // len(run.masks))
        with self.tiff as opened:
            page = opened.page(masks[0])
        return self._stored(
            Frames(self.tiff, self.file, masks, stack, orientation), account, page, 1, bool
        )

    def _record(
        self, run: _Run, scene: Scene, kept: list[Directory], orientation: int, indexed: bool
    ) -> tags.Record:
        first, in_set = self.chain[run.pages[0]], bool(self.ome and self.ome.in_set)
        pages = [tags.restated(page, orientation, in_set) for page in kept]
        # These are fields of the scene, and whatever they then hold is what is written.
        pages[0] = tuple(x for x in pages[0] if x.code not in (EXIF, GPS, tags.XMP, tags.PROFILE))
        frames = math.prod(size for _, size in scene.axes)
        nested = getattr(find(first, SUB_IFDS), "children", ())
        smaller = [page for page in nested or run.reduced if not number(page, 254) & _MASK]
        sizes = {
            (number(page, 257), number(page, 256))[:: -1 if orientation > 4 else 1]
            for page in smaller
            if _alike(page)[-3:] == _alike(first)[-3:] and (nested or frames == 1)
        }
        levels = [x for x in sizes if min(x) > 0 and (np.array(x) <= scene.pixels.shape[3:]).all()]
        levels.sort(reverse=True)
        if any(b[1] > a[1] for a, b in itertools.pairwise(levels)):
            levels = []
        if len(levels) < len(smaller) or (nested and run.reduced):
            self.sieve.particulars["thumbnails"] = ""
        if levels:
            self.sieve.particulars["pyramid"] = "TIFF"
        storage = {
            x.code: tuple(x.values.tolist())
            for x in first
            if x.code in (258, 259, 262, 284, 317, 322, 323, 338, 339)
        }
        if indexed:
            del storage[262]
        return tags.Record(
            self.structure.dialect,
            tuple(pages[:frames]),
            name_in_set=self.ome.name_in_set if self.ome and in_set else None,
            storage=storage,
            levels=tuple(levels),  # type: ignore[arg-type]
            nested=bool(nested),
            unlisted=len(run.pages) < frames,
        )


def _alike(page: Directory) -> tuple[int, ...]:
    return tuple(number(page, code, 1) for code in _ALIKE)


def _description(page: Directory) -> bytes:
    return getattr(find(page, tags.DESCRIPTION), "text", b"").strip()


def _resolution(page: Directory) -> list[float]:
    """Across and down, or 0 where it is missing or meaningless."""
    pairs = ([*getattr(find(page, code), "values", ())[:2], 1, 1] for code in tags.RESOLUTION)
    found = [float(x[0]) / float(x[1]) if len(x) > 2 and x[1] else 0 for x in pairs]
    return [dots if 0 < dots < math.inf else 0 for dots in found]


def _fields(page: Directory, white: int | None, indexed: bool) -> dict[str, Any]:
    """The fields of a scene that stand in its first page's tags."""
    found: dict[str, Any] = {"exif": tags.exif_of(page)}
    for name, code in (("xmp", tags.XMP), ("icc_profile", tags.PROFILE)):
        found[name] = getattr(find(page, code), "data", None) or None
    units, dots = _UNITS_IN_AN_INCH.get(number(page, tags.UNIT, 2)), _resolution(page)
    if units and min(dots) > 0:
        found["dpi"] = dots[0] * units, dots[1] * units
    try:
        nodata = float(getattr(find(page, tags.NODATA), "text", b"").replace(b",", b"."))
    except ValueError:
        return found
    return found if indexed else found | {"nodata": nodata if white is None else white - nodata}


def _has_channels_last(account: Account, page: Any) -> bool:
    """tifffile stores an array ``(H, W, C)`` as H pages of W rows, unless C is 3 or 4."""
    if account.kind not in ("", "shaped") or not account.axes or page.samplesperpixel > 1:
        return False
    if "channels_last" in account.details:
        return account.details["channels_last"] and page.imagewidth > 1
    width, others = page.imagewidth, min(page.imagelength, account.axes[-1][1])
    return 1 < width <= MAX_CHANNELS < others or 1 < width <= min(16, others // 8)


def _alpha_count(page: Any) -> int:
    """How many samples come after the colours. Some writers do not declare their alpha."""
    colours = {PHOTOMETRIC.PALETTE: 1, PHOTOMETRIC.RGB: 3, PHOTOMETRIC.SEPARATED: 4}
    if page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG):
        colours[PHOTOMETRIC.YCBCR] = 3  # the decoder makes it RGB
    if page.photometric not in (*colours, *_GREYS):
        name = getattr(page.photometric, "name", page.photometric)
        raise unsupported(f"its colour space is {name}", "Save it as grey, RGB or CMYK")
    if page.dtype is None:
        raise unsupported(f"samples of {page.bitspersample} bits in format {page.sampleformat}")
    if page.dtype.kind not in "biuf":
        raise ImageFileError(f"it holds {page.dtype} values, not real numbers")
    if page.photometric in _GREYS:  # more samples are more channels, unless said to be alpha
        return sum(x in _ALPHAS for x in page.extrasamples[-1:]) * (page.samplesperpixel > 1)
    return max(0, page.samplesperpixel - colours[page.photometric])
