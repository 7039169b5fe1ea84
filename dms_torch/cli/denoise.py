"""``dms-torch denoise``"""

from __future__ import annotations

import argparse
import json
import time
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

from dms_torch import __version__
from dms_torch.cli.jobs import FileJob
from dms_torch.cli.messages import complain, note
from dms_torch.cli.plans import Planner, stale_plans
from dms_torch.cli.processes import cluster, own_share
from dms_torch.cli.records import Record, Records, line_of
from dms_torch.cli.runs import given_files, prepare, run_each
from dms_torch.io.files import split_dataset
from dms_torch.io.scene import Scene
from dms_torch.io.streaming import Destination, write_outputs
from dms_torch.pipeline.file_outputs import MAPS, extra_destinations, file_outputs, scene_results
from dms_torch.pipeline.plan import Plan
from dms_torch.pipeline.runner import Job
from dms_torch.pipeline.scenes import declares_holes, file_order
from dms_torch.progress import announcing

_NOT_OF_THE_RESULT = "inputs", "output", "recursive", "skip_existing", "json", "device", "scheduler"


def run(args: argparse.Namespace) -> int:
    jobs, planner = prepare(args, [*MAPS, "removed"], "save_plan")
    with own_share() as share, cluster(args.scheduler):
        if not run_each(args, jobs, partial(_process, planner), share):
            return 1
        if args.save_plan and not planner.saved and not share.start:
            complain(f"error: no frame with noise was denoised, so {args.save_plan} is not saved.")
            return 1
        for path in stale_plans(args.save_plan, planner.saved) if planner.saved else ():
            complain(f"warning: {path} is not from this run, but --plan would use it too.")
    return 0


def _process(planner: Planner, file: FileJob) -> list[str]:
    args, reader, start = planner.args, planner.reader, time.perf_counter()
    with ExitStack() as stack:
        scenes, streamed = reader.load(file, stack, whole_frames="--labels" * args.labels)
        with announcing("Finding the noise, tuning and denoising"):
            jobs = [_jobs(scene, file, planner) for scene in scenes]
            results = [
                scene_results(scene, own, file.extras, streamed)
                for scene, own in zip(scenes, jobs, strict=True)
            ]
        file.target.parent.mkdir(parents=True, exist_ok=True)
        # What lies under the user's mask is filled, and the file's own no-data only if asked.
        fill = args.fill or ("mask" in reader.masks and not any(map(declares_holes, scenes)))
        images, large = [x["image"] for x in results], reader.is_over_limit(scenes)
        files = [Destination(file.target, images, scenes, fill, args.dtype or "auto")]
        files += extra_destinations(file.extra_path, file.extras, scenes, results, large)
        with announcing("Denoising in blocks" if streamed else f"Writing {file.target.name!a}"):
            note(*write_outputs(files, resume=_settings(args, jobs) if streamed else None))
        reader.warn_if_mostly_made_up()
        if not args.plan:
            reader.hint_at_axes(scenes)
        common = {"input": str(file.source), "output": str(file.target), "model": args.model}
        common |= {"streamed": streamed}
        return _lines(scenes, jobs, common, time.perf_counter() - start, args.json)


def _jobs(scene: Scene, file: FileJob, planner: Planner) -> list[Job]:
    """One for each channel."""
    jobs = []
    for channel, series in enumerate(planner.reader.series(scene)):
        plans = planner.plans_for(scene, channel, series, file.source)
        records = Records(channel, series.clip_length, own_plans=not isinstance(plans, Plan))
        jobs.append(Job(series, plans, file_outputs(scene, file.extras), records))
    return jobs


def _settings(args: argparse.Namespace, jobs: Sequence[Sequence[Job]]) -> str:
    """All that the result depends on beside the input. A run continues one that had the same."""
    flags = {name: x for name, x in vars(args).items() if name not in _NOT_OF_THE_RESULT}
    paths = (split_dataset(path)[0] for path in given_files(args))
    files = [(path.resolve(), path.stat().st_mtime_ns) for path in paths]
    shared = [job.plans for own in jobs for job in own if isinstance(job.plans, Plan)]
    return repr((__version__, flags, files, [plan.get_extra_state().tolist() for plan in shared]))


def _lines(
    scenes: Sequence[Scene], jobs: Sequence[Any], common: Record, seconds: float, as_json: bool
) -> list[str]:
    """A record for each frame. Without JSON, a movie or a streamed file has one a channel."""

    def record(scene: int, channel: int, frame: int) -> Record:
        job = jobs[scene][channel]
        return {**common, "scene": scene, **job.watch.of(job, frame)}

    if not as_json and (common["streamed"] or jobs[0][0].series.is_movie):
        how = "streamed" if common["streamed"] else "movie"
        return [
            line_of(record(scene, k, 0), f" [scene {scene}, channel {k}, {how}]", seconds)
            for scene, own in enumerate(jobs)
            for k in range(len(own))
        ]
    orders = (
        file_order(x, [job.series for job in own]) for x, own in zip(scenes, jobs, strict=True)
    )
    records = [record(scene, *place) for scene, order in enumerate(orders) for place in order]
    count = len(records)
    share = {"time_seconds": round(seconds / count, 4)} if common["streamed"] else {}
    records = [x | share | {"frame": k, "frames": count} for k, x in enumerate(records)]
    if as_json:
        return list(map(json.dumps, records))
    return [
        line_of(x, f" [{x['frame'] + 1}/{count}]" * (count > 1), x["time_seconds"]) for x in records
    ]
