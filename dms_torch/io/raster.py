"""What an image in memory and one on disk have in common."""

from __future__ import annotations

import re
from dataclasses import MISSING, dataclass, field, fields
from typing import Any

import numpy as np

from dms_torch.io.layout import Axes

PLANES = ("pixels", "alpha", "mask")
"""The fields that have a value at every pixel."""
FLIPS = {2: (1,), 3: (0, 1), 4: (0,), 6: (0,), 7: (0, 1), 8: (1,)}
"""Which of rows and columns an EXIF orientation reverses. From 5 up it then swaps the two."""
XMP_ORIENTATION = re.compile(rb"(tiff:Orientation(?:=[\"']|>))(\d)")


@dataclass(frozen=True, eq=False)
class Raster:
    """The fields of a ``Picture``, which a ``Scene`` has too."""

    pixels: Any
    alpha: Any = None
    cmyk: bool = False
    peak: int | None = None
    icc_profile: bytes | None = field(default=None, repr=False)
    dpi: tuple[float, float] | None = None
    exif: bytes | None = field(default=None, repr=False)
    premultiplied: bool = False
    nodata: float | None = None
    frame_channels: tuple[int, ...] = field(default=(), repr=False)
    extras: dict[str, Any] = field(default_factory=dict, repr=False)
    mask: Any = field(default=None, repr=False)
    axes: Axes = ()
    spacing: tuple[float | None, float, float] | None = None
    unit: str | None = None
    interval: float | None = None
    channel_names: tuple[str, ...] = ()
    name: str = ""
    lookup_table: np.ndarray | None = field(default=None, repr=False)
    xmp: bytes | None = field(default=None, repr=False)
    particulars: dict[str, str] = field(default_factory=dict, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """What an earlier release pickled lacks the later fields."""
        made = {x.name: x.default_factory for x in fields(self)}
        self.__dict__.update({k: make() for k, make in made.items() if make is not MISSING} | state)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.pixels, dtype) if copy else np.asarray(self.pixels, dtype)

    def _fields(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def _planes(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in PLANES if getattr(self, name) is not None}

    def drawing(self, pixels: Any) -> Any:
        """A map of this image, such as its contours, with the same axes, spacing and place."""
        kept = ("dpi", "axes", "spacing", "unit", "interval", "channel_names", "name")
        geometry = {name: getattr(self, name) for name in kept}
        return type(self)(pixels, extras=self.extras.get("drawing", {}), **geometry)


def upright_fields(image: Raster, orientation: int) -> dict[str, Any]:
    """What changes beside the pixels when an orientation is applied to them."""
    changed: dict[str, Any] = {}
    if image.xmp and orientation != 1:
        changed["xmp"] = XMP_ORIENTATION.sub(rb"\g<1>1", image.xmp)
    if image.dpi and orientation in (5, 6, 7, 8):
        changed["dpi"] = image.dpi[::-1]
    if image.spacing and orientation in (5, 6, 7, 8):
        changed["spacing"] = (image.spacing[0], image.spacing[2], image.spacing[1])
    return changed


def find_measured(pixels: np.ndarray, nodata: float | None, mask: np.ndarray | None) -> np.ndarray:
    """Each channel of the ``mask`` serves as many consecutive channels of the ``pixels``."""
    found = pixels == pixels  # not NaN
    if nodata is not None and nodata == nodata:
        with np.errstate(over="ignore"):
            # NumPy 1 would compare float32's lowest value, GDAL's usual one, in float64.
            found &= pixels != (pixels.dtype.type(nodata) if pixels.dtype.kind == "f" else nodata)
    return found if mask is None else found & mask.repeat(pixels.shape[1] // mask.shape[1], 1)
