"""``segment``: find, outline and measure the objects of a denoised image."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dms_torch import checks
from dms_torch.model.lattice import as_lattice
from dms_torch.model.mask import as_mask
from dms_torch.pipeline.arrays import as_floats
from dms_torch.pipeline.blocks import LazySolution
from dms_torch.pipeline.denoising import Denoised, denoise
from dms_torch.progress import progress_bar, showing_progress
from dms_torch.segmentation.hints import check_hints
from dms_torch.segmentation.instances import objects_in
from dms_torch.segmentation.levels import Levels
from dms_torch.segmentation.maps import object_maps
from dms_torch.segmentation.results import Segmentation, SegmentedFrames
from dms_torch.segmentation.scale import read_scale
from dms_torch.segmentation.snapping import snapped


def segment(
    out: Any,
    *,
    kind: str | None = None,
    diameter: float | None = None,
    progress: bool = False,
    **options: Any,
) -> Any:
    """Find the objects, with no parameter to set, and split those that touch.

    A small network marks the inside, the border and the middle of each object, at the zoom at
    which it is surest. A watershed then numbers them.

    Args:
        out: what ``denoise`` or a plan returned; or a noisy array, which the network denoises.
        kind: ``"objects"`` on a background, cells within ``"walls"``, or ``"grains"``.
        diameter: the width of a typical object, in the finest pixels.
        progress: show bars for long work on a terminal.
        options: for a noisy array, those of ``denoise``. A plan's result takes ``spacing``.

    Returns:
        A ``Segmentation``. For a batch or a movie, a sequence of them, with the ``labels`` and the
        ``table`` of all.

    >>> y, x = torch.meshgrid(torch.arange(64), torch.arange(96), indexing="ij")
    >>> discs = (torch.hypot(y - 32.0, x - 30.0) < 12) | (torch.hypot(y - 32.0, x - 52.0) < 12)
    >>> found = segment(discs + 0.2 * torch.randn(64, 96))
    >>> found.count, found.kind, found.table()["centroid_x"].round().tolist()
    (2, 'objects', [30.0, 52.0])
    """
    check_hints(kind, diameter)
    with showing_progress(progress):
        if isinstance(out, LazySolution):
            raise TypeError("segment needs a result in memory. Pass plan(noisy), not plan.apply.")
        if not is_result(out):
            plain = options.get("preset") == "paper" or options.get("shared_edges") is False
            options.setdefault("model", "dms" if plain else "unrolled")
            out, options = denoise(out, **options), {}
        spacing = None if isinstance(out, Denoised) else options.pop("spacing", None)
        if options:
            raise TypeError(
                f"segment got {', '.join(options)}, but its input is denoised already. "
                "Pass that to denoise, or pass the noisy array here."
            )
        frames = list(frames_of(out, spacing))
        bar = progress_bar(frames, desc="Frames") if len(frames) > 1 else frames
        found = [frame.segmented(kind, diameter) for frame in bar]
    if not (grid := frame_grid(out)):
        return found[0]
    labels = torch.stack([x.labels for x in found])
    found = [replace(x, labels=own) for x, own in zip(found, labels, strict=True)]
    return SegmentedFrames(tuple(found), labels.unflatten(0, grid))


def segment_image(
    image: Any,
    *,
    spacing: Sequence[float] | None = None,
    kind: str | None = None,
    diameter: float | None = None,
    within: Any = None,
    sigma: float = 0.0,
) -> Segmentation:
    """``segment`` for one ``(C, *size)`` image or volume that is denoised already.

    Args:
        within: true where objects may lie, in the shape ``size``.
        sigma: of the noise that was removed. What is left of it is not taken for objects.
    """
    image = as_floats(image).detach()
    steps = as_lattice((1, 1, 1) if spacing is None and image.ndim == 4 else spacing).steps
    if image.ndim != 1 + len(steps) or not image.numel():
        size = "H, W" if len(steps) == 2 else "Z, Y, X"
        raise ValueError(f"image has shape {tuple(image.shape)}. Pass (C, {size}), not empty.")
    check_hints(kind, diameter, np.multiply(image.shape[1:], steps).tolist())
    values = image.to(checks.work_dtype(image))
    if within is not None:
        within = as_mask(within).to(image.device)
        if within.shape != image.shape[1:]:
            raise ValueError(
                f"within has shape {tuple(within.shape)}. Pass the image's size, "
                f"{tuple(image.shape[1:])}."
            )
    checks.check_finite(values, "image", within)
    with torch.no_grad():
        levels = Levels.of(values, sigma, within)
        if within is not None:
            values = values.where(within, levels.median_like(values))
        kind, diameter = read_scale(values, levels, steps, kind, diameter and float(diameter))
        maps = object_maps(values, levels, steps, kind, diameter)
        maps[0] = snapped(maps[0], values, levels, steps, diameter)
    if within is not None:
        maps[0] *= within.numpy(force=True)
    labels = torch.from_numpy(objects_in(maps, kind, diameter, float(np.prod(steps))))
    return Segmentation(labels.to(image.device), kind, diameter, image, steps, maps[0].copy())


class Frame(NamedTuple):
    """One ``(C, *size)`` image of a result, and what is known of it."""

    image: Tensor
    edges: Tensor
    spacing: Sequence[float] | None
    within: Tensor | None = None
    sigma: float = 0.0

    def segmented(self, kind: str | None = None, diameter: float | None = None) -> Segmentation:
        known = {"spacing": self.spacing, "within": self.within, "sigma": self.sigma}
        return segment_image(self.image, kind=kind, diameter=diameter, **known)  # type: ignore[arg-type]


def is_result(out: Any) -> bool:
    return all(isinstance(getattr(out, name, None), Tensor) for name in ("image", "edges"))


def frame_grid(out: Any) -> tuple[int, ...]:
    """The lengths of a result's ``B`` and ``T`` axes."""
    if hasattr(out, "iterations"):
        return tuple(out.iterations.shape)
    # The network has one edge field, which follows the two or three directions.
    shape = tuple(out.edges.shape)
    return shape[:-5] if shape[-5:-3] == (3, 1) else shape[:-4]


