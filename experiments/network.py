"""The networks' PSNR under white noise, against BM3D's, on BSD68, CBSD68 and other pictures.

``exact`` sets the exact unrolling of SL-PAM against plain D-MS and total variation on BSD68, both
with the settings that minimise each image's true error.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

import skimage.data
import torch
from scipy.optimize import minimize_scalar
from skimage.color import rgb2gray
from skimage.util import img_as_float32
from torch import Tensor
from tqdm import tqdm

import dms_torch as dms
from experiments import peers, tables, trof
from experiments.measures import add_noise, psnr
from experiments.oracle import best_possible

PARTS = ("bsd68", "cbsd68", "others", "exact")
QUICK_SIDE = 48
OTHER_KINDS = {
    "microscopy": ("cell", "immunohistochemistry", "microaneurysms"),
    "text": ("page", "text"),
    "textures": ("brick", "grass", "gravel"),
}
"""Pictures that ship inside scikit-image."""


def bundled(name: str) -> Tensor:
    """One of them, grey, as ``(1, H, W)``."""
    image = getattr(skimage.data, name)()
    return torch.from_numpy(img_as_float32(rgb2gray(image) if image.ndim == 3 else image))[None]


def compare(name: str, images: Sequence[Tensor], level: int, bm3d_every: int) -> tables.Row:
    """Mean PSNRs at ``σ = level/255``. BM3D is slow, so it may see only some of the images."""
    network, sigma = dms.UnrolledDMS.pretrained(len(images[0])), level / 255
    known, blind, rival = [], [], []
    for index, image in enumerate(tqdm(images, f"{name}, σ={level}", leave=False, disable=None)):
        clean = image[None]
        noisy = add_noise(clean, sigma, seed=index)
        known.append(psnr(network.restore(noisy, sigma), clean))
        blind.append(psnr(network.restore(noisy), clean))
        if bm3d_every and index % bm3d_every == 0:
            rival.append(psnr(peers.bm3d(noisy, sigma), clean))
    row: tables.Row = {"images": f"{name} ({len(images)})", "σ of 255": level}
    row |= {"network": torch.cat(known).mean(), "blind": torch.cat(blind).mean()}
    if rival:
        row |= {"subset": len(rival), "network there": torch.cat(known[::bm3d_every]).mean()}
        row["bm3d there"] = torch.cat(rival).mean()
    return row


def best_total_variation(noisy: Tensor, clean: Tensor, sigma: float) -> Tensor:
    """The PSNR at the best weight."""

    def loss(share: float) -> float:
        return -float(psnr(trof.rof(noisy, noisy.new_tensor([share * sigma]), 60)[0], clean))

    best = minimize_scalar(loss, bounds=(0.2, 1.6), method="bounded", options={"xatol": 0.04})
    return noisy.new_tensor([-best.fun])


def compare_exact(images: Sequence[Tensor], sigma: float, rivals: bool) -> tables.Row:
    network, each = dms.UnrolledDMS.pretrained(exact=True), []
    for index, image in enumerate(tqdm(images, "exact", leave=False, disable=None)):
        noisy, clean = add_noise(image[None], sigma, seed=index), image[None]
        scores = {"unrolled SL-PAM": psnr(network.restore(noisy, sigma), clean)}
        if rivals:
            best = best_possible(noisy, clean, sigma, wide=False)
            scores["best D-MS"] = psnr(dms.SLPAM(best.beta, best.lam)(noisy).image, clean)
            scores["best TV"] = best_total_variation(noisy, clean, sigma)
        each.append(scores)
    means = {name: torch.cat([scores[name] for scores in each]).mean() for name in each[0]}
    return {"images": f"bsd68 ({len(images)})", "σ of 255": 255 * sigma, **means}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.network", description=__doc__)
    parser.add_argument("--data", type=Path, default="data", help="holds BSD68 and CBSD68")
    parser.add_argument("--only", choices=PARTS, action="append")
    parser.add_argument("--quick", action="store_true", help="a corner of one image of each set")
    args = parser.parse_args(argv)
    count, side = (1, QUICK_SIDE) if args.quick else (None, None)

    def images(source: str) -> list[Tensor]:
        if source in OTHER_KINDS:
            whole = [bundled(name) for name in OTHER_KINDS[source][:count]]
        else:
            dataset = dms.BSD(args.data, source)
            whole = [dataset[k][0].as_subclass(Tensor) for k in range(len(dataset))[:count]]
        return [image[:, :side, :side] for image in whole]

    # Grey BM3D has published figures. Colour BM3D is run, on every fourth image.
    parts: dict[str, Callable[[], list[tables.Row]]] = {
        "bsd68": lambda: [compare("bsd68", images("bsd68"), level, 0) for level in (15, 25, 50)],
        "cbsd68": lambda: [compare("cbsd68", images("cbsd68"), 25, 4 * peers.HAS_BM3D)],
        "others": lambda: [compare(x, images(x), 25, peers.HAS_BM3D) for x in OTHER_KINDS],
        "exact": lambda: [compare_exact(images("bsd68"), x, x == 0.05) for x in (0.05, 25 / 255)],
    }
    try:
        with torch.no_grad():
            for part in args.only or PARTS:
                tables.show(f"Mean PSNR in dB: {part}", parts[part]())
    except FileNotFoundError as error:
        parser.exit(1, f"error: {error}\n")


if __name__ == "__main__":
    main()
