"""Deblurring and filling with the noise level unknown, against scikit-image and BM3D.

Images are blurred by valid convolution, so their borders are real, and the whole frame is scored.
The benchmark has the times.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy import signal
from skimage import restoration
from torch import Tensor
from tqdm import tqdm

import dms_torch as dms
from dms_torch.model.blur import as_kernel
from experiments import peers, tables
from experiments.measures import add_noise, jaccard, psnr
from experiments.scoring import best_psnr, mean_of, with_mean

PARTS = "photographs", "ellipse", "mask"
SIGMAS = 0.01, 0.03
GAUSSIAN = as_kernel(1.6)[0].numpy()
BALANCES = 2.0 ** np.arange(-12, 3, 0.5)
LUCY_COUNTS = 3, 5, 8, 12, 20, 30, 50, 80, 120


def blurred(sharp: Tensor, kernel: np.ndarray, sigma: float, seed: int) -> tuple[Tensor, Tensor]:
    """The noisy valid convolution of ``(1, 1, H, W)``, and the part of ``sharp`` under it."""
    soft = torch.from_numpy(signal.fftconvolve(sharp[0, 0].numpy(), kernel, "valid")).float()
    return add_noise(soft[None, None], sigma, seed), central(sharp, *soft.shape)


def central(image: Tensor, height: int, width: int) -> Tensor:
    top, left = (max(0, (image.shape[k] - n) // 2) for k, n in ((-2, height), (-1, width)))
    return image[..., top : top + height, left : left + width]


def padded(noisy: Tensor, kernel: np.ndarray) -> np.ndarray:
    """As a careful user would for an FFT: repeat the border, then blur the seam away."""
    margin = max(kernel.shape)
    image = np.pad(noisy[0, 0].double().numpy(), margin, "edge")
    kept = np.pad(np.ones(noisy.shape[2:]), margin, "linear_ramp")
    for _ in range(5):
        soft = signal.fftconvolve(np.pad(image, margin // 2, "wrap"), kernel, "valid")
        image = kept * image + (1 - kept) * soft
    return image


def peers_row(
    noisy: Tensor, clean: Tensor, kernel: np.ndarray, sigma: float, with_bm3d: bool
) -> tables.Row:
    """Wiener and Richardson-Lucy take their best setting, and BM3D the true σ."""
    image = padded(noisy, kernel)

    def score(restored: np.ndarray) -> float:
        return float(psnr(central(torch.from_numpy(restored), *clean.shape[2:]) + 0 * clean, clean))

    def at_best(method: partial[np.ndarray], settings: Sequence[float]) -> float:
        best = -np.inf
        for setting in settings:  # the error has one minimum along either
            if (value := score(method(setting, clip=False))) < best:
                break
            best = value
        return best

    unsupervised = restoration.unsupervised_wiener(image, kernel, clip=False, rng=0)[0]
    row = {
        "unsupervised Wiener": score(unsupervised),
        "best Wiener": at_best(partial(restoration.wiener, image, kernel), BALANCES[::-1].tolist()),
        "best R-L": at_best(
            partial(restoration.richardson_lucy, image.clip(1e-6), kernel), LUCY_COUNTS
        ),
    }
    if with_bm3d:
        row["bm3d"] = score(peers.bm3d_deblurring(image, sigma, kernel))
    return row


def deblurring_row(
    sharp: Tensor, kernel: np.ndarray, sigma: float, seed: int, with_bm3d: bool = False
) -> tuple[tables.Row, dms.Denoised]:
    noisy, clean = blurred(sharp, kernel, sigma, seed)
    out = dms.denoise(noisy, blur=kernel)
    row = {"blurred": psnr(noisy, clean)} | peers_row(noisy, clean, kernel, sigma, with_bm3d)
    row |= {"D-MS": psnr(out.image, clean), "best D-MS": best_psnr(out.solver, noisy, clean)}
    row["network"] = psnr(dms.denoise(noisy, blur=kernel, model="unrolled").image, clean)
    if with_bm3d:
        row["network over bm3d"] = row["network"] - row.pop("bm3d")
    return row, out


def photographs(images: list[Tensor], shakes: list[np.ndarray], bm3d: int) -> list[tables.Row]:
    """Each image has its own kernel of camera shake. BM3D is slow, and sees the first few."""
    table = []
    for name, kernels in ("Gaussian", [GAUSSIAN]), ("shake", shakes):
        for sigma in SIGMAS if kernels else ():
            rows = [
                deblurring_row(image, kernels[k % len(kernels)], sigma, k, k < bm3d)[0]
                for k, image in enumerate(tqdm(images, name, leave=False, disable=None))
            ]
            table.append({"blur": f"{name}, σ = {sigma}"} | mean_of(rows))
    return with_mean(table)


def ellipse(sharp: Tensor, kernels: dict[str, np.ndarray]) -> list[tables.Row]:
    """The true contours are those that ``denoise`` finds in the sharp image, with no noise."""
    table = []
    for name, kernel in kernels.items():
        # The ellipse comes near its frame, so the scene is continued beyond it.
        margin = len(kernel) // 2
        scene = torch.nn.functional.pad(sharp, [margin] * 4, "replicate")
        for sigma in SIGMAS:
            row, out = deblurring_row(scene, kernel, sigma, 0)
            unaware = dms.denoise(blurred(scene, kernel, sigma, 0)[0])
            truth = dms.denoise(sharp, 0).contours
            row["Jaccard"] = jaccard(out.contours, truth)
            row["Jaccard without blur="] = jaccard(unaware.contours, truth)
            table.append({"blur": f"{name}, σ = {sigma}"} | row)
    return with_mean(table)


def half_of(image: Tensor, seed: int) -> Tensor:
    return torch.rand(image.shape[2:], generator=torch.Generator().manual_seed(1000 + seed)) < 0.5


def filling_row(clean: Tensor, seed: int) -> tables.Row:
    noisy, mask = add_noise(clean, 0.03, seed), half_of(clean, seed)
    row: tables.Row = {"biharmonic": psnr(peers.biharmonic(noisy, mask), clean)}
    noisy = noisy.where(mask, torch.nan)
    out = dms.denoise(noisy, mask=mask)
    row |= {"D-MS": psnr(out.image, clean), "best D-MS": best_psnr(out.solver, noisy, clean)}
    return row | {"network": psnr(dms.denoise(noisy, mask=mask, model="unrolled").image, clean)}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.restoration", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, default="data", help="holds BSD68, blur and ellipse-128.pgm")
    add("--only", choices=PARTS, action="append")
    add("--every", type=int, default=9, help="deblur one in this many of BSD68. All are filled")
    add("--side", type=int, default=192, help="of the central part to deblur; 481 for the whole")
    add("--bm3d", type=int, default=2, help="how many of the images BM3D sees")
    add("--quick", action="store_true", help="tiny, and with no data")
    args = parser.parse_args(argv)
    parts = args.only or PARTS
    if args.quick:
        import skimage.data

        whole = [central(torch.from_numpy(skimage.data.camera() / 255).float(), 48, 48)[None, None]]
        shakes, drawing, parts = [], whole[0], args.only or ["photographs", "mask"]
    else:
        try:
            dataset = dms.BSD(args.data, "bsd68")
            shakes = [np.load(args.data / "blur" / f"levin{k}.npy") for k in range(1, 9)]
            drawing = torch.from_numpy(dms.read_image(args.data / "ellipse-128.pgm").pixels / 255)
        except FileNotFoundError as error:
            parser.exit(1, f"error: {error}\n")
        whole = [dataset[k][0].as_subclass(Tensor)[None] for k in range(len(dataset))]
    images = [central(image, args.side, args.side) for image in whole[:: args.every]]
    if "photographs" in parts:
        rows = photographs(images, shakes, args.bm3d * (peers.HAS_BM3D and not args.quick))
        tables.show(f"Deblurring {len(images)} photographs, mean PSNR in dB", rows)
    if "ellipse" in parts:
        kernels = {"Gaussian": GAUSSIAN} | {f"shake {k + 1}": x for k, x in enumerate(shakes[:2])}
        tables.show("Deblurring the ellipse, PSNR in dB", ellipse(drawing.float(), kernels))
    if "mask" in parts:
        rows = [filling_row(image, seed) for seed, image in enumerate(whole)]
        tables.show("Half the pixels missing, σ = 0.03, mean PSNR in dB", [mean_of(rows)])


if __name__ == "__main__":
    main()
