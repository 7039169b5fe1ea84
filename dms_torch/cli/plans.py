"""Which plan a frame gets: its own, one that is shared, or one from a file."""

from __future__ import annotations

import argparse
import glob
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from dms_torch.cli.inputs import Reader
from dms_torch.cli.messages import note, warn
from dms_torch.cli.processes import choose_device
from dms_torch.io.conversion import white_of
from dms_torch.io.scene import Scene
from dms_torch.pipeline.fitting import fit_series, noise_unlike_plan
from dms_torch.pipeline.options import Options
from dms_torch.pipeline.plan import Plan
from dms_torch.pipeline.scenes import kernels_for, open_psf
from dms_torch.pipeline.series import Series
from dms_torch.pipeline.tuned_bands import TunedBands

_LEAST_INTEGER_SIGMA = 0.29
"""Rounding to whole numbers leaves this much noise, so a smaller σ must be a share of white."""


class Planner:
    """With ``--tune-once`` it keeps one plan for each kind of frame.

    That plan comes from the first of all the ``sources`` that suits, so it is the same in every
    process and in a resumed run.
    """

    def __init__(self, args: argparse.Namespace, sources: Sequence[Path]) -> None:
        self.args, self.sources = args, sources
        self.reader = Reader(args, choose_device(args.device))
        self.plans: dict[object, Plan | None] = {}
        self.saved: set[int] = set()
        if args.blur or args.preset == "paper":
            self.reader.bands = False
        if args.plan:
            self._follow(self._loaded(0))
        if args.weights:
            args.weights.stat()
        self.psf = open_psf(args.blur, args.volume) if isinstance(args.blur, Path) else None

    def plans_for(
        self, scene: Scene, channel: int, series: Series, source: Path
    ) -> Plan | Callable[[Series], Plan]:
        """The plan for all frames like these, or else a function that fits one to each."""
        if self.args.plan:
            plan = self._loaded(channel)
            if plan.lattice.ndim == 3 and not series.spacing:
                raise ValueError("The plan is for volumes, but this has one slice. Fit another.")
            plan.check_suits(series)
            if seen := noise_unlike_plan(plan, series):
                warn(
                    f"Its noise is about {seen:.3g}, but the plan is for "
                    f"{plan.noises[0].sigma:.3g}. If its depth or its units differ from those that "
                    "the plan was fitted on, fit another."
                )
            return plan
        fit = self._fitter(scene, channel, series)
        if not self.args.tune_once:
            return fit
        if (kind := _kind(scene, channel, series)) not in self.plans:
            plans = self._plans_like(kind, fit, series, source)
            self.plans[kind] = first = next(filter(_changes_images, plans), None)
            if self.args.save_plan and first:
                self._save(first, channel)
        return self.plans[kind] or fit

    def _fitter(self, scene: Scene, channel: int, series: Series) -> Callable[[Series], Plan]:
        args, sigma, blur = self.args, self.args.sigma, self.args.blur
        if sigma and sigma < _LEAST_INTEGER_SIGMA and scene.pixels.dtype in ("uint8", "uint16"):
            sigma *= white_of(scene)
        if self.psf is not None:
            blur, notes = kernels_for(self.psf, scene, channel, series)
            note(*notes)
        elif isinstance(blur, tuple) and len(blur) == 2 and not any(x % 1 for x in blur):
            y, x = map(int, blur)  # much of the world writes a decimal comma
            note(f"The blur is {y} along Y and {x} along X. For one width, write --blur {y}.{x}.")
        given = {x: getattr(args, x) for x in ("preset", "seed", "model", "noise", "weights")}
        options = Options(blur=blur, spacing=series.spacing, **given)
        options.check_blur(series.shape)
        return partial(fit_series, sigma=sigma, options=options)

    def _plans_like(
        self, kind: object, fit: Callable[[Series], Plan], series: Series, source: Path
    ) -> Iterator[Plan]:
        """One for each frame of this kind, in order. A file's own job reports what is wrong."""
        for path in self.sources:
            found = [series] if path == source else []
            with suppress(Exception), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                found = found or [
                    each
                    for scene in self.reader.open(path)
                    for channel, each in enumerate(self.reader.series(scene))
                    if _kind(scene, channel, each) == kind
                ]
            for clip in (clip for each in found for clip in each.clips()):
                with suppress(ValueError, OSError):
                    yield fit(clip)

    def _loaded(self, channel: int) -> Plan:
        path = _for_channel(self.args.plan, channel)
        path = path if path.exists() else self.args.plan
        if (plan := self.plans.get(path)) is None:
            self.plans[path] = plan = Plan.load(path)
        return plan

    def _follow(self, plan: Plan) -> None:
        """A plan says what the options would have."""
        args = self.args
        if args.volume and plan.lattice.ndim == 2:
            raise ValueError(f"{args.plan} is for images. Leave --volume out, or fit another plan.")
        if args.boundaries and plan.model != "unrolled":
            raise ValueError(f"{args.plan} is not the network's, which --boundaries needs.")
        if args.movie and not plan.time_halo:
            raise ValueError(
                f"{args.plan} is for single frames. Leave --movie out, or fit another."
            )
        args.model, args.volume, args.spacing = plan.model, plan.lattice.ndim == 3, plan.spacing
        args.movie, self.reader.bands = bool(plan.time_halo), isinstance(plan, TunedBands)
        for name in ("mask", "within"):
            if (mask := getattr(plan, name)) is None or name in self.reader.masks:
                continue
            if mask.ndim != plan.lattice.ndim:
                raise ValueError(
                    f"{args.plan} has a mask for each frame or channel. Pass --{name}."
                )
            self.reader.masks[name] = Scene(mask.numpy()[(None,) * (5 - mask.ndim)])

    def _save(self, plan: Plan, channel: int) -> None:
        path = _for_channel(self.args.save_plan, channel)
        if channel in self.saved:
            warn(
                f"Its depth, channels or spacing differ from those that {path} was fitted on, "
                "so it gets a plan of its own, which is not saved."
            )
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        plan.save(path)
        self.saved.add(channel)


def _changes_images(plan: Plan) -> bool:
    """Whether the sample had anything to remove."""
    return bool(plan.searches[0].best.beta if plan.searches else plan.noises[0].sigma)


def stale_plans(path: Path, saved: set[int]) -> list[Path]:
    """The channels' files of an earlier plan of this name, which ``--plan`` would still take."""
    pattern = f"{glob.escape(path.stem)}.channel-*{glob.escape(path.suffix)}"
    return sorted(set(path.parent.glob(pattern)) - {_for_channel(path, k) for k in saved})


def _for_channel(path: Path, channel: int) -> Path:
    return path.with_name(f"{path.stem}.channel-{channel}{path.suffix}") if channel else path


def _kind(scene: Scene, channel: int, series: Series) -> object:
    """Frames of another depth, or from another of a microscope's channels, have another noise."""
    steps = series.spacing and [f"{step / series.spacing[-1]:.3g}" for step in series.spacing]
    # Each file of an OME set may hold another channel as its first.
    name = scene.channel_names[channel : channel + 1]
    return scene.pixels.dtype, series.shape[1], white_of(scene), channel, name, str(steps)
