"""JPEG, BMP and WebP through Pillow, and what PNG shares with them."""

from __future__ import annotations

import io
import re
import struct
import warnings
from importlib import import_module
from typing import Any, BinaryIO

import numpy as np
from PIL import ExifTags, Image

from dms_torch.io.conversion import Report
from dms_torch.io.errors import ImageFileWarning, check_declared_size, unsupported
from dms_torch.io.formats.palettes import is_lookup_table
from dms_torch.io.raster import XMP_ORIENTATION
from dms_torch.io.scene import Picture, from_interleaved

_ORIENTATION = 0x0112
_XMP = b"http://ns.adobe.com/xap/1.0/\0"
_REWRITTEN_SEGMENTS = (b"JFIF", b"Exif\0", _XMP, b"ICC_PROFILE\0", b"Adobe")
_STALE_SEGMENTS = {b"MPF\0": "further pictures", b"JFXX": "thumbnail", b"JP": "content credentials"}
_LONGEST_SEGMENT = 65533
_MARKER = re.compile(rb"\xff[^\0\x01\xd0-\xd8\xff]")
"""Of a JPEG's end, or of a segment that states its length."""


def read(file: BinaryIO, max_pixels: int) -> Picture:
    header = file.read(30)
    plugin = {b"BM": "Bmp", b"RI": "WebP"}.get(header[:2], "Jpeg")
    if plugin == "WebP" and header[12:16] == b"VP8X":  # opening one already allocates its canvas
        sides = (int.from_bytes(header[at : at + 3], "little") + 1 for at in (24, 27))
        check_declared_size(sides, max_pixels)
    if plugin == "Jpeg":
        file.seek(0)
        _check_jpeg_kind(file)
    file.seek(0)
    image = decode(plugin, file, max_pixels)
    if image.info.get("dpi") == (72, 72) and image.info.get("jfif_unit") not in (1, 2):
        del image.info["dpi"]  # Pillow's default
    if plugin != "Jpeg":
        return to_picture(image)
    details = _segments(image)
    if "further pictures" not in details["particulars"]:
        file.seek(0)
        details["particulars"] |= trailer(_after_jpeg(file.read()))
    return to_picture(image, **details)


def _after_jpeg(data: bytes) -> bytes:
    at = 2
    while marker := _MARKER.search(data, at):
        at = marker.end()
        if marker[0] == b"\xff\xd9":
            return data[at:]
        at += int.from_bytes(data[at : at + 2], "big")
    return b""


def trailer(rest: bytes) -> dict[str, str]:
    """Phones append a video or a depth map to a photograph, and some instruments their record."""
    return {f"{len(rest):,} bytes after the image's end": ""} if rest.strip(b"\0\xff\r\n") else {}


def _check_jpeg_kind(file: BinaryIO) -> None:
    """Pillow fails on deep and on hierarchical files as it does on damaged ones."""
    file.seek(2)
    while len(start := file.read(5)) == 5 and start[0] == 0xFF and start[1] not in (0xDA, 0xFF):
        if 0xC0 <= start[1] <= 0xCF and start[1] not in (0xC4, 0xC8, 0xCC):
            if start[1] & 4 or start[4] in (12, 16):
                raise unsupported("a hierarchical JPEG" if start[1] & 4 else f"{start[4]}-bit JPEG")
            return
        file.seek(max(2, int.from_bytes(start[2:4], "big")) - 3, 1)


def decode(plugin: str, file: BinaryIO, max_pixels: int) -> Image.Image:
    # Image.open would apply Pillow's own, lower, process-wide limit on pixels.
    image = getattr(import_module(f"PIL.{plugin}ImagePlugin"), f"{plugin}ImageFile")(file)
    check_declared_size(image.size, max_pixels)
    if plugin != "Jpeg" and getattr(image, "n_frames", 1) > 1:  # a phone's JPEG may carry previews
        raise unsupported("an animation", "Save its frames as a multi-page TIFF")
    image.load()
    return image


def to_picture(image: Image.Image, samples: np.ndarray | None = None, **details: Any) -> Picture:
    """Upright, with the image's records. ``samples`` stand in where Pillow's own are not exact."""
    orientation, exif, lost = _split_exif(image)
    details["particulars"] = details.get("particulars", {}) | dict.fromkeys(lost, "")
    table = lookup_table_of(image)
    if samples is None:
        samples = np.array(_without_palette(image) if table is None else image)
    samples = np.atleast_3d(samples)
    cmyk, dpi = image.mode == "CMYK", image.info.get("dpi")
    return from_interleaved(
        samples[None],
        alphas=int(samples.shape[2] in (2, 4) and not cmyk),
        cmyk=cmyk,
        icc_profile=image.info.get("icc_profile") or None,
        dpi=(float(dpi[0]), float(dpi[1])) if dpi and min(dpi) > 0 else None,
        exif=exif,
        xmp=image.info.get("xmp") or None,
        lookup_table=table,
        **details,
    ).upright(orientation)


def lookup_table_of(image: Image.Image) -> np.ndarray | None:
    if image.mode != "P" or image.has_transparency_data:
        return None
    table = 257 * np.array(image.getpalette() or (), np.uint16).reshape(-1, 3).T
    return table if is_lookup_table(table) else None


