"""Denoising one scene: frame by frame in memory, or lazily in blocks."""

from __future__ import annotations

import hashlib
import math
import time
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from dms_torch.cli.overlay import Overlay, to_bytes
from dms_torch.cli.plans import Planner, changes_images
from dms_torch.cli.series import Series
from dms_torch.io.errors import require
from dms_torch.io.layout import Layout
from dms_torch.io.scene import Scene
from dms_torch.pipeline.arrays import Arrangement, as_batch, as_floats
from dms_torch.pipeline.blocks import in_blocks, within_range
from dms_torch.pipeline.fitting import read_sample
from dms_torch.pipeline.options import Options
from dms_torch.pipeline.plan import Plan
from dms_torch.progress import announcing, progress_bar
from dms_torch.solver.modules import MAX_ITER

Record = dict[str, Any]
_TUNING = "Finding the noise and tuning to it"


class Result(NamedTuple):
    """``arrays`` has ``"image"`` and the maps, as ``(T, C, Z, Y, X)``.

    There is a record for each frame. ``digest`` tells lazy arrays from those of other plans.
    """

    arrays: dict[str, Any]
    records: list[Record]
    digest: str = ""


def in_memory(scene: Scene, source: Path, extras: Sequence[str], planner: Planner) -> Result:
    """Each frame gets a plan of its own, unless one is shared."""
    all_series = planner.series(scene)
    times, _, *size = scene.pixels.shape
    arrays: dict[str, np.ndarray] = {}
    records: list[dict[str, Any]] = []
    unchanged = True
    for series, number in progress_bar(_in_file_order(all_series), desc="Frames"):
        start = time.perf_counter()
        parts, record = _frame(series.frame(number), source, extras, planner, first=not records)
        records.append(record | {"time_seconds": round(time.perf_counter() - start, 4)})
        unchanged &= not (record["sigma"] or record["iterations"] or series.measured)
        for name, part in parts.items():
            if name not in arrays:
                arrays[name] = np.empty((times, scene.groups * len(part), *size), part.dtype)
            arrays[name][series.place(number, len(part))] = part
    if "overlay" in extras:
        channels = (np.split(arrays[name], scene.groups, 1) for name in ("image", "contours"))
        pairs = zip(*channels, strict=True)
        arrays["overlay"] = np.concatenate([Overlay.of(scene, x)(x, e) for x, e in pairs], axis=1)
    # No float holds every 64-bit integer.
    return Result(arrays | {"image": scene.pixels} if unchanged else arrays, records)


def _frame(
    frame: Series, source: Path, extras: Sequence[str], planner: Planner, first: bool
) -> tuple[dict[str, np.ndarray], Record]:
    """Only the ``first`` says what it is doing. After that the bar moves."""
    values = as_floats(frame.values[...]).to(planner.device)
    mask = None if frame.mask is None else frame.mask[...]
    if empty := mask is not None and not mask.any(tuple(range(2, mask.ndim))).all():
        warnings.warn("A frame or a colour has no measured pixel, and is left so.", stacklevel=1)
        noisy, values, mask = values, torch.zeros_like(values), None
    batch, measured, _ = as_batch(values, 1, values.ndim - 2, mask)
    with announcing(_TUNING) if first else nullcontext():
        shared = planner.shared(frame, source)
        plan = shared or planner.fitted(frame, (batch, measured))
    with announcing("Denoising") if first else nullcontext():
        solution = plan.solve(batch, measured)
        image = solution.image
        if empty:
            image = noisy
        elif plan.blur is None:
            image = within_range(image, batch, measured)
        parts = {"image": image.numpy(force=True)}
        if {"contours", "overlay"} & set(extras):
            parts["contours"] = _drawn(solution.contours.numpy(force=True))
        if "boundaries" in extras:
            parts["boundaries"] = to_bytes(solution.boundaries.float().numpy(force=True))
        if "labels" in extras:
            from dms_torch.pipeline.regions import regions

            parts["labels"] = regions(solution)[:, None].numpy(force=True)
    record = _record(plan, frame, own=shared is None)
    if plan.model == "dms":
        record |= {"iterations": int(solution.iterations), "converged": bool(solution.converged)}
    if record["converged"] is False:
        warnings.warn(f"The solver had not settled after {MAX_ITER} iterations.", stacklevel=1)
    return {name: part[0] for name, part in parts.items()}, record


