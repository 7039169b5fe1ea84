"""The headers of a FITS file: where each unit lies, and which cards stay true."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dms_torch.io.errors import damaged, require
from dms_torch.io.lazy import open_plain
from dms_torch.io.place import Place

BLOCK = 2880
_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_STRUCTURE = re.compile(
    r"Z?(SIMPLE|BITPIX|NAXIS\d*|[PG]COUNT|EXTEND|BLOCKED)|[XZ]TENSION|T(FIELDS|HEAP|(TYPE|FORM)\d+)"
    r"|Z(IMAGE|CMPTYPE|MASKCMP|QUANTIZ|DITHER0|SCALE|ZERO|BLANK|HECKSUM|DATASUM|(TILE|NAME|VAL)\d+)"
)
_IN_OTHER_UNITS = re.compile(r"(CPDIS|CPERR|DP|D2IM[A-Z]*)\d*(\..*)?|AXISCORR|NEXTEND|INHERIT")
_OF_THE_VALUES = re.compile("BSCALE|BZERO|BLANK|BUNIT|DATAMIN|DATAMAX")


class Unit(NamedTuple):
    """A header with its data, and the offsets at which they start and stop."""

    header: Any
    number: int
    name: str
    start: int
    data: int
    stop: int

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.header)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(_DTYPES[self.header["Z" * is_compressed(self.header) + "BITPIX"]])


def is_compressed(header: Any) -> bool:
    return header.get("ZIMAGE") is True


def shape_of(header: Any) -> tuple[int, ...]:
    """The image's, slowest axis first. A table has none."""
    prefix = "Z" * is_compressed(header)
    if not prefix and (header.get("XTENSION", "IMAGE") != "IMAGE" or header.get("GROUPS") is True):
        return ()
    return tuple(header[f"{prefix}NAXIS{k}"] for k in range(header[f"{prefix}NAXIS"], 0, -1))


def units(path: Path) -> Iterator[Unit]:
    """A unit's name is its ``EXTNAME`` and any ``EXTVER``, as ``SCI,2``, or else its number."""
    fits, names, start = require("astropy.io.fits", "formats"), set(), 0
    with open_plain(path) as file:
        for number in itertools.count():
            file.seek(start)
            if not (text := file.read(BLOCK)).startswith((b"SIMPLE", b"XTENSION")):
                return
            parts = [text]
            while not any(text.startswith(b"END     ", k) for k in range(0, BLOCK, 80)):
                if len(text := file.read(BLOCK)) < BLOCK or len(parts) > 10_000:
                    raise damaged("a header has no end")
                parts.append(text)
            header = fits.Header.fromstring(re.sub(rb"[^ -~]", b" ", b"".join(parts)).decode())
            sides = [header[f"NAXIS{k + 1}"] for k in range(header["NAXIS"])]
            count = math.prod(sides[header.get("GROUPS") is True :]) if sides else 0
            count = header.get("GCOUNT", 1) * (header.get("PCOUNT", 0) + count)
            if (size := count * abs(header["BITPIX"]) // 8) < 0:
                raise damaged("a header declares a negative size")
            name = ",".join(str(header[key]) for key in ("EXTNAME", "EXTVER") if key in header)
            name = name if "EXTNAME" in header and name not in names else str(number)
            names.add(name)
            data = start + BLOCK * len(parts)
            yield Unit(header, number, name, start, data, start := data + size + -size % BLOCK)


def new_header(shape: tuple[int, ...], primary: bool) -> Any:
    sides = [(f"NAXIS{k}", int(side)) for k, side in enumerate(reversed(shape), 1)]
    cards = [("BITPIX", 8), ("NAXIS", len(shape)), *sides]
    header = require("astropy.io.fits", "formats").Header
    if primary:
        return header([("SIMPLE", True), *cards, ("EXTEND", True)])
    return header([("XTENSION", "IMAGE"), *cards, ("PCOUNT", 0), ("GCOUNT", 1)])


def own_cards(header: Any, alone: bool = False, drawn: bool = False) -> list[Any]:
    """Those that do not say how the image is stored.

    For an image ``alone``, nor those that point to other units. If it is ``drawn`` anew, as a map
    is, nor those that describe its values.
    """
    dropped = [_STRUCTURE, *[_IN_OTHER_UNITS] * alone, *[_OF_THE_VALUES] * drawn]
    return [x for x in header.copy().cards if not any(y.fullmatch(x.keyword) for y in dropped)]


def place_of(header: Any) -> dict[str, Place | None]:
    """For a scene's extras. Two images share a space if they share a projection and its centre."""
    if "CTYPE1" not in header:
        return {}
    try:
        reference = np.array([header.get(f"CRPIX{k}", 0) for k in (1, 2)], float)
        matrix = np.array([[_step(header, i, j) for j in (1, 2)] for i in (1, 2)], float)
    except (TypeError, ValueError):
        return {"place": None}
    space = repr([header.get(f"{key}{k}") for key in ("CTYPE", "CRVAL") for k in (1, 2)])
    across, down = matrix.T
    steps = [(0, 0, np.hypot(*across)), (*down, 0), (*across, 0)]
    return {"place": Place.of(space, steps, (*(matrix * (1 - reference)).sum(1), 0))}


def _step(header: Any, i: int, j: int) -> float:
    if "CD1_1" in header or "CD1_2" in header:
        return header.get(f"CD{i}_{j}", 0)
    return header.get(f"CDELT{i}", 1) * header.get(f"PC{i}_{j}", i == j)


def renew_checksums(header: Any, data: Iterable[bytes]) -> None:
    """Make those true that the header has, by appendix J of the FITS standard."""
    if "CHECKSUM" not in header and "DATASUM" not in header:
        return
    total = _sum(data)
    header["DATASUM"] = str(total)
    if "CHECKSUM" in header:
        header["CHECKSUM"] = "0" * 16
        missing = _sum([header.tostring().encode()], total) ^ 0xFFFFFFFF
        columns = [_spelled(byte) for byte in missing.to_bytes(4, "big")]
        text = bytes(itertools.chain(*zip(*columns, strict=True))).decode()
        header["CHECKSUM"] = text[-1] + text[:-1]  # the value starts at the end of a word


def _sum(pieces: Iterable[bytes], total: int = 0) -> int:
    """Of 32-bit words, in ones' complement."""
    rest = b""
    for piece in itertools.chain(pieces, [bytes(3)]):
        piece = rest + piece
        rest = piece[len(piece) // 4 * 4 :]
        total += int(np.frombuffer(piece, ">u4", len(piece) // 4).sum(dtype=np.uint64))
    return total and (total - 1) % 0xFFFFFFFF + 1


def _spelled(byte: int) -> list[int]:
    """Four letters or digits whose codes exceed four zeros' by this much."""
    codes = [ord("0") + byte // 4 + byte % 4 * (k == 0) for k in range(4)]
    for k in (0, 2):
        while not bytes(codes[k : k + 2]).isalnum():
            codes[k], codes[k + 1] = codes[k] + 1, codes[k + 1] - 1
    return codes