def _segments(image: Any) -> dict[str, Any]:
    """A JPEG's comments, IPTC record and makers' segments, ready to be written again."""
    kept, particulars = b"", {}
    for name, contents in image.applist:
        stale = [what for start, what in _STALE_SEGMENTS.items() if contents.startswith(start)]
        if name != "COM" and stale:
            particulars[stale[0]] = ""
        elif name == "COM" or not contents.startswith(_REWRITTEN_SEGMENTS):
            kept += _segment(0xFE if name == "COM" else 0xE0 + int(name[3:]), contents)
            particulars["comment" if name == "COM" else f"segment {name}"] = "JPEG"
    return {"extras": {"jpeg": kept}, "particulars": particulars}


def _segment(marker: int, contents: bytes) -> bytes:
    return struct.pack(">BBH", 0xFF, marker, len(contents) + 2) + contents


def _split_exif(image: Image.Image) -> tuple[int, bytes | None, list[str]]:
    """The orientation, the rest of the camera's record, and what that has lost."""
    stated = XMP_ORIENTATION.search(image.info.get("xmp") or b"")
    orientation = int(stated[2]) if stated else 1
    try:
        exif = image.getexif()
        orientation = exif.pop(_ORIENTATION, orientation)
        if not exif:
            return orientation, None, []
        rewritten, lost = exif.tobytes(), ["EXIF thumbnail"] * bool(exif.get_ifd(ExifTags.IFD.IFD1))
        if orientation == 1 and (whole := image.info.get("exif")):
            return 1, b"Exif\0\0" + whole.removeprefix(b"Exif\0\0"), []
        # A maker's note may hold offsets, which rewriting the record has made false.
        if exif.get_ifd(ExifTags.IFD.Exif).pop(ExifTags.Base.MakerNote, None):
            rewritten, lost = exif.tobytes(), [*lost, "EXIF maker's note"]
        return orientation, rewritten, lost
    except Exception:  # Pillow can fail in any way on a malformed tag, which spoils no pixel
        warnings.warn(
            "The EXIF record is malformed, and is left out.", ImageFileWarning, stacklevel=6
        )
        return orientation, None, []


def _without_palette(image: Image.Image) -> Image.Image:
    """Turn palette indices into colours, and a transparent colour into alpha."""
    if image.has_transparency_data:
        return image.convert("LA" if image.mode in ("1", "L", "LA") else "RGBA")
    return image.convert("RGB") if image.mode == "P" else image


def as_pillow(picture: Picture) -> Image.Image:
    samples = picture.interleaved()[0]
    if picture.cmyk:
        return Image.frombytes("CMYK", (samples.shape[1], samples.shape[0]), samples.tobytes())
    image = Image.fromarray(samples[..., 0] if samples.shape[2] == 1 else samples)
    if picture.lookup_table is not None and image.mode == "L":
        image.putpalette((picture.lookup_table[:, :256].T >> 8).astype(np.uint8).tobytes())
    return image


def records(picture: Picture, *names: str) -> dict[str, Any]:
    """Those that the picture has, as Pillow's options."""
    return {name: getattr(picture, name) for name in names if getattr(picture, name)}


def write_jpeg(file: BinaryIO, picture: Picture, report: Report) -> None:
    options, extra = records(picture, "icc_profile", "dpi", "exif"), picture.extras.get("jpeg", b"")
    if len(picture.exif or b"") > _LONGEST_SEGMENT:
        report("the EXIF record is too long for JPEG, and is left out")
        del options["exif"]
    if picture.xmp and len(_XMP + picture.xmp) > _LONGEST_SEGMENT:
        report("the XMP packet is too long for JPEG, and is left out")
    elif picture.xmp:
        extra = _segment(0xE1, _XMP + picture.xmp) + extra
    encoded = io.BytesIO()
    as_pillow(picture).save(encoded, "JPEG", quality=95, subsampling=0, **options)
    data, at = encoded.getvalue(), 2
    while 0xE0 <= data[at + 1] <= 0xEF:  # ours go after Pillow's own
        at += 2 + int.from_bytes(data[at + 2 : at + 4], "big")
    file.write(data[:at] + extra + data[at:])


def write_webp(file: BinaryIO, picture: Picture, report: Report) -> None:
    options = records(picture, "icc_profile", "exif", "xmp")
    # Without `exact`, the colours under transparent pixels are thrown away.
    as_pillow(picture).save(file, "WEBP", lossless=True, exact=True, **options)


def write_bmp(file: BinaryIO, picture: Picture, report: Report) -> None:
    # Unless told otherwise, Pillow claims 96 dots to the inch.
    dpi, image = picture.dpi or (0, 0), as_pillow(picture)
    if picture.alpha is None:
        image.save(file, "BMP", dpi=dpi)
        return
    # Pillow's header does not declare the alpha channel, so readers would ignore it.
    rows = image.convert("RGBA").tobytes("raw", "BGRA", 0, -1)
    per_metre = (round(dots / 0.0254) for dots in dpi)
    info = struct.pack("<I2i2H2I2i8x", 108, *image.size, 1, 32, 3, len(rows), *per_metre)
    info += struct.pack("<4I4s48x", 0xFF0000, 0xFF00, 0xFF, 0xFF000000, b"BGRs")
    start = 14 + len(info)
    file.write(struct.pack("<2sI4xI", b"BM", start + len(rows), start) + info + rows)
