"""The outputs as files hold them, for a whole scene."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from dms_torch import checks
from dms_torch.io.overlay import overlay_of, rims
from dms_torch.io.scene import Scene
from dms_torch.io.streaming import Destination
from dms_torch.pipeline.blocks import in_blocks
from dms_torch.pipeline.outputs import (
    BOUNDARIES,
    CONTOURS,
    IMAGE,
    REMOVED,
    Output,
    Solved,
    in_bytes,
)
from dms_torch.pipeline.runner import Job
from dms_torch.pipeline.sampling import sample_of
from dms_torch.pipeline.scenes import as_scene_array

MAPS = "contours", "overlay", "boundaries", "labels"
GLANCE_SIDE = 512
"""Of the part of a streamed image from which its overlay's brightness is set."""


def file_outputs(scene: Scene, extras: Collection[str]) -> list[Output]:
    """The image, and what these ``extras`` need."""
    outputs = [IMAGE._replace(compute=partial(_image, integers=scene.pixels.dtype.kind in "ui"))]
    outputs += [in_bytes(CONTOURS)] * bool({"contours", "overlay"} & set(extras))
    outputs += [x for x in (in_bytes(BOUNDARIES), REMOVED) if x.name in extras]
    if "labels" in extras:  # scikit-image is slow to load
        from dms_torch.pipeline.objects import REGIONS

        outputs.append(REGIONS)
    return outputs


def scene_results(
    scene: Scene, jobs: Sequence[Job], extras: Collection[str], streamed: bool
) -> dict[str, Any]:
    """The image and the ``extras`` as ``(T, C, Z, Y, X)``, from a job for each channel."""
    all_series = [job.series for job in jobs]
    parts = [_lazy_parts(job) if streamed else job.in_memory() for job in jobs]
    results = {name: as_scene_array(all_series, [x[name] for x in parts]) for name in parts[0]}
    for name in set(results) - {"image", "removed"}:
        if results[name].shape[1] < scene.groups:  # bands share their maps
            results[name] = np.repeat(results[name], scene.groups, axis=1)
    if "overlay" in extras:
        sample = np.concatenate(list(map(_glance, jobs)), axis=1) if streamed else None
        results["overlay"] = overlay_of(scene, results["image"], results["contours"], sample)
    image, dtype = results["image"], scene.pixels.dtype
    inexact = dtype.kind in "ui" and dtype.itemsize >= image.dtype.itemsize
    if inexact and not streamed and np.array_equal(image, scene.pixels.astype(image.dtype)):
        results["image"] = scene.pixels  # no float holds every integer of its own width
    return results


def blank_map(scene: Scene) -> Scene:
    """With the scene's geometry, and one plane for all its channels."""
    times, _, *size = scene.pixels.shape
    axes = tuple(axis for axis in scene.axes if axis[0] != "C")
    blank = np.broadcast_to(np.uint8(0), (times, 1, *size))
    return replace(scene, pixels=blank, axes=axes, channel_names=(), alpha=None, mask=None)


def scene_objects(scene: Scene, job: Job, streamed: bool) -> dict[str, Any]:
    """The labels as ``(T, 1, Z, Y, X)``, and their overlay if the job gives an image too."""
    parts = in_blocks(job) if streamed else job.in_memory()
    results = {name: as_scene_array([job.series], [x]) for name, x in parts.items()}
    if (image := results.pop("image", None)) is not None:
        labels = results["objects"]
        marks = labels.map_blocks(rims, dtype=bool) if streamed else rims(labels)
        sample = _glance(replace(job, outputs=[IMAGE])) if streamed else None
        results["overlay"] = overlay_of(scene, image, marks, sample)
    return results


def extra_destinations(
    path: Callable[[str, bool], Path],
    names: Sequence[str],
    scenes: Sequence[Scene],
    results: Sequence[dict[str, Any]],
    large: bool = False,
) -> list[Destination]:
    """One for each of the ``names`` among the scenes' ``results``."""
    return [
        map_destination(partial(path, name), scenes, [x[name] for x in results], large)
        for name in names
    ]


def map_destination(
    path: Callable[[bool], Path], scenes: Sequence[Scene], maps: Sequence[Any], large: bool = False
) -> Destination:
    """Maps go to a PNG if that holds them and their place. ``path`` is told if it does not."""
    if all(isinstance(x, np.ndarray) and x.dtype == "u4" and x.max() < 2**16 for x in maps):
        maps = [x.astype("u2") for x in maps]
    maps = [x.astype("f4") if x.dtype == "f2" else x for x in maps]  # few viewers read those
    drawings = [scene.drawing(x) for scene, x in zip(scenes, maps, strict=True)]
    stack = large or len(scenes) > 1 or bool(drawings[0].axes) or maps[0].dtype.itemsize > 2
    if (target := path(stack or scenes[0].has_place)).suffix.lower() == ".png":
        # No use warning of what a PNG lacks, and the image beside it has.
        drawings = [replace(x, spacing=None, interval=None, channel_names=()) for x in drawings]
    return Destination(target, drawings)


def _image(solved: Solved, integers: bool) -> Tensor:
    """Within an integer file's bits, and with a frame that has no measured pixel as it was."""
    (noisy, measured, within), image = solved.window, solved.solution.image
    if integers and solved.plan.blur is None:  # 12-bit data stays so if the network overshoots
        bits = (noisy.flatten(1).amax(1).clamp_min(255) + 1).log2().ceil()
        image = image.minimum((2**bits - 1).view(-1, *[1] * (image.ndim - 1)).maximum(noisy))
    if measured is not None and solved.is_whole and (empty := image.isnan()).any():
        if within is None:
            checks.warn("A frame or a colour has no measured pixel, and is left so.", UserWarning)
        image = noisy.where(empty, image)
    return image


def _lazy_parts(job: Job) -> dict[str, Any]:
    """A block that is all hole gets the median level, having nothing nearer to go by."""
    parts, series = in_blocks(job), job.series
    image, spatial = parts["image"], series.lattice.ndim
    in_pieces = max(image.numblocks[-spatial:]) > 1
    if "mask" in series.masks and in_pieces and (sample := sample_of(series)):
        level = float(sample.values.median())
        parts["image"] = image.map_blocks(partial(_without_nan, level), meta=image._meta)
    return parts


def _without_nan(level: float, values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), values.dtype.type(level), values)


def _glance(job: Job) -> np.ndarray:
    """The result in the middle of the series."""
    count, channels, *size = job.series.shape
    half = round(GLANCE_SIDE ** (2 / len(size))) // 2
    space = (slice(max(0, n // 2 - half), min(n, n // 2 + half)) for n in size)
    return job.solve((slice(count // 2, count // 2 + 1), slice(0, channels), *space))[0]
