"""What the buttons do, with arrays in and arrays out. None of it runs on the interface's thread."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from dms_torch.napari.layers import Source, View
from dms_torch.noise.estimation import Estimate
from dms_torch.noise.plot import plot_noise
from dms_torch.pipeline.fitting import examine_sample, fit
from dms_torch.pipeline.options import Options
from dms_torch.pipeline.plan import Plan
from dms_torch.pipeline.regions import regions

LAZY_SIDE = {2: 512, 3: 64}
"""Of the blocks of a lazy result. Smaller ones appear sooner, and spend more on their halos."""

Report = Callable[..., None]
"""Takes what is being done, then optionally how many of how many steps are over."""


class Fitted(NamedTuple):
    """A plan for each level of an image, finest first, and the noise in words and as a plot."""

    plans: list[Any]
    words: str
    plot: np.ndarray

    def plan(self, factors: tuple[float, float], level: int = 0) -> Plan:
        """With β and λ multiplied by the sliders' factors."""
        plan = self.plans[level]
        return plan if factors == (1, 1) else plan.adjusted(*factors)


def fitted_to(source: Source, model: str, volume: bool, blur: Any, report: Report) -> Fitted:
    blur = blur if blur is None or np.isscalar(blur) else np.asarray(blur)
    plan, estimate = _fit(source, 0, model, 3 if volume else 2, blur, report)
    return _described(plan, estimate)


def loaded(path: str) -> Fitted:
    plan = Plan.load(path)
    if not isinstance(plan.noise, tuple):
        dropped = "" if plan.mask is None else "The plan's mask is left out. Choose a mask layer."
        plan.channel_axis = plan.mask = None
        return _described(plan, Estimate(plan.noise, caveat=dropped))
    raise ValueError(f"{path} has a tuning for each image of a batch. Save a plan from fit().")


def for_levels(fitted: Fitted, source: Source, report: Report) -> Fitted:
    """Coarser levels have less noise, so each has a plan of its own.

    Made from the finest level's result, one glance at them would denoise all of it.
    """
    first = fitted.plans[0]
    coarser = range(1, len(source.levels))
    plans = [_fit(source, k, first.model, first.lattice.ndim, None, report)[0] for k in coarser]
    return fitted._replace(plans=[first, *plans])


def results(
    fitted: Fitted,
    factors: tuple[float, float],
    source: Source,
    wanted: Collection[str],
    report: Report,
) -> dict[str, list[Any]]:
    """The levels of the denoised image, of its contours, and of whatever else is ``wanted``."""
    levels = []
    for level in range(len(source.levels)):
        plan = fitted.plan(factors, level)
        noisy, mask = _frames(source, level, plan.lattice.ndim)
        if source.is_lazy:
            lazy = plan.apply(noisy, mask)
            parts = {"denoised": lazy.image, "contours": lazy.contours.any(1)}
        else:
            parts = _solved(plan, noisy, mask, "regions" in wanted, report)
        if "removed" in wanted:
            removed = noisy - parts["denoised"]
            parts["removed"] = removed if mask is None else np.where(mask, removed, 0)
        levels.append(_as_layers(parts, source, source.shape(level)))
    return {name: [level[name] for level in levels] for name in levels[0]}


