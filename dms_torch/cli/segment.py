"""``dms-torch segment``"""

from __future__ import annotations

import argparse
import json
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from dms_torch.cli.jobs import FileJob
from dms_torch.cli.plans import Planner
from dms_torch.cli.runs import prepare, run_each
from dms_torch.io.formats import suffix_of
from dms_torch.io.outlines import check_outlines_path, write_outlines
from dms_torch.io.scene import Scene
from dms_torch.io.storing import check_writable
from dms_torch.io.streaming import write_outputs
from dms_torch.io.tables import write_table
from dms_torch.pipeline.file_outputs import (
    blank_map,
    extra_destinations,
    map_destination,
    scene_objects,
)
from dms_torch.pipeline.objects import Measured, Objects
from dms_torch.pipeline.outputs import IMAGE
from dms_torch.pipeline.runner import Job
from dms_torch.pipeline.scenes import frame_places, pixel_size
from dms_torch.progress import announcing

_LOSSY = ".jpg", ".jpeg", ".webp"

Rows = dict[str, Any]


def run(args: argparse.Namespace) -> int:
    if args.outlines:
        check_outlines_path(args.outlines)
    jobs, planner = prepare(args, ["overlay"], "table", "outlines", maps=True)
    if suffix_of(jobs[0].target) in _LOSSY:
        raise ValueError(f"{jobs[0].target} would not keep the labels exactly. Name a .tif.")
    tables: list[Rows] = []
    succeeded = run_each(args, jobs, partial(_process, planner, tables, len(jobs) > 1))
    if args.table and tables:
        args.table.parent.mkdir(parents=True, exist_ok=True)
        write_table(args.table, tables)
    return int(not succeeded)


def _process(planner: Planner, tables: list[Rows], several: bool, file: FileJob) -> list[str]:
    args, start = planner.args, time.perf_counter()
    with ExitStack() as stack:
        scenes, streamed = planner.reader.load(file, stack, whole_frames="segment")
        blanks = list(map(blank_map, scenes))
        check_writable(file.target, [x.drawing(x.pixels) for x in blanks])
        with announcing("Denoising, and finding the objects"):
            jobs, finders = zip(*(_job(scene, file, planner) for scene in scenes), strict=True)
            results = [scene_objects(*pair, streamed) for pair in zip(scenes, jobs, strict=True)]
            file.target.parent.mkdir(parents=True, exist_ok=True)
            labels = map_destination(lambda _: file.target, blanks, [x["objects"] for x in results])
            extras = extra_destinations(file.extra_path, file.extras, blanks, results)
            write_outputs([labels, *extras])

    lines = []
    for number, (scene, job, objects) in enumerate(zip(scenes, jobs, finders, strict=True)):
        places = frame_places(job.series)
        frames = {places[frame]: found for frame, found in sorted(objects.found.items())}
        where = {"file": str(file.source)} | ({"scene": number} if len(scenes) > 1 else {})
        unit = pixel_size(scene, job.series, args.spacing)[1]
        for place, found in frames.items():
            record = where | _named(place, scene, job)
            tables.append(record | {"unit": unit} | found.table)
            lines.append(_line(record, file, found, start, args.json))
        if args.outlines:
            path = _outlines_path(args.outlines, file, several, number if len(scenes) > 1 else None)
            path.parent.mkdir(parents=True, exist_ok=True)
            planes = ((t, z, enumerate(x.outlines)) for (t, z), x in frames.items())
            write_outlines(path, {(t, z + k): x for t, z, slices in planes for k, x in slices})
    planner.reader.hint_at_axes(scenes)
    return lines


def _job(scene: Scene, file: FileJob, planner: Planner) -> tuple[Job, Objects]:
    """All the channels are one image, since they show the same objects."""
    args, channels = planner.args, scene.pixels.shape[1]
    if args.channel is not None and args.channel >= channels:
        raise ValueError(f"--channel is {args.channel}, but it has channels 0 to {channels - 1}.")
    (series,) = planner.reader.series(scene, channels)
    size = pixel_size(scene, series, args.spacing)[0] if args.table else None
    objects = Objects(args.kind, args.diameter, args.channel, size, bool(args.outlines))
    outputs = [objects.output, *[IMAGE] * args.overlay]
    return Job(series, planner.plans_for(scene, 0, series, file.source), outputs), objects


def _named(place: tuple[int, int], scene: Scene, job: Job) -> dict[str, int]:
    """Only along the axes that have several frames."""
    times, _, slices, *_ = scene.pixels.shape
    several = {"time": times > 1, "slice": slices > 1 and not job.series.spacing}
    return {name: k for name, k in zip(several, place, strict=True) if several[name]}


def _outlines_path(given: Path, file: FileJob, several: bool, scene: int | None) -> Path:
    """With several inputs, each has its own beside its labels."""
    name = given.name if scene is None else f"{given.stem}.scene-{scene}{given.suffix}"
    return file.target.with_name(f"{file.stem}.{name}") if several else given.with_name(name)


def _line(record: Rows, file: FileJob, found: Measured, start: float, as_json: bool) -> str:
    place = {name: x for name, x in record.items() if name != "file"}
    if as_json:
        names = {"input": str(file.source), "output": str(file.target)}
        figures = {"count": found.count, "kind": found.kind, "diameter": found.diameter}
        return json.dumps(names | place | figures)
    part = "".join(f" [{name} {k}]" for name, k in place.items())
    chosen = f" (--kind {found.kind} --diameter {found.diameter:.0f})" * bool(found.count)
    seconds = f", {time.perf_counter() - start:.2f} s" * (not place)
    return f"{file.target}{part}: {found.count} object(s){chosen}{seconds}"
