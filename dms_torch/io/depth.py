"""Whether a result survives being rounded to its source's integers, and float32 where not."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dms_torch.io.coding import Coding
from dms_torch.io.conversion import Capacity
from dms_torch.io.errors import ImageFileError, ImageFileWarning
from dms_torch.io.layout import CACHED_VALUES, blocks
from dms_torch.io.lazy import Mapped
from dms_torch.io.raster import find_measured
from dms_torch.io.scene import Scene

DTYPES = ("auto", "same", "float32")
MAX_LIGHT_LOST = 0.01
MAX_ERROR = 0.05
"""As a share of the power removed. So much doubles the error that denoising leaves."""
MIN_REMOVED = 0.5
"""In counts. A smaller change is little more than the source's own rounding, and so no gain."""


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


def measure_loss(
    like: Scene, result: Any, coding: Coding | None = None, light_only: bool = False
) -> Loss:
    """That of the worst channel, stored in the scene's own type or else by a ``coding``."""
    dtype, shape = like.pixels.dtype if coding is None else coding.stored, like.pixels.shape
    if dtype.kind not in "iu" or (result.dtype.kind != "f" and _is_in_range(like, result, coding)):
        return Loss()
    limits = np.iinfo(dtype).min, like.peak or np.iinfo(dtype).max
    limits = limits if coding is None else (coding.low, coding.high)
    exact = np.promote_types(like.pixels.dtype, np.float32)
    declared = like.nodata is not None or like.mask is not None
    sums = np.zeros((like.groups, 6))
    # Decoding a compressed piece of the source once is enough.
    piece = getattr(like.pixels, "piece", None)
    unit = piece and like.pixels.layout._replace(shape=tuple(piece)).folded
    for box in blocks(shape, unit, CACHED_VALUES):
        values = np.asarray(result[box], exact)
        before = np.asarray(like.pixels[box]) if declared or not light_only else values
        counted = find_measured(before, like.nodata, like.mask_at(box)) & np.isfinite(values)
        scaling = (1, 0) if coding is None else coding.over(box, shape)
        for k, channel in enumerate(range(box[1].start, box[1].stop)):
            kept = ... if counted[:, k].all() else counted[:, k]
            slope, zero = (
                np.broadcast_to(x, values.shape)[:, k][kept] if np.ndim(x) else x for x in scaling
            )
            source = None if light_only else before[:, k][kept]
            sums[channel // like.samples] += _sums(values[:, k][kept], source, slope, zero, *limits)
    losses = [
        Loss(
            change / light if light else 0.0,
            error / removed if removed > MIN_REMOVED**2 * count else 0.0,
            int(clipped),
        )
        for light, change, error, removed, clipped, count in sums.tolist()
    ]
    return max(losses, key=lambda loss: loss.severity)


def _sums(values: Any, before: Any, slope: Any, zero: Any, low: int, high: int) -> list[float]:
    """The light, its change, the squared error and what was removed, and two counts."""
    scaled = np.ndim(slope) or (slope, zero) != (1, 0)
    steps = (values - zero) / slope if scaled else values
    stored, clipped = np.rint(steps), 0
    if stored.size and (stored.min() < low or stored.max() > high):
        clipped = int(np.count_nonzero((stored < low) | (stored > high)))
        stored = stored.clip(low, high)
    error = np.subtract(stored, steps, stored)
    change = (error * slope).sum() if np.ndim(slope) else error.sum() * slope
    squares = [0.0, 0.0]
    if before is not None:
        if low == 0:  # to clip an undershoot below no light at all is no error
            error += np.minimum(steps, 0)
        squares = [np.square(x).sum() for x in (error, (before - values) / slope)]
    return [np.abs(values).sum(), change, *squares, clipped, values.size]


def _is_in_range(like: Scene, result: Any, coding: Coding | None) -> bool:
    """Whether the type of these integers shows that none will clip."""
    narrow = coding is not None and (coding.high - coding.low + 1 < 256**coding.stored.itemsize)
    whole = like.pixels.dtype.kind != "f" and np.can_cast(result.dtype, like.pixels.dtype)
    return whole and not (like.peak or narrow)


def as_float32(scene: Scene) -> Scene:
    """The same image in the same units, with all its metadata."""
    names = ("pixels", "alpha") if scene.alpha is not None else ("pixels",)
    cast: dict[str, Any] = {x: Mapped(getattr(scene, x), np.asarray, np.float32) for x in names}
    extras = {name: value for name, value in scene.extras.items() if name != "coding"}
    return replace(scene, **cast, peak=None, extras=extras)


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
    losses = []
    for scene, result in zip(like, results, strict=True):
        coding = scene.extras.get("coding")
        coding = coding if coding and coding.format == capacity.name else None
        # Unless "auto" was asked for, the change may be no denoising.
        loss = Loss() if result is scene.pixels else measure_loss(scene, result, coding, not dtype)
        losses.append((loss, scene.pixels.dtype if coding is None else coding.stored))
    loss, stored = max(losses, key=lambda pair: pair[0].severity)
    if loss.severity <= 1:
        return like, []
    cause = f"as {stored} would {loss}"
    if dtype and capacity.holds_float32:
        return [as_float32(x) for x in like], [f"{path} is float32, since storing it {cause}."]
    mend = 'Pass dtype="auto"' if capacity.holds_float32 else "Write a .tif, which holds float32"
    harm = f"storing it as {stored} will {loss}"
    warnings.warn(f"{path}: {harm}. {mend}.", ImageFileWarning, stacklevel=5)
    return like, []
