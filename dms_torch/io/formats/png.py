"""PNG. Pillow and imagecodecs see only the pixels: the other chunks are carried over here."""

from __future__ import annotations

import io
import struct
import zlib
from collections.abc import Iterable
from typing import BinaryIO

from dms_torch.io.conversion import Report
from dms_torch.io.errors import damaged, unsupported
from dms_torch.io.formats.pillow import (
    as_pillow,
    decode,
    lookup_table_of,
    records,
    to_picture,
    trailer,
)
from dms_torch.io.scene import Picture

Chunk = tuple[bytes, bytes]

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_DECODED = (
    b"IHDR",
    b"PLTE",
    b"tRNS",
    b"IDAT",
    b"IEND",
    b"pHYs",
    b"eXIf",
    b"acTL",
    b"fcTL",
    b"fdAT",
)
_TEXT = (b"tEXt", b"zTXt", b"iTXt")
_STILL_TRUE = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI", b"sCAL", b"pCAL", b"tIME")
_OF_THE_SAMPLES = (b"bKGD", b"sBIT")
"""True only of the same colour type and depth."""
_XMP = b"XML:com.adobe.xmp\0"
_LONGEST_RECORD = 1 << 26


def read(file: BinaryIO, max_pixels: int) -> Picture:
    chunks = _split(data := file.read())
    if chunks[0][0] != b"IHDR":
        raise unsupported("its first chunk is not the header, as in Apple's variant")
    bare = _join(chunk for chunk in chunks if chunk[0] in _DECODED)
    image, samples = decode("Png", io.BytesIO(bare), max_pixels), None
    depth, colour_type = chunks[0][1][8:10]
    keyed = any(name == b"tRNS" for name, _ in chunks)
    if depth == 16 or (keyed and colour_type == 0):  # Pillow loses bits, or the transparent grey
        import imagecodecs

        samples = imagecodecs.png_decode(bare)

    converted = keyed or 1 < depth < 8 or (colour_type == 3 and lookup_table_of(image) is None)
    end = len(_SIGNATURE) + sum(12 + len(contents) for _, contents in chunks)
    kept, particulars = [], trailer(data[end:])
    for name, contents in chunks:
        label = "text" if name in _TEXT else f"chunk {name.decode('latin-1')}"
        if name == b"iCCP":
            image.info["icc_profile"] = _inflate(contents.partition(b"\0")[2][1:])
        elif name == b"iTXt" and contents.startswith(_XMP):
            packet = contents[len(_XMP) + 2 :].split(b"\0", 2)[2]
            image.info["xmp"] = _inflate(packet) if contents[len(_XMP)] else packet
        elif name in _DECODED and (name != b"pHYs" or "dpi" in image.info):
            continue
        # A lower-case last letter is the format's own way to say that a chunk survives an edit.
        elif (
            name[3:].islower() or name in _STILL_TRUE or (name in _OF_THE_SAMPLES and not converted)
        ):
            kept.append((name, contents))
            particulars[label] = "PNG"
        else:
            particulars[label] = ""
    return to_picture(image, samples, extras={"png": kept}, particulars=particulars)


def _split(data: bytes) -> list[Chunk]:
    chunks: list[Chunk] = []
    at = len(_SIGNATURE)
    while at < len(data) and (not chunks or chunks[-1][0] != b"IEND"):
        end = at + 8 + int.from_bytes(data[at : at + 4], "big")
        name, contents = data[at + 4 : at + 8], data[at + 8 : end]
        if data[end : end + 4] != _checksum(name, contents) and name != b"IEND":
            raise damaged(f"chunk {name.decode('latin-1')!r} fails its checksum")
        chunks.append((name, contents))
        at = end + 4
    return chunks


def _checksum(name: bytes, contents: bytes) -> bytes:
    return struct.pack(">I", zlib.crc32(contents, zlib.crc32(name)))


def _join(chunks: Iterable[Chunk]) -> bytes:
    parts = (struct.pack(">I", len(x)) + name + x + _checksum(name, x) for name, x in chunks)
    return _SIGNATURE + b"".join(parts)


def _inflate(packed: bytes) -> bytes:
    unpacker = zlib.decompressobj()
    record = unpacker.decompress(packed, _LONGEST_RECORD)
    if unpacker.unconsumed_tail:
        raise unsupported(f"a record of over {_LONGEST_RECORD >> 20} MB")
    return record


def write(file: BinaryIO, picture: Picture, report: Report) -> None:
    if picture.pixels.dtype.name == "uint16":
        import imagecodecs

        encoded = bytes(imagecodecs.png_encode(picture.interleaved()[0]))
    else:
        as_pillow(picture).save(buffer := io.BytesIO(), "PNG")
        encoded = buffer.getvalue()
    header, *body = _split(encoded)
    chunks = list(picture.extras.get("png", ()))
    for name, value in records(picture, "icc_profile", "dpi", "exif", "xmp").items():
        if name == "icc_profile":
            chunks.append((b"iCCP", b"ICC Profile\0\0" + zlib.compress(value)))
        elif name == "dpi":
            chunks.append((b"pHYs", struct.pack(">IIB", *(round(x / 0.0254) for x in value), 1)))
        elif name == "exif":
            chunks.append((b"eXIf", value.removeprefix(b"Exif\0\0")))
        else:
            chunks.append((b"iTXt", _XMP + b"\0\0\0\0" + value))
    # The background must follow the palette, and the colour space must come before it.
    order = {b"PLTE": 1, b"bKGD": 2, b"IDAT": 3, b"IEND": 4}
    file.write(_join([header, *sorted(chunks + body, key=lambda chunk: order.get(chunk[0], 0))]))
