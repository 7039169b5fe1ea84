"""Train a small network to predict β and λ at each pixel, through ``DMSLayer``.

It is set against the same layer with one learned β and λ, trained on the same crops.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import median

import pywt.data
import torch
from torch import Tensor, nn

import dms_torch as dms
from experiments.measures import add_noise, psnr
from experiments.tables import Row, show

SIGMA, BETA, LAM = 0.05, 1.15, 0.0045
BATCH, CROP = 8, 48


class AdaptiveDMS(nn.Module):
    """D-MS whose β and λ a network reads from the noisy image."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        last = nn.Conv2d(width, 2, 3, padding=1)
        for values in last.parameters():
            nn.init.zeros_(values)  # so that it starts as plain D-MS
        self.predict = nn.Sequential(
            nn.Conv2d(1, width, 5, padding=2),
            nn.ReLU(),
            nn.Conv2d(width, width, 3, padding=2, dilation=2),
            nn.ReLU(),
            last,
        )
        self.layer = dms.DMSLayer(BETA, LAM, learnable=False)

    def forward(self, noisy: Tensor) -> Tensor:
        detail = noisy - nn.functional.avg_pool2d(noisy, 5, 1, 2, count_include_pad=False)
        beta_gain, lam_gain = self.predict(detail / SIGMA).clamp(-5, 5).exp().chunk(2, dim=1)
        return self.layer(noisy, BETA * beta_gain, LAM * lam_gain).image


def train(model: nn.Module, images: Sequence[Tensor], steps: int, rate: float) -> float:
    """Fit to random crops. Returns the median seconds of a step."""
    torch.manual_seed(0)
    optimizer, times = torch.optim.Adam(model.parameters(), rate), []
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        clean = torch.stack([_crop(images[k]) for k in torch.randint(len(images), (BATCH,))])
        noisy = clean + SIGMA * torch.randn_like(clean)
        start = time.perf_counter()
        optimizer.zero_grad()
        (-psnr(model(noisy), clean).mean()).backward()
        optimizer.step()
        schedule.step()
        times.append(time.perf_counter() - start)
    return median(times)


def _crop(image: Tensor) -> Tensor:
    top, left = (int(torch.randint(size - CROP + 1, ())) for size in image.shape[1:])
    return image[:, top : top + CROP, left : left + CROP]


def _images(data: Path | None) -> tuple[list[Tensor], list[Tensor]]:
    """Those to train on, and those to score."""
    if data:
        sets = dms.BSD(data, "train", grey=True), dms.BSD(data, "bsd68")
        return [image for image, _ in sets[0]], [image for image, _ in sets[1]]
    names = "ascent", "aero", "camera"
    *seen, unseen = (torch.from_numpy(getattr(pywt.data, x)() / 255).float()[None] for x in names)
    return seen, [unseen]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.predict_maps", description=__doc__)
    parser.add_argument("--data", type=Path, help="holds BSD (default: PyWavelets' photographs)")
    parser.add_argument("--steps", type=int, default=1000)
    args = parser.parse_args(argv)
    if args.steps < 1:
        parser.error("--steps must be 1 or more")
    try:
        seen, unseen = _images(args.data)
    except FileNotFoundError as error:
        parser.exit(1, f"error: {error}\n")
    torch.manual_seed(0)
    models = {
        "one β and λ": (dms.Denoiser(dms.DMSLayer(BETA, LAM)), 0.03),
        "predicted maps": (AdaptiveDMS(), 0.005),
    }
    rows: list[Row] = []
    for name, (model, rate) in models.items():
        seconds = train(model, seen, args.steps, rate)
        with torch.no_grad():
            scores = [
                psnr(model(add_noise(x[None], SIGMA, k)), x[None]) for k, x in enumerate(unseen)
            ]
        rows.append({"model": name, "PSNR": torch.cat(scores).mean(), "ms a step": 1e3 * seconds})
    show(f"On images that were not trained on, σ = {SIGMA}", rows)


if __name__ == "__main__":
    main()
