"""Reading a mask, and laying it over an image that is stored another way round."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dms_torch.io.errors import ImageFileError
from dms_torch.io.files import open_image
from dms_torch.io.layout import Box, Layout, blocks
from dms_torch.io.lazy import Lazy, Mapped
from dms_torch.io.place import place_of
from dms_torch.io.scene import Scene
from dms_torch.io.storing import check_size

MAX_MISALIGNMENT = 0.1
"""In pixels, anywhere in the image. Headers hold their affines in few digits."""


def open_mask(path: Path, volume: bool = False) -> Scene:
    """A file's pixels as booleans: true above 0. One that selects nothing is refused."""
    mask, *others = open_image(path, volume=volume)
    if others:
        raise ImageFileError(f"{path} holds {len(others) + 1} scenes. Pass a mask with one.")
    check_size([mask])
    pixels, zero = mask.pixels, 0
    if pixels.dtype == np.int8:  # IMOD stores bytes less 128, and others store 255 as -1
        least = min(pixels[box].min() for box in blocks(pixels.shape))
        zero = -128 if least <= -127 else 0
    chosen = Mapped(pixels, partial(_is_selected, zero), bool)
    if not any(chosen[box].any() for box in blocks(chosen.shape)):
        raise ImageFileError(f"The mask {path} selects nothing: none of its values is above 0.")
    return replace(mask, pixels=chosen, alpha=None, mask=None, nodata=None, name=str(path))


def _is_selected(zero: int, values: np.ndarray) -> np.ndarray:
    return values != zero if values.dtype == np.int8 else values > zero


def align_mask(mask: Scene, image: Scene) -> tuple[Scene, list[str]]:
    """The mask on the image's grid if both files state their places, and a sentence if it moved.

    Axes are swapped, reversed and cropped. Nothing is interpolated: another grid is refused.
    """
    own, wanted = (place_of(scene.extras) for scene in (mask, image))
    if own is None or wanted is None or own.space != wanted.space:
        return mask, []
    size = np.array(image.pixels.shape[2:])
    exact = np.linalg.solve(own.affine, wanted.affine)[:3]
    if mask.pixels.shape[2] == 1 and np.abs(exact[0, 1:3]).max() < 1e-3:  # one for every slice
        exact[0], exact[:, 0] = 0, (1, 0, 0)
        size[0] = 1
    whole = exact.round()
    steps, start = whole[:, :3].astype(int), whole[:, 3].astype(int)
    ends = np.stack([start, start + (steps * (size - 1)).sum(1)])
    on_grid = (np.abs(exact - whole) * [*size - 1, 1]).sum(1).max() < MAX_MISALIGNMENT
    on_grid &= (np.abs(steps).sum(0) == 1).all() and (np.abs(steps).sum(1) == 1).all()
    if not (on_grid and (ends >= 0).all() and (ends < mask.pixels.shape[2:]).all()):
        if (own.is_default or wanted.is_default) and mask.pixels.shape[2:] == tuple(size):
            cause = f"The mask {mask.name} and the image do not both state a position"
            return mask, [f"{cause}, so it is laid over pixel for pixel."]
        raise ImageFileError(
            f"The mask {mask.name} lies elsewhere than the image, or on another grid, by the "
            "positions that the two files state. Resample it to the image's grid."
        )
    if (steps == np.eye(3)).all() and mask.pixels.shape[2:] == tuple(size):
        return mask, []
    pixels = _Reoriented(mask.pixels, steps, start, size)
    note = f"The mask {mask.name} is turned or cropped to the image, by the positions of both."
    return replace(mask, pixels=pixels, axes=Layout("TCZYX", pixels.shape).frame_axes), [note]


class _Reoriented(Lazy):
    """Its pixel ``(z, y, x)`` is that at ``start + steps·(z, y, x)`` of an ``array``."""

    def __init__(self, array: Any, steps: np.ndarray, start: np.ndarray, size: np.ndarray) -> None:
        self.array, self.steps, self.start, self.dtype = array, steps, start, array.dtype
        self.shape = (*array.shape[:2], *size.tolist())

    def read(self, box: Box) -> np.ndarray:
        sides = []
        for row, start in zip(self.steps, self.start.tolist(), strict=True):
            side, step = box[2 + np.abs(row).argmax()], int(row.sum())
            first, stop = start + step * side.start, start + step * side.stop
            sides.append(slice(first, stop if stop >= 0 else None, step))
        return self.array[(*box[:2], *sides)].transpose(0, 1, *2 + np.abs(self.steps).argmax(0))
