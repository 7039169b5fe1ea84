"""What a TIFF says beside its pixels, as arguments that make ``tifffile.imwrite`` say it again."""

from __future__ import annotations

import math
import re
from typing import Any

import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC, PLANARCONFIG

from dms_torch.io.formats.tiff_stacks import series_stack

_LOSSLESS = (
    COMPRESSION.NONE,
    COMPRESSION.LZW,
    COMPRESSION.PACKBITS,
    COMPRESSION.LZMA,
    COMPRESSION.ZSTD,
)
_IMAGEJ_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")
_OME_FILE = re.compile(r"<(?:\w+:)?UUID\b[^>]*>([^<]*)</(?:\w+:)?UUID>")
_COPIED = (
    *("Make", "Model", "DateTime", "Artist", "Copyright", "GDAL_NODATA"),
    *("ModelPixelScaleTag", "ModelTiepointTag", "ModelTransformationTag"),
    *("GeoKeyDirectoryTag", "GeoDoubleParamsTag", "GeoAsciiParamsTag"),
)


def writing_options(
    tiff: tifffile.TiffFile, frames: int, indexed: bool, transposed: bool
) -> dict[str, Any]:
    """``indexed`` pixels become their colours. ``stack``, the pages' axes, is for our writer."""
    page = tiff.pages.first
    lossless = page.compression in _LOSSLESS
    options: dict[str, Any] = {
        "compression": page.compression if lossless else COMPRESSION.ADOBE_DEFLATE,
        "extratags": [page.tags[name].astuple() for name in _COPIED if name in page.tags],
    }
    if "XResolution" in page.tags and "YResolution" in page.tags:
        resolution = page.tags.valueof("XResolution"), page.tags.valueof("YResolution")
        options["resolution"] = resolution[::-1] if transposed else resolution
        options["resolutionunit"] = page.resolutionunit
    if page.photometric != PHOTOMETRIC.YCBCR and not indexed:
        options["photometric"] = page.photometric
    if page.photometric == PHOTOMETRIC.PALETTE and not indexed:
        options["colormap"] = page.colormap
    if page.extrasamples:
        options["extrasamples"] = page.extrasamples
    if page.planarconfig == PLANARCONFIG.SEPARATE and page.samplesperpixel > 1:
        options["planarconfig"] = "separate"
    return options | _description(tiff, frames, transposed)


def nodata_of(page: Any) -> float | None:
    """The value that GDAL's tag reserves for pixels without a measurement."""
    try:
        return float(page.tags.valueof("GDAL_NODATA", ""))
    except (TypeError, ValueError):
        return None


def _description(tiff: tifffile.TiffFile, frames: int, transposed: bool) -> dict[str, Any]:
    page = tiff.pages.first
    if tiff.is_ome or not (tiff.is_imagej or tiff.is_shaped):
        # The pages keep their order, so OME's account of them stays true.
        text = page.description
        if tiff.is_ome and transposed:
            text = re.sub(r"Size([XY])", lambda x: "SizeY" if x[1] == "X" else "SizeX", text)
        # A file that names only itself need not, and under a new name would point to the old one.
        if tiff.is_ome and len(set(_OME_FILE.findall(text))) == 1:
            text = _OME_FILE.sub("", text)
        return {"description": text.encode(), "metadata": None} if text else {}
    stack = series_stack(tiff)
    if stack is None or math.prod(stack) != frames:
        return {}
    if tiff.is_imagej:
        items = (tiff.imagej_metadata or {}).items()
        metadata = {key: _escaped(key, value) for key, value in items if key not in _IMAGEJ_LAYOUT}
        metadata["axes"] = tiff.series[0].axes
        return {"stack": stack, "imagej": True, "metadata": metadata}
    items = (tiff.shaped_metadata or [{}])[0].items()
    metadata = {key: value for key, value in items if key not in ("shape", "truncated")}
    return {"stack": stack, "metadata": metadata}


def _escaped(key: str, value: Any) -> Any:
    """ImageJ's description is ASCII, with Java's escapes. Its Info and Labels are stored apart."""
    if not isinstance(value, str) or key in ("Info", "Labels"):
        return value
    return "".join(c if c.isascii() else f"\\u{ord(c):04X}" for c in value)
