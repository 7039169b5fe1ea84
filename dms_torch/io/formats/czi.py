"""Zeiss CZI, through the maker's library. The tiles of a mosaic are joined."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from dms_torch.io.errors import require, unsupported
from dms_torch.io.formats.vendors import scenes_of
from dms_torch.io.layout import Box, Layout, shape_of
from dms_torch.io.lazy import Handle
from dms_torch.io.scene import Scene
from dms_torch.io.units import calibration

_TYPES = {"Gray8": ("u1", 1), "Gray16": ("u2", 1), "Gray32Float": ("f4", 1)}
_TYPES |= {"Bgr24": ("u1", 3), "Bgr48": ("u2", 3), "Bgr96Float": ("f4", 3)}
_PIECE = 2048
"""The library reads any region. This is about a camera's frame, which is what it decodes."""


def _open(path: Path) -> Any:
    return require("pylibCZIrw.czi", "formats").CziReader(str(path))


def read(path: Path) -> list[Scene]:
    handle = Handle(partial(_open, path.absolute()))
    with handle as czi:
        return list(_scenes(path, handle, czi))


def _scenes(path: Path, handle: Handle, czi: Any) -> Iterator[Scene]:
    xml = ElementTree.fromstring(czi.raw_metadata)
    metres = [xml.findtext(f"Metadata/Scaling/Items/Distance[@Id='{x}']/Value") for x in "ZYX"]
    details = calibration([1e6 * float(x or 0) for x in metres], "µm")
    dimensions = "Metadata/Information/Image/Dimensions"
    if step := float(xml.findtext(f"{dimensions}/T/Positions/Interval/Increment") or 0):
        details["interval"] = step
    channels = [x.get("Name", "") for x in xml.iterfind(f"{dimensions}/Channels/Channel")]
    names = {
        x.get("Index"): x.get("Name", "") for x in xml.iterfind(f"{dimensions}/S/Scenes/Scene")
    }
    bounds = {"T": (0, 1), "C": (0, 1), "Z": (0, 1)} | czi.total_bounding_box_no_pyramid
    bounds = {axis: ends for axis, ends in bounds.items() if axis not in "XY"}
    types = {c: czi.get_channel_pixel_type(c) for c in range(*bounds["C"])}
    if unknown := set(types.values()) - set(_TYPES):
        raise unsupported(f"pixels of type {unknown.pop()}")
    # An image has one depth, so channels that differ in it become scenes.
    spans = [bounds["C"]] if len(set(types.values())) == 1 else [(c, c + 1) for c in types]
    regions = czi.scenes_bounding_rectangle_no_pyramid or {
        None: czi.total_bounding_rectangle_no_pyramid
    }
    for scene, (x, y, width, height) in regions.items():
        for span in spans:
            (dtype, samples), ends = _TYPES[types[span[0]]], bounds | {"C": span}
            starts = {axis: start for axis, (start, _) in ends.items()}
            yield from scenes_of(
                path,
                partial(_plane, handle, scene, starts, (y, x)),
                {axis: stop - start for axis, (start, stop) in ends.items()},
                Layout("YXS", (height, width, samples)),
                dtype,
                piece=(min(height, _PIECE), min(width, _PIECE), samples),
                name=names.get(str(scene)) or ("" if scene is None else f"Scene {scene}"),
                channel_names=tuple(channels[slice(*span)]) if len(channels) >= span[1] else (),
                **details,
            )


def _plane(
    handle: Handle,
    scene: int | None,
    starts: dict[str, int],
    corner: tuple[int, int],
    indices: dict[str, int],
    box: Box,
) -> np.ndarray:
    region = (corner[1] + box[1].start, corner[0] + box[0].start, *shape_of(box)[1::-1])
    with handle as czi:
        values = czi.read(region, {axis: starts[axis] + k for axis, k in indices.items()}, scene)
    return values[..., ::-1][..., box[2]]  # blue comes first
