"""One image of a file, of any size, with its pixels left on disk."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dms_torch.io.errors import require
from dms_torch.io.layout import Box, Layout
from dms_torch.io.lazy import Lazy, Stored
from dms_torch.io.picture import Picture, Raster, find_measured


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


_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6, "nm": 1e-9, "Å": 1e-10, "pm": 1e-12}
UNIT_NAMES = dict(
    zip(
        _METRES,
        ("meter", "centimeter", "millimeter", "micrometer", "nanometer", "angstrom", "picometer"),
        strict=True,
    )
)
_SYMBOLS = {name: symbol for symbol, name in UNIT_NAMES.items()}
_SYMBOLS |= dict.fromkeys(("um", "μm", "micron", "microns", "\\u00B5m"), "µm")
_SYMBOLS |= dict.fromkeys(("\u212b", "\\u00C5", "\\u212B"), "Å")
SECONDS = {"s": 1.0, "sec": 1.0, "second": 1.0, "ms": 1e-3, "msec": 1e-3, "millisecond": 1e-3}
SECONDS |= {"min": 60.0, "minute": 60.0, "h": 3600.0, "hour": 3600.0}


def in_unit(length: float, unit: str | None, wanted: str | None) -> float:
    """Convert a length. One whose unit is unknown is left as it is."""
    given, asked = (_METRES.get(_SYMBOLS.get(x or "", x or "")) for x in (unit, wanted))
    return length * (given / asked) if given and asked else length


def calibration(lengths: Any, units: Any) -> dict[str, Any]:
    """The fields ``spacing`` and ``unit``, from whatever a file says of Z, Y and X."""
    units = [units] * 3 if units is None or isinstance(units, str) else units
    z, y, x = (
        in_unit(abs(float(length)), unit, units[2])
        if 0 < abs(float(length or 0)) < np.inf
        else None
        for length, unit in zip(lengths, units, strict=True)
    )
    if not (y or x):
        return {}
    return {"spacing": (z, y or x, x or y), "unit": _SYMBOLS.get(units[2], units[2]) or None}
