"""An image file in memory."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np


class ImageFileError(ValueError):
    """A file is no image, is damaged or too large, or cannot hold what it is asked to."""


class ImageFileWarning(UserWarning):
    """The output format cannot hold something that the image has."""


@dataclass(frozen=True, eq=False)
class Picture:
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
    """

    pixels: np.ndarray
    alpha: np.ndarray | None = None
    cmyk: bool = False
    peak: int | None = None
    icc_profile: bytes | None = field(default=None, repr=False)
    dpi: tuple[float, float] | None = None
    exif: bytes | None = field(default=None, repr=False)
    premultiplied: bool = False
    nodata: float | None = None
    frame_channels: tuple[int, ...] = field(default=(), repr=False)
    extras: dict[str, Any] = field(default_factory=dict, repr=False)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.pixels, dtype=dtype, copy=copy)

    def interleaved(self) -> np.ndarray:
        """``(frames, H, W, samples)`` with alpha last, as files store them."""
        planes = self.pixels if self.alpha is None else np.concatenate([self.pixels, self.alpha], 1)
        # Encoders also look at the strides of axes of length 1, which a copy puts in order.
        return planes.transpose(0, 2, 3, 1).copy()

    def upright(self, orientation: int) -> Picture:
        """Apply an EXIF or TIFF orientation, from 1 to 8."""
        flips = {2: (3,), 3: (2, 3), 4: (2,), 6: (2,), 7: (2, 3), 8: (3,)}.get(orientation, ())
        transposed = orientation in (5, 6, 7, 8)

        def turn(planes: np.ndarray) -> np.ndarray:
            flipped = np.flip(planes, flips)
            return np.ascontiguousarray(flipped.swapaxes(2, 3) if transposed else flipped)

        return replace(
            self,
            pixels=turn(self.pixels),
            alpha=None if self.alpha is None else turn(self.alpha),
            dpi=(self.dpi[1], self.dpi[0]) if self.dpi and transposed else self.dpi,
        )


def from_interleaved(samples: np.ndarray, alphas: int = 0, **details: Any) -> Picture:
    """Make a picture from ``(frames, H, W, samples)``, of which the last ``alphas`` are alpha."""
    planes = samples.astype(samples.dtype.newbyteorder("="), copy=False).transpose(0, 3, 1, 2)
    if alphas:
        return Picture(planes[:, :-alphas], planes[:, -alphas:], **details)
    return Picture(planes, **details)


def check_declared_size(shape: Iterable[int], max_pixels: int) -> None:
    """Refuse a file on the word of its header, before any memory is spent on it."""
    pixels = math.prod(shape)
    if pixels > max_pixels:
        raise ImageFileError(
            f"it declares {pixels:,} pixels, over the limit of {max_pixels:,}. "
            "If it is genuine, raise max_pixels (--max-pixels)"
        )
    if pixels <= 0:
        raise ImageFileError("it holds no pixels")