def frames_of(out: Any, spacing: Sequence[float] | None = None) -> Iterator[Frame]:
    """Those of a result, however the caller had arranged them."""
    grid = frame_grid(out)
    edges = out.edges.detach().reshape(-1, *out.edges.shape[len(grid) :])
    if not isinstance(out, Denoised):
        for image, own in zip(_as_batch(out.image, grid, edges.shape[3:]), edges, strict=True):
            # Its noise is unknown, so only the contours tell objects from what is left of that.
            nowhere = own.new_zeros(image.shape[1:], dtype=torch.bool)
            yield Frame(image, own, spacing, None if (own > 0.5).any() else nowhere)
        return
    plan = out.solver
    arrangement, masks = plan.arrangement(out.image.shape), None
    if plan.within is not None:
        masks = arrangement.of_mask(plan.within.shape).batch(plan.within).any(1)
        masks = masks.expand(len(edges), *arrangement.size)
    sigmas = out.sigma.flatten().tolist()
    for k, image in enumerate(arrangement.batch(out.image.detach())):
        within = None if masks is None else masks[k]
        yield Frame(image, edges[k], plan.spacing, within, sigmas[k])


def _as_batch(image: Tensor, grid: tuple[int, ...], size: Sequence[int]) -> Tensor:
    """A plan's result does not say where its channels are, but the shape of its edges does."""
    shape = (*grid, *size)
    if image.shape == shape:
        return image.detach().reshape(-1, 1, *size)
    for axis in (len(grid), *reversed(range(image.ndim))):
        if (*image.shape[:axis], *image.shape[axis + 1 :]) == shape:
            return image.detach().movedim(axis, len(grid)).reshape(-1, image.shape[axis], *size)
    raise ValueError(
        f"The result has shape {tuple(image.shape)}, with its axes in an order that only its plan "
        "knows. Pass the result of denoise, or the frames one by one."
    )
