"""What the buttons do, with arrays in and arrays out. None of it runs on the interface's thread."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from dms_torch.io.pyramid import nearest
from dms_torch.model.psf import prepare_kernels
from dms_torch.napari.layers import Settings, Source, View
from dms_torch.noise.estimation import Estimate
from dms_torch.noise.plot import plot_noise
from dms_torch.pipeline.blocks import in_blocks
from dms_torch.pipeline.fitting import examine_series, fit_series
from dms_torch.pipeline.objects import REGIONS, Objects
from dms_torch.pipeline.options import Options
from dms_torch.pipeline.outputs import CONTOURS, IMAGE, REMOVED, Output, Solved
from dms_torch.pipeline.plan import Plan
from dms_torch.pipeline.runner import Job
from dms_torch.pipeline.series import Series

LAZY_SIDE = {2: 512, 3: 64}
"""Of the blocks of a lazy result. Smaller ones appear sooner, and spend more on their halos."""
LAZY_MOVIE_FRAMES = 64
DENOISED, EXTRAS = IMAGE._replace(name="denoised"), (REMOVED, REGIONS._replace(name="regions"))

Report = Callable[..., None]
"""Takes what is being done, then optionally how many of how many steps are over."""


class Fitted(NamedTuple):
    """A plan for each level of an image, finest first, and the noise in words and as a plot.

    The finest is that of the slice in view. Other slices get theirs from ``fit``, if there is one.
    """

    plans: list[Any]
    words: str
    plot: np.ndarray
    fit: Callable[[Series], Plan] | None = None

    def adjusted(self, factors: tuple[float, float]) -> Fitted:
        """With β and λ multiplied by the sliders' factors."""
        if factors == (1, 1):
            return self
        return self._replace(plans=[plan.adjusted(*factors) for plan in self.plans])


def run(
    how: Settings | Fitted,
    factors: tuple[float, float],
    source: Source,
    view: View,
    wanted: list[str],
    hints: tuple[str | None, float | None] | None,
    report: Report,
) -> tuple[Fitted, dict[str, list[Any]], Any]:
    """The plans, the layers, and with the ``hints`` for objects, their table and a sentence."""
    if (hints and source.is_lazy) or ("regions" in wanted and len(source.levels) > 1):
        raise ValueError(
            "Objects and regions need a whole frame in memory, but this layer is lazy or "
            "multiscale. Add a part of it as a NumPy array, or run dms-torch segment on its file."
        )
    fitted = how if isinstance(how, Fitted) else fitted_to(source, how, view, report)
    fitted = _for_levels(fitted, source, report).adjusted(factors)
    if not hints:
        return fitted, results(fitted, source, wanted, report), None
    objects = Objects(*hints, pixel_size=source.scale[-fitted.plans[0].lattice.ndim :])
    return fitted, results(fitted, source, wanted, report, objects.output), _table(objects)


def fitted_to(source: Source, settings: Settings, view: View, report: Report) -> Fitted:
    report("Finding the noise")
    series = _series(source, 0, 3 if settings.volume else 2, settings.movie)
    blur, notes = _blur(settings.blur, source, series)
    options = Options(model=settings.model, blur=blur, spacing=series.spacing)
    fit = partial(fit_series, sigma=None, options=options)
    clip = series.clip(0 if view.level else int(_frames_in(view, series).flat[0]))
    estimate = examine_series(clip)
    report("Tuning")
    fitted = _described(fit(clip), estimate, notes)
    return fitted._replace(fit=fit if len(clip.frames) < len(series.frames) else None)


def loaded(path: str) -> Fitted:
    plan = Plan.load(path)
    if isinstance(plan.noise, tuple):
        raise ValueError(f"{path} has a tuning for each image of a batch. Save a plan from fit().")
    masked = plan.mask is not None or plan.within is not None
    notes = ["The plan's mask is left out. Choose a mask layer."] * masked
    plan.channel_axis = plan.mask = plan.within = None
    return _described(plan, Estimate(plan.noise), notes)


def _for_levels(fitted: Fitted, source: Source, report: Report) -> Fitted:
    """Coarser levels have less noise, so each has a plan of its own.

    Made from the finest level's result, one glance at them would denoise all of it.
    """
    plans = fitted.plans[:1]
    for level in range(1, len(source.levels)):
        report("Tuning level", level, len(source.levels))
        series = _series_for(plans[0], source, level)
        options = Options(model=plans[0].model, spacing=series.spacing)
        plans.append(fit_series(series, None, options))
    return fitted._replace(plans=plans)


def results(
    fitted: Fitted, source: Source, wanted: Sequence[str], report: Report, top: Output = CONTOURS
) -> dict[str, list[Any]]:
    """The levels of the denoised image, of whatever else is ``wanted``, and of the ``top`` one."""
    outputs = [DENOISED, *(x for x in EXTRAS if x.name in wanted), top]
    layers: dict[str, list[Any]] = {output.name: [] for output in outputs}
    for level, plan in enumerate(fitted.plans):
        series = _series_for(plan, source, level)
        plan.check_suits(series)
        job = Job(series, (not level and fitted.fit) or plan, outputs)
        if source.is_lazy:
            spatial, frames = series.lattice.ndim, LAZY_MOVIE_FRAMES if series.is_movie else 1
            parts = in_blocks(job, (frames, series.shape[1], *[LAZY_SIDE[spatial]] * spatial))
        else:
            job.watch = partial(_count, report, len(series.frames))
            parts = job.in_memory()
        for name, values in parts.items():
            layers[name].append(_as_layer(name, series.arrangement.restore(values), source))
    return layers