def lazily(scene: Scene, source: Path, extras: Sequence[str], planner: Planner) -> Result:
    """Dask arrays, from one plan for each channel. The records lack their time."""
    da, digest = require("dask.array", "large"), hashlib.sha256()
    all_series, channels, records = planner.series(scene), [], []
    for series in all_series:
        with announcing(_TUNING):
            shared = planner.shared(series, source)
            plan = shared or planner.fitted(series)
        for tensor in (*plan.state_dict().values(), plan.blur):
            digest.update(b"" if tensor is None else tensor.numpy(force=True).tobytes())
        digest.update(repr((plan.spacing, plan.shared_edges)).encode())
        records.append(_record(plan, series, own=shared is None and len(series.frames) == 1))
        parts = _lazy_parts(series, plan, extras, planner.args.fill or planner.mask is not None)
        channels.append({name: _five_axes(part, series) for name, part in parts.items()})
    arrays = {name: da.concatenate([x[name] for x in channels], axis=1) for name in channels[0]}
    each = [records[series.channel] for series, _ in _in_file_order(all_series)]
    return Result(arrays, each, digest.hexdigest())


def _lazy_parts(series: Series, plan: Plan, extras: Sequence[str], fill: bool) -> dict[str, Any]:
    values, mask = series.values, series.mask
    arrangement = Arrangement(values.ndim, 1, values.ndim - 2)
    image, contours, boundaries = in_blocks(
        plan, values, mask, arrangement, clamp=plan.blur is None
    )

    def drawing(function: Any, channels: int, *arrays: Any) -> Any:
        chunks = (image.chunks[0], (channels,), *image.chunks[2:])
        meta = np.empty((0,) * image.ndim, np.uint8)
        return require("dask.array", "large").map_blocks(
            function, *arrays, chunks=chunks, meta=meta
        )

    parts = {"image": image, "contours": drawing(_drawn, 1, contours)}
    if "boundaries" in extras:
        parts["boundaries"] = drawing(to_bytes, 1, boundaries)
    if (fill := fill and mask is not None) or "overlay" in extras:
        options = Options(channel_axis=1, spacing=series.spacing)
        sample = read_sample(values, mask, options)[0].values.numpy()
        if fill:  # a block that is all hole has nothing nearer to go by
            level = float(np.median(sample))
            parts["image"] = image.map_blocks(_without_nan, level, meta=image._meta)
        if "overlay" in extras:
            overlay = Overlay.of(series.scene, sample)
            parts["overlay"] = drawing(overlay, 3, image, parts["contours"])
    return parts


def _without_nan(values: np.ndarray, level: float) -> np.ndarray:
    return np.nan_to_num(values, nan=level)


def _drawn(contours: np.ndarray) -> np.ndarray:
    return np.where(contours.any(1, keepdims=True), np.uint8(255), np.uint8(0))


def _five_axes(batch: Any, series: Series) -> Any:
    if series.spacing:
        return batch
    if series.slices == 1:
        return batch[:, :, None]
    times = [batch[k : k + series.slices] for k in series.frames[:: series.slices]]
    return require("dask.array", "large").stack(times).swapaxes(1, 2)


def _in_file_order(all_series: list[Series]) -> list[tuple[Series, int]]:
    """Each frame's series, and its number there."""
    first, shape = all_series[0], all_series[0].scene.pixels.shape
    places = shape[0], len(all_series), first.slices
    order = np.arange(math.prod(places))
    if not first.spacing:
        order = Layout.of(first.scene.axes).unfold(order).ravel()
    indices = zip(*(x.tolist() for x in np.unravel_index(order, places)), strict=True)
    return [(all_series[channel], t * first.slices + z) for t, channel, z in indices]


def _record(plan: Any, series: Series, own: bool) -> Record:
    """A frame solved with another's tuning has no risk of its own."""
    noise = plan.noises[0]
    record = {"channel": series.channel, "noise": str(noise), "sigma": noise.sigma}
    record |= dict.fromkeys(("beta", "lam", "risk", "iterations", "converged"))
    if plan.model == "unrolled":
        corner = series.values[(0, ..., slice(64), slice(64))]
        return record | {"iterations": plan.stages(as_floats(corner), 0)}
    count = plan.iterations[0]
    record |= {"beta": float(plan.beta[0]), "lam": float(plan.lam[0])}
    record |= {"risk": float(plan.searches[0].best.sure)} if own else {}
    counted = count or not changes_images(plan)
    return record | {"iterations": count, "converged": count < MAX_ITER} if counted else record
