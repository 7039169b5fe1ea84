"""Does the default ever make an image worse? Both models, blind, on other instruments."""

from __future__ import annotations

import argparse
import json
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from PIL import Image
from scipy import ndimage
from tqdm import tqdm

import dms_torch as dms
from experiments import tables
from experiments.real_noise import MODELS, PUBLISHED, real_pairs

WIDTHS = (0, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1, 1.25, 1.5, 2, 2.5, 3, 4, 6)
HARM = -0.5
"""A gain in dB below this counts as harm."""
PARTS = ("fields", "sharp", "stars", "stripes", "real")


class Case(NamedTuple):
    """``error`` is the mean squared error of an image, against a reference."""

    noisy: np.ndarray
    error: Callable[[np.ndarray], float]
    spacing: Sequence[float] | None = None

    def gain(self, image: np.ndarray) -> float:
        """In dB over the input, and at most 30."""
        return float(-10 * np.log10(max(self.error(image) / self.error(self.noisy), 1e-3)))


def blind(noisy: np.ndarray, model: str, **options: Any) -> tuple[np.ndarray, bool]:
    """The cleaned image, and whether there was a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        image = dms.denoise(noisy, model=MODELS[model], **options).image.numpy()
    return image, any(issubclass(x.category, dms.NoiseWarning) for x in caught)


def against(noisy: np.ndarray, clean: np.ndarray) -> Case:
    return Case(noisy, lambda image: float(np.square(image - clean, dtype=float).mean()))


def field_case(path: Path) -> Case:
    """``about.json`` may name the scored bands, and how many repeats the reference averages."""
    folder = path.parents[1]
    about = json.loads(x.read_text()) if (x := folder / "about.json").exists() else {}
    noisy, reference = tifffile.imread(path), tifffile.imread(folder / "reference" / path.name)
    scored = tifffile.imread(x) > 0 if (x := folder / "scored" / path.name).exists() else ...

    def distance(image: np.ndarray) -> float:
        return float(np.square(image[about.get("bands", ...)] - 1.0 * reference)[scored].mean())

    references_own = distance(noisy) / (about.get("averaged", np.inf) + 1)
    return Case(noisy, lambda image: distance(image) - references_own, about.get("spacing"))


def sharp_cases(data: Path) -> Iterator[Case]:
    """Sharp pictures in [0, 255] under faint noise: white, then correlated."""
    photographs = sorted((data / "BSD68").glob("*.png"))[::6]
    scenes = [np.asarray(Image.open(path).convert("F").reduce(2)) for path in photographs]
    scenes.append(255 * dms.ellipses(128).image[0].numpy())
    scenes.append(tifffile.imread(data / "fields/SAR/reference/ramb_10_0.tif") / 4)
    random = np.random.default_rng(0)
    for clean in scenes:
        for sigma, width in (4, 1), (2, 3):
            noise = width * ndimage.uniform_filter(random.standard_normal(clean.shape), width)
            yield against((clean + sigma * noise).astype(np.float32), clean)


def best_blur(case: Case) -> float:
    noisy, axes = case.noisy.astype(np.float32), range(-3 if case.spacing else -2, 0)
    return max(case.gain(ndimage.gaussian_filter(noisy, width, axes=axes)) for width in WIDTHS)


def summary(name: str, cases: Iterable[Case], args: argparse.Namespace) -> tables.Row:
    cases = list(islice(cases, 1 if args.quick else None))
    row: tables.Row = {"set": f"{name} ({len(cases)})"}
    if name not in PUBLISHED:  # experiments.real_noise has those blurs
        row["best blur"] = np.mean([best_blur(case) for case in cases])
    for model in args.models:
        gains, warned = [], 0
        for case in tqdm(cases, f"{name}, {model}", disable=None, leave=False):
            image, warning = blind(case.noisy, model, spacing=case.spacing)
            gains.append(case.gain(image))
            warned += warning
        harmed = sum(gain < HARM for gain in gains)
        row |= {model: np.mean(gains), f"{model}: worst": min(gains), f"{model}: harmed": harmed}
        row["warned"] = warned
    return row


def stars_dimmed(folder: Path, model: str) -> float:
    """The share of the bright stars that lose over a tenth of their light."""
    kept = []
    for path in sorted((folder / "noisy").iterdir()):
        noisy = tifffile.imread(path).astype(np.float32)
        reference, sky = tifffile.imread(folder / "reference" / path.name), np.median(noisy)
        bright = reference - sky > 15 * np.median(abs(np.diff(noisy)))
        stars = bright & (reference == ndimage.maximum_filter(reference, 9))
        images = blind(noisy, model)[0], noisy
        after, before = (ndimage.uniform_filter(x - sky, 5)[stars] for x in images)
        kept.append(after / before)
    return float(np.mean(np.concatenate(kept) < 0.9))


def stripes_left(folder: Path, model: str) -> float:
    """The largest share of a frame's column stripes that remains."""

    def stripes(image: np.ndarray) -> float:
        return float(np.median(np.diff(image.astype(float)), 0).std())

    frames = map(tifffile.imread, sorted((folder / "noisy").iterdir()))
    return max(stripes(blind(frame, model)[0]) / stripes(frame) for frame in frames)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.harm", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, default=Path("data"), help="holds fields, real and BSD68")
    add("--only", choices=PARTS, action="append")
    add("--models", choices=MODELS, nargs="+", default=list(MODELS))
    add("--quick", action="store_true", help="one image of two sets")
    args = parser.parse_args(argv)
    if not (fields := args.data / "fields").is_dir():
        parser.exit(1, f"error: {args.data} holds no folder fields. Pass --data.\n")
    parts = args.only or (PARTS[:2] if args.quick else PARTS)

    sets: dict[str, Iterable[Case]] = {}
    if "fields" in parts:
        for reference in sorted(fields.glob("*/reference"))[: 1 if args.quick else None]:
            paths = sorted(reference.with_name("noisy").iterdir())
            sets[reference.parent.name] = map(field_case, paths)
    if "sharp" in parts:
        sets["sharp pictures"] = sharp_cases(args.data)
    for name in PUBLISHED if "real" in parts else ():
        pairs = real_pairs(args.data / "real" / name, 1)
        sets[name] = (against(noisy.numpy(), clean.numpy()) for noisy, clean in pairs)
    if sets:
        tables.show("Gain in dB over the input", [summary(*x, args) for x in sets.items()])
    if "stars" in parts:
        row = {model: 100 * stars_dimmed(fields / "Stars", model) for model in args.models}
        tables.show("Bright stars that lose a tenth of their light, in %", [row])
    if "stripes" in parts:
        row = {model: 100 * stripes_left(fields / "Thermal", model) for model in args.models}
        tables.show("A thermal camera's column stripes that are left, in %", [row])


if __name__ == "__main__":
    main()