def preview(
    fitted: Fitted, factors: tuple[float, float], source: Source, view: View, report: Report
) -> dict[str, np.ndarray]:
    """The denoised image and contours in the view, as they would be in the whole."""
    plan = fitted.plan(factors, view.level)
    spatial, step = plan.lattice.ndim, plan.alignment
    margin = [
        slice(max(0, part.start - plan.halo) // step * step, part.stop + plan.halo)
        for part in view.window[-spatial:]
    ]
    around = (*view.window[:-spatial], *margin)
    mask = _mask(source, view.level)
    crop = source._replace(
        levels=[np.asarray(source.levels[view.level][around])],
        mask=None if mask is None else np.asarray(mask[around]),
        marks_missing=False,
    )
    pairs = zip(view.window, around, strict=True)
    inner = tuple(slice(part.start - x.start, part.stop - x.start) for part, x in pairs)
    layers = results(fitted._replace(plans=[plan]), (1, 1), crop, (), report)
    return {name: levels[0][inner] for name, levels in layers.items()}


def _fit(
    source: Source, level: int, model: str, spatial: int, blur: Any, report: Report
) -> tuple[Plan, Estimate]:
    report("Finding the noise")
    noisy, mask = _frames(source, level, spatial)
    steps = np.multiply(source.scale, source.shape()) / source.shape(level)
    spacing = steps[-spatial:].tolist() if spatial == 3 else None
    estimate = examine_sample(noisy, mask, Options(channel_axis=1, spacing=spacing))
    report("Tuning")
    plan = fit(
        noisy,
        channel_axis=1,
        model=model,
        noise=estimate.noise,
        blur=blur,
        mask=mask,
        spacing=spacing,
    )
    # Once saved, it is for any image, arranged as is usual.
    plan.channel_axis = plan.mask = None
    return plan, estimate


def _described(plan: Plan, estimate: Estimate) -> Fitted:
    words = "\n".join(filter(None, [str(estimate.noise), estimate.caveat]))
    # The panel is narrow, so the two charts go one above the other.
    return Fitted([plan], words, np.vstack(np.hsplit(plot_noise(estimate), 2)))


def _frames(source: Source, level: int, spatial: int) -> tuple[Any, Any]:
    """A level and its mask as ``(frames, channels, *size)``, still lazy if they were."""
    shape = source.shape(level)
    if len(shape) < spatial:
        raise ValueError("This layer is one slice, so it cannot be denoised in 3-D. Choose 2-D.")
    size = shape[-spatial:]

    def arranged(array: Any) -> Any:
        if source.is_lazy:
            chunks = [1] * (len(shape) - spatial) + [LAZY_SIDE[spatial]] * spatial + [-1]
            array = _lazy(array, tuple(chunks[: len(array.shape)]))
        colours = math.prod(array.shape[len(shape) :])
        return np.moveaxis(array.reshape(-1, *size, colours), -1, 1)

    mask = _mask(source, level)
    return arranged(source.levels[level]), None if mask is None else arranged(mask)


def _lazy(array: Any, chunks: Any) -> da.Array:
    if isinstance(array, da.Array):
        return array.rechunk(chunks)
    return da.from_array(array, chunks, name=False)


def _mask(source: Source, level: int) -> Any:
    """True where a pixel of this level was measured."""
    if (marks := source.mask) is None:
        return None
    marks = _lazy(marks, "auto") if source.is_lazy else np.asarray(marks)
    shape = source.shape(level)
    for axis in range(-marks.ndim, 0):
        if (length := marks.shape[axis]) != shape[axis]:
            marks = np.take(marks, np.arange(shape[axis]) * length // shape[axis], axis)
    return np.broadcast_to((marks != 0) != source.marks_missing, shape)


def _solved(
    plan: Plan, noisy: np.ndarray, mask: Any, with_regions: bool, report: Report
) -> dict[str, Any]:
    """Frame by frame."""
    parts: dict[str, np.ndarray] = {}
    for k in range(len(noisy)):
        report("Denoising", k, len(noisy))
        out = plan(noisy[k : k + 1], None if mask is None else mask[k : k + 1])
        frame = {"denoised": out.image, "contours": out.contours.any(1)}
        frame |= {"regions": regions(out)} if with_regions else {}
        for name, values in ((name, x[0].numpy()) for name, x in frame.items()):
            if name not in parts:
                parts[name] = np.empty((len(noisy), *values.shape), values.dtype)
            parts[name][k] = values
    return parts


def _as_layers(parts: dict[str, Any], source: Source, shape: tuple[int, ...]) -> dict[str, Any]:
    """Back from frames to the layer's own axes."""
    layers = {}
    for name, values in parts.items():
        if name in ("denoised", "removed") and source.rgb:
            layers[name] = np.moveaxis(values, 1, -1).reshape(*shape, values.shape[1])
        else:
            layers[name] = values.reshape(shape)
    layers["contours"] = layers["contours"].astype(np.uint8)
    if source.rgb and (dtype := np.dtype(source.levels[0].dtype)).kind in "ui":
        # napari saves colours, and draws their thumbnails, as if floats had white at 1.
        limits = np.iinfo(dtype)
        layers["denoised"] = layers["denoised"].round().clip(limits.min, limits.max).astype(dtype)
    return layers
