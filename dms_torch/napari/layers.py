"""What is read from napari's layers, on the interface's thread, for the work to use on its own."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

PREVIEW_PIXELS = 2**19
"""More of the view would be previewed more slowly."""
_PLACEMENT = "scale", "translate", "rotate", "shear", "affine", "units", "axis_labels"


class Source(NamedTuple):
    """An image layer's data, unread.

    Attributes:
        levels: the array, then any coarser ones. Their axes are frames, space, then any colours.
        scale: of all axes but the colours.
        mask: not zero where a pixel is what ``marks`` says: "measured", "missing" or "within".
    """

    levels: list[Any]
    rgb: bool
    scale: tuple[float, ...]
    mask: Any = None
    marks: str = "measured"

    @property
    def is_lazy(self) -> bool:
        """Whether the results are to be computed only as they are looked at."""
        first = self.levels[0]
        in_memory = isinstance(first, np.ndarray) and not isinstance(first, np.memmap)
        return len(self.levels) > 1 or not in_memory

    def shape(self, level: int = 0) -> tuple[int, ...]:
        """Without the colours."""
        return tuple(self.levels[level].shape[: len(self.scale)])


class Settings(NamedTuple):
    """What the controls say. ``blur`` is a Gaussian's width, or the ``Source`` of a bead."""

    model: str
    volume: bool
    movie: bool
    blur: float | Source | None


class View(NamedTuple):
    """A part of one level of a layer."""

    level: int
    window: tuple[slice, ...]


def levels_of(layer: Any) -> list[Any]:
    return list(layer.data) if layer.multiscale else [layer.data]


def source_of(layer: Any, mask_layer: Any = None, marks: str = "measured") -> Source:
    mask = None if mask_layer is None else levels_of(mask_layer)[0]
    scale = tuple(abs(float(step)) for step in layer.scale)
    source = Source(levels_of(layer), layer.rgb, scale, mask, marks)
    if mask is not None and tuple(mask.shape) != source.shape()[-len(mask.shape) :]:
        raise ValueError(
            f"The mask has shape {tuple(mask.shape)}, but the image has {source.shape()}. "
            "Choose a mask of the image's shape, or of one slice's."
        )
    return source


def placement_of(layer: Any, view: View | None = None) -> dict[str, Any]:
    """The settings that put a new layer where this one is, or where a part of it is."""
    settings = {name: getattr(layer, name) for name in _PLACEMENT}
    if view is not None:
        factors = layer.downsample_factors[view.level]
        corner = factors * [part.start for part in view.window] + (factors - 1) / 2
        settings["translate"] = layer.affine.inverse(layer.data_to_world(corner))
        settings["scale"] = layer.scale * factors
    return settings


def view_of(layer: Any, dims: Any) -> View:
    """What the canvas shows of the layer, or the middle of that if it is much."""
    level, hidden = int(layer.data_level), dims.ndim - layer.ndim
    shape = layer.level_shapes[level][: layer.ndim]
    point = np.round(layer.world_to_data(dims.point) / layer.downsample_factors[level])
    first = np.clip(point, 0, shape - 1).astype(int)
    last = first.copy()
    shown = [axis - hidden for axis in dims.displayed if axis >= hidden]
    corners = layer.corner_pixels if dims.ndisplay == 2 else np.stack([0 * shape, shape - 1])
    first[shown], last[shown] = np.clip(corners, 0, shape - 1)[:, shown]
    sides = last + 1 - first
    shrink = min(1, PREVIEW_PIXELS / math.prod(sides.tolist())) ** (1 / len(shown))
    kept = np.ceil(sides * shrink).astype(int)
    first += (sides - kept) // 2
    return View(level, tuple(map(slice, first.tolist(), (first + kept).tolist())))
