"""Which plan a frame gets: its own, one that is shared, or one from a file."""

from __future__ import annotations

import argparse
import glob
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dms_torch.cli.series import Series, open_one, split
from dms_torch.io.conversion import white_of
from dms_torch.io.files import MAX_PIXELS, open_image
from dms_torch.io.scene import Scene
from dms_torch.noise.sigma import white_noise
from dms_torch.pipeline.arrays import as_floats
from dms_torch.pipeline.fitting import fit
from dms_torch.pipeline.plan import Plan

_LEAST_INTEGER_SIGMA = 0.29
"""Rounding to whole numbers leaves this much noise, so a smaller σ must be a share of white."""
_GLANCE, _UNLIKE = 128, 10
"""The side of a cheap look at the noise, and the factor by which so rough a look is seldom off."""


class Planner:
    """With ``--tune-once`` it keeps one plan for each kind of frame.

    That plan comes from the first of all the ``sources`` that suits, so it is the same in every
    process and in a resumed run.
    """

    def __init__(
        self, args: argparse.Namespace, device: torch.device, sources: Sequence[Path]
    ) -> None:
        self.args, self.device, self.sources = args, device, sources
        self.plans: dict[object, Plan | None] = {}
        self.saved: set[int] = set()
        self.mask: Scene | None = None
        self.compared: set[tuple[Path, int]] = set()
        if args.plan:
            self._follow(self._loaded(0))
        if args.mask:
            self.mask = open_one(args.mask, args.volume)
        if args.weights:
            args.weights.stat()
        self.blur = args.blur
        if isinstance(args.blur, Path):
            self.blur = _kernels(args.blur, args.volume)
        self.limit = int(args.max_pixels or MAX_PIXELS)

    def open(self, path: Path) -> list[Scene]:
        return open_image(path, max_pixels=self.limit, volume=self.args.volume)

    def series(self, scene: Scene) -> list[Series]:
        return split(scene, self.args, self.mask, self.args.fill)

    def shared(self, series: Series, source: Path) -> Plan | None:
        """The plan for all frames like these, if there is one. They are of ``source``."""
        if self.args.plan:
            plan = self._loaded(series.channel)
            if plan.lattice.ndim == 3 and not series.spacing:
                raise ValueError("The plan is for volumes, but this has one slice. Fit another.")
            if (source, series.channel) not in self.compared:
                self.compared.add((source, series.channel))
                _compare_noise(plan, series)
            return plan
        if not self.args.tune_once:
            return None
        if (kind := _kind(series)) not in self.plans:
            plans = self._plans_like(series, source)
            self.plans[kind] = first = next(filter(changes_images, plans), None)
            if self.args.save_plan and first:
                self._save(first, series.channel)
        return self.plans[kind]

    def fitted(self, series: Series, sample: tuple[Any, Any] | None = None) -> Plan:
        """A plan for the series. Pass its values and mask as ``sample`` if they have been read."""
        args, scene = self.args, series.scene
        values, mask = sample or (series.values, series.mask)
        sigma, blur = args.sigma, self.blur
        if sigma and sigma < _LEAST_INTEGER_SIGMA and scene.pixels.dtype in ("uint8", "uint16"):
            sigma *= white_of(scene)
        if isinstance(blur, np.ndarray) and len(blur) == scene.pixels.shape[1]:
            blur = blur[series.place(0, scene.samples)[1]]
        options = {x: getattr(args, x) for x in ("preset", "seed", "model", "noise", "weights")}
        plan = fit(
            values, sigma, channel_axis=1, blur=blur, mask=mask, spacing=series.spacing, **options
        )
        # Once saved, it is for any image, arranged as is usual.
        plan.channel_axis = plan.mask = None
        return plan.to(self.device)

    def _plans_like(self, series: Series, source: Path) -> Iterator[Plan]:
        """One for each frame of this kind, in order. A file's own job reports what is wrong."""
        for path in self.sources:
            found = [series] if path == source else []
            with suppress(Exception), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                found = found or [x for scene in self.open(path) for x in self.series(scene)]
            for each in (x for x in found if _kind(x) == _kind(series)):
                for frame in map(each.frame, range(len(each.frames))):
                    with suppress(ValueError, OSError):
                        yield self.fitted(frame)

    def _loaded(self, channel: int) -> Plan:
        path = _for_channel(self.args.plan, channel)
        path = path if path.exists() else self.args.plan
        if (plan := self.plans.get(path)) is None:
            self.plans[path] = plan = Plan.load(path).to(self.device)
        return plan

    def _follow(self, plan: Plan) -> None:
        """A plan says what the options would have."""
        args = self.args
        if args.volume and plan.lattice.ndim == 2:
            raise ValueError(f"{args.plan} is for images. Leave --volume out, or fit another plan.")
        if args.boundaries and plan.model != "unrolled":
            raise ValueError(f"{args.plan} is not the network's, which --boundaries needs.")
        args.model, args.volume, args.spacing = plan.model, plan.lattice.ndim == 3, plan.spacing
        if plan.mask is not None and plan.mask.ndim == plan.lattice.ndim:
            self.mask = Scene(plan.mask.numpy()[(None,) * (5 - plan.mask.ndim)])
        elif plan.mask is not None and not args.mask:
            raise ValueError(f"{args.plan} has a mask for each frame or channel. Pass --mask.")

    def _save(self, plan: Plan, channel: int) -> None:
        path = _for_channel(self.args.save_plan, channel)
        if channel in self.saved:
            warnings.warn(
                f"Its depth, channels or spacing differ from those that {path} was fitted on, "
                "so it gets a plan of its own, which is not saved.",
                stacklevel=1,
            )
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        plan.save(path)
        self.saved.add(channel)


