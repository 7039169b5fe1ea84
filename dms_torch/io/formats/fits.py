"""FITS. An output is a copy of its source, with new values in the images that were read."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from dms_torch.io.coding import Coding
from dms_torch.io.conversion import Report, nearest_dtype, value_range
from dms_torch.io.errors import choose_named, require
from dms_torch.io.formats import fits_headers as headers
from dms_torch.io.formats.fits_headers import BLOCK, Unit
from dms_torch.io.layout import Box, Layout, blocks
from dms_torch.io.lazy import (
    Handle,
    Lazy,
    Mapped,
    Stored,
    copy_bytes,
    gzipped_if_named,
    open_plain,
    stored_raw,
    write_raw,
)
from dms_torch.io.scene import Scene

_ANCILLARY = re.compile(
    r"(.*[_.])?(ERR(OR)?S?|UNCERT.*|SIGMA|RMS|I?VAR(IANCE)?|INVVAR|STAT|WHT|WEIGHTS?|DQ|QUALITY"
    r"|MASK|FLAGS?|BPM|CTX|CON|SAMP|AREA|EXP(OSURE)?|WCSDVARR|D2IMARR)([_.\d].*)?"
)
"""The names of images that describe another one, and are copied as they are."""
_DTYPES = (*(f"{kind}int{8 << k}" for k in range(4) for kind in ("u", "")), "float32", "float64")
_MAX_COMPRESSED_BYTES = 1 << 27
"""astropy compresses only an image that is whole in memory."""


class _Origin(NamedTuple):
    """The image's header, and its number in a file. A map has no file."""

    header: Any
    path: Path | None = None
    number: int = 0


def read(path: Path, dataset: str | None = None) -> list[Scene]:
    images = {x.name: x for x in headers.units(path) if sum(n > 1 for n in x.shape) >= 2}
    if dataset is not None:
        chosen = [images[choose_named(dataset, list(images))]]
    else:
        kinds = [(x, str(x.header.get("EXTNAME", "")).upper()) for x in images.values()]
        chosen = [x for x, kind in kinds if kind == "SCI"]
        chosen = chosen or [x for x, kind in kinds if not _ANCILLARY.fullmatch(kind)]
    return [_scene(path, unit) for unit in chosen or images.values()]


def _scene(path: Path, unit: Unit) -> Scene:
    header, layout = unit.header, _layout(unit.header)
    pixels = stored_raw(path, unit.data, layout, unit.dtype)
    if headers.is_compressed(header):
        tile = [header.get(f"ZTILE{k}", 1) for k in range(len(layout.shape), 0, -1)]
        tile[-1] = header.get("ZTILE1", layout.shape[-1])
        pixels = Stored(path, _Tiles(path.absolute(), unit), layout, unit.dtype, tile)
    slope, intercept = header.get("BSCALE") or 1, header.get("BZERO") or 0
    located = headers.place_of(header)
    extras: dict[str, Any] = {"fits": _Origin(header, path.absolute(), unit.number), **located}
    extras["drawing"] = {"fits": _Origin(header)} | located
    nodata: float | None = math.nan
    if (dtype := pixels.dtype).kind == "f":
        decode: Any = (slope, intercept) != (1, 0) and partial(_scaled, slope, intercept)
    else:
        limits, blank = np.iinfo(dtype), header.get("BLANK", header.get("ZBLANK"))
        blank = blank if isinstance(blank, int) else None
        coding = Coding("FITS", dtype, limits.min, limits.max, slope, intercept, blank)
        extras["coding"], dtype = coding, coding.dtype
        decode = partial(_decoded, coding, dtype)
        if blank is None or dtype.kind != "f":
            nodata = None if blank is None else int(slope) * blank + int(intercept)
    if decode:
        pixels = Stored(path, Mapped(pixels.source, decode, dtype), layout, dtype, pixels.piece)
    name = unit.name if "EXTNAME" in header or unit.number else ""
    particulars = {"header, world coordinates and other extensions": "FITS"}
    return Scene.of(pixels, extras=extras, name=name, nodata=nodata, particulars=particulars)


def _layout(header: Any) -> Layout:
    shape = headers.shape_of(header)
    kinds = [str(header.get(f"CTYPE{k}", "")).upper() for k in range(len(shape), 2, -1)]
    letters = ("T" if re.match("TIME|UTC|TAI|TT|TDB", kind) else "Q" for kind in kinds)
    return Layout("".join(letters) + "YX", shape)


