"""``dms-torch demo``"""

from __future__ import annotations

import argparse
import time

import numpy as np
from torch import Tensor

from dms_torch.cli.messages import say
from dms_torch.io.files import write_image
from dms_torch.io.overlay import RED, sheet_of, to_bytes
from dms_torch.pipeline.denoising import Denoised, denoise
from dms_torch.pipeline.segmenting import segment
from dms_torch.pipeline.trials import SIGMA, demo_pictures, psnr

PANEL, CORNERS = 224, {"coins": (20, 10), "photograph": (70, 130), "phantom": (0, 0)}
MODELS = {"dms": "D-MS", "unrolled": "network"}

Panel = tuple[str, np.ndarray]


def run(args: argparse.Namespace) -> int:
    args.output.mkdir(parents=True, exist_ok=True)
    say(f"The coins get a sensor's noise, and the rest white noise of σ = {SIGMA}. All is blind.")
    say(f"{'':20}{'σ':>8}{'β':>8}{'λ':>9}{'PSNR, dB':>17}{'time':>9}")
    rows = []
    for name, (clean, noisy) in demo_pictures(PANEL).items():
        (panels, out), (top, left) = _compare(name, clean, noisy), CORNERS[name]
        if name == "coins":
            panels[-1] = _outlined(out)
        rows.append([(text, x[:, top : top + PANEL, left : left + PANEL]) for text, x in panels])
    path = args.output / "demo.png"
    write_image(path, sheet_of(rows))
    say(f"Wrote {path}")
    return 0


def _compare(name: str, clean: Tensor, noisy: Tensor) -> tuple[list[Panel], Denoised]:
    before = psnr(noisy, clean)
    panels = [(f"{name}, {before:.1f} dB", to_bytes(noisy.numpy()))]
    for model, label in MODELS.items():
        start = time.perf_counter()
        out = denoise(noisy, model=model, progress=True)
        seconds, after = time.perf_counter() - start, psnr(out.image, clean)
        tuned = f"{'':17}" if out.beta is None else f"{out.beta:8.2f}{out.lam:9.4f}"
        gain = f"{before:.1f} -> {after:.1f}"
        say(f"{f'{name}, {label}':20}{out.sigma:8.4f}{tuned}{gain:>17}{seconds:7.2f} s")
        shown = to_bytes(out.image.numpy())
        panels.append((f"{label}, {after:.1f} dB", shown))
        panels.append((f"{label} contours", np.where(out.contours.numpy(), RED, shown)))
    return panels, out


def _outlined(out: Denoised) -> Panel:
    found = segment(out)
    area = np.median(found.table()["area"])
    say(f"The sensor's noise, as found: {out.noise}")
    say(f"segment finds {found.count} coins, with a median area of {area:.0f} pixels.")
    return "objects, outlined", np.where(found.borders().numpy(), RED, to_bytes(out.image.numpy()))