def changes_images(plan: Plan) -> bool:
    """Whether the sample had anything to remove."""
    return bool(plan.beta[0] > 0 if plan.model == "dms" else plan.noises[0].sigma)  # type: ignore[index]


def _compare_noise(plan: Plan, series: Series) -> None:
    """A plan is in its own file's units, so one for 16 bits would flatten an image of 8."""
    *outer, height, width = series.values.shape[2:]
    sides = (slice(max(0, (n - _GLANCE) // 2), (n + _GLANCE) // 2) for n in (height, width))
    middle = (slice(1), slice(None), *(n // 2 for n in outer), *sides)
    values = as_floats(series.values[middle])
    holed = series.mask is not None and not series.mask[middle].all()
    if holed or min(height, width) < 2 or not values.isfinite().all():
        return
    noise, seen = plan.noises[0], white_noise(values, "wavelet").sigma
    # Noise that is correlated, or grows with the level, shows less of itself in fine details.
    if seen > _UNLIKE * noise.sigma or (noise.is_white and 0 < _UNLIKE * seen < noise.sigma):
        warnings.warn(
            f"Its noise is about {seen:.3g}, but the plan is for {noise.sigma:.3g}. If its depth "
            "or its units differ from those that the plan was fitted on, fit another.",
            stacklevel=1,
        )


def stale_plans(path: Path, saved: set[int]) -> list[Path]:
    """The channels' files of an earlier plan of this name, which ``--plan`` would still take."""
    pattern = f"{glob.escape(path.stem)}.channel-*{glob.escape(path.suffix)}"
    return sorted(set(path.parent.glob(pattern)) - {_for_channel(path, k) for k in saved})


def _for_channel(path: Path, channel: int) -> Path:
    return path.with_name(f"{path.stem}.channel-{channel}{path.suffix}") if channel else path


def _kind(series: Series) -> object:
    """Frames of another depth, or from another of a microscope's channels, have another noise."""
    scene = series.scene
    steps = series.spacing and [f"{step / series.spacing[-1]:.3g}" for step in series.spacing]
    # Each file of an OME set may hold another channel as its first.
    channel = series.channel, scene.channel_names[series.channel : series.channel + 1]
    return scene.pixels.dtype, scene.samples, white_of(scene), channel, str(steps)


def _kernels(path: Path, volume: bool) -> np.ndarray:
    """``(1 or C, *size)``."""
    pixels = open_one(path, volume).pixels
    times, _, slices, *_ = pixels.shape
    if times > 1 or (slices > 1 and not volume):
        raise ValueError(
            f"{path} holds {times * slices} frames, but a kernel is one image, "
            "or with --volume one stack."
        )
    kernels = pixels[0] if volume else pixels[0, :, 0]
    return kernels[:1] if (kernels == kernels[:1]).all() else kernels
