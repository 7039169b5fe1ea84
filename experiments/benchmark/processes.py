"""What needs a process of its own: starting up, and another checkout of the project."""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median

import torch
from torch import Tensor

import dms_torch as dms
from experiments.benchmark.setting import SIGMA, Setting
from experiments.measures import add_noise
from experiments.tables import Row, show
from experiments.timing import measure

_SERVER = """
import pickle, sys, torch, dms_torch as dms
while sys.stdin.buffer.peek(1):
    noisy, threads, model = pickle.load(sys.stdin.buffer)
    torch.set_num_threads(threads)
    pickle.dump(dms.denoise(noisy, model=model).image, sys.stdout.buffer)
    sys.stdout.buffer.flush()
"""
_FIRST_CALL = """
import time, numpy, torch
noisy, start = numpy.load("a.npy"), time.perf_counter()
import dms_torch as dms
dms.denoise(noisy)
print(time.perf_counter() - start)
"""


def _importing_from(checkout: Path) -> dict[str, str]:
    return {**os.environ, "PYTHONPATH": str(checkout.resolve())}


@contextmanager
def other_checkout(folder: Path) -> Iterator[Callable[..., Tensor]]:
    """Its ``denoise``, on as many threads as ours. A call costs a copy through a pipe each way."""
    command, pipe = [sys.executable, "-c", _SERVER], subprocess.PIPE
    environment = _importing_from(folder)
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, cwd=folder, env=environment) as server:

        def denoise(noisy: Tensor, model: str) -> Tensor:
            assert server.stdin and server.stdout
            pickle.dump((noisy.numpy(), torch.get_num_threads(), model), server.stdin)
            server.stdin.flush()
            return pickle.load(server.stdout)

        yield denoise


def start_up(setting: Setting) -> None:
    commands = {
        "dms-torch --help": ["-m", "dms_torch", "--help"],
        'python -c "import torch"': ["-c", "import torch"],
        "dms-torch denoise": ["-m", "dms_torch", "denoise", "a.npy", "-o", "b.npy"],
    }
    with tempfile.TemporaryDirectory() as scratch:
        dms.write_image(Path(scratch, "a.npy"), add_noise(setting.clean[0, 0], SIGMA, 0).numpy())
        environment = _importing_from(Path(dms.__file__).parents[1])
        run = partial(subprocess.run, cwd=scratch, env=environment, check=True, capture_output=True)
        # No kernel is kept on disk, so every process's first call is the first after installing.
        firsts = [run([sys.executable, "-c", _FIRST_CALL]) for _ in range(setting.pick(3, 1))]
        times = {
            "the first denoise, beyond importing torch": median(float(x.stdout) for x in firsts)
        }
        if not setting.quick:
            calls = [partial(run, [sys.executable, *x]) for x in commands.values()]
            results = measure(*calls, budget=2 * setting.budget)
            times |= {name: x.seconds for name, x in zip(commands, results, strict=True)}
    rows: list[Row] = [{"what": name, "seconds": taken} for name, taken in times.items()]
    show("Start-up", rows)
