"""What ``segment`` adds to denoising, and a movie against its frames."""

from __future__ import annotations

from functools import partial

import skimage.data
import torch

import dms_torch as dms
from experiments.benchmark.setting import SIGMA, Setting, square
from experiments.measures import add_noise
from experiments.tables import Row, show
from experiments.timing import Slow, measure


def segment(setting: Setting) -> None:
    """On scikit-image's coins, repeated to fill the frame."""
    coins, rows = torch.from_numpy(skimage.data.coins()[12:290] / 255).float(), []
    for side in setting.pick((512, 4096), (64, 96)):
        clean = coins.repeat(side // 278 + 1, side // 384 + 1)[:side, :side]
        noisy = add_noise(clean, SIGMA, seed=0)
        denoise = partial(dms.denoise, noisy, model="unrolled")
        calls = denoise, partial(dms.segment, denoise())
        warm_up = partial(dms.segment, noisy[:64, :64])
        network, found = measure(*(Slow(x, warm_up) for x in calls), budget=setting.budget)
        row: Row = {
            "side": side,
            "objects": found.value.count,
            "ms": 1e3 * found.seconds,
            "against the network": found.seconds / network.seconds,
            "ns a pixel": 1e9 * found.seconds / side**2,
            "peak MB": found.peak_bytes / 1e6,
        }
        rows.append(row)
    show("segment, after denoise", rows)


def movies(setting: Setting) -> None:
    """A photograph in which two parts brighten and fade. Both ways include their fitting."""
    count, side = setting.pick((200, 256), (6, 32))
    times = torch.arange(count).view(-1, 1, 1, 1)
    rates = torch.where(torch.arange(side) < side // 2, 0.2, 0.05)
    clean = square(side) * (0.8 + 0.2 * (rates * times).sin())
    noisy = add_noise(clean, 2 * SIGMA, seed=0)
    for model in ("dms", "unrolled"):
        calls = {
            "frame by frame, with one plan": lambda m=model: dms.fit(noisy, model=m)(noisy).image,
            "as a movie": lambda m=model: dms.denoise(noisy, axes="TCYX", model=m).image,
        }
        show(f"{count} frames of {side}×{side}, {model}", setting.compare(calls, clean))
