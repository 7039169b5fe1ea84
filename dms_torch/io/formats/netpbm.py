"""PGM and PPM. Pillow rescales them to 8 or 16 bits, which would change their units."""

from __future__ import annotations

import re
from typing import BinaryIO

import numpy as np

from dms_torch.io.conversion import Report
from dms_torch.io.errors import ImageFileError, check_declared_size
from dms_torch.io.scene import Picture, from_interleaved

_GAP = rb"(?:\s|#[^\r\n]*[\r\n])+"
_HEADER = re.compile(rb"P([2356])" + 3 * (_GAP + rb"(\d{1,18})") + rb"(?:#[^\r\n]*)?\s")
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"


def read(file: BinaryIO, max_pixels: int) -> Picture:
    start = file.read(1 << 16)
    header = _HEADER.match(start, len(_BYTE_ORDER_MARK) * start.startswith(_BYTE_ORDER_MARK))
    if header is None:
        raise ImageFileError("its PGM/PPM header lacks a width, a height or a maximum value")
    kind, width, height, peak = map(int, header.groups())
    check_declared_size((height, width), max_pixels)
    if not 0 < peak < 65536:
        raise ImageFileError(f"its maximum value is {peak}, outside 1 to 65535")
    count = height * width * (3 if kind in (3, 6) else 1)
    file.seek(header.end())
    body, dtype = file.read(), _dtype(peak)
    if kind in (2, 3):
        values = _parse_text(body)
    else:
        # A header written in text mode on Windows ends in two characters.
        if header[0].endswith(b"\r") and body[:1] == b"\n" and len(body) > count * dtype.itemsize:
            body = body[1:]
        values = np.frombuffer(body, dtype, count=len(body) // dtype.itemsize)
        if len(body[count * dtype.itemsize :].strip()) == 0:
            values = values[:count]
    if len(values) != count:
        fault = "is truncated" if len(values) < count else "holds more than one image"
        raise ImageFileError(f"it {fault}: {len(values):,} values where its header says {count:,}")
    if values.max() > peak:
        raise ImageFileError(f"it holds the value {values.max()}, above its maximum of {peak}")
    samples = values.astype(dtype).reshape(1, height, width, -1)
    comments = re.findall(rb"#[^\r\n]*", header[0])
    particulars = {"comments": "PGM/PPM"} if comments else {}
    return from_interleaved(
        samples, peak=peak, extras={"netpbm": comments}, particulars=particulars
    )


def _parse_text(body: bytes) -> np.ndarray:
    words = re.sub(rb"#[^\r\n]*", b"", body).split()
    for word in words:
        if not word.isdigit():
            raise ImageFileError(f"it holds {word[:20].decode('latin-1')!r} in place of a value")
    return np.array([int(word) for word in words], dtype=np.int64)


def _dtype(peak: int) -> np.dtype:
    return np.dtype("u1" if peak < 256 else ">u2")


def write(file: BinaryIO, picture: Picture, report: Report) -> None:
    _, channels, height, width = picture.pixels.shape
    peak = picture.peak or int(np.iinfo(picture.pixels.dtype).max)
    lines = [b"P5" if channels == 1 else b"P6", *picture.extras.get("netpbm", ())]
    file.write(b"\n".join([*lines, b"%d %d\n%d\n" % (width, height, peak)]))
    file.write(picture.interleaved().astype(_dtype(peak)).tobytes())
