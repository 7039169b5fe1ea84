"""``dms-torch demo``"""

from __future__ import annotations

import argparse
import time

import numpy as np
import pywt.data
import skimage.data
import torch
from torch import Tensor

from dms_torch.cli.messages import say
from dms_torch.datasets.phantoms import ellipses
from dms_torch.io.files import write_image
from dms_torch.io.overlay import RED, rims, sheet_of, to_bytes
from dms_torch.noise.simulation import Microscope, simulate_noise
from dms_torch.pipeline.denoising import Denoised, denoise
from dms_torch.pipeline.segmenting import segment

SIGMA = 0.05
SENSOR = Microscope(photons=40, read_sigma=0.02, outliers=5e-4)
PANEL = 224
MODELS = {"dms": "D-MS", "unrolled": "network"}

Panel = tuple[str, np.ndarray]


def run(args: argparse.Namespace) -> int:
    args.output.mkdir(parents=True, exist_ok=True)
    generator = torch.Generator().manual_seed(0)

    def white(clean: Tensor) -> tuple[Tensor, Tensor]:
        return clean, clean + SIGMA * torch.randn(clean.shape, generator=generator)

    coins, photograph = (
        torch.from_numpy(x / 255).float()[None] for x in (skimage.data.coins(), pywt.data.camera())
    )
    noisy, truth = simulate_noise(coins[None], SENSOR, seed=0)
    scenes = [
        ("coins", truth[0], noisy[0], 20, 10),
        ("photograph", *white(photograph), 70, 130),
        ("phantom", *white(ellipses(PANEL).image), 0, 0),
    ]
    say(f"The coins get a sensor's noise, and the rest white noise of σ = {SIGMA}. All is blind.")
    say(f"{'':20}{'σ':>8}{'β':>8}{'λ':>9}{'PSNR, dB':>17}{'time':>9}")
    compared = [_compare(*scene[:3]) for scene in scenes]
    first_row, out = compared[0]
    first_row[-1] = _outlined(out)
    rows = [
        [(text, x[:, top : top + PANEL, left : left + PANEL]) for text, x in panels]
        for (panels, _), (*_, top, left) in zip(compared, scenes, strict=True)
    ]
    path = args.output / "demo.png"
    write_image(path, sheet_of(rows))
    say(f"Wrote {path}")
    return 0


def _compare(name: str, clean: Tensor, noisy: Tensor) -> tuple[list[Panel], Denoised]:
    def psnr(image: Tensor) -> str:
        return f"{-10 * (image - clean).square().mean().log10():.1f}"

    panels = [(f"{name}, {psnr(noisy)} dB", to_bytes(noisy.numpy()))]
    for model, label in MODELS.items():
        start = time.perf_counter()
        out = denoise(noisy, model=model, progress=True)
        seconds = time.perf_counter() - start
        tuned = f"{'':17}" if out.beta is None else f"{out.beta:8.2f}{out.lam:9.4f}"
        gain = f"{psnr(noisy)} -> {psnr(out.image)}"
        say(f"{f'{name}, {label}':20}{out.sigma:8.4f}{tuned}{gain:>17}{seconds:7.2f} s")
        shown = to_bytes(out.image.numpy())
        panels.append((f"{label}, {psnr(out.image)} dB", shown))
        panels.append((f"{label} contours", np.where(out.contours.numpy(), RED, shown)))
    return panels, out


def _outlined(out: Denoised) -> Panel:
    found = segment(out)
    area = np.median(found.table()["area"])
    say(f"The sensor's noise, as found: {out.noise}")
    say(f"segment finds {found.count} coins, with a median area of {area:.0f} pixels.")
    marks = rims(found.labels.numpy())
    return "objects, outlined", np.where(marks, RED, to_bytes(out.image.numpy()))
