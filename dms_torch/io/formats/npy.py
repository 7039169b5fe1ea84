"""NumPy's ``.npy``, and what is guessed of any array that does not say what its axes mean."""

from __future__ import annotations

import io
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from dms_torch.io.conversion import Report
from dms_torch.io.errors import ImageFileError
from dms_torch.io.layout import Layout
from dms_torch.io.lazy import Stored, stored_raw, write_raw
from dms_torch.io.scene import Scene

MAX_CHANNELS = 4
"""A first or last axis up to this long is taken for channels, and a longer one for frames."""
NODATA_NAMES = ("_FillValue", "missing_value", "nodata")
"""The attributes by which an array in a Zarr or an HDF5 file states its no-data value."""
_LETTERS = {x: x.upper() for x in "tczyx"} | {"time": "T", "channel": "C", "depth": "Z"}


def guess_layout(shape: tuple[int, ...], volume: bool = False) -> Layout:
    if not 1 <= len(shape) <= 5:
        raise ImageFileError(f"it has shape {shape}; an image has from 1 to 5 axes")
    if len(shape) > 2 + volume and shape[-1] <= MAX_CHANNELS < shape[-3]:
        letters = "TZYXS" if volume else "QQYXS"
    elif volume or len(shape) == 5:
        letters = "TCZYX"
    else:
        letters = "QYX" if len(shape) == 3 and shape[0] > MAX_CHANNELS else "QSYX"
    return Layout(letters[-len(shape) :], shape)


def axis_letter(name: str | None) -> str:
    """``Q`` if the name is not known."""
    return _LETTERS.get((name or "").lower(), "Q")


def named_layout(
    shape: tuple[int, ...], names: Sequence[str | None]
) -> tuple[Layout, dict[str, Any]]:
    """By the axes' names if they tell rows and columns, or else guessed; and a scene's extras."""
    letters = "".join(map(axis_letter, names))
    if letters.count("Y") == letters.count("X") == 1 and len(letters) == len(shape):
        return Layout(letters, shape), {}
    layout = guess_layout(shape)
    return layout, {"guessed": layout}


def as_volume(scene: Scene) -> Scene:
    """Guess again, knowing that the array is a volume."""
    if "guessed" not in scene.extras:
        return scene
    pixels, guessed = scene.pixels, scene.extras["guessed"]
    layout = guess_layout(guessed.shape, volume=True)
    stored = layout if pixels.layout == guessed else _reversed(layout)
    pixels = Stored(pixels.path, pixels.source, stored, pixels.dtype, pixels.piece)
    extras = scene.extras | {"guessed": layout}
    return replace(scene, pixels=pixels, axes=layout.frame_axes, extras=extras)


def _reversed(layout: Layout) -> Layout:
    """That of the same array in Fortran's order, in which unnamed axes would swap their roles."""
    letters = layout.letters if "Z" in layout.letters else "Z".join(layout.letters.rsplit("Q", 1))
    return Layout(letters[::-1], layout.shape[::-1])


def read(path: Path) -> list[Scene]:
    with path.open("rb") as file:
        start = io.BytesIO(file.read(1 << 16))  # NumPy would believe any length of header
    major, _ = npy.read_magic(start)
    header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    shape, fortran, dtype = header(start)
    layout = guess_layout(shape)
    pixels = stored_raw(path, start.tell(), _reversed(layout) if fortran else layout, dtype)
    return [Scene(pixels, axes=layout.frame_axes, extras={"guessed": layout})]


def write(file: BinaryIO, scenes: Sequence[Scene], target: Path, report: Report) -> None:
    (scene,) = scenes
    if scene.alpha is not None:  # as further channels
        picture = scene.load()
        planes = np.concatenate([picture.pixels, picture.alpha], axis=1)  # type: ignore[list-item]
        scene = replace(picture, pixels=planes, alpha=None, mask=None).as_scene()
    layout, dtype = scene.extras.get("guessed"), scene.pixels.dtype
    if layout is not None and layout.folded == scene.pixels.shape:
        shape = layout.shape
    elif "tiff" not in scene.extras and Layout.of(scene.axes).letters not in ("", "Q", "Z"):
        layout = Layout("TCZYX", shape := scene.pixels.shape)
    else:
        layout, shape = _as_frames(scene)
    header = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    npy.write_array_header_1_0(file, header)
    write_raw(file, scene.pixels, layout, dtype)


def _as_frames(scene: Scene) -> tuple[Layout, tuple[int, ...]]:
    """The plainest shape from which ``guess_layout`` finds the same frames and channels again."""
    frames = math.prod(size for _, size in scene.axes)
    sizes = dict(zip("QSYX", (frames, scene.samples, *scene.pixels.shape[3:]), strict=True))
    for letters in ("YX", "QYX", "YXS", "SYX", "QYXS", "QSYX"):
        shape = tuple(sizes[letter] for letter in letters)
        whole = math.prod(shape) == math.prod(sizes.values())
        if whole and guess_layout(shape).letters == letters:
            break
    return scene.layout(letters.lstrip("Q")), shape
