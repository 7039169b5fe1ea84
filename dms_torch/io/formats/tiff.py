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

from dms_torch.io.formats.tiff_stacks import frame_channels, layout_options, stack_axes
from dms_torch.io.formats.tiff_tags import nodata_of, writing_options
from dms_torch.io.picture import ImageFileError, Picture, check_declared_size, from_interleaved

_UNITS_IN_AN_INCH: dict[int, float] = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_GREYS = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)


def read(file: BinaryIO, max_pixels: int) -> Picture:
    with _raising_logged_damage(), tifffile.TiffFile(file) as tiff:
        pages = _checked_pages(tiff, max_pixels)
        page, samples = pages[0], _read_frames(tiff, pages, max_pixels)
        # In ImageJ a palette is only a way to show the values, which are what was measured.
        indexed = page.photometric == PHOTOMETRIC.PALETTE and not tiff.is_imagej
        if indexed:
            samples = np.stack([_colours(*pair) for pair in zip(pages, samples, strict=True)])
        orientation = _orientation(page)
        options = writing_options(tiff, len(samples), indexed, transposed=orientation > 4)
        axes = stack_axes(tiff, len(samples))
        details: dict[str, Any] = {
            "icc_profile": page.iccprofile,
            "nodata": None if indexed else nodata_of(page),
            "frame_channels": frame_channels(axes),
            "extras": {"tiff": options, "tiff layout": layout_options(options, axes)},
        }

    if page.bitspersample in range(2, 16) and page.bitspersample != 8 and not indexed:
        details["peak"] = 2**page.bitspersample - 1
    if _is_inverted(options, samples):
        samples[..., 0] = _invert(samples[..., 0], details.get("peak"))
    units = _UNITS_IN_AN_INCH.get(page.resolutionunit)
    if "resolution" in options and units and min(page.resolution) > 0:
        details["dpi"] = tuple(float(dots * units) for dots in page.resolution)
    details["cmyk"] = page.photometric == PHOTOMETRIC.SEPARATED
    details["premultiplied"] = EXTRASAMPLE.ASSOCALPHA in page.extrasamples
    return from_interleaved(samples, _alpha_count(page), **details).upright(orientation)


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


def _orientation(page: Any) -> int:
    return int(page.tags.valueof("Orientation", 1))


def _checked_pages(tiff: tifffile.TiffFile, max_pixels: int) -> list[Any]:
    """This file's own pages in their order, without thumbnails. Nothing is decoded yet."""
    first = tiff.pages.first
    check_declared_size((first.imagelength, first.imagewidth), max_pixels)
    every = [page.aspage() for page in tiff.pages]
    pages = [page for page in every if not page.is_reduced] or every[:1]
    if len({(x.shape, x.dtype, x.photometric, _orientation(x)) for x in pages}) > 1:
        raise ImageFileError(
            "its pages differ in size, depth, colour or orientation. Save them as separate files"
        )
    if pages[0].dtype is None or pages[0].dtype.kind not in "biuf":
        raise ImageFileError(f"it holds {pages[0].dtype} values, not real numbers")
    _check_size(pages[0], len(pages) * pages[0].size, max_pixels)
    for page in pages:
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        if max(ends, default=0) > tiff.filehandle.size:
            raise ImageFileError("it is truncated: its pixels run past the end of the file")
    return pages


def _check_size(page: Any, values: int, max_pixels: int) -> None:
    """Samples beyond CMYK and alpha count as pixels of their own."""
    check_declared_size([values // min(page.samplesperpixel, 5)], max_pixels)


def _read_frames(tiff: tifffile.TiffFile, pages: list[Any], max_pixels: int) -> np.ndarray:
    """As ``(frames, H, W, samples)``."""
    parts = pages
    if len(pages) == 1 and (tiff.is_imagej or tiff.is_shaped):
        parts = tiff.series[:1]  # a large stack may list only its first page
        _check_size(pages[0], math.prod(parts[0].shape), max_pixels)
    planes, depth, height, width, interleaved = pages[0].shaped
    shape = -1, planes, depth, height, width, interleaved
    values = np.concatenate([part.asarray().reshape(shape) for part in parts])
    return np.moveaxis(values, 1, -1).reshape(-1, height, width, planes * interleaved)


def _colours(page: Any, indices: np.ndarray) -> np.ndarray:
    table = (page.colormap >> 8 if page.colormap.max() > 255 else page.colormap).astype(np.uint8)
    colours = table.T[indices[..., 0].astype(np.intp)]
    return np.concatenate([colours, indices[..., 1:].astype(np.uint8)], axis=-1)


def _alpha_count(page: Any) -> int:
    """How many samples come after the colours. Some writers do not declare their alpha."""
    if page.photometric in _GREYS:  # more samples are more channels, unless said to be alpha
        return int(bool(page.extrasamples) and page.extrasamples[-1] in _ALPHAS)
    colours = {PHOTOMETRIC.PALETTE: 1, PHOTOMETRIC.RGB: 3, PHOTOMETRIC.SEPARATED: 4}
    if page.compression == COMPRESSION.JPEG:
        colours[PHOTOMETRIC.YCBCR] = 3  # the decoder makes it RGB
    if page.photometric not in colours:
        name = getattr(page.photometric, "name", page.photometric)
        raise ImageFileError(f"its colour space is {name}. Save it as grey, RGB or CMYK")
    return max(0, page.samplesperpixel - colours[page.photometric])


def _is_inverted(options: dict[str, Any], samples: np.ndarray) -> bool:
    return options.get("photometric") == PHOTOMETRIC.MINISWHITE and samples.dtype.kind in "bu"


def _invert(values: np.ndarray, peak: int | None) -> np.ndarray:
    return peak - values if peak else ~values


def write(file: BinaryIO, picture: Picture) -> None:
    options = dict(picture.extras.get("tiff", {}))
    samples, channels = picture.interleaved(), picture.pixels.shape[1]
    if picture.peak and options:  # packed to fewer bits, which allows no compression
        options.update(bitspersample=picture.peak.bit_length(), compression=None)
    if _is_inverted(options, samples):
        samples[..., 0] = _invert(samples[..., 0], picture.peak)
    colours = "separated" if picture.cmyk else "rgb" if channels == 3 else "minisblack"
    options.setdefault("photometric", colours)
    if picture.alpha is not None:
        kind = EXTRASAMPLE.ASSOCALPHA if picture.premultiplied else EXTRASAMPLE.UNASSALPHA
        options.setdefault("extrasamples", [kind] * picture.alpha.shape[1])
    if picture.dpi and "resolution" not in options:
        options.update(resolution=picture.dpi, resolutionunit=RESUNIT.INCH)

    stack = options.pop("stack", samples.shape[:1] if len(samples) > 1 else ())
    samples = samples.reshape(*stack, *samples.shape[1:])
    if samples.shape[-1] == 1:
        samples = samples[..., 0]
    elif options.setdefault("planarconfig", "contig") == "separate":
        samples = np.moveaxis(samples, -1, -3)
    elif len(axes := (options.get("metadata") or {}).get("axes", "")) == samples.ndim - 1:
        options["metadata"] = {**options["metadata"], "axes": axes + "S"}  # a map in colour
    tifffile.imwrite(file, samples, iccprofile=picture.icc_profile, **options)
