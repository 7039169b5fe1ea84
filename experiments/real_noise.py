"""Both models, blind, on real microscopes and cameras and on each kind of simulated noise."""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import fmean, median
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

import dms_torch as dms
from dms_torch.tuning.descent import pattern_search
from experiments import noise_kinds, tables
from experiments.measures import add_noise, psnr, snr
from experiments.noise_kinds import Pair, blurred

MODELS = {"D-MS": "dms", "network": "unrolled"}
PUBLISHED = {
    "FMD": "PURE-LET 31.95, BM3D 32.71, DnCNN 34.88, Noise2Noise 35.40",
    "CC": "BM3D 37.70",
    "PolyU": "BM3D 38.69",
    "SIDD": "on all 1,280: noisy 23.66, BM3D 34.74",
    "W2S": "",
}
GUIDING = ("SIDD", "W2S")
"""The sets on which choices may be made, and whose best (β, λ) is therefore looked for."""
WIDTHS = (0.5, 0.6, 0.7, 0.85, 1.0, 1.2, 1.4, 1.7, 2.0, 2.5, 3.0, 4.0, 6.0)
PARTS = ("real", "kinds", "gain", "faults", "spots", "white", "time")


def read(path: Path) -> Tensor:
    return torch.from_numpy(dms.read_image(path).pixels[0].astype(np.float32))


def real_pairs(folder: Path, every: int) -> Iterator[Pair]:
    for path in tqdm(
        sorted((folder / "noisy").iterdir())[::every], folder.name, disable=None, leave=False
    ):
        noisy, clean = read(path), read(next((folder / "clean").glob(f"{path.stem}.*")))
        if folder.name == "W2S":  # each of its files was stretched on its own
            gain, offset = np.polyfit(clean.flatten().numpy(), noisy.flatten().numpy(), 1).tolist()
            clean = gain * clean + offset
        yield noisy, clean


def score(image: Tensor, clean: Tensor, eight_bits: bool = True) -> float:
    """PSNR, with a peak of 255 and clipped to it, or else with the clean image's own peak."""
    image, peak = (image.clamp(0, 255), 255) if eight_bits else (image, clean.max())
    return float(psnr(image[None] / peak, clean[None] / peak))


def best_tuning(plan: Any, noisy: Tensor, clean: Tensor) -> float:
    """The PSNR at the (β, λ) that minimise the true error, from three starts."""
    scores: dict[tuple[float, float], float] = {}

    def loss(x: float, y: float) -> float:
        if (x, y) not in scores:
            allowed = plan.beta * 2**x <= 256 and abs(y) <= 8
            scores[x, y] = score(plan.adjusted(2**x, 2**y)(noisy).image, clean) if allowed else 0
        return -scores[x, y]

    start = min([(0, 0), (0, 4), (1, -1)], key=lambda point: loss(*point))
    pattern_search(loss, start, [[(1, 0.5), (0, 1)], [(0.5, 0), (0, 0.5)]], least_gain=0.002)
    return max(scores.values())


def compare(
    noisy: Tensor, clean: Tensor, models: Sequence[str], eight_bits: bool, best: bool
) -> tables.Row:
    row = {"noisy": score(noisy, clean, eight_bits)}
    row["best blur"] = max(score(blurred(noisy, width), clean, eight_bits) for width in WIDTHS)
    for name in models:
        out = dms.denoise(noisy, model=MODELS[name])
        row[name] = score(out.image, clean, eight_bits)
        if best and name == "D-MS":
            row["best (β, λ)"] = best_tuning(out.solver, noisy, clean)
    return row


def real(args: argparse.Namespace) -> None:
    rows = []
    for name in args.sets:
        pairs = real_pairs(args.data / "real" / name, args.every)
        each = [compare(*pair, args.models, True, name in GUIDING) for pair in pairs]
        row: tables.Row = {"set": f"{name} ({len(each)})"}
        row |= {column: fmean(x[column] for x in each) for column in each[0]}
        row |= {f"least gain, {k}": min(x[k] - x["noisy"] for x in each) for k in args.models}
        rows.append(row | {"published": PUBLISHED[name]})
    tables.show("Mean PSNR in dB on real noise", rows)


