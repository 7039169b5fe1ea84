"""``dms-torch demo``"""

from __future__ import annotations

import argparse
import time

import numpy as np
import pywt.data
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from dms_torch.cli.messages import say
from dms_torch.datasets.phantoms import cells, ellipses
from dms_torch.io.files import write_image
from dms_torch.io.overlay import RED, to_bytes
from dms_torch.noise.simulation import Microscope, simulate_noise
from dms_torch.pipeline.denoising import denoise

SIGMA = 0.05
MICROSCOPE = Microscope(photons=20, read_sigma=0.02, correlation="optics", outliers=5e-4)
PANEL, GAP, CAPTION = 224, 6, 22
MODELS = {"dms": "D-MS", "unrolled": "network"}

Panel = tuple[str, np.ndarray]


def run(args: argparse.Namespace) -> int:
    args.output.mkdir(parents=True, exist_ok=True)
    generator = torch.Generator().manual_seed(0)

    def white(clean: Tensor) -> tuple[Tensor, Tensor]:
        return clean, clean + SIGMA * torch.randn(clean.shape, generator=generator)

    photograph = torch.from_numpy(pywt.data.camera() / 255).float()[None]
    noisy, truth = simulate_noise(cells((PANEL, PANEL), 20).image[None], MICROSCOPE, seed=0)
    scenes = [
        ("phantom", *white(ellipses(PANEL).image), 0, 0),
        ("photograph", *white(photograph), 70, 130),
        ("microscope", truth[0], noisy[0], 0, 0),
    ]
    say(
        f"Two pictures get white noise of σ = {SIGMA}, and one a microscope's. Each is found blind."
    )
    say(f"{'':20}{'σ':>8}{'β':>8}{'λ':>9}{'PSNR, dB':>17}{'time':>9}")
    rows = []
    for name, clean, noisy, top, left in scenes:
        panels, noise = _compare(name, clean, noisy)
        rows.append([(text, x[:, top : top + PANEL, left : left + PANEL]) for text, x in panels])
    say(f"The microscope's noise, as found: {noise}")
    path = args.output / "demo.png"
    write_image(path, _sheet(rows))
    say(f"Wrote {path}")
    return 0


def _compare(name: str, clean: Tensor, noisy: Tensor) -> tuple[list[Panel], str]:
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
    return panels, str(out.noise)


def _sheet(rows: list[list[Panel]]) -> np.ndarray:
    across, down = PANEL + GAP, PANEL + CAPTION
    sheet = Image.new("RGB", (len(rows[0]) * across - GAP, len(rows) * down), "white")
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(14)
    for i, row in enumerate(rows):
        for j, (text, pixels) in enumerate(row):
            draw.text((j * across + 2, i * down + 3), text, fill="black", font=font)
            rgb = np.broadcast_to(pixels, (3, PANEL, PANEL)).transpose(1, 2, 0)
            sheet.paste(Image.fromarray(rgb), (j * across, i * down + CAPTION))
    return np.array(sheet).transpose(2, 0, 1)
