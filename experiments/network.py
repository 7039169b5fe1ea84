"""The network's PSNR against BM3D's, on BSD68, CBSD68, and pictures of other kinds."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

import skimage.data
import torch
from skimage.color import rgb2gray
from skimage.util import img_as_float32
from torch import Tensor
from tqdm import tqdm

import dms_torch as dms
from experiments import peers, tables
from experiments.measures import add_noise, psnr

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
        clean = image.as_subclass(Tensor)[None]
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


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.network", description=__doc__)
    parser.add_argument("--data", type=Path, default="data", help="holds BSD68 and CBSD68")
    parser.add_argument("--only", choices=["bsd68", "cbsd68", "others"], action="append")
    args = parser.parse_args(argv)
    parts, rows = args.only or ["bsd68", "cbsd68", "others"], []
    with torch.no_grad():
        for split in (part for part in parts if part != "others"):
            try:
                dataset = dms.BSD(args.data, split)
            except FileNotFoundError as error:
                parser.exit(1, f"error: {error}\n")
            images = [dataset[index][0] for index in range(len(dataset))]
            for level in (15, 25, 50) if split == "bsd68" else (25,):
                # Grey BM3D has published figures. Colour BM3D is run, on every fourth image.
                rows.append(compare(split, images, level, 4 * (split == "cbsd68") * peers.HAS_BM3D))
        for kind, names in OTHER_KINDS.items() if "others" in parts else ():
            rows.append(compare(kind, [bundled(name) for name in names], 25, peers.HAS_BM3D))
    tables.show("Mean PSNR in dB", rows)


if __name__ == "__main__":
    main()