def simulated(args: argparse.Namespace) -> dict[str, Pair]:
    cases = {name: noise_kinds.make(name, 64 if args.quick else 160) for name in noise_kinds.KINDS}
    for path in sorted(args.cases.glob("*.npz")) if args.cases else ():
        noisy, clean = (torch.from_numpy(np.load(path)[k]).float() for k in ("noisy", "clean"))
        cases[path.stem] = noisy.view(-1, *noisy.shape[-2:]), clean.view(-1, *clean.shape[-2:])
    return cases


def kinds(args: argparse.Namespace) -> None:
    cases = simulated(args)
    rows = [{"noise": k} | compare(*pair, args.models, False, False) for k, pair in cases.items()]
    tables.show("PSNR in dB on each kind of noise", rows)


def scenes(args: argparse.Namespace) -> dict[str, list[Tensor]]:
    """Clean images in [0, 1]."""
    found = {"cells": [noise_kinds.soft_cells(256, seed) for seed in range(1 if args.quick else 4)]}
    if not args.quick:
        # These means of 400 frames still have noise of their own, which the blur removes.
        found["microscopy"] = [
            blurred(read(x), 1) / 255 for x in sorted((args.data / "microscopy").iterdir())[::30]
        ]
        found["photographs"] = [read(x) / 255 for x in sorted((args.data / "BSD68").iterdir())[::8]]
    return found


def gain(args: argparse.Namespace) -> None:
    rows = []
    for name, images in scenes(args).items():
        row: tables.Row = {"scene": name}
        for photons in (0.1, 2, 10, 50, 400):
            errors = []
            for seed, image in enumerate(images):
                generator = torch.Generator().manual_seed(seed)
                counts = torch.poisson(photons * image / image.mean(), generator)
                found = dms.estimate_noise(add_noise(100 + 3 * counts, 1, seed)).gain
                errors.append(100 * abs(found / 3 - 1))
            row[f"{photons} photons"] = f"{fmean(errors):.1f}, {max(errors):.1f}"
        rows.append(row)
    tables.show("Error of the gain in %: mean, worst", rows)

    halves = torch.tensor([2.0, 20.0]).repeat_interleave(128).expand(1, 256, 256)
    noisy = torch.poisson(halves, torch.Generator().manual_seed(0))
    means = {k: dms.denoise(noisy, model=MODELS[k]).image[..., :112].mean() for k in args.models}
    row = {name: 100 * (mean / noisy[..., :112].mean() - 1) for name, mean in means.items()}
    tables.show("Change in % of the mean of a flat region at 2 photons", [row])


def faults(args: argparse.Namespace) -> None:
    rows = []
    torch.manual_seed(0)
    for name, images in scenes(args).items():
        for model in args.models:
            row: tables.Row = {"scene": name, "model": model}
            pairs = [(add_noise(200 + 600 * x, 25, 0), 200 + 600 * x) for x in images[:3]]

            def mean_score(
                share: float, hot: float, pairs: list[Pair] = pairs, model: str = model
            ) -> float:
                spoilt = [noise_kinds.with_faults(noisy, share, 0, hot) for noisy, _ in pairs]
                images = [dms.denoise(x, model=MODELS[model]).image for x in spoilt]
                return fmean(
                    score(x, clean, False) for x, (_, clean) in zip(images, pairs, strict=True)
                )

            sound = mean_score(0, 0)
            for share, hot in ((0.0002, 65535), (0.002, 65535), (0.002, 1023)):
                row[f"{100 * share:g} %, hot at {hot}"] = sound - mean_score(share, hot)
            rows.append(row)
    tables.show("The cost in dB of hot and dead pixels", rows)


