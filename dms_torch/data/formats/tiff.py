"""TIFF through tifffile. The tags, not the array's shape, say what is colour and what is a page."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from dms_torch.data.picture import ImageFileError, Picture, check_declared_size, from_interleaved

_LOSSLESS = (
    COMPRESSION.NONE,
    COMPRESSION.LZW,
    COMPRESSION.PACKBITS,
    COMPRESSION.LZMA,
    COMPRESSION.ZSTD,
)
_UNITS_IN_AN_INCH: dict[int, float] = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_IMAGEJ_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")
_GREYS = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)


def read(file: BinaryIO, max_pixels: int) -> Picture:
    with _raising_logged_damage(), tifffile.TiffFile(file) as tiff:
        page = tiff.pages.first
        check_declared_size((page.imagelength, page.imagewidth), max_pixels)
        samples = _read_frames(tiff, max_pixels)
        kept = _what_to_keep(tiff)
        details: dict[str, Any] = {"icc_profile": page.iccprofile, "extras": {"tiff": kept}}
        orientation = int(page.tags.valueof("Orientation", 1))

    photometric = page.photometric
    if photometric == PHOTOMETRIC.PALETTE and "imagej" not in kept:
        colours = kept.pop("colormap")
        eight_bits = (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)
        samples = eight_bits.T[samples[..., 0].astype(np.intp)]
    elif photometric == PHOTOMETRIC.MINISWHITE and samples.dtype.kind in "bu":
        kept["inverted"] = True
        samples[..., 0] = ~samples[..., 0]
    elif photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG:
        pass  # the JPEG decoder has already made it RGB
    elif photometric not in (*_GREYS, PHOTOMETRIC.RGB, PHOTOMETRIC.SEPARATED, PHOTOMETRIC.PALETTE):
        name = getattr(photometric, "name", photometric)
        raise ImageFileError(f"its colour space is {name}. Save it as grey, RGB or CMYK")
    if photometric in _GREYS:
        kept["photometric"] = photometric
    if page.bitspersample in range(2, 16) and photometric != PHOTOMETRIC.PALETTE:
        details["peak"] = 2**page.bitspersample - 1 if page.bitspersample != 8 else None
        if kept.get("inverted"):
            samples &= 2**page.bitspersample - 1
    if "resolution" in kept:
        if orientation > 4:
            kept["resolution"] = kept["resolution"][::-1]
        if (units := _UNITS_IN_AN_INCH.get(page.resolutionunit)) and min(page.resolution) > 0:
            details["dpi"] = tuple(float(dots * units) for dots in page.resolution)
    has_alpha = bool(page.extrasamples) and page.extrasamples[-1] in _ALPHAS
    cmyk = photometric == PHOTOMETRIC.SEPARATED
    return from_interleaved(samples, has_alpha, cmyk=cmyk, **details).upright(orientation)


@contextmanager
def _raising_logged_damage() -> Iterator[None]:
    """tifffile only logs a broken chain of pages, and returns the pages before the break."""
    log, logger = BufferingHandler(capacity=1 << 20), logging.getLogger("tifffile")
    logger.addHandler(log)
    try:
        yield
    finally:
        logger.removeHandler(log)
    for record in log.buffer:
        message = record.getMessage()
        if (record.levelno >= logging.ERROR and "TiffTag" not in message) or "missing" in message:
            raise ImageFileError(f"it is truncated or damaged ({message})")


def _read_frames(tiff: tifffile.TiffFile, max_pixels: int) -> np.ndarray:
    """Every page but thumbnails, as ``(frames, H, W, samples)``."""
    first = tiff.pages.first
    series = [
        each for each in tiff.series if each.keyframe is first or not each.keyframe.is_reduced
    ]
    for each in series:
        if (each.keyframe.shape, each.dtype) != (first.shape, first.dtype):
            raise ImageFileError("its pages differ in size or depth. Save them as separate files")
    if first.dtype is None or first.dtype.kind not in "biuf":
        raise ImageFileError(f"it holds {first.dtype} values, not real numbers")
    values = sum(math.prod(each.shape) for each in series)
    check_declared_size([values // min(first.samplesperpixel, 5)], max_pixels)
    for page in tiff.pages:
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        if max(ends, default=0) > tiff.filehandle.size:
            raise ImageFileError("it is truncated: its pixels run past the end of the file")
    planes, _, height, width, interleaved = first.shaped
    shape = -1, planes, first.imagedepth, height, width, interleaved
    pages = np.concatenate([each.asarray().reshape(shape) for each in series])
    return np.moveaxis(pages, 1, -1).reshape(-1, height, width, planes * interleaved)


def _what_to_keep(tiff: tifffile.TiffFile) -> dict[str, Any]:
    """What ``write`` needs to give a viewer the same axes, pixel size and look-up table."""
    page, series = tiff.pages.first, tiff.series[0]
    lossless = page.compression in _LOSSLESS
    kept: dict[str, Any] = {
        "compression": page.compression if lossless else COMPRESSION.ADOBE_DEFLATE
    }
    if "XResolution" in page.tags and "YResolution" in page.tags:
        kept["resolution"] = page.tags.valueof("XResolution"), page.tags.valueof("YResolution")
        kept["resolutionunit"] = page.resolutionunit
    if page.extrasamples:
        kept["extrasamples"] = page.extrasamples
    if page.photometric == PHOTOMETRIC.PALETTE:
        kept["colormap"] = page.colormap
    if page.planarconfig == 2 and page.samplesperpixel > 1:
        kept["planar"] = True
    if len(tiff.series) == 1 and series.shape[series.ndim - page.ndim :] == page.shape:
        kept["stack"] = series.shape[: series.ndim - page.ndim]
    if tiff.is_ome:
        kept["description"] = page.description.encode()
    elif tiff.is_imagej and "stack" in kept:
        metadata = (tiff.imagej_metadata or {}).items()
        kept["imagej"] = {key: value for key, value in metadata if key not in _IMAGEJ_LAYOUT}
        kept["imagej"]["axes"] = series.axes
    elif tiff.is_shaped and "stack" in kept:
        metadata = (tiff.shaped_metadata or [{}])[0].items()
        kept["metadata"] = {key: value for key, value in metadata if key != "shape"}
    elif page.description and not (tiff.is_shaped or tiff.is_imagej):
        kept["description"] = page.description.encode()
    return kept


def write(file: BinaryIO, picture: Picture) -> None:
    options = dict(picture.extras.get("tiff", {}))
    samples, channels = picture.interleaved(), picture.pixels.shape[1]
    if (
        picture.peak and "tiff" in picture.extras
    ):  # packed to fewer bits, which needs no compression
        options.update(bitspersample=picture.peak.bit_length(), compression=None)
    if options.pop("inverted", False):
        samples = samples.copy()
        samples[..., 0] = picture.peak - samples[..., 0] if picture.peak else ~samples[..., 0]
    if "colormap" in options:
        options["photometric"] = "palette"
    colours = "separated" if picture.cmyk else "rgb" if channels == 3 else "minisblack"
    options.setdefault("photometric", colours)
    if picture.alpha is not None and "extrasamples" not in options:
        options["extrasamples"] = [EXTRASAMPLE.UNASSALPHA]
    if picture.dpi and "resolution" not in options:
        options.update(resolution=picture.dpi, resolutionunit=RESUNIT.INCH)
    if "imagej" in options:
        options.update(metadata=options["imagej"], imagej=True)
    if "description" in options:
        options["metadata"] = None

    stack = options.pop("stack", samples.shape[:1] if len(samples) > 1 else ())
    planar = options.pop("planar", False)
    samples = samples.reshape(*stack, *samples.shape[1:])
    if samples.shape[-1] == 1:
        samples = samples[..., 0]
    else:
        options["planarconfig"] = "separate" if planar else "contig"
        samples = np.moveaxis(samples, -1, -3) if planar else samples
    tifffile.imwrite(file, samples, iccprofile=picture.icc_profile, **options)
