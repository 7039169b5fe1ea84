"""How far the time of ``denoise`` depends on the picture, and on a blur."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import dms_torch as dms
from dms_torch.model.blur import as_kernel
from experiments.benchmark.setting import SIGMA, Setting, square
from experiments.measures import add_noise
from experiments.tables import Row, show
from experiments.timing import measure

REAL = "labelled/*/images", "fields/*/noisy", "real/*/noisy"
SPARSE = "test_13c8ff1f49.*"
"""A nearly clean frame of few nuclei, on which edges close slowly."""
EACH, ROWS = 3, 5
"""How many images of each folder to time, and how many of the slowest to show."""


def _phantoms(side: int) -> dict[str, Tensor]:
    wave = torch.linspace(0, 3, side).sin()
    scenes = {
        "ellipses": dms.ellipses(side).image,
        "cells": dms.cells((side, side), 30).image,
        "flat": torch.full((1, side, side), 0.5),
        "very smooth": (wave * wave[:, None])[None],
    }
    return {
        f"{name}, σ = {sigma}": add_noise(clean[None], sigma, seed=0)
        for name, clean in scenes.items()
        for sigma in (0.01, SIGMA)
    }


def _real_images(data: Path, side: int, folders: slice) -> dict[str, Tensor]:
    """A spread of each folder's files: the first channel, cut to at most ``side``."""
    images = {}
    for folder in sorted(x for name in REAL for x in data.glob(name))[folders]:
        paths = sorted(folder.iterdir())
        paths = paths[:: -(-len(paths) // EACH)] + sorted(folder.glob(SPARSE))
        for path in paths:
            pixels = dms.read_image(path).pixels
            if pixels.ndim == 4:
                corner = np.nan_to_num(pixels[:1, :1, :side, :side].astype(np.float32))
                images[f"{folder.parent.name}/{path.name}"] = torch.from_numpy(corner)
    return images


def _denoise(noisy: Tensor, **options: Any) -> Callable[[], dms.Denoised]:
    return partial(dms.denoise, noisy, **options)


def slowest(setting: Setting) -> None:
    """All are timed once, and then the slowest in turns with the photograph."""
    side = setting.pick(512, 40)
    photograph = {"a photograph": add_noise(square(side), SIGMA, seed=0)}
    sets = {"phantoms": _phantoms(side)}
    if setting.data:
        sets["real images"] = _real_images(setting.data, side, slice(setting.pick(None, 1)))
    for title, every in sets.items():
        images = dict(list(every.items())[: setting.pick(None, 1)])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dms.NoiseWarning)
            once = measure(*map(_denoise, images.values()), budget=0)
            ranked = sorted(zip((x.seconds for x in once), images, strict=True), reverse=True)
            shown = photograph | {name: images[name] for _, name in ranked[:ROWS]}
            results = measure(*map(_denoise, shown.values()), budget=setting.budget / 3)
        rows: list[Row] = [
            {
                "image": name,
                "size": "×".join(map(str, image.shape[2:])),
                "iterations": int(result.value.iterations),
                "ms": 1e3 * result.seconds,
                "ratio": result.seconds / results[0].seconds,
            }
            for (name, image), result in zip(shown.items(), results, strict=True)
        ]
        show(f"The slowest of {len(images)} {title} of up to {side}×{side}", rows)


def slowest_deblurring(setting: Setting) -> None:
    kernels = {"Gaussian of 1.6": as_kernel(1.6)[0].float()}
    if setting.data and (shake := setting.data / "blur" / "levin1.npy").is_file():
        kernels["camera shake"] = as_kernel(np.load(shake))[0].float()
    rows: list[Row] = []
    clean, sigmas = setting.pick((setting.clean, (0.01, 0.03)), (setting.clean[:1], (0.002,)))
    for (name, kernel), sigma in zip(kernels.items(), sigmas, strict=False):
        blurred = torch.nn.functional.conv2d(clean, kernel.flip(0, 1)[None, None])
        pairs = []
        for soft, sharp in zip(blurred.split(1), clean.split(1), strict=True):
            calls = (
                _denoise(add_noise(soft, sigma, seed=0), blur=kernel),
                _denoise(add_noise(sharp, SIGMA, seed=0)),
            )
            pairs.append([x.seconds for x in measure(*calls, budget=setting.budget / 5)])
        deblurring, denoising = 1e3 * np.array(pairs).T
        rows.append(
            {
                "blur": f"{name}, σ = {sigma}",
                "median ms": float(np.median(deblurring)),
                "slowest ms": float(deblurring.max()),
                "denoising, median ms": float(np.median(denoising)),
                "largest ratio": float((deblurring / denoising).max()),
            }
        )
    show(f"Deblurring against denoising the same {len(clean)} photographs", rows)