def _table(objects: Objects) -> tuple[dict[str, Any], str]:
    tables = [x.table | {"frame": [k] * x.count} for k, x in sorted(objects.found.items())]
    table = {name: np.concatenate([x[name] for x in tables]) for name in tables[0]}
    if len(tables) == 1:  # napari then shows a label's row under the pointer
        table = {"index": table["label"], **table}
    first = objects.found[0]
    chosen = f' Kind "{first.kind}", diameter {first.diameter:.0f} px.' * bool(first.count)
    return table, f"{len(table['label'])} object(s).{chosen}"


def preview(fitted: Fitted, source: Source, view: View) -> dict[str, np.ndarray]:
    """The denoised image and contours in the view, as they would be in the whole."""
    plan = fitted.plans[view.level]
    series = _series_for(plan, source, view.level)
    job, frames = Job(series, plan, [IMAGE, CONTOURS]), _frames_in(view, series)
    box = slice(0, series.shape[1]), *view.window[frames.ndim :]
    solved = [job.solve((slice(k, k + 1), *box)) for k in frames.ravel().tolist()]
    layers = {}
    for name, parts in zip(("denoised", "contours"), zip(*solved, strict=True), strict=True):
        values = np.moveaxis(np.concatenate(parts), 1, -1)
        values = values.reshape(*frames.shape, *values.shape[1:])
        layers[name] = _as_layer(name, values if source.rgb else values[..., 0], source)
    return layers


def _blur(given: float | Source | None, source: Source, series: Series) -> tuple[Any, list[str]]:
    if not isinstance(given, Source):
        return given, []
    bead = np.asarray(given.levels[0])
    beads = np.moveaxis(bead, -1, 0) if given.rgb else bead[None]
    # A layer whose scale is all ones does not know its pixels' size.
    known = {*given.scale} != {1} != {*source.scale}
    own, to = (given.scale, source.scale[-len(given.scale) :]) if known else (None, None)
    return prepare_kernels(beads, own, to, series.shape[2:])


def _count(report: Report, total: int, solved: Solved) -> None:
    report("Denoising", min(solved.frames.stop, total - 1), total)


def _described(plan: Plan, estimate: Estimate, notes: Sequence[str]) -> Fitted:
    parts = filter(None, [estimate.noise, estimate.evidence, estimate.caveat, *notes])
    # The panel is narrow, so the two charts go one above the other.
    return Fitted([plan], "\n".join(map(str, parts)), np.vstack(np.hsplit(plot_noise(estimate), 2)))


def _series_for(plan: Plan, source: Source, level: int) -> Series:
    return _series(source, level, plan.lattice.ndim, bool(plan.time_halo))


def _series(source: Source, level: int, spatial: int, movie: bool) -> Series:
    """A movie's time is the layer's first axis."""
    shape = source.shape(level)
    if (frames := len(shape) - spatial - movie) < 0:
        what = "as a movie" if movie else "in 3-D"
        has = "is one slice" if len(shape) == 2 else f"has {len(shape)} axes"
        raise ValueError(f"This layer {has}, so it cannot be denoised {what}. Choose other axes.")
    letters = "T" * movie + "B" * frames + "ZYX"[-spatial:] + "C" * source.rgb
    steps = np.multiply(source.scale, source.shape()) / shape
    spacing = steps[-spatial:].tolist() if spatial == 3 else None
    masks = {"within" if source.marks == "within" else "mask": _marks(source, level)}
    return Series.of(source.levels[level], letters, spacing, **masks)


def _marks(source: Source, level: int) -> Any:
    """The mask at this level, with an axis for each of the layer's."""
    if (marks := source.mask) is None:
        return None
    if not isinstance(marks, da.Array):
        marks = da.from_array(marks, name=False) if source.is_lazy else np.asarray(marks)
    shape = source.shape(level)
    marks = (nearest(marks, shape[-marks.ndim :]) != 0) != (source.marks == "missing")
    return marks[(*[None] * (len(shape) - marks.ndim), ..., *[None] * source.rgb)]


def _frames_in(view: View, series: Series) -> np.ndarray:
    """Their numbers in the series, along the layer's axes."""
    numbers = series.arrangement.restore(series.frame_numbers)
    axes = len(view.window) - series.lattice.ndim
    return numbers.reshape(numbers.shape[:axes])[(*view.window[:axes], ...)]


def _as_layer(name: str, values: Any, source: Source) -> Any:
    if name not in ("denoised", "removed"):
        values = values[..., 0] if source.rgb else values
        return values.astype(np.uint8) if name == "contours" else values
    if name == "denoised" and source.rgb and (dtype := source.levels[0].dtype).kind in "ui":
        # napari saves colours, and draws their thumbnails, as if floats had white at 1.
        limits = np.iinfo(dtype)
        return values.round().clip(limits.min, limits.max).astype(dtype)
    return values
