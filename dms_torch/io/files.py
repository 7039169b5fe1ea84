"""``read_image`` and ``write_image``."""

from __future__ import annotations

import os
import warnings
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dms_torch.io.atomic import atomic_file
from dms_torch.io.conversion import Capacity, check_shape, fit, quantise
from dms_torch.io.formats import netpbm, npy
from dms_torch.io.picture import ImageFileError, ImageFileWarning, Picture

MAX_PIXELS = 500_000_000
"""The most pixels, over all its frames, that a file may declare unless the caller allows more."""

_TIFF = Capacity("TIFF", holds=frozenset({"frames", "alpha", "cmyk", "profile"}))
_NPY = Capacity("NPY", holds=frozenset({"frames", "alpha", "cmyk", "peak"}))
_PNG = Capacity("PNG", ("bool", "uint8", "uint16"), (1, 3), frozenset({"alpha", "profile"}))
_JPEG = Capacity("JPEG", ("uint8",), (1, 3), frozenset({"cmyk", "profile"}), 65500)
_WEBP = Capacity("WebP", ("uint8",), (1, 3), frozenset({"alpha", "profile"}), 16383)
_BMP = Capacity("BMP", ("bool", "uint8"), (1, 3), frozenset({"alpha"}))
_NETPBM = Capacity("PGM/PPM", ("uint8", "uint16"), (1, 3), frozenset({"peak"}))

# The writers are named, not imported: each format's library loads when it is first needed.
_WRITERS = {
    ".png": (_PNG, "pillow", "write_png"),
    **dict.fromkeys((".jpg", ".jpeg"), (_JPEG, "pillow", "write_jpeg")),
    **dict.fromkeys((".tif", ".tiff"), (_TIFF, "tiff", "write")),
    **dict.fromkeys((".pgm", ".ppm", ".pnm"), (_NETPBM, "netpbm", "write")),
    ".bmp": (_BMP, "pillow", "write_bmp"),
    ".webp": (_WEBP, "pillow", "write_webp"),
    ".npy": (_NPY, "npy", "write"),
}
SUFFIXES = tuple(_WRITERS)


def read_image(path: str | os.PathLike[str], *, max_pixels: int = MAX_PIXELS) -> Picture:
    """Read a PNG, JPEG, TIFF, PGM, PPM, BMP, WebP or NPY file, keeping every bit.

    The contents decide the format, not the name. ``pixels`` of the result is a NumPy array
    ``(frames, channels, H, W)`` in the file's own dtype and units, ready for ``denoise``.

    Raises:
        ImageFileError: the file is no image, is damaged, or declares over ``max_pixels`` pixels.

    >>> write_image("ramp.png", np.arange(6, dtype=np.uint16).reshape(2, 3) * 1000)
    >>> read_image("ramp.png").pixels[0, 0]
    array([[   0, 1000, 2000],
           [3000, 4000, 5000]], dtype=uint16)
    """
    with Path(path).open("rb") as file:
        try:
            return _decode(file, max_pixels)
        except ImageFileError as error:
            raise ImageFileError(f"Cannot read {path}: {error}.") from None
        except MemoryError:
            raise
        except Exception as error:  # each decoder has its own ways to fail on damaged data
            raise ImageFileError(
                f"Cannot read {path}: it is truncated or damaged ({error})."
            ) from error


def _format(name: str) -> Any:
    return import_module(f"dms_torch.io.formats.{name}")


def _decode(file: BinaryIO, max_pixels: int) -> Picture:
    magic = file.read(12)
    file.seek(0)
    if magic.startswith(b"\x93NUMPY"):
        return npy.read(file, max_pixels)
    if netpbm.MAGIC.match(magic):
        return netpbm.read(file, max_pixels)
    if magic.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        return _format("tiff").read(file, max_pixels)
    webp = b"RIFF" + magic[4:8] + b"WEBP"
    for plugin, start in ("Png", b"\x89PNG"), ("Jpeg", b"\xff\xd8"), ("Bmp", b"BM"), ("WebP", webp):
        if magic.startswith(start):
            return _format("pillow").read(plugin, file, max_pixels)
    raise ImageFileError(
        "it is not a PNG, JPEG, TIFF, PGM, PPM, BMP, WebP or NPY image" if magic else "it is empty"
    )


