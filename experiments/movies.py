"""What do the frames of a movie, or the bands of an image, gain from each other, and what is kept?

python -m experiments.movies --data DIR [--output DIR] [--quick]

No clean movie exists. With references ``a`` and ``c`` whose noise is their own, the mean of
``(f − a)(f − c)`` is the error of ``f``. These movies were consulted during development.
"""

from __future__ import annotations

import argparse
import json
import time
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from matplotlib.figure import Figure
from scipy import ndimage

import dms_torch as dms
from experiments.tables import Row, show

Case = tuple[np.ndarray, np.ndarray, np.ndarray]
"""A movie, and its two references."""
MODELS = {"plain": "dms", "network": "unrolled"}
DURATIONS, WIDTHS = (0, 0.5, 0.7, 1, 1.5, 2.5, 4, 8), (0, 0.4, 0.6, 0.8, 1, 1.5, 2, 3, 6)


def alternate(stack: np.ndarray) -> Case:
    """Every other frame, and the frames before and after each."""
    stack, count = stack.astype("f4"), (len(stack) - 1) // 2 * 2
    return stack[1:count:2], stack[0 : count - 1 : 2], stack[2 : count + 1 : 2]


def thinned(counts: np.ndarray, share: float) -> Case:
    """A share of the photons, and two halves of the rest."""
    rng, counts, scale = np.random.default_rng(0), counts.astype("i8"), 2 * share / (1 - share)
    seen = rng.binomial(counts, share)
    half = rng.binomial(counts - seen, 0.5)
    return seen.astype("f4"), scale * half, scale * (counts - seen - half)


def cases_in(stacks: Path) -> dict[str, Case]:
    tirf, dim, binned, lifetime = (
        tifffile.imread(stacks / f"{name}.tif")
        for name in ("tirf", "calcium-dim", "calcium-binned", "lifetime-counts")
    )
    return {
        "tirf": alternate(tirf[:, 16:208]),
        "calcium-dim": alternate(dim),
        "calcium-binned": alternate(binned[:201]),
        "lifetime-counts": thinned(lifetime[56:248].reshape(24, 8, 128, 128).sum(1), 0.02),
    }


def as_movie(movie: np.ndarray, model: str = "unrolled") -> np.ndarray:
    return dms.denoise(movie, model=model, axes="TYX").image.numpy()


def by_frame(movie: np.ndarray) -> np.ndarray:
    return dms.denoise(movie, model="unrolled", axes="BYX").image.numpy()


def gain(case: Case, image: np.ndarray) -> float:
    movie, a, c = case
    before, after = (np.mean((x - a) * (x - c), dtype=float) for x in (movie, image))
    return 10 * np.log10(before / after)


def gains(cases: dict[str, Case]) -> list[Row]:
    rows: list[Row] = []
    for name, case in cases.items():
        movie, score = case[0], partial(gain, case)
        blurs = (ndimage.gaussian_filter(movie, (t, s, s)) for t, s in product(DURATIONS, WIDTHS))
        row = {"best blur": max(map(score, blurs)), "network by frame": score(by_frame(movie))}
        row |= {label: score(as_movie(movie, model)) for label, model in MODELS.items()}
        rows.append({"movie": name} | row)
    return [*rows, {"movie": "mean"} | {k: np.mean([x[k] for x in rows]) for k in row}]


def real_events(case: Case) -> np.ndarray:
    """Where the references peak well above their noise."""
    _, before, after = case
    rise = (before + after) / 2 - np.median((before + after) / 2, 0)
    level = np.sqrt(np.square(before - after).mean(0) / 2) + 1
    return (rise == ndimage.maximum_filter(rise, (9, 5, 5))) & (rise > 4 * level) & (rise > 30)


