"""Noisy pictures whose truth is known, and jobs on them: for the demo and for a device."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import pywt.data
import skimage.data
import torch
from torch import Tensor

from dms_torch.datasets.phantoms import ellipses
from dms_torch.learning.layer import DMSLayer
from dms_torch.noise.simulation import Microscope, simulate_noise
from dms_torch.pipeline.denoising import denoise
from dms_torch.solver.modules import SLPAM

SIDE, BATCH, SIGMA, ITERATIONS = 320, 16, 0.05, 100
SAME_ARITHMETIC = 1e-3
"""The relative difference that rounding may leave. A wrong kernel leaves far more."""
SAME_QUALITY = 0.05
"""In dB. Rounding can tip a search to a neighbouring point, and CUDA convolves in TF32."""
SENSOR = Microscope(photons=40, read_sigma=0.02, outliers=5e-4)


def psnr(image: Tensor, clean: Tensor) -> float:
    """In dB, with white at 1."""
    return float(-10 * (image - clean).square().mean().log10())


def demo_pictures(side: int) -> dict[str, tuple[Tensor, Tensor]]:
    """Each one clean and noisy: the coins by the ``SENSOR``, and the rest by white noise."""
    generator = torch.Generator().manual_seed(0)
    coins, photograph = (
        torch.from_numpy(x / 255).float()[None] for x in (skimage.data.coins(), pywt.data.camera())
    )
    noisy, truth = simulate_noise(coins[None], SENSOR, seed=0)
    pictures = {"coins": (truth[0], noisy[0])}
    for name, clean in {"photograph": photograph, "phantom": ellipses(side).image}.items():
        pictures[name] = clean, clean + SIGMA * torch.randn(clean.shape, generator=generator)
    return pictures


class Trial(NamedTuple):
    """A job and its input. With the ``clean`` image, results are compared by their PSNR."""

    job: Callable[[Tensor], Tensor]
    noisy: Tensor
    clean: Tensor | None = None

    def timed(self, device: torch.device | str) -> tuple[Tensor, float]:
        """The second run, since the first compiles. Reading a result back waits for the device."""
        noisy = self.noisy.to(device)
        self.job(noisy).cpu()
        start = time.perf_counter()
        return self.job(noisy).cpu(), time.perf_counter() - start

    def compare(self, result: Tensor, expected: Tensor) -> tuple[str, bool]:
        """The difference, and whether rounding explains it."""
        if self.clean is None:
            gap = float((result - expected).norm() / expected.norm())
            return f"{gap:.1e}", gap <= SAME_ARITHMETIC
        gap = psnr(result, self.clean) - psnr(expected, self.clean)
        return f"{gap:+.3f} dB", abs(gap) <= SAME_QUALITY


def device_trials() -> dict[str, Trial]:
    generator = torch.Generator().manual_seed(0)
    pictures = torch.stack([torch.tensor(x()) for x in (pywt.data.camera, pywt.data.ascent)]) / 255
    corners = ((k % 2, 64 + 8 * k, 192 - 8 * k) for k in range(BATCH))
    clean = torch.stack([pictures[k, None, y : y + SIDE, x : x + SIDE] for k, y, x in corners])
    noise = SIGMA * torch.randn(clean.shape, generator=generator)
    noisy, batch = clean + noise, f"{BATCH} × {SIDE}²"
    blurred = torch.nn.functional.avg_pool2d(clean[:1], 3, 1, 1, count_include_pad=False)
    return {
        f"SLPAM, {ITERATIONS} iterations, {batch}": Trial(_solve, noisy),
        f"DMSLayer and its gradient, {batch}": Trial(_gradient, noisy),
        f"denoise, {batch}": Trial(_denoise, noisy, clean),
        f"denoise with the network, {batch}": Trial(
            partial(_denoise, model="unrolled"), noisy, clean
        ),
        f"denoise with a blur, {SIDE}²": Trial(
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