def _scaled(slope: float, intercept: float, values: np.ndarray) -> np.ndarray:
    return values * slope + intercept


def _decoded(coding: Coding, dtype: np.dtype, stored: np.ndarray) -> np.ndarray:
    values = coding.decode(stored, dtype)
    if coding.blank is not None and dtype.kind == "f":
        values[stored == coding.blank] = np.nan
    return values


class _Tiles(Lazy):
    """The stored values of a compressed image."""

    def __init__(self, path: Path, unit: Unit) -> None:
        self.file, self.number = Handle(partial(_open, path)), unit.number
        self.shape, self.dtype = unit.shape, unit.dtype

    def read(self, box: Box) -> np.ndarray:
        with self.file as file:
            return file[self.number].section[box]


def _open(path: Path) -> Any:
    fits = require("astropy.io.fits", "formats")
    return fits.open(path, memmap=False, do_not_scale_image_data=True)


def write(file: BinaryIO, scenes: Sequence[Scene], target: Path, report: Report) -> None:
    origins = [scene.extras.get("fits", _Origin(None)) for scene in scenes]
    with gzipped_if_named(file, target) as stream:
        if units := _source_units(scenes, origins):
            new = {origin.number: scene for origin, scene in zip(origins, scenes, strict=True)}
            with open_plain(origins[0].path) as source:  # type: ignore[arg-type]
                for unit in units:
                    if (scene := new.get(unit.number)) is None:
                        copy_bytes(source, stream, unit.start, unit.stop)
                    else:
                        _write_image(stream, scene, scene.extras["fits"].header.copy(), report)
            return
        if any(origin.path for origin in origins):
            report("the source has gone or no longer fits, so its other extensions are left out")
        if len(scenes) > 1:
            stream.write(headers.new_header((), True).tostring().encode())
        for scene, origin in zip(scenes, origins, strict=True):
            _write_image(stream, scene, _lone_header(scene, origin, len(scenes) == 1), report)


def _source_units(scenes: Sequence[Scene], origins: Sequence[_Origin]) -> list[Unit]:
    """Those of the one file that all the scenes came from, if it still has their places."""
    path = origins[0].path
    if path is None or {x.path for x in origins} != {path} or not path.is_file():
        return []
    units = list(headers.units(path))
    shapes = {unit.number: unit.shape for unit in units}
    fitting = all(
        shapes.get(origin.number) == (layout := _layout(origin.header)).shape
        and layout.folded == scene.pixels.shape
        for scene, origin in zip(scenes, origins, strict=True)
    )
    return units if fitting and len({x.number for x in origins}) == len(origins) else []


def _lone_header(scene: Scene, origin: _Origin, primary: bool) -> Any:
    if origin.header is not None and _layout(origin.header).folded == scene.pixels.shape:
        header = headers.new_header(_layout(origin.header).shape, primary)
        header.extend(
            headers.own_cards(origin.header, alone=True, drawn=origin.path is None), strip=False
        )
        return header
    axes = [x for x in zip("TCZYX", scene.pixels.shape, strict=True) if x[1] > 1 or x[0] in "YX"]
    header = headers.new_header(Layout.of(axes).shape, primary)
    if axes[0][0] == "T":
        header[f"CTYPE{len(axes)}"] = "TIME"
    if scene.name.isascii() and scene.name.isprintable() and scene.name:
        header["EXTNAME"] = scene.name
    return header


def _write_image(file: Any, scene: Scene, header: Any, report: Report) -> None:
    stored, dtype = _stored(scene, header, report)
    layout = _layout(header)
    if layout.folded != scene.pixels.shape:
        layout = Layout("TCZYX", scene.pixels.shape)
    _widen_range(header, scene)
    size = math.prod(layout.shape) * dtype.itemsize
    if headers.is_compressed(header) and size <= _MAX_COMPRESSED_BYTES:
        values = layout.unfold(np.asarray(stored, dtype.newbyteorder("=")))
        header, data = _compressed(values, header)
        headers.renew_checksums(header, [data])
        file.write(header.tostring().encode() + data)
        return
    if headers.is_compressed(header):
        cards, header = headers.own_cards(header), headers.new_header(layout.shape, False)
        header.extend(cards, strip=False)
    header["BITPIX"] = 8 * dtype.itemsize * (-1 if dtype.kind == "f" else 1)
    headers.renew_checksums(header, _pieces(stored, layout, dtype))
    file.write(header.tostring().encode())
    write_raw(file, stored, layout, dtype)
    file.write(bytes(-size % BLOCK))


