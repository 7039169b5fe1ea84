"""How a TIFF's pages are laid out along time, depth and channels."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np
import tifffile

Axes = list[tuple[str, int]]
"""The letter and the length of each axis, from the slowest to the fastest."""

_IMAGEJ_CALIBRATION = ("unit", "spacing", "finterval")


def series_stack(tiff: tifffile.TiffFile) -> tuple[int, ...] | None:
    """The first series' shape without that of a page, or None if it is not made of such pages."""
    shape, page = tiff.series[0].shape, tiff.pages.first
    depth = len(shape) - page.ndim
    return shape[:depth] if shape[depth:] == page.shape else None


def stack_axes(tiff: tifffile.TiffFile, frames: int) -> Axes:
    """As the file's own account has them. Empty if there is none, or it is of other pages."""
    page, axes = tiff.pages.first, []
    if tiff.is_ome:  # tifffile's series would open the other files of a set
        fields = dict(re.findall(r'\b(Size[CTZ]|DimensionOrder)="(\w+)"', page.description))
        order = fields.get("DimensionOrder", "")[:1:-1]
        sizes = {axis: fields.get(f"Size{axis}", "") for axis in order}
        axes = [(axis, int(size)) for axis, size in sizes.items() if size.isdecimal()]
    elif tiff.is_imagej or tiff.is_shaped:
        stack = series_stack(tiff) or ()
        axes = list(zip(tiff.series[0].axes, stack, strict=False))
    axes = [(letter, size) for letter, size in axes if size > 1]
    return axes if math.prod(size for _, size in axes) == frames else []


def frame_channels(axes: Axes) -> tuple[int, ...]:
    """The channel that each page shows, or nothing if the stack has no such axis."""
    letters = [letter for letter, _ in axes]
    if "C" not in letters:
        return ()
    return tuple(np.indices([size for _, size in axes])[letters.index("C")].ravel().tolist())


def layout_options(options: dict[str, Any], axes: Axes) -> dict[str, Any]:
    """The part of a file's writing ``options`` that lines a map of it up with it."""
    layout: dict[str, Any] = {
        k: options[k] for k in ("resolution", "resolutionunit") if k in options
    }
    if not axes:
        return layout
    metadata = {"axes": "".join(letter for letter, _ in axes) + "YX"}
    if imagej := options.get("imagej", False):
        metadata |= {k: v for k, v in options["metadata"].items() if k in _IMAGEJ_CALIBRATION}
    stack = tuple(size for _, size in axes)
    return layout | {"stack": stack, "imagej": imagej, "metadata": metadata}
