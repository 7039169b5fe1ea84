"""Contours against those that people drew, on BSDS500's test images, grey, at σ = 25/255.

Matching is pyEdgeEval's, with the standard tolerance. A method's settings are found by climbing on
the training images that the networks held aside, and then serve all the test images. Canny runs on
the network's own denoised image. D-MS and T-ROF have no settings: SUGAR tunes them on each image.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from pyEdgeEval.common.binary_label.evaluate_boundaries import (
    evaluate_boundaries_threshold_multiple_gts as match,
)
from pyEdgeEval.preprocess import fast_nms
from skimage.feature import canny
from torch import Tensor
from tqdm import tqdm

import dms_torch as dms
from dms_torch.learning.training.data import HELD_ASIDE
from experiments import tables, trof
from experiments.measures import add_noise

SIGMA = 25 / 255
QUICK_SIDE = 96

Setting = tuple[float, ...]


class Method(NamedTuple):
    """``draw(prepare(noisy), *setting)`` marks the boundaries. A climb moves by ``ratios``."""

    prepare: Callable[[Tensor], np.ndarray]
    draw: Callable[..., np.ndarray] = np.asarray
    start: Setting = ()
    ratios: Setting = ()


_network = cache(dms.UnrolledDMS.pretrained)


def _ridges(noise: str, noisy: Tensor) -> np.ndarray:
    out = _network(noise=noise)(noisy, SIGMA if noise == "white" else None)
    return fast_nms(out.boundaries[0, 0].double().numpy())


def _canny(image: np.ndarray, blur: float, share: float, weak_share: float) -> np.ndarray:
    """The thresholds are the shares of pixels with a stronger gradient."""
    quantiles = 1 - min(1, max(share, weak_share)), 1 - min(1, share)
    return canny(image, blur, *quantiles, use_quantiles=True)


def _trof(noisy: Tensor) -> np.ndarray:
    return trof.segment(noisy, trof.tune(noisy, noisy.new_tensor([SIGMA]))).contours[0, 0].numpy()


METHODS = {
    "network": Method(partial(_ridges, "white"), np.greater_equal, (0.18,), (1.2,)),
    "real-noise": Method(partial(_ridges, "real"), np.greater_equal, (0.18,), (1.2,)),
    "canny": Method(
        lambda noisy: _network().restore(noisy, SIGMA)[0, 0].numpy(),
        _canny,
        start=(2.5, 0.05, 0.2),
        ratios=(1.3, 1.5, 1.5),
    ),
    "dms": Method(lambda noisy: dms.denoise(noisy, SIGMA).contours[0, 0].numpy()),
    "trof": Method(_trof),
}


def scorer(
    method: Method, dataset: dms.BSD, indices: Sequence[int], side: int | None
) -> Callable[[Setting], dict[str, float]]:
    """What gives a setting's precision, recall and F-measure, over these images together."""
    pairs = []
    for index in tqdm(indices, "Denoising", leave=False, disable=None):
        clean, drawings = (x.as_subclass(Tensor)[:, :side, :side] for x in dataset[index])
        pairs.append((method.prepare(add_noise(clean[None], SIGMA, index)), drawings.numpy()))

    @cache
    def score(setting: Setting) -> dict[str, float]:
        counts = [
            np.ravel(match(np.array([0.5]), method.draw(x, *setting).astype(float), drawings))
            for x, drawings in tqdm(pairs, f"Matching {setting}", leave=False, disable=None)
        ]
        recalled, drawn, correct, marked = np.sum(counts, axis=0)
        recall, precision = recalled / max(drawn, 1), correct / max(marked, 1)
        f_measure = 2 * precision * recall / max(precision + recall, 1e-9)
        return {"precision": precision, "recall": recall, "F": f_measure}

    return score


def climb(score: Callable[[Setting], dict[str, float]], best: Setting, ratios: Setting) -> Setting:
    """Multiply or divide one setting at a time by its ratio, for as long as that raises F."""
    while True:
        moves = [
            (*best[:axis], float(f"{best[axis] * factor:.3g}"), *best[axis + 1 :])
            for axis, ratio in enumerate(ratios)
            for factor in (ratio, 1 / ratio)
        ]
        better = next((move for move in moves if score(move)["F"] > score(best)["F"]), None)
        if better is None:
            return best
        best = better


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.boundaries", description=__doc__)
    parser.add_argument("--data", type=Path, default="data", help="holds BSDS500")
    parser.add_argument("--images", type=int, default=200, help="how many, from the first by name")
    parser.add_argument("--only", choices=METHODS, action="append", help="may be repeated")
    parser.add_argument("--quick", action="store_true", help="a corner of two images")
    args = parser.parse_args(argv)
    try:
        train, test = (dms.BSD(args.data, split, grey=True) for split in ("train", "test"))
    except FileNotFoundError as error:
        parser.exit(1, f"error: {error}\n")
    count, side = (2, QUICK_SIDE) if args.quick else (args.images, None)
    held_aside, tested = range(0, len(train), HELD_ASIDE)[:count], range(len(test))[:count]
    rows = []
    with torch.no_grad():
        for name in args.only or METHODS:
            method = METHODS[name]
            setting = method.start
            if setting:
                setting = climb(scorer(method, train, held_aside, side), setting, method.ratios)
            scores = scorer(method, test, tested, side)(setting)
            rows.append({"method": name, "settings": " ".join(map(str, setting)), **scores})
    tables.show(f"Boundaries on {len(tested)} test images", rows)


if __name__ == "__main__":
    main()
