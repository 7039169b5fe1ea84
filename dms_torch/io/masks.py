"""Reading a mask, and laying it over an image that is stored another way round."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dms_torch.io.axes import arrange_like
from dms_torch.io.conversion import value_range, white_of
from dms_torch.io.errors import ImageFileError
from dms_torch.io.files import open_image, split_dataset
from dms_torch.io.formats import TIFF, format_to_read
from dms_torch.io.layout import Box, Layout, blocks
from dms_torch.io.lazy import Lazy
from dms_torch.io.place import place_of
from dms_torch.io.raster import find_measured
from dms_torch.io.scene import Scene
from dms_torch.io.slices import slice_files
from dms_torch.io.storing import check_size

MAX_MISALIGNMENT = 0.1
"""In pixels, anywhere in the image. Headers hold their affines in few digits."""
_PHOTOMETRIC = 262


def open_mask(path: Path, volume: bool = False) -> Scene:
    """A file's pixels as booleans: true above 0. One that selects nothing is refused."""
    files = slice_files(path)
    mask, *others = open_image(path, volume=volume or bool(files))
    if others:
        raise ImageFileError(f"{path} holds {len(others) + 1} scenes. Pass a mask with one.")
    check_size([mask])
    chosen = _Selected(mask, _selection(mask, files[0] if files else path))
    if not any(chosen[box].any() for box in blocks(chosen.shape)):
        raise ImageFileError(f"The mask {path} selects nothing: none of its values is above 0.")
    # Colours that are nowhere black, or labels from 1, are seldom meant so.
    extras = mask.extras | {"everything": all(chosen[x].any(1).all() for x in blocks(chosen.shape))}
    gone: dict[str, Any] = dict.fromkeys(("alpha", "mask", "nodata"))
    return replace(mask, pixels=chosen, extras=extras, name=str(path), **gone)


def _selection(mask: Scene, file: Path) -> Callable[[np.ndarray], np.ndarray]:
    """What tells the pixels that were above 0 to whoever saved them."""
    pixels, kind = mask.pixels, format_to_read(split_dataset(file)[0])
    if kind is TIFF and pixels.dtype.kind in "bu":
        # ImageJ's masks and tifffile's booleans have 0 as white, and so are read inverted.
        record = (open_image(file)[0] if "slices" in mask.extras else mask).extras["tiff"]
        if record.storage.get(_PHOTOMETRIC) == (0,):
            return partial(np.greater, white_of(mask))
    if kind.capacity.name == "JPEG":  # its edges ring
        return partial(np.less, value_range(mask)[1] // 2)
    if "nifti" in mask.extras and pixels.dtype.kind in "iu":  # its values are read as stored
        slope, intercept = (float(mask.extras["nifti"][x]) for x in ("scl_slope", "scl_inter"))
        if slope > 0 and abs(intercept) > 0:
            return partial(np.less, 0.5 - intercept / slope)
    if pixels.dtype == np.int8:  # IMOD stores bytes less 128, and others store 255 as -1
        return partial(np.not_equal, -128 if value_range(mask)[0] <= -127 else 0)
    return partial(np.less, 0)


class _Selected(Lazy):
    """Never where the mask is transparent, or has no data."""

    def __init__(self, mask: Scene, selection: Callable[[np.ndarray], np.ndarray]) -> None:
        self.mask, self.selection = mask, selection
        self.shape, self.dtype = mask.pixels.shape, np.dtype(bool)
        self.layout = getattr(mask.pixels, "layout", None)

    def read(self, box: Box) -> np.ndarray:
        mask, values = self.mask, np.asarray(self.mask.pixels[box])
        chosen = self.selection(values) & find_measured(values, mask.nodata, mask.mask_at(box))
        if mask.alpha is not None:
            chosen &= (mask.alpha[(box[0], slice(0, 1), *box[2:])]) > 0
        return chosen


def share_left_out(mask: Scene) -> float:
    """Of the pixels, judged by a spread of the frames."""
    every = (slice(None, None, max(1, length // 16)) for length in mask.pixels.shape[:3])
    return 1 - np.asarray(mask.pixels[tuple(every)]).any(1).mean()


def align_mask(mask: Scene, image: Scene) -> tuple[Scene, list[str]]:
    """The mask on the image's grid and along its axes, with a sentence on whatever may surprise."""
    placed, notes = _placed(mask, image)
    if mask.extras.get("everything"):
        notes.append(f"The mask {mask.name} selects every pixel, since it is nowhere 0 or black.")
    return arrange_like(placed, image), notes


def _placed(mask: Scene, image: Scene) -> tuple[Scene, list[str]]:
    """On the grid of the image's file, if both files state their places.

    Axes are swapped, reversed and cropped. Nothing is interpolated: another grid is refused.
    """
    own, wanted = (place_of(scene.extras | {"renamed": None}) for scene in (mask, image))
    if own is None or wanted is None or own.space != wanted.space:
        return mask, []
    renamed = image.extras.get("renamed")
    size = np.array((renamed.own.folded if renamed else image.pixels.shape)[2:])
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
