"""All of BSD68 at σ = 0.05, blind.

A method's clean contours are those that it finds on the clean image with the settings that it
tuned on the noisy one. The Jaccard index therefore measures how little the noise moves them.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pywt.data
import torch
from torch import Tensor
from tqdm import tqdm

import dms_torch as dms
from experiments import trof
from experiments.measures import add_noise, jaccard, psnr, ssim
from experiments.oracle import best_possible
from experiments.paper import plots
from experiments.paper.study import SIGMA, Arrays, Study

METHODS = ("T-ROF", "paper", "default", "unrolled", "best")
SCORES = ("PSNR", "SSIM", "Jaccard", "estimated sigma")
BATCH, ZOOM, SHOWN = 4, 128, 4


def comparison(study: Study) -> None:
    names, clean, turned = _images(study)
    noisy = add_noise(clean, SIGMA, study.seed)
    batches = list(zip(noisy.split(BATCH), clean.split(BATCH), strict=True))
    results: dict[str, Arrays] = {}
    for method in METHODS:
        parts = [
            study.remember(f"bsd-{method}-{number}", _solve, method, *batch)
            for number, batch in enumerate(tqdm(batches, method, disable=None))
        ]
        results[method] = {key: np.concatenate([x[key] for x in parts]) for key in parts[0]}

    each = [
        {"image": name, "method": method, **{key: found[key][index] for key in SCORES}}
        for index, name in enumerate(names)
        for method, found in results.items()
    ]
    study.table("bsd-each", each, show=False)
    study.table("bsd", [_summary(method, results) for method in METHODS])
    study.figure("bsd", _zooms(names, turned, clean, noisy, results))


def _images(study: Study) -> tuple[list[str], Tensor, list[bool]]:
    """Portraits are transposed, so that the images make batches."""
    if study.quick:
        tqdm.write("--quick: crops of PyWavelets' photographs stand in for BSD68.")
        names = ["camera", "ascent"]
        images = [
            torch.from_numpy(getattr(pywt.data, x)()[None, 100:164, 200:280] / 255) for x in names
        ]
    else:
        dataset = dms.BSD(study.data or "data", "bsd68", grey=True)
        names = [file.stem for file in dataset.files]
        images = [dataset[index][0] for index in range(len(dataset))]
    turned = [x.shape[1] > x.shape[2] for x in images]
    batch = torch.stack([x.mT if turn else x for x, turn in zip(images, turned, strict=True)])
    return names, batch.float(), turned


def _solve(study: Study, method: str, noisy: Tensor, clean: Tensor) -> dict[str, Any]:
    noisy, clean = noisy.to(study.device), clean.to(study.device)
    sigma = dms.estimate_sigma(noisy, "wavelet" if method == "paper" else "patches")
    solver: Any
    if method == "T-ROF":
        weight = trof.tune(noisy, sigma, study.seed)
        solver = lambda images: trof.segment(images, weight)  # noqa: E731
    elif method == "paper":
        solver = dms.SLPAM(*dms.SugarOptimizer("paper", seed=study.seed).tune(noisy, sigma)[:2])
    elif method == "best":
        pairs = zip(noisy.split(1), clean.split(1), strict=True)
        best = [best_possible(*pair, SIGMA, wide=False) for pair in pairs]
        solver = dms.SLPAM(torch.cat([x.beta for x in best]), torch.cat([x.lam for x in best]))
    else:
        model = "dms" if method == "default" else "unrolled"
        solver = dms.denoise(noisy, noise="white", seed=study.seed, model=model).solver
    out = solver(noisy)
    agreement = jaccard(out.contours, solver(clean).contours)
    scores = psnr(out.image, clean), ssim(out.image, clean), agreement, sigma
    zooms = {"image": _zoom(out.image), "contours": _zoom(out.contours)}
    return {**dict(zip(SCORES, scores, strict=True)), **zooms}


def _zoom(images: Tensor) -> Tensor:
    top, left = (max(0, (side - ZOOM) // 2) for side in images.shape[-2:])
    return images[:, 0, top : top + ZOOM, left : left + ZOOM]


def _summary(method: str, results: dict[str, Arrays]) -> dict[str, Any]:
    found = results[method]
    row: dict[str, Any] = {"method": method, **{key: found[key].mean() for key in SCORES[:3]}}
    if method != "best":
        row["sigma error, %"] = 100 * np.abs(found["estimated sigma"] / SIGMA - 1).mean()
    if method in ("paper", "default"):
        gaps = results["best"]["PSNR"] - found["PSNR"]
        row |= {"mean gap to best": gaps.mean(), "largest gap": gaps.max()}
    return row


def _zooms(
    names: list[str], turned: list[bool], clean: Tensor, noisy: Tensor, results: dict[str, Arrays]
) -> Any:
    shown, methods = range(0, len(names), -(-len(names) // SHOWN)), METHODS[:-1]
    figure, axes = plots.panels(len(shown), 2 + len(methods))
    for index, row in zip(shown, axes, strict=True):
        tiles = {
            names[index]: [_zoom(clean)[index].numpy()],
            "noisy": [_zoom(noisy)[index].numpy()],
        }
        for method in methods:
            found = {key: values[index] for key, values in results[method].items()}
            title = f"{method}\nSSIM {found['SSIM']:.2f}, Jaccard {found['Jaccard']:.2f}"
            tiles[title] = [found["image"], found["contours"]]
        for panel, (title, layers) in zip(row, tiles.items(), strict=True):
            plots.picture(panel, title, *(x.T if turned[index] else x for x in layers))
    return figure
