"""``dms-torch denoise``"""

from __future__ import annotations

import argparse
import json
import math
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from dms_torch import __version__
from dms_torch.cli.frames import Record, Result, in_memory, lazily
from dms_torch.cli.jobs import Job, check_place, other_files, plan
from dms_torch.cli.messages import attempt, complain, say
from dms_torch.cli.plans import Planner, stale_plans
from dms_torch.cli.processes import choose_device, cluster, own_share
from dms_torch.cli.series import declares_holes
from dms_torch.io.files import check_writable
from dms_torch.io.scene import Scene
from dms_torch.io.streaming import Output, seekable, write_outputs
from dms_torch.progress import announcing, progress_bar

LARGE_FILE, LARGE_FRAME = 1 << 27, 1 << 24
"""With more values than these, working in memory would take well over a gigabyte."""
_EXTRAS = "contours", "overlay", "boundaries", "labels"
_LISTED = 5
_FEWEST_SLICES = 5
"""Fewer pages that the file does not name are seldom a volume."""


def run(args: argparse.Namespace) -> int:
    extras = tuple(name for name in _EXTRAS if getattr(args, name))
    jobs = plan(args.inputs, args.output, extras, args.recursive)
    _check_other_files(args, jobs)
    planner = Planner(args, choose_device(args.device), [job.source for job in jobs])
    failed = []
    with own_share() as share, cluster(args.scheduler):
        waiting = [job for job in jobs[share] if not (args.skip_existing and job.is_done())]
        if (skipped := len(jobs[share]) - len(waiting)) and not args.json:
            say(f"Skipped {skipped} file(s) that are already done.")
        others = other_files(args.inputs, args.recursive)
        if others and not args.json and not share.start:
            listed = ", ".join(map(str, others[:_LISTED])) + ", ..." * (len(others) > _LISTED)
            say(f"Left out {len(others)} file(s) with other extensions: {listed}")
        for job in progress_bar(waiting, desc="Files") if len(waiting) > 1 else waiting:
            if not (records := attempt(partial(_process, job, planner), job.source, job.target)):
                failed.append(job)
            for line in map(json.dumps, records or []) if args.json else _summary(records or []):
                say(line)
        if failed and len(jobs) > 1:
            names = ", ".join(str(job.source) for job in failed)
            complain(f"{len(failed)} file(s) failed: {names}")
        if args.save_plan and not planner.saved and not failed and not share.start:
            complain(f"error: no frame with noise was denoised, so {args.save_plan} is not saved.")
            return 1
        for path in stale_plans(args.save_plan, planner.saved) if planner.saved else ():
            complain(f"warning: {path} is not from this run, but --plan would use it too.")
    return 1 if failed else 0


def _check_other_files(args: argparse.Namespace, jobs: Sequence[Job]) -> None:
    """``plan`` knows only of the images."""
    given = [x for x in (args.mask, args.blur, args.plan, args.weights) if isinstance(x, Path)]
    if not (given or args.save_plan):
        return
    written = {path.resolve() for job in jobs for path in job.possible_outputs()}
    if args.save_plan:
        check_place(args.save_plan.parent)
        if args.save_plan.is_dir():
            raise ValueError(f"{args.save_plan} is a folder. Name a file for the plan.")
        taken = written | {path.resolve() for path in (*given, *(job.source for job in jobs))}
        if args.save_plan.resolve() in taken:
            raise ValueError(f"{args.save_plan} is an input or an output. Name another plan.")
    if hit := next((path for path in given if path.resolve() in written), None):
        raise ValueError(f"An output would overwrite the input {hit}. Choose another --output.")


def _process(job: Job, planner: Planner) -> list[Record]:
    args, start = planner.args, time.perf_counter()
    with ExitStack() as stack:
        with announcing(f"Reading {job.source.name!a}"):
            scenes = planner.open(job.source)
            check_writable(job.target, scenes)
            if streamed := _is_streamed(scenes, planner):
                job.target.parent.mkdir(parents=True, exist_ok=True)
                scenes = [stack.enter_context(seekable(scene, job.target)) for scene in scenes]
            else:
                scenes = [scene.in_memory() for scene in scenes]
        denoised = lazily if streamed else in_memory
        results = [denoised(scene, job.source, job.extras, planner) for scene in scenes]
        job.target.parent.mkdir(parents=True, exist_ok=True)
        mask = args.mask and (args.mask.resolve(), args.mask.stat().st_mtime_ns)
        settings = __version__, job.extras, mask, [result.digest for result in results]
        with announcing("Denoising in blocks" if streamed else f"Writing {job.target.name!a}"):
            write_outputs(_outputs(job, scenes, results, planner), resume=repr(settings))
    _hint_at_volume(job, scenes, args)
    records = [{"scene": k, **x} for k, result in enumerate(results) for x in result.records]
    common = {"input": str(job.source), "output": str(job.target), "model": args.model}
    common |= {"frames": len(records), "streamed": streamed}
    seconds = {"time_seconds": round((time.perf_counter() - start) / len(records), 4)}
    return [{**common, "frame": k, **seconds, **record} for k, record in enumerate(records)]


