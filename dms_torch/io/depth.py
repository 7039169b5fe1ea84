"""Whether a result survives being rounded to its source's integers, and float32 where not."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dms_torch.io.conversion import Capacity
from dms_torch.io.errors import ImageFileError, ImageFileWarning
from dms_torch.io.layout import blocks
from dms_torch.io.lazy import Mapped
from dms_torch.io.raster import find_measured
from dms_torch.io.scene import Scene

DTYPES = ("auto", "same", "float32")
MAX_LIGHT_LOST = 0.01
MAX_ERROR = 0.05
"""As a share of the power removed. So much doubles the error that denoising leaves."""
MIN_REMOVED = 0.5
"""In counts. A smaller change is little more than the source's own rounding, and so no gain."""
_BLOCK_VALUES = 1 << 18


class Loss(NamedTuple):
    """What storing a result as integers would cost.

    Attributes:
        light: the share by which its sum would change.
        error: the power of the error, over that of what was removed from the source.
        clipped: how many values lie beyond the type's range.
    """

    light: float = 0.0
    error: float = 0.0
    clipped: int = 0

    @property
    def severity(self) -> float:
        """Over 1, the loss matters."""
        return max(abs(self.light) / MAX_LIGHT_LOST, self.error / MAX_ERROR)

    def __str__(self) -> str:
        harms = []
        if abs(self.light) > MAX_LIGHT_LOST:
            verb = "add" if self.light > 0 else "lose"
            harms.append(f"{verb} {abs(self.light):.1%} of the light")
        if self.error > MAX_ERROR:
            harms.append(f"add an error of {math.sqrt(self.error):.0%} of what was removed")
        return " and ".join(harms) + f" ({self.clipped:,} values clip)" * bool(self.clipped)


def measure_loss(like: Scene, result: Any) -> Loss:
    """That of the worst channel. ``result`` is like the scene's pixels; both may be a sample."""
    dtype = like.pixels.dtype
    if dtype.kind not in "iu" or (np.can_cast(result.dtype, dtype) and not like.peak):
        return Loss()
    low, high = np.iinfo(dtype).min, like.peak or np.iinfo(dtype).max
    exact = np.promote_types(dtype, np.float32)
    sums = np.zeros((6, like.pixels.shape[1]))
    # Decoding a compressed piece of the source once is enough.
    piece = getattr(like.pixels, "piece", None)
    unit = piece and like.pixels.layout._replace(shape=tuple(piece)).folded
    for box in blocks(like.pixels.shape, unit, _BLOCK_VALUES):
        before, values = np.asarray(like.pixels[box]), np.asarray(result[box], exact)
        counted = find_measured(before, like.nodata, like.mask_at(box)) & np.isfinite(values)
        if not counted.all():
            before, values = np.where(counted, before, 0), np.where(counted, values, 0)
        rounded = np.rint(values)
        stored = rounded.clip(low, high)
        # To clip an undershoot below no light at all is no error.
        error = stored - (np.maximum(values, 0) if low == 0 else values)
        terms = np.abs(values), stored - values, error**2, (before - values) ** 2
        for total, term in zip(sums, (*terms, stored != rounded, counted), strict=True):
            total[box[1]] += term.sum((0, 2, 3, 4), np.float64)
    losses = [
        Loss(
            change / light if light else 0.0,
            error / removed if removed > MIN_REMOVED**2 * count else 0.0,
            int(clipped),
        )
        for light, change, error, removed, clipped, count in (
            sums.reshape(6, like.groups, -1).sum(2).T.tolist()
        )
    ]
    return max(losses, key=lambda loss: loss.severity)


def as_float32(scene: Scene) -> Scene:
    """The same image in the same units, with all its metadata."""
    names = ("pixels", "alpha") if scene.alpha is not None else ("pixels",)
    cast: dict[str, Any] = {x: Mapped(getattr(scene, x), np.asarray, np.float32) for x in names}
    return replace(scene, **cast, peak=None)


def check_dtype(dtype: str | None, capacity: Capacity) -> None:
    if dtype is not None and not (isinstance(dtype, str) and dtype in DTYPES):
        raise ImageFileError(f"dtype is {dtype!r}. Choose from {', '.join(map(repr, DTYPES))}")
    if dtype == "float32" and not capacity.holds_float32:
        raise ImageFileError(f"{capacity.name} cannot hold float32. Write a .tif or a .nii")


def choose_depth(
    path: Path, capacity: Capacity, like: Sequence[Scene], results: Sequence[Any], dtype: str | None
) -> tuple[Sequence[Scene], list[str]]:
    """The scenes in the type to write, and a sentence if ``"auto"`` has changed it."""
    check_dtype(dtype, capacity)
    if dtype in ("same", "float32"):
        return (like if dtype == "same" else [as_float32(scene) for scene in like]), []
    pairs = zip(like, results, strict=True)
    losses = ((measure_loss(x, y) if y is not x.pixels else Loss(), x) for x, y in pairs)
    loss, scene = max(losses, key=lambda pair: pair[0].severity)
    loss = loss if dtype else loss._replace(error=0.0)  # the change may be no denoising
    if loss.severity <= 1:
        return like, []
    cause = f"as {scene.pixels.dtype} would {loss}"
    if dtype and capacity.holds_float32:
        return [as_float32(x) for x in like], [f"{path} is float32, since storing it {cause}."]
    mend = 'Pass dtype="auto"' if capacity.holds_float32 else "Write a .tif, which holds float32"
    harm = f"storing it as {scene.pixels.dtype} will {loss}"
    warnings.warn(f"{path}: {harm}. {mend}.", ImageFileWarning, stacklevel=5)
    return like, []
