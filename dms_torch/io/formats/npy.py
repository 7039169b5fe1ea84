"""NumPy's ``.npy``, which says nothing about what its axes mean."""

from __future__ import annotations

from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy

from dms_torch.io.picture import ImageFileError, Picture, check_declared_size

MAX_CHANNELS = 4
"""A first or last axis up to this long is taken for channels, and a longer one for frames."""


def read(file: BinaryIO, max_pixels: int) -> Picture:
    major, _ = npy.read_magic(file)
    shape, _, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(file)
    if dtype.kind not in "biuf":
        raise ImageFileError(f"it holds {dtype} values, not real numbers")
    if not 1 <= len(shape) <= 4:
        raise ImageFileError(f"it has shape {shape}; an image has from 1 to 4 axes")
    channels_last = len(shape) > 2 and shape[-1] <= MAX_CHANNELS < shape[-3]
    planar = (*shape[:-3], shape[-1], *shape[-3:-1]) if channels_last else shape
    if len(planar) == 3 and planar[0] > MAX_CHANNELS:
        planar = (planar[0], 1, *planar[1:])
    frames, channels, height, width = (1,) * (4 - len(planar)) + planar
    counted = channels if not 0 < channels <= MAX_CHANNELS else 1
    check_declared_size((frames, counted, height, width), max_pixels)

    file.seek(0)
    array = npy.read_array(file, allow_pickle=False).astype(dtype.newbyteorder("="), copy=False)
    array = np.moveaxis(array, -1, -3) if channels_last else array
    extras = {"npy": (array.shape, channels_last)}
    return Picture(array.reshape(frames, channels, height, width), extras=extras)


def write(file: BinaryIO, picture: Picture) -> None:
    planes = picture.pixels
    if picture.alpha is not None:
        planes = np.concatenate([planes, picture.alpha], axis=1)
    bare = tuple(size for size in planes.shape[:2] if size > 1) + planes.shape[2:]
    if 1 < len(planes) <= MAX_CHANNELS:
        bare = planes.shape  # or these frames would be read back as channels
    shape, channels_last = picture.extras.get(
        "npy", (bare, 1 < planes.shape[1] <= MAX_CHANNELS < planes.shape[2])
    )
    array = planes.reshape(shape)
    array = np.moveaxis(array, -3, -1) if channels_last else array
    npy.write_array(file, np.ascontiguousarray(array), allow_pickle=False)
