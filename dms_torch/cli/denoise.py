"""``dms-torch denoise``"""

from __future__ import annotations

import argparse
import json
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from dms_torch.cli.frames import FrameDenoiser
from dms_torch.cli.jobs import Job, other_files, plan
from dms_torch.cli.messages import EXPECTED_ERRORS, complain, describe, say
from dms_torch.cli.overlay import overlay
from dms_torch.cli.processes import choose_device, own_share
from dms_torch.io.files import check_writable, write_image
from dms_torch.io.picture import Picture
from dms_torch.progress import progress_bar, showing_progress

_LISTED = 5


def run(args: argparse.Namespace) -> int:
    extras = tuple(name for name in ("contours", "overlay", "boundaries") if getattr(args, name))
    jobs = plan(args.inputs, args.output, extras)
    denoiser = FrameDenoiser(args, choose_device(args.device), [job.source for job in jobs])
    failed = []
    with own_share() as share, showing_progress(True):
        waiting = [job for job in jobs[share] if not (args.skip_existing and job.is_done())]
        if (skipped := len(jobs[share]) - len(waiting)) and not args.json:
            say(f"Skipped {skipped} file(s) that are already done.")
        if (others := other_files(args.inputs)) and not args.json and not share.start:
            listed = ", ".join(map(str, others[:_LISTED])) + ", ..." * (len(others) > _LISTED)
            say(f"Left out {len(others)} file(s) with other extensions: {listed}")
        for job in progress_bar(waiting, desc="Files") if len(waiting) > 1 else waiting:
            if not (records := _attempt(job, denoiser)):
                failed.append(job)
            for record in records:
                say(json.dumps(record) if args.json else _summary(record))
        if failed and len(jobs) > 1:
            names = ", ".join(str(job.source) for job in failed)
            complain(f"{len(failed)} file(s) failed: {names}")
    return 1 if failed else 0


def _attempt(job: Job, denoiser: FrameDenoiser) -> list[dict[str, Any]]:
    """The records of the job's frames, or none if it failed. Warnings become one line each."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            records = _process(job, denoiser)
        except EXPECTED_ERRORS as error:
            complain(f"error: {_naming(job, describe(error))}")
            return []
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        complain(f"warning: {_naming(job, message)}")
    return records


def _naming(job: Job, message: str) -> str:
    named = str(job.source) in message or str(job.target) in message
    return message if named else f"{job.source}: {message}"


def _process(job: Job, denoiser: FrameDenoiser) -> list[dict[str, Any]]:
    picture = denoiser.read(job.source)
    check_writable(job.target, picture)
    frames = list(denoiser.frames(picture))
    restored = replace(picture, pixels=np.stack([frame.pixels for frame in frames]))
    maps = {name: np.stack([frame.maps[name] for frame in frames]) for name in frames[0].maps}
    if "overlay" in job.extras:
        maps["overlay"] = overlay(restored, maps["contours"])
    job.target.parent.mkdir(parents=True, exist_ok=True)
    write_image(job.target, restored.pixels, like=picture)
    layout = {"tiff": picture.extras.get("tiff layout", {})}
    for name in job.extras:
        drawing = Picture(maps[name], dpi=picture.dpi, extras=layout)
        write_image(job.extra_path(name, len(frames) > 1), drawing)
    names = {"input": str(job.source), "output": str(job.target), "model": denoiser.args.model}
    return [
        {**names, "frame": number, "frames": len(frames), **frame.record}
        for number, frame in enumerate(frames)
    ]


def _summary(record: dict[str, Any]) -> str:
    frame = f" [{record['frame'] + 1}/{record['frames']}]" if record["frames"] > 1 else ""
    values = [f"{name} {record[name]:.3g}" for name in ("sigma", "beta", "lam") if record[name]]
    found = ", ".join(values) or "no noise found, left as it is"
    return f"{record['output']}{frame}: {found}, {record['time_seconds']:.2f} s"
