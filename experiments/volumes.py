"""Volumes: D-MS in 3-D against slice by slice, its tuning, and the network against BM4D."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import torch
from torch import Tensor

import dms_torch as dms
from experiments import peers, tables
from experiments.measures import add_noise, jaccard, psnr
from experiments.scoring import best_psnr, mean_of, with_mean

EVEN = 1, 1, 1
SCANS = {"MRI": "spm152.nii.gz", "CT": "Iguana.nii.gz"}
PARTS = "phantom", "tuning", "network"
SEED = 100
"""Of the cells. The settings were chosen on others."""


def scan(path: Path, side: int) -> Tensor:
    """The cube with the most contrast among 27 around the centre, as ``(1, 1, Z, Y, X)``.

    The whole scan is scaled to [0, 1].
    """
    import nibabel

    whole = torch.from_numpy(nibabel.load(path).get_fdata()).float()  # type: ignore[attr-defined]
    whole = (whole - whole.min()) / (whole.max() - whole.min())
    starts = ([(n - side) // 2 + k * side // 2 for k in (-1, 0, 1)] for n in whole.shape)
    cubes = (whole[tuple(slice(k, k + side) for k in corner)] for corner in product(*starts))
    return max(cubes, key=torch.std)[None, None].contiguous()


def slice_by_slice(noisy: Tensor, model: str) -> tuple[Tensor, Tensor]:
    """The image and the contours, with one tuning for all the slices."""
    slices = noisy[0].transpose(0, 1)
    out = dms.fit(slices, model=model)(slices)
    return out.image.transpose(0, 1)[None], out.contours.transpose(0, 1)[None]


def phantom_row(side: int, sigma: float, seed: int) -> tables.Row:
    clean, surfaces = (x[None] for x in dms.cells([side] * 3, seed=seed))
    noisy = add_noise(clean, sigma, seed=0)
    image, contours = slice_by_slice(noisy, "dms")
    out = dms.denoise(noisy, spacing=EVEN)
    row = {"σ": sigma, "slices": psnr(image, clean), "3-D": psnr(out.image, clean)}
    return row | {
        "Jaccard, slices": jaccard(contours, surfaces),
        "Jaccard, 3-D": jaccard(out.contours, surfaces),
    }


def tuning_row(name: str, clean: Tensor, sigma: float) -> tables.Row:
    noisy = add_noise(clean, sigma, seed=0)
    out = dms.denoise(noisy, spacing=EVEN)
    tuned, best = psnr(out.image, clean), best_psnr(out.solver, noisy, clean)
    return {"volume": name, "σ": sigma, "tuned": tuned, "best": best, "short by": best - tuned}


def network_row(name: str, clean: Tensor, sigma: float, rival: bool) -> tables.Row:
    noisy = add_noise(clean, sigma, seed=0)
    row: tables.Row = {"volume": name, "slices": psnr(slice_by_slice(noisy, "unrolled")[0], clean)}
    row["network"] = psnr(dms.denoise(noisy, spacing=EVEN, model="unrolled").image, clean)
    if rival:
        row["bm4d"] = psnr(peers.bm4d(noisy, sigma), clean)
        row["ahead by"] = row["network"] - row["bm4d"]
    return row


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.volumes", description=__doc__)
    parser.add_argument("--data", type=Path, default="data", help="holds the folder volumes")
    parser.add_argument("--only", choices=PARTS, action="append")
    parser.add_argument("--side", type=int, default=64, help="of the cubes")
    parser.add_argument("--no-bm4d", action="store_true", help="which is slow")
    parser.add_argument("--quick", action="store_true", help="tiny, and with no data")
    args = parser.parse_args(argv)
    parts, side = args.only or PARTS, 16 if args.quick else args.side
    rival = peers.HAS_BM4D and not (args.no_bm4d or args.quick)
    volumes = {"cells": dms.cells([side] * 3, seed=SEED).image[None]}
    if not args.quick and {"tuning", "network"} & set(parts):
        try:
            volumes |= {k: scan(args.data / "volumes" / x, side) for k, x in SCANS.items()}
        except FileNotFoundError as error:
            parser.exit(1, f"error: {error}. Pass --data, or --quick.\n")
    if "phantom" in parts:
        seeds = range(SEED, SEED + (1 if args.quick else 6))
        rows = [mean_of([phantom_row(side, x, seed) for seed in seeds]) for x in (0.05, 0.1)]
        tables.show(f"D-MS on {side}³ cells, mean of {len(seeds)} phantoms, in dB", rows)
    if "tuning" in parts:
        rows = [tuning_row(*x, sigma) for x in volumes.items() for sigma in (0.05, 0.08)]
        tables.show("D-MS, blind, against its best (β, λ), in dB", rows)
    if "network" in parts:
        rows = [network_row(*x, 0.08, rival) for x in volumes.items()]
        tables.show("The network, blind, and BM4D given σ = 0.08, in dB", with_mean(rows))


if __name__ == "__main__":
    main()
