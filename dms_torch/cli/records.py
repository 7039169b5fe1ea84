"""What is printed of each frame."""

from __future__ import annotations

import time
from typing import Any

from dms_torch.cli.messages import warn
from dms_torch.io.layout import whole
from dms_torch.pipeline.denoising import figures_of
from dms_torch.pipeline.outputs import Solved
from dms_torch.pipeline.runner import Job

Record = dict[str, Any]


class Records:
    """Watches the job of one channel, and keeps a record for each of its clips."""

    def __init__(self, channel: int, clip_length: int, own_plans: bool) -> None:
        self.channel, self.clip_length, self.own_plans = channel, clip_length, own_plans
        self.found: dict[int, Record] = {}
        self.since = time.perf_counter()

    def __call__(self, solved: Solved) -> None:
        figures = figures_of(solved.solution, solved.plan)
        record = {"channel": self.channel, "noise": str(solved.plan.noises[0])}
        record |= {name: x if x is None else x[0].item() for name, x in figures.items()}
        record["sigma"] = solved.plan.noises[0].sigma
        # A frame that is solved with another's tuning has no risk of its own.
        record["risk"] = record["risk"] if self.own_plans else None
        if record["converged"] is False:
            warn(f"The solver had not settled after {record['iterations']} iterations.")
        seconds, self.since = time.perf_counter() - self.since, time.perf_counter()
        record["time_seconds"] = round(seconds / len(solved.frames), 4)
        self.found |= {frame // self.clip_length: record for frame in solved.frames}

    def of(self, job: Job, frame: int) -> Record:
        """If the frame was solved by a cluster or an earlier run, a pixel of it is solved again."""
        if (clip := frame // self.clip_length) not in self.found:
            if self.found and not self.own_plans:
                return next(iter(self.found.values()))
            channels, *size = job.series.shape[1:]
            pixel = slice(frame, frame + 1), *whole([channels] + [1] * len(size))
            Job(job.series, job.plan_for(frame), (), self).solve(pixel)
        return self.found[clip]


def line_of(record: Record, part: str, seconds: float) -> str:
    values = [f"{name} {record[name]:.3g}" for name in ("sigma", "beta", "lam") if record[name]]
    found = ", ".join(values) or "no noise found, left as it is"
    return f"{record['output']}{part}: {found}, {seconds:.2f} s"
