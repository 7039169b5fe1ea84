"""The network's boundaries against Canny's, on BSDS500's test images, grey, at σ = 25/255.

Matching is pyEdgeEval's, with the standard tolerance. The ODS F-measure is that of the best
settings for the whole set. They are found by climbing, since each setting takes a minute or more.
Canny runs on the network's own denoised image.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from pyEdgeEval.common.binary_label.evaluate_boundaries import (
    evaluate_boundaries_threshold_multiple_gts as match,
)
from pyEdgeEval.preprocess import fast_nms
from skimage.feature import canny
from tqdm import tqdm

import dms_torch as dms
from experiments import tables
from experiments.measures import add_noise

SIGMA = 25 / 255

Setting = tuple[float, ...]


def f_measure(found: Sequence[np.ndarray], drawings: Sequence[np.ndarray]) -> float:
    pairs = tqdm(list(zip(found, drawings, strict=True)), leave=False, disable=None)
    counts = sum(np.ravel(match(np.array([0.5]), x.astype(float), truth)) for x, truth in pairs)
    recalled, drawn, correct, marked = np.asarray(counts)
    recall, precision = recalled / drawn, correct / max(marked, 1)
    return float(2 * precision * recall / max(precision + recall, 1e-9))


def climb(score: Callable[..., float], start: Setting, ratios: Setting) -> tuple[Setting, float]:
    """Multiply or divide one setting at a time by its ratio, for as long as that helps."""

    @cache
    def at(setting: Setting) -> float:
        value = score(*setting)
        tqdm.write(f"{setting}: F = {value:.4f}")
        return value

    best = start
    while True:
        moves = [
            (*best[:axis], float(f"{best[axis] * factor:.3g}"), *best[axis + 1 :])
            for axis, ratio in enumerate(ratios)
            for factor in (ratio, 1 / ratio)
        ]
        better = next((move for move in moves if at(move) > at(best)), None)
        if better is None:
            return best, at(best)
        best = better


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.boundaries", description=__doc__)
    parser.add_argument("--data", type=Path, default="data", help="holds BSDS500")
    parser.add_argument("--images", type=int, default=100, help="how many, from the first by name")
    parser.add_argument("--only", choices=["network", "canny"])
    args = parser.parse_args(argv)
    try:
        dataset, model = dms.BSD(args.data, "test", grey=True), dms.UnrolledDMS.pretrained()
    except FileNotFoundError as error:
        parser.exit(1, f"error: {error}\n")
    images, ridges, drawings = [], [], []
    for index in tqdm(range(min(args.images, len(dataset))), "Denoising", disable=None):
        clean, truth = dataset[index]
        with torch.no_grad():
            out = model(add_noise(clean[None], SIGMA, seed=index), SIGMA)
        images.append(out.image[0, 0].numpy())
        ridges.append(fast_nms(out.boundaries[0, 0].double().numpy()))
        drawings.append(truth.numpy())

    def network(every: int, threshold: float) -> float:
        return f_measure([ridge >= threshold for ridge in ridges[::every]], drawings[::every])

    def canny_edges(every: int, blur: float, share: float, weak_share: float) -> float:
        """The thresholds are the shares of pixels with a stronger gradient."""
        quantiles = 1 - min(1, max(share, weak_share)), 1 - min(1, share)
        found = [canny(x, blur, *quantiles, use_quantiles=True) for x in images[::every]]
        return f_measure(found, drawings[::every])

    searches: dict[str, tuple[Callable[..., float], Setting, Setting]] = {
        "network": (network, (0.18,), (1.2,)),
        "canny": (canny_edges, (2.5, 0.05, 0.2), (1.3, 1.5, 1.5)),
    }
    rows = []
    for name in [args.only] if args.only else searches:
        score, setting, ratios = searches[name]
        for every in (10, 1):  # a tenth of the images gives the full climb its start
            setting, value = climb(partial(score, every), setting, ratios)
        rows.append({"method": name, "settings": str(setting), "ODS F": value})
    tables.show(f"Boundaries on {len(images)} test images", rows)


if __name__ == "__main__":
    main()
