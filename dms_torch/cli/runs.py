"""The start and the loop over the input files, which ``denoise`` and ``segment`` share."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from dms_torch.cli.jobs import FileJob, plan
from dms_torch.cli.messages import attempt, complain, say
from dms_torch.cli.plans import Planner
from dms_torch.io.folders import check_place, other_files
from dms_torch.progress import progress_bar

_LISTED = 5


def prepare(
    args: argparse.Namespace, extras: Sequence[str], *flags: str, maps: bool = False
) -> tuple[list[FileJob], Planner]:
    """The jobs, with those ``extras`` that were asked for. ``flags`` name other files to write."""
    wanted = tuple(name for name in extras if getattr(args, name))
    jobs = plan(args.inputs, args.output, wanted, args.recursive, args.volume or args.movie, maps)
    _check_other_files(args, jobs, *flags)
    return jobs, Planner(args, [job.source for job in jobs])


def run_each(
    args: argparse.Namespace,
    jobs: Sequence[FileJob],
    process: Callable[[FileJob], list[str]],
    share: slice = slice(None),
) -> bool:
    """Process this ``share`` of the jobs, and print the lines of each. True if none failed."""
    waiting = [job for job in jobs[share] if not (args.skip_existing and job.is_done())]
    if (skipped := len(jobs[share]) - len(waiting)) and not args.json:
        say(f"Skipped {skipped} file(s) that are already done.")
    others = other_files(args.inputs, args.recursive) if not jobs[0].source.is_dir() else []
    if others and not args.json and not share.start:
        listed = ", ".join(map(str, others[:_LISTED])) + ", ..." * (len(others) > _LISTED)
        say(f"Left out {len(others)} file(s) with other extensions: {listed}")
    failed = []
    for job in progress_bar(waiting, desc="Files") if len(waiting) > 1 else waiting:
        if (lines := attempt(partial(process, job), job.source, job.target)) is None:
            failed.append(job)
        for line in lines or []:
            say(line)
    if failed and len(jobs) > 1:
        complain(f"{len(failed)} file(s) failed: {', '.join(str(job.source) for job in failed)}")
    return not failed


def given_files(args: argparse.Namespace) -> list[Path]:
    """Those that are read beside the inputs."""
    given = (getattr(args, name, None) for name in ("mask", "within", "blur", "plan", "weights"))
    return [path for path in given if isinstance(path, Path)]


def _check_other_files(args: argparse.Namespace, jobs: Sequence[FileJob], *flags: str) -> None:
    """Refuse a clash among the images, the ``given_files``, and the files that ``flags`` write."""
    given, others = given_files(args), {x: path for x in flags if (path := getattr(args, x))}
    if not (given or others):
        return
    written = {path.resolve() for job in jobs for path in job.possible_outputs()}
    taken = written | {path.resolve() for path in (*given, *(job.source for job in jobs))}
    for name, path in others.items():
        flag = "--" + name.replace("_", "-")
        check_place(path.parent)
        if path.is_dir():
            raise ValueError(f"{path} is a folder. Name a file for {flag}.")
        if path.resolve() in taken:
            raise ValueError(f"{path} is an input or an output. Name another file for {flag}.")
        taken.add(path.resolve())
    if hit := next((path for path in given if path.resolve() in written), None):
        raise ValueError(f"An output would overwrite the input {hit}. Choose another --output.")