def planted_events(others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Discs of the photons of two other frames, and how many frames each lasts."""
    photons, rng = others - np.percentile(others, 25), np.random.default_rng(0)
    y, x = np.indices(others.shape[1:])
    added, lengths = np.zeros_like(others), np.zeros(others.shape, int)
    for k in range(16):
        disc = np.hypot(y - 14 - 24 * (k // 4), x - 14 - 24 * (k % 4)) <= 5
        length, start = (1, 5)[(k + k // 4) % 2], 3 + k * 11 % 38
        for t in range(start, start + length):
            added[t][disc] = photons[rng.choice(len(photons), 2, replace=False)].sum(0)[disc]
            lengths[t][disc] = length
    return added, lengths


def amplitudes(cases: dict[str, Case], model: str, picture: Path | None) -> Row:
    """The share of the amplitude that is kept."""
    binned, (dim, others, _) = cases["calcium-binned"], cases["calcium-dim"]
    cleaned, events = as_movie(binned[0], model), real_events(binned)
    kept, seen = ((x - np.median(x, 0))[events].sum() for x in (cleaned, binned[0]))
    added, lengths = planted_events(others)
    planted = as_movie(dim + added, model)
    change = planted - as_movie(dim, model)
    if picture:
        peaks = np.argwhere(events)[:: max(1, events.sum() // 2)][:2]
        cells = [np.s_[:, y : y + 1, x : x + 1] for _, y, x in peaks]
        discs = [np.s_[:, 11:18, 11:18], np.s_[:, 11:18, 35:42]]
        draw([(binned[0], cleaned, cells), (dim + added, planted, discs)], picture)
    shares = {
        f"planted, {n}": change[lengths == n].sum() / added[lengths == n].sum() for n in (1, 5)
    }
    return {"model": model, "real events": kept / seen} | shares


def draw(rows: list[tuple[np.ndarray, np.ndarray, list[Any]]], path: Path) -> None:
    """For each movie: a frame before and after, and the traces of two places."""
    figure = Figure((12, 4.8), layout="constrained")
    grid = figure.subplots(len(rows), 4, width_ratios=(1, 1, 1.7, 1.7))
    titles = "One pixel, with real events", "7×7 pixels, with a planted event"
    for axes, (noisy, clean, places), title in zip(grid, rows, titles, strict=True):
        frame = clean[places[-1]].mean((1, 2)).argmax()
        low, high = np.percentile(noisy[frame], 1), clean[frame].max()
        for axis, movie, name in zip(axes, (noisy, clean), ("Before", "After"), strict=False):
            axis.imshow(movie[frame], "gray", vmin=low, vmax=high)
            axis.set(title=name, xticks=[], yticks=[])
        for axis, place in zip(axes[2:], places, strict=False):
            axis.plot(noisy[place].mean((1, 2)), color="0.7", label="before")
            axis.plot(clean[place].mean((1, 2)), color="C3", label="after")
            axis.set(title=title, xlabel="frame")
    grid[0, -1].legend(frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)


def bands(folder: Path, side: int | None) -> Iterator[Row]:
    """On the noisiest bands, against their regression on the others, which favours such methods."""
    noisy, reference = (
        tifffile.imread(folder / kind / "cube.tif")[:, :side, :side].astype("f4")
        for kind in ("noisy", "reference")
    )
    scored = json.loads((folder / "about.json").read_text())["bands"]
    feature, spot = np.zeros_like(noisy), np.s_[scored[5], 20:27, 20:27]
    feature[spot] = 5 * (noisy[scored[5]] - reference[5]).std()
    for label, model in MODELS.items():
        image, marked = (
            dms.denoise(x, model=model).image.numpy() for x in (noisy, noisy + feature)
        )
        before, after = (np.square(x[scored] - reference).mean() for x in (noisy, image))
        kept = (marked - image)[spot].sum() / feature.sum()
        yield {"model": label, "gain, dB": 10 * np.log10(before / after), "feature kept": kept}


def speed(cases: dict[str, Case]) -> Iterator[Row]:
    """Processor time to fit and apply one plan, to all the frames of the calcium movies."""
    for name, (label, model) in product(("calcium-dim", "calcium-binned"), MODELS.items()):
        movie, before, after = cases[name]
        movie = np.concatenate(
            [np.stack([before, movie], 1).reshape(-1, *movie.shape[1:]), after[-1:]]
        )
        seconds = {}
        for axes in ("BYX", "TYX"):
            start = time.process_time()
            dms.fit(movie, model=model, axes=axes)(movie)
            seconds[axes] = time.process_time() - start
        ratio = seconds["BYX"] / seconds["TYX"]
        yield {"movie": name, "frames": len(movie), "model": label, "times as fast": ratio}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="holds stacks/ and fields/")
    parser.add_argument("--output", type=Path, default=Path("results"), help="for movies.png")
    parser.add_argument("--quick", action="store_true", help="on small crops")
    args = parser.parse_args()
    warnings.simplefilter("ignore", dms.NoiseWarning)

    whole = cases = cases_in(args.data / "stacks")
    if args.quick:
        cases = {
            k: (a[:6, :40, :40], b[:6, :40, :40], c[:6, :40, :40]) for k, (a, b, c) in cases.items()
        }
    show("Gain in dB", gains(cases))
    models = ["dms"] if args.quick else ["dms", "unrolled"]
    picture = args.output / "movies.png"
    rows = [amplitudes(whole, x, picture if x == models[-1] else None) for x in models]
    show("Amplitude kept; planted events last 1 or 5 frames", rows)
    show("Bands", list(bands(args.data / "fields/Hyperspectral", 64 if args.quick else None)))
    show("Against frame by frame", list(speed(cases)))


if __name__ == "__main__":
    main()
