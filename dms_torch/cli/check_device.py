"""``dms-torch check-device``: the same jobs on a GPU and on the CPU, as a table for a report."""

from __future__ import annotations

import argparse
import platform
from importlib.metadata import PackageNotFoundError, version

import torch

from dms_torch import __version__
from dms_torch.cli.messages import say
from dms_torch.cli.processes import choose_device
from dms_torch.pipeline.trials import Trial, device_trials
from dms_torch.solver import backends
from dms_torch.solver.modules import SolverOptions


def run(args: argparse.Namespace) -> int:
    device = choose_device(args.device or ("mps" if torch.backends.mps.is_available() else None))
    if device.type == "cpu" and args.device is None:
        raise ValueError("PyTorch finds no GPU here. Check its installation, or pass --device cpu.")
    say(_describe(device))
    say(f"\n| Job | CPU, ms | {device}, ms | Speed-up | Difference | |\n|---|---|---|---|---|---|")
    agreed = [_check(name, trial, device) for name, trial in device_trials().items()]
    say(f"\n{sum(agreed)} of {len(agreed)} jobs agree with the CPU.")
    return 0 if all(agreed) else 1


def _describe(device: torch.device) -> str:
    has_name = device.type == "cuda" and torch.cuda.is_available()
    name = torch.cuda.get_device_name(device) if has_name else device.type
    try:
        triton = f"Triton {version('triton')}"
    except PackageNotFoundError:
        triton = "no Triton"
    one = torch.ones(1, 1, 1, 1, device=device)
    backend = backends.choose("auto", SolverOptions().problem(one, one[0, 0, 0], one[0, 0, 0]))
    return (
        f"dms-torch {__version__}, torch {torch.__version__}, {triton}, "
        f"Python {platform.python_version()}, {platform.system()} on {platform.machine()}\n"
        f"Device: {name}, with the {backend} back end. CPU threads: {torch.get_num_threads()}."
    )


def _check(name: str, trial: Trial, device: torch.device) -> bool:
    expected, cpu_time = trial.timed("cpu")
    try:
        result, device_time = trial.timed(device)
    except Exception as error:  # a driver can fail in any way, and that is what is to be reported
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        say(f"| {name} | {1e3 * cpu_time:.0f} | | | {cause} | FAILED |")
        return False
    difference, agrees = trial.compare(result, expected)
    times = f"{1e3 * cpu_time:.0f} | {1e3 * device_time:.0f} | {cpu_time / device_time:.1f}"
    say(f"| {name} | {times} | {difference} | {'ok' if agrees else 'FAILED'} |")
    return agrees
