"""An image file in memory."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dms_torch.io.errors import ImageFileError as ImageFileError
from dms_torch.io.errors import ImageFileWarning as ImageFileWarning
from dms_torch.io.layout import Axes, Layout

if TYPE_CHECKING:
    from dms_torch.io.scene import Scene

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


@dataclass(frozen=True, eq=False)
class Picture(Raster):
    """The pixels of a file, and what it takes to write them back so that they look the same.

    Attributes:
        pixels: ``(frames, channels, H, W)``, upright, in the file's own dtype and units.
        alpha: ``(frames, 1, H, W)``, or ``None``. A TIFF may have more such planes.
        cmyk: whether the four channels are inks.
        peak: the value of white where the file states one, as PGM and PPM do.
        icc_profile: the colour profile.
        dpi: pixels to the inch, across and down.
        exif: the camera's record, without its orientation.
        premultiplied: whether the pixels have been multiplied by the alpha.
        nodata: the value that marks pixels without a measurement, as in a GeoTIFF.
        frame_channels: in a microscope's stack, the channel that each frame shows.
        extras: what only the source's own format can hold, under that format's name.
        mask: ``(frames, 1, H, W)``, false where a mask page says that there is no measurement.
        axes: how the frames unfold, slowest axis first, such as ``(("T", 7), ("Z", 5))``. ``C`` is
            the channel, and ``Q`` an axis that the file does not name.
        spacing: the distance between samples along ``(Z, Y, X)``. The first may be ``None``.
        unit: that of the spacing, such as ``"µm"``.
        interval: the seconds between time points.
        channel_names: one for each position along ``C``.
        name: the scene's, in a file that names its scenes.
        lookup_table: ``(3, n)`` in 16 bits, the colour in which each value is shown.
        xmp: the XMP packet.
        particulars: what else the source held, in words, each with the format that can keep it.
    """

    pixels: np.ndarray
    alpha: np.ndarray | None = None

    @property
    def measured(self) -> np.ndarray | None:
        """Like ``pixels``: false at no-data, at NaN and under the mask. ``None`` if all is true."""
        found = find_measured(self.pixels, self.nodata, self.mask)
        return None if found.all() else found

    def interleaved(self) -> np.ndarray:
        """``(frames, H, W, samples)`` with alpha last, as files store them."""
        planes = self.pixels if self.alpha is None else np.concatenate([self.pixels, self.alpha], 1)
        # Encoders also look at the strides of axes of length 1, which a copy puts in order.
        return planes.transpose(0, 2, 3, 1).copy()

    def upright(self, orientation: int) -> Picture:
        """Apply an EXIF or TIFF orientation, from 1 to 8."""
        transposed = orientation in (5, 6, 7, 8)

        def turn(planes: np.ndarray) -> np.ndarray:
            flipped = np.flip(planes, tuple(2 + axis for axis in FLIPS.get(orientation, ())))
            return np.ascontiguousarray(flipped.swapaxes(2, 3) if transposed else flipped)

        turned: dict[str, Any] = {name: turn(planes) for name, planes in self._planes().items()}
        return replace(self, **turned, **upright_fields(self, orientation))

    def as_scene(self) -> Scene:
        """The same image with the axes ``(T, C, Z, Y, X)``."""
        from dms_torch.io.scene import Scene

        axes, frames = self.axes, len(self.pixels)
        if math.prod(size for _, size in axes) != frames:
            axes = (("Q", frames),) * (frames > 1)
        folded: dict[str, Any] = {
            name: Layout.of([*axes, *zip("SYX", planes.shape[1:], strict=True)]).fold(planes)
            for name, planes in self._planes().items()
        }
        folded["axes"] = axes
        return Scene(**self._fields() | folded)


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
    if nodata is not None:
        with np.errstate(over="ignore"):
            # NumPy 1 would compare float32's lowest value, GDAL's usual one, in float64.
            found &= pixels != (pixels.dtype.type(nodata) if pixels.dtype.kind == "f" else nodata)
    return found if mask is None else found & mask.repeat(pixels.shape[1] // mask.shape[1], 1)


def from_interleaved(samples: np.ndarray, alphas: int = 0, **details: Any) -> Picture:
    """Make a picture from ``(frames, H, W, samples)``, of which the last ``alphas`` are alpha."""
    planes = samples.astype(samples.dtype.newbyteorder("="), copy=False).transpose(0, 3, 1, 2)
    if alphas:
        return Picture(planes[:, :-alphas], planes[:, -alphas:], **details)
    return Picture(planes, **details)