def spots(args: argparse.Namespace) -> None:
    cases = {name: pair for name, pair in simulated(args).items() if "spots" in name}
    nothing = add_noise(torch.zeros(1, *[64 if args.quick else 512] * 2), 1, 0)
    rows = []
    for model in args.models:
        row: tables.Row = {"model": model}
        for name, (noisy, clean) in cases.items():
            heights = dms.denoise(noisy, model=MODELS[model]).image - clean.min()
            peaks = clean > torch.lerp(clean.min(), clean.max(), 0.99)
            row[f"{name}: % kept"] = 100 * heights[peaks].mean() / (clean.max() - clean.min())
        flat = dms.denoise(nothing, model=MODELS[model]).image
        rows.append(row | {"highest in pure noise, σ": flat.abs().max()})
    tables.show("The peaks of spots 4σ high", rows)


def white(args: argparse.Namespace) -> None:
    rows = []
    for split, level in (("bsd68", 0.05), ("bsd68", 25 / 255), ("cbsd68", 25 / 255)):
        dataset, results = dms.BSD(args.data, split), []
        for index in tqdm(range(0, len(dataset), args.every), split, disable=None, leave=False):
            clean = dataset[index][0].as_subclass(Tensor)[None]
            outs = [
                dms.denoise(add_noise(clean, level, index), model=MODELS[k]) for k in args.models
            ]
            results.append(
                [
                    100 * outs[0].solver.noises[0].is_white,
                    *(float(psnr(x.image, clean)) for x in outs),
                ]
            )
        means = dict(zip(["% found white", *args.models], np.mean(results, axis=0), strict=True))
        rows.append({"images": split, "σ": level, **means})
    tables.show('Mean PSNR in dB on white noise, with noise="auto"', rows)

    picture = dms.read_image(args.data / "ellipse-128.pgm")
    clean = (torch.from_numpy(picture.pixels) / (picture.peak or 255)).expand(10, -1, -1, -1)
    levels = (0.01, 0.03, 0.05, 0.07, 0.1)
    row = {f"σ = {x}": snr(dms.denoise(add_noise(clean, x, 0)).image, clean).mean() for x in levels}
    tables.show("SNR in dB on the paper's ellipse, over ten draws", [row])


def timing(args: argparse.Namespace) -> None:
    def seconds(image: Tensor) -> float:
        times = []
        for _ in range(3):
            start = time.perf_counter()
            dms.denoise(image)
            times.append(time.perf_counter() - start)
        return min(times)

    rows = []
    for name in ("FMD", "W2S"):
        pairs = list(real_pairs(args.data / "real" / name, args.every))
        times = [(seconds(z), seconds(add_noise(x, float((z - x).std()), 0))) for z, x in pairs]
        ratios = [a / b for a, b in times]
        rows.append({"set": name, "median ms": 1000 * median(x for x, _ in times)})
        rows[-1] |= {"median ratio": median(ratios), "worst ratio": max(ratios)}
    tables.show("Time for a 512² frame, against the same scene with as much white noise", rows)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.real_noise", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, default=Path("data"), help="holds real, microscopy, BSD68 and CBSD68")
    add("--only", choices=PARTS, action="append")
    add("--sets", choices=PUBLISHED, nargs="+", default=list(PUBLISHED))
    add("--models", choices=MODELS, nargs="+", default=list(MODELS))
    add("--every", type=int, default=1, metavar="N", help="take every Nth image")
    add("--cases", type=Path, help="a folder of .npz files with noisy and clean, to add to kinds")
    add("--quick", action="store_true", help="the simulated parts in small, with no data")
    args = parser.parse_args(argv)
    if not args.quick and not (args.data / "real").is_dir():
        parser.exit(1, f"error: {args.data} holds no folder real. Pass --data, or --quick.\n")
    runs = dict(zip(PARTS, (real, kinds, gain, faults, spots, white, timing), strict=True))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dms.NoiseWarning)
        for part in args.only or (PARTS[1:5] if args.quick else PARTS):
            runs[part](args)


if __name__ == "__main__":
    main()
