"""One image of a file: a ``Scene`` with its pixels left on disk, or a ``Picture`` in memory."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dms_torch.io.errors import require
from dms_torch.io.layout import Box, Layout
from dms_torch.io.lazy import Lazy, Stored
from dms_torch.io.raster import FLIPS, Raster, find_measured, upright_fields
from dms_torch.stored import stored


@stored
@dataclass(frozen=True, eq=False)
class Scene(Raster):
    """The fields of a ``Picture``, with ``pixels``, ``alpha`` and ``mask`` as ``(T, C, Z, Y, X)``.

    Slicing ``pixels`` reads that part of the file. A scene can be pickled, to be read by another
    process that sees the same path. A stack whose axis has no name lies along ``Z``.
    """

    def __post_init__(self) -> None:
        shape = tuple(self.pixels.shape)
        if len(shape) != 5:
            raise ValueError(f"pixels has shape {shape}. A scene's axes are (T, C, Z, Y, X).")
        if self.layout().folded != shape:  # other pixels have been put in
            object.__setattr__(self, "axes", Layout("TCZYX", shape).frame_axes)

    @classmethod
    def of(cls, pixels: Stored, **details: Any) -> Scene:
        return cls(pixels, axes=pixels.layout.frame_axes, **details)

    @property
    def groups(self) -> int:
        """How many channels were recorded apart."""
        return math.prod(size for letter, size in self.axes if letter == "C")

    @property
    def samples(self) -> int:
        """How many consecutive channels make up one pixel's colour."""
        return self.pixels.shape[1] // self.groups

    @property
    def alphas(self) -> int:
        """How many planes of alpha go with one pixel."""
        return 0 if self.alpha is None else self.alpha.shape[1] // self.groups

    @property
    def colour(self) -> bool:
        return self.samples > 1

    @property
    def is_volume(self) -> bool:
        """Whether the file says that it holds slices at several depths."""
        return any(letter == "Z" and size > 1 for letter, size in self.axes)

    @property
    def has_place(self) -> bool:
        """Whether its maps have a place, such as on the Earth, which a PNG could not keep."""
        return "place" in self.extras.get("drawing", self.extras)

    @property
    def measured(self) -> Any:
        """Like ``pixels``: false at no-data, at NaN and under the mask.

        It is ``None`` if all is true or, with pixels on disk, if the file declares no such thing.
        """
        if isinstance(self.pixels, np.ndarray):
            found = _Measured(self)[...]
            return None if found.all() else found
        return None if self.nodata is None and self.mask is None else _Measured(self)

    def mask_at(self, box: Box) -> np.ndarray | None:
        """The mask over a box of the pixels, with a plane for each channel."""
        if self.mask is None:
            return None
        groups = np.arange(box[1].start, box[1].stop) // self.samples
        planes = self.mask[(box[0], slice(groups[0], groups[-1] + 1), *box[2:])]
        return planes[:, groups - groups[0]]

    def layout(self, order: str = "SYX", planes: Any = None) -> Layout:
        """The frames' axes, and then a frame's own in this ``order``."""
        _, channels, _, height, width = (self.pixels if planes is None else planes).shape
        sizes = {"S": channels // self.groups, "Y": height, "X": width}
        return Layout.of([*self.axes, *((letter, sizes[letter]) for letter in order)])

    def to_dask(self, chunks: Any = "auto") -> Any:
        """The pixels as a dask array."""
        meta = np.empty((0,) * 5, self.pixels.dtype)
        from_array = require("dask.array", "large").from_array
        return from_array(self.pixels, chunks, name=False, fancy=False, meta=meta)

    def in_memory(self) -> Scene:
        """The same scene, with its pixels read."""
        read: dict[str, Any] = {name: np.asarray(x) for name, x in self._planes().items()}
        return replace(self, **read)

    def load(self) -> Picture:
        """Read the pixels, as frames in the file's order."""
        frames: dict[str, Any] = {}
        for name, planes in self._planes().items():
            layout = self.layout(planes=planes)
            frames[name] = layout.unfold(np.asarray(planes)).reshape(-1, *layout.shape[-3:])
        letters, sizes = Layout.of(self.axes)
        channels = np.indices(sizes)[letters.index("C")].ravel().tolist() if "C" in letters else ()
        frames["frame_channels"] = tuple(channels)
        return Picture(**self._fields() | frames)


class _Measured(Lazy):
    def __init__(self, scene: Scene) -> None:
        self.scene, self.shape, self.dtype = scene, scene.pixels.shape, np.dtype(bool)

    def read(self, box: Box) -> np.ndarray:
        return find_measured(self.scene.pixels[box], self.scene.nodata, self.scene.mask_at(box))


@stored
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
        axes, frames = self.axes, len(self.pixels)
        if math.prod(size for _, size in axes) != frames:
            axes = (("Q", frames),) * (frames > 1)
        folded: dict[str, Any] = {
            name: Layout.of([*axes, *zip("SYX", planes.shape[1:], strict=True)]).fold(planes)
            for name, planes in self._planes().items()
        }
        folded["axes"] = axes
        return Scene(**self._fields() | folded)


def from_interleaved(samples: np.ndarray, alphas: int = 0, **details: Any) -> Picture:
    """Make a picture from ``(frames, H, W, samples)``, of which the last ``alphas`` are alpha."""
    planes = samples.astype(samples.dtype.newbyteorder("="), copy=False).transpose(0, 3, 1, 2)
    if alphas:
        return Picture(planes[:, :-alphas], planes[:, -alphas:], **details)
    return Picture(planes, **details)
