"""PNG, JPEG, BMP and WebP through Pillow, with imagecodecs where Pillow would lose bits."""

from __future__ import annotations

import io
import struct
import warnings
from importlib import import_module
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, PngImagePlugin

from dms_torch.io.picture import (
    ImageFileError,
    ImageFileWarning,
    Picture,
    check_declared_size,
    from_interleaved,
)

_ORIENTATION = 0x0112
_PNG_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
_PNG_BIT_DEPTH = 24
_PNG_HEADER_END = 33


def read(plugin: str, file: BinaryIO, max_pixels: int) -> Picture:
    header = file.read(_PNG_HEADER_END)
    if plugin == "WebP" and header[12:16] == b"VP8X":  # opening one already allocates its canvas
        sides = (int.from_bytes(header[at : at + 3], "little") + 1 for at in (24, 27))
        check_declared_size(sides, max_pixels)
    file.seek(0)
    # Image.open would apply Pillow's own, lower, process-wide limit on pixels.
    image = getattr(import_module(f"PIL.{plugin}ImagePlugin"), f"{plugin}ImageFile")(file)
    check_declared_size(image.size, max_pixels)
    if plugin != "Jpeg" and getattr(image, "n_frames", 1) > 1:  # a phone's JPEG may carry previews
        raise ImageFileError("it is an animation. Save its frames as a multi-page TIFF")
    image.load()
    orientation, exif = _split_exif(image)

    extras = {}
    if plugin == "Png":
        file.seek(0)
        data = file.read()
        extras["png"] = [chunk for chunk in _png_chunks(data) if chunk[0] in _PNG_COLOUR_CHUNKS]
    if plugin == "Png" and header[_PNG_BIT_DEPTH] == 16:
        import imagecodecs

        samples = np.atleast_3d(imagecodecs.png_decode(data))
    else:
        samples = np.atleast_3d(np.array(_without_palette(image)))
    cmyk, dpi = image.mode == "CMYK", image.info.get("dpi")
    return from_interleaved(
        samples[None],
        alphas=int(samples.shape[2] in (2, 4) and not cmyk),
        cmyk=cmyk,
        icc_profile=image.info.get("icc_profile"),
        dpi=(float(dpi[0]), float(dpi[1])) if dpi and min(dpi) > 0 else None,
        exif=exif,
        extras=extras,
    ).upright(orientation)


def _split_exif(image: Image.Image) -> tuple[int, bytes | None]:
    """The orientation, and the rest of the camera's record."""
    orientation = 1
    try:
        exif = image.getexif()
        orientation = exif.pop(_ORIENTATION, 1)
        return orientation, exif.tobytes() if exif else None
    except Exception:  # Pillow can fail in any way on a malformed tag, which spoils no pixel
        warnings.warn(
            "The EXIF record is malformed, and is left out.", ImageFileWarning, stacklevel=5
        )
        return orientation, None


def _without_palette(image: Image.Image) -> Image.Image:
    """Turn palette indices into colours, and a transparent colour into alpha."""
    if image.has_transparency_data:
        return image.convert("LA" if image.mode in ("1", "L", "LA") else "RGBA")
    return image.convert("RGB") if image.mode == "P" else image


def _png_chunks(data: bytes) -> list[tuple[bytes, bytes]]:
    """The names and contents of the chunks that come before the pixels."""
    chunks, at = [], _PNG_HEADER_END
    while (name := data[at + 4 : at + 8]) not in (b"IDAT", b""):
        (length,) = struct.unpack_from(">I", data, at)
        chunks.append((name, data[at + 8 : at + 8 + length]))
        at += length + 12
    return chunks


def as_pillow(picture: Picture) -> Image.Image:
    samples = picture.interleaved()[0]
    if picture.cmyk:
        return Image.frombytes("CMYK", (samples.shape[1], samples.shape[0]), samples.tobytes())
    return Image.fromarray(samples[..., 0] if samples.shape[2] == 1 else samples)


def _metadata(picture: Picture) -> dict[str, Any]:
    fields = {"icc_profile": picture.icc_profile, "dpi": picture.dpi, "exif": picture.exif}
    return {name: value for name, value in fields.items() if value}


def write_png(file: BinaryIO, picture: Picture) -> None:
    info = PngImagePlugin.PngInfo()
    for name, contents in picture.extras.get("png", ()):
        info.add(name, contents)
    if picture.pixels.dtype != np.uint16:
        as_pillow(picture).save(file, "PNG", pnginfo=info, **_metadata(picture))
        return
    import imagecodecs

    # imagecodecs writes every bit but no metadata, and Pillow the reverse: join the two.
    encoded, donor = imagecodecs.png_encode(picture.interleaved()[0]), io.BytesIO()
    Image.new("L", (1, 1)).save(donor, "PNG", pnginfo=info, **_metadata(picture))
    file.write(encoded[:_PNG_HEADER_END])
    for name, contents in _png_chunks(donor.getvalue()):
        PngImagePlugin.putchunk(file, name, contents)
    file.write(encoded[_PNG_HEADER_END:])


def write_jpeg(file: BinaryIO, picture: Picture) -> None:
    as_pillow(picture).save(file, "JPEG", quality=95, subsampling=0, **_metadata(picture))


def write_webp(file: BinaryIO, picture: Picture) -> None:
    # Without `exact`, the colours under transparent pixels are thrown away.
    as_pillow(picture).save(file, "WEBP", lossless=True, exact=True, **_metadata(picture))


def write_bmp(file: BinaryIO, picture: Picture) -> None:
    if picture.alpha is None:
        as_pillow(picture).save(file, "BMP", **_metadata(picture))
        return
    import imagecodecs

    # Pillow's header does not declare the alpha channel, so readers would ignore it.
    per_metre = round(picture.dpi[0] / 0.0254) if picture.dpi else None
    file.write(imagecodecs.bmp_encode(np.array(as_pillow(picture).convert("RGBA")), ppm=per_metre))
