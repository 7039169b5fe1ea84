"""``dms-torch check-device``: the same jobs on a GPU and on the CPU, as a table for a report."""

from __future__ import annotations

import argparse
import platform
import time
from collections.abc import Callable
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import pywt.data
import torch
from torch import Tensor

from dms_torch import __version__
from dms_torch.cli.messages import say
from dms_torch.cli.processes import choose_device
from dms_torch.learning.layer import DMSLayer
from dms_torch.pipeline.denoising import denoise
from dms_torch.solver import backends
from dms_torch.solver.modules import SLPAM, SolverOptions

SIDE, BATCH, SIGMA, ITERATIONS = 320, 16, 0.05, 100
SAME_ARITHMETIC = 1e-3
"""The relative difference that rounding may leave. A wrong kernel leaves far more."""
SAME_QUALITY = 0.05
"""In dB. Rounding can tip a search to a neighbouring point, and CUDA convolves in TF32."""

Job = Callable[[Tensor], Tensor]


def run(args: argparse.Namespace) -> int:
    device = choose_device(args.device or ("mps" if torch.backends.mps.is_available() else None))
    if device.type == "cpu" and args.device is None:
        raise ValueError("PyTorch finds no GPU here. Check its installation, or pass --device cpu.")
    say(_describe(device))
    say(f"\n| Job | CPU, ms | {device}, ms | Speed-up | Difference | |\n|---|---|---|---|---|---|")
    agreed = [_check(name, *case, device) for name, case in _cases().items()]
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


def _cases() -> dict[str, tuple[Job, Tensor, Tensor | None]]:
    """Each job, its input, and the truth if it is compared by PSNR."""
    generator = torch.Generator().manual_seed(0)
    pictures = torch.stack([torch.tensor(x()) for x in (pywt.data.camera, pywt.data.ascent)]) / 255
    corners = ((k % 2, 64 + 8 * k, 192 - 8 * k) for k in range(BATCH))
    clean = torch.stack([pictures[k, None, y : y + SIDE, x : x + SIDE] for k, y, x in corners])
    noise = SIGMA * torch.randn(clean.shape, generator=generator)
    noisy, batch = clean + noise, f"{BATCH} × {SIDE}²"
    blurred = torch.nn.functional.avg_pool2d(clean[:1], 3, 1, 1, count_include_pad=False)
    return {
        f"SLPAM, {ITERATIONS} iterations, {batch}": (_solve, noisy, None),
        f"DMSLayer and its gradient, {batch}": (_gradient, noisy, None),
        f"denoise, {batch}": (_denoise, noisy, clean),
        f"denoise with the network, {batch}": (partial(_denoise, model="unrolled"), noisy, clean),
        f"denoise with a blur, {SIDE}²": (
            partial(_denoise, blur=[[1.0] * 3] * 3),
            blurred + noise[:1] / 5,
            clean[:1],
        ),
    }


def _solve(noisy: Tensor) -> Tensor:
    return SLPAM(2.0, 0.01, tol=0, max_iter=ITERATIONS).to(noisy.device)(noisy).image - noisy


def _gradient(noisy: Tensor) -> Tensor:
    noisy = noisy.clone().requires_grad_()
    DMSLayer(2.0, 0.01).to(noisy.device)(noisy).image.square().sum().backward()
    assert noisy.grad is not None
    return noisy.grad


def _denoise(noisy: Tensor, **options: Any) -> Tensor:
    return denoise(noisy, **options).image


def _check(name: str, job: Job, noisy: Tensor, clean: Tensor | None, device: torch.device) -> bool:
    expected, cpu_time = _timed(job, noisy)
    try:
        result, device_time = _timed(job, noisy.to(device))
    except Exception as error:  # a driver can fail in any way, and that is what is to be reported
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        say(f"| {name} | {1e3 * cpu_time:.0f} | | | {cause} | FAILED |")
        return False
    if clean is None:
        gap = float((result - expected).norm() / expected.norm())
        shown, agrees = f"{gap:.1e}", gap <= SAME_ARITHMETIC
    else:
        gap = float(20 * ((expected - clean).norm() / (result - clean).norm()).log10())
        shown, agrees = f"{gap:+.3f} dB", abs(gap) <= SAME_QUALITY
    times = f"{1e3 * cpu_time:.0f} | {1e3 * device_time:.0f} | {cpu_time / device_time:.1f}"
    say(f"| {name} | {times} | {shown} | {'ok' if agrees else 'FAILED'} |")
    return agrees


def _timed(job: Job, noisy: Tensor) -> tuple[Tensor, float]:
    """The second run, since the first compiles. Reading the result back waits for the device."""
    job(noisy).cpu()
    start = time.perf_counter()
    return job(noisy).cpu(), time.perf_counter() - start