def _stored(scene: Scene, header: Any, report: Report) -> tuple[Any, np.dtype]:
    """The values as they are stored. The ``header`` is made to say how."""
    coding, nodata = scene.extras.get("coding"), scene.nodata
    if coding is None or coding.format != "FITS" or np.ndim(coding.slope):
        dtype = nearest_dtype(scene.pixels.dtype, _DTYPES, "FITS", report)
        if dtype.kind == "f":
            for key in ("BSCALE", "BZERO", "BLANK", "ZBLANK"):
                if key in header and header[key] != {"BSCALE": 1, "BZERO": 0}.get(key):
                    del header[key]
            pixels = scene.pixels
            if nodata is not None and not math.isnan(nodata):
                pixels = Mapped(pixels, partial(_with_nan, nodata), dtype)
            return pixels, dtype.newbyteorder(">")
        # FITS has unsigned bytes and wider signed integers. An offset makes the others.
        limits = np.iinfo(f"i{dtype.itemsize}" if dtype.itemsize > 1 else "u1")
        zero, own = np.iinfo(dtype).min - limits.min, np.iinfo(dtype)
        blank = int(nodata) - zero if nodata is not None and own.min <= nodata <= own.max else None
        coding = Coding("FITS", np.dtype(limits.dtype), limits.min, limits.max, 1, zero, blank)
    wanted = ("BSCALE", coding.slope, 1), ("BZERO", coding.intercept, 0)
    for key, value, default in (*wanted, ("BLANK", coding.blank, None)):
        if value is not None and header.get(key, default) != value:
            header[key] = value
    encode = partial(coding.encode, nodata=nodata)
    return Mapped(scene.pixels, encode, coding.stored), coding.stored.newbyteorder(">")


def _with_nan(nodata: float, values: np.ndarray) -> np.ndarray:
    return np.where(values == values.dtype.type(nodata), np.nan, values)


def _widen_range(header: Any, scene: Scene) -> None:
    """Keep ``DATAMIN`` and ``DATAMAX`` true, unless they are placeholders."""
    stated = [header.get("DATAMIN", -math.inf), header.get("DATAMAX", math.inf)]
    if not all(isinstance(x, int | float) for x in stated) or stated[0] >= stated[1]:
        return
    if "DATAMIN" in header or "DATAMAX" in header:
        least, greatest = value_range(scene)
        if least < stated[0]:
            header["DATAMIN"] = least
        if greatest > stated[1]:
            header["DATAMAX"] = greatest


def _pieces(stored: Any, layout: Layout, dtype: np.dtype) -> Iterator[bytes]:
    for box in blocks(layout.shape):
        yield layout.read_stored(stored, box).astype(dtype).tobytes()


def _compressed(values: np.ndarray, old: Any) -> tuple[Any, bytes]:
    """A table's header and data, in the source's tiles and without loss."""
    fits, packed = require("astropy.io.fits", "formats"), io.BytesIO()
    kind = "RICE_1" if values.dtype.kind != "f" and values.itemsize <= 4 else "GZIP_2"
    kind = old["ZCMPTYPE"] if old["ZCMPTYPE"].startswith("GZIP") else kind
    tile = [old.get(f"ZTILE{k}", 1) for k in range(values.ndim, 1, -1)]
    tile.append(old.get("ZTILE1", values.shape[-1]))
    image = fits.CompImageHDU(values, compression_type=kind, tile_shape=tile, quantize_level=0)
    fits.HDUList([fits.PrimaryHDU(), image]).writeto(packed)
    packed.seek(BLOCK)
    header = fits.Header.fromfile(packed)
    header.remove("EXTNAME", ignore_missing=True)
    if "ZSIMPLE" in old:  # it is to be unpacked as the primary image
        for key in ("ZTENSION", "ZPCOUNT", "ZGCOUNT"):
            del header[key]
        header.insert("ZBITPIX", old.cards["ZSIMPLE"])
        header.extend(x for x in old.cards if x.keyword == "ZEXTEND")
    for key in (key for key in header if key in old):
        header.comments[key] = old.comments[key]
    header.extend(headers.own_cards(old), strip=False)
    return header, packed.read()
