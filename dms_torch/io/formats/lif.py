"""Leica LIF. Each image of the project, and each tile of a mosaic, is a scene."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dms_torch.io.errors import damaged, require
from dms_torch.io.formats.vendors import scenes_of
from dms_torch.io.layout import Box, Layout
from dms_torch.io.lazy import Handle
from dms_torch.io.scene import Scene
from dms_torch.io.units import calibration


def _open(path: Path) -> Any:
    return require("liffile", "formats").LifFile(path)


def read(path: Path) -> list[Scene]:
    handle = Handle(partial(_open, path.absolute()))
    with handle as file:
        return [x for k, image in enumerate(file.images) for x in _scenes(path, handle, k, image)]


def _scenes(path: Path, handle: Handle, number: int, image: Any) -> Iterator[Scene]:
    if image.is_flim:  # a list of photons. The images made from it are entries of their own.
        return
    block = image.memory_block
    if block.offset < 0 or block.offset + block.size > path.stat().st_size:
        raise damaged(f"the pixels of {image.path!r} run past the end of the file")
    inner = image.frames.frame_sizes
    outer = {axis: size for axis, size in image.sizes.items() if axis not in inner}
    # A scan along X and Z, or X and time, has no Y. Its rows are still an image's rows.
    rows = next((axis for axis in inner if axis not in ("X", "C", "S")), "Y")
    letters = {rows: "Y"} if "Y" not in image.sizes or rows not in ("T", "Z") else {}
    steps = {
        x: abs(float(v[1] - v[0])) for x, v in image.coords.items() if x in "TZYX" and len(v) > 1
    }
    steps = {letters.get(axis, axis): x for axis, x in steps.items() if axis != "T" or rows != "T"}
    colours = image.xml_element.iterfind("Data/Image/ImageDescription/Channels/ChannelDescription")
    ordered = sorted(colours, key=lambda channel: int(channel.get("BytesInc", 0)))
    names = tuple(channel.get("LUTName", "") for channel in ordered)
    yield from scenes_of(
        path,
        partial(_plane, handle, number),
        outer,
        Layout.of([(letters.get(axis, axis), size) for axis, size in inner.items()]),
        image.dtype,
        name=image.path,
        channel_names=names if len(names) == image.sizes.get("C", 1) else (),
        interval=steps.get("T") or None,
        **calibration([1e6 * steps.get(axis, 0) for axis in "ZYX"], "µm"),
    )


def _plane(handle: Handle, number: int, indices: dict[str, int], box: Box) -> np.ndarray:
    with handle as file:
        return file.images[number].frame(**indices)[box]
