"""Nikon ND2. Each position of the stage is a scene."""

from __future__ import annotations

import math
import mmap
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dms_torch.io.errors import require
from dms_torch.io.formats.vendors import scenes_of
from dms_torch.io.layout import Box, Layout
from dms_torch.io.lazy import Handle
from dms_torch.io.scene import Scene
from dms_torch.io.units import calibration


def _open(path: Path) -> Any:
    return require("nd2", "formats").ND2File(path)


def read(path: Path) -> list[Scene]:
    handle = Handle(partial(_open, path.absolute()))
    with handle as file:
        sizes, dtype, channels = dict(file.sizes), file.dtype, file.metadata.channels or ()
        calibrated = channels[0].volume.axesCalibrated if channels else (False,) * 3
        lengths = [x * known for x, known in zip(file.voxel_size(), calibrated, strict=True)]
        periods = [getattr(loop.parameters, "periodMs", 0) for loop in file.experiment]
    outer = {axis: size for axis, size in sizes.items() if axis not in "CYXS"}
    inner = Layout("CYXS", tuple(sizes.get(axis, 1) for axis in "CYXS"))
    names = tuple(channel.channel.name for channel in channels)
    return list(
        scenes_of(
            path,
            partial(_plane, handle, outer, inner.shape),
            outer,
            inner,
            dtype,
            channel_names=names if len(names) == inner.shape[0] else (),
            interval=next((x / 1000 for x in periods if 0 < x < math.inf), None),
            **calibration(lengths[::-1], "µm"),
        )
    )


def _plane(
    handle: Handle, outer: dict[str, int], shape: tuple[int, ...], indices: dict[str, int], box: Box
) -> np.ndarray:
    number = np.ravel_multi_index([0, *(indices[axis] for axis in outer)], (1, *outer.values()))
    with handle as file:
        frame = file.read_frame(number).reshape(shape)
        values = (frame[..., ::-1] if shape[-1] == 3 else frame)[box].copy()  # blue comes first
        # The library maps the file, and what has been read would count as our memory.
        if (mapped := getattr(getattr(file, "_rdr", None), "_mmap", None)) and hasattr(
            mmap, "MADV_DONTNEED"
        ):
            mapped.madvise(mmap.MADV_DONTNEED)
    return values