def _is_streamed(scenes: Sequence[Scene], planner: Planner) -> bool:
    args, pixels = planner.args, _pixels(scenes)
    if args.labels:
        if pixels > planner.limit or args.scheduler:
            raise ValueError(
                f"--labels needs all its {pixels:,} pixels in this process's memory. Leave it out, "
                "or raise --max-pixels and pass no --scheduler."
            )
        return False
    if pixels > planner.limit and not find_spec("dask"):
        raise ValueError(
            f"It has {pixels:,} pixels, over the limit of {planner.limit:,} for memory. To stream "
            'it, run pip install "dms-torch[large]"; or raise --max-pixels.'
        )
    frame = max(x.samples * math.prod(x.pixels.shape[2 if args.volume else 3 :]) for x in scenes)
    large = frame > LARGE_FRAME or sum(scene.pixels.size for scene in scenes) > LARGE_FILE
    # The paper's search and stopping rule see every pixel at once.
    wanted = large and args.preset != "paper" and find_spec("dask") is not None
    return bool(wanted or pixels > planner.limit or args.scheduler)


def _pixels(scenes: Sequence[Scene]) -> int:
    return sum(scene.pixels.size // min(scene.samples, 4) for scene in scenes)


def _outputs(
    job: Job, scenes: Sequence[Scene], results: Sequence[Result], planner: Planner
) -> list[Output]:
    """What lies under the user's mask is filled, and the file's own no-data only if asked."""
    fill = planner.args.fill or (planner.mask is not None and not any(map(declares_holes, scenes)))
    outputs = [Output(job.target, [x.arrays["image"] for x in results], scenes, fill)]
    stack = len(scenes) > 1 or bool(scenes[0].axes) or _pixels(scenes) > planner.limit
    for name in job.extras:
        maps: list[Any] = [result.arrays[name] for result in results]
        many = name == "labels" and max(labels.max() for labels in maps) > np.iinfo("u2").max
        maps = [x.astype("u4" if many else "u2") for x in maps] if name == "labels" else maps
        drawings = [scene.drawing(x) for scene, x in zip(scenes, maps, strict=True)]
        if not (stack or many):  # no use warning of what a PNG lacks, and the image beside it has
            drawings = [replace(drawings[0], spacing=None, interval=None, channel_names=())]
        outputs.append(Output(job.extra_path(name, stack or many), drawings))
    return outputs


def _hint_at_volume(job: Job, scenes: Sequence[Scene], args: argparse.Namespace) -> None:
    if args.volume or args.plan:
        return
    slices = max(scene.pixels.shape[2] for scene in scenes)
    if any(scene.is_volume for scene in scenes):
        complain(f"hint: {job.source} is a z-stack. With --volume it would come out cleaner.")
    elif slices >= _FEWEST_SLICES:
        complain(f"hint: if the frames of {job.source} are slices, --volume is cleaner.")


def _summary(records: list[Record]) -> list[str]:
    """A line for each frame, or for each channel of a file that was streamed."""
    lines = {}
    for record in records:
        key, count, seconds = record["frame"], record["frames"], record["time_seconds"]
        part = f" [{key + 1}/{count}]" * (count > 1)
        if record["streamed"]:
            key, seconds = (record["scene"], record["channel"]), count * seconds
            part = " [scene {}, channel {}, streamed]".format(*key)
        values = [f"{name} {record[name]:.3g}" for name in ("sigma", "beta", "lam") if record[name]]
        found = ", ".join(values) or "no noise found, left as it is"
        lines[key] = f"{record['output']}{part}: {found}, {seconds:.2f} s"
    return list(lines.values())