def check_suffix(path: Path) -> None:
    """Refuse a name that does not say which format to write."""
    if path.suffix.lower() not in _WRITERS:
        raise ImageFileError(f"Cannot write {path}: its name must end in {', '.join(SUFFIXES)}.")


def check_writable(path: Path, picture: Picture) -> None:
    """Refuse, before any work is spent on it, a picture whose shape the format cannot hold."""
    check_suffix(path)
    try:
        check_shape(picture, _WRITERS[path.suffix.lower()][0])
    except ImageFileError as error:
        raise ImageFileError(f"Cannot write {path}: {error}.") from None


def write_image(path: str | os.PathLike[str], image: Any, like: Picture | None = None) -> None:
    """Write an image atomically, in the format that the name's extension says.

    Args:
        image: a ``Picture``, or a tensor or array ``(H, W)``, ``(C, H, W)`` or
            ``(frames, C, H, W)``. Floats that go to an integer format are read as [0, 1].
        like: the picture that ``image`` came from, and whose units it has. The file gets its
            depth, alpha, colour profile and pixel size, and its no-data pixels stay. Values are
            rounded and clipped.

    Warns:
        ImageFileWarning: the format cannot hold the image's depth, alpha, CMYK or profile.

    >>> write_image("noisy.tif", np.full((4, 4), 200, np.uint8))
    >>> picture = read_image("noisy.tif")
    >>> write_image("brighter.tif", picture.pixels * 1.5, like=picture)
    >>> int(read_image("brighter.tif").pixels.max())
    255
    """
    if like is not None and not isinstance(like, Picture):
        raise TypeError(f"like is a {type(like).__name__}. Pass what read_image returned.")
    target = Path(path)
    check_suffix(target)
    capacity, module, writer = _WRITERS[target.suffix.lower()]

    def report(loss: str) -> None:
        warnings.warn(f"{target}: {loss}.", ImageFileWarning, stacklevel=4)

    try:
        picture = fit(_as_picture(image, like), capacity, report)
    except ImageFileError as error:
        raise ImageFileError(f"Cannot write {target}: {error}.") from None
    with atomic_file(target) as file:
        getattr(_format(module), writer)(file, picture)


def _as_picture(image: Any, like: Picture | None) -> Picture:
    if isinstance(image, Picture) and like is None:
        return image
    if hasattr(image, "detach"):
        image = image.detach().cpu()
        image = image.float() if str(image.dtype) == "torch.bfloat16" else image
    values = np.asarray(image.numpy() if hasattr(image, "numpy") else image)
    if values.dtype.kind not in "biuf" or not 2 <= values.ndim <= 4 or values.size == 0:
        raise ImageFileError(
            f"the image has dtype {values.dtype} and shape {values.shape}. "
            "Pass real numbers as (H, W), (C, H, W) or (frames, C, H, W)"
        )
    if not np.isfinite(values).all():
        raise ImageFileError("the image holds NaN or infinity. Replace those values first")
    if values.ndim > 2 and values.shape[-1] in (3, 4) and values.shape[-3] > 4 and like is None:
        raise ImageFileError(
            f"the image has shape {values.shape}, which reads as {values.shape[-3]} channels. "
            "Move the channels before the rows, with np.moveaxis(image, -1, -3)"
        )
    values = values[(None,) * (4 - values.ndim)]
    if like is None:
        return Picture(values)
    if values.shape != like.pixels.shape:
        raise ImageFileError(
            f"the image has shape {values.shape}, but like has {like.pixels.shape}"
        )
    pixels = quantise(values, like.pixels.dtype, like.peak)
    if like.nodata is not None:
        pixels = np.where(like.pixels == like.nodata, like.pixels, pixels)
    return replace(like, pixels=pixels)
