"""Contours and objects against people's labels, beside scikit-image tuned for each set.

    python -m experiments.contours --data DATA --sheet overlays.png

It scores the central 256² of a spread of the ``test_`` images in ``DATA/labelled``, as they are and
with white noise of 20 grey levels. ``denoise`` and ``segment`` get no hint. Each recipe of
scikit-image gets the best of a grid of settings for each set and noise, on the ``dev_`` images.
"""

from __future__ import annotations

import argparse
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage, sparse
from scipy.sparse.csgraph import maximum_bipartite_matching
from skimage import feature, filters, measure, morphology, segmentation

import dms_torch as dms
from dms_torch.datasets import KINDS
from dms_torch.datasets.labelled import read_labelled
from dms_torch.datasets.scenes import Scene, random_scene
from dms_torch.pipeline.segmenting import segment
from experiments.tables import Row, show

SETS = {
    "Nuclei": "objects",
    "Bubbles": "objects",
    "Cornea": "walls",
    "Membranes": "walls",
    "Grains": "grains",
}
MODELS = {"dms": "plain", "unrolled": "network"}
SIDE = 256
WITHIN_TWO = [(y, x) for y in range(-2, 3) for x in range(-2, 3) if y * y + x * x <= 4]

Case = tuple[Scene, np.ndarray]
"""A scene, and its true borders."""
Counts = tuple[int, int]
"""Twice the matches, and all that could be matched. Their ratio is the F score."""


def borders(labels: np.ndarray) -> np.ndarray:
    marks = np.zeros(labels.shape, bool)
    marks[:-1] |= labels[:-1] != labels[1:]
    marks[:, :-1] |= labels[:, :-1] != labels[:, 1:]
    return marks


def read_case(path: Path, kind: str, noise: float) -> Case:
    image, labels, _ = read_labelled(path, kind)
    box = tuple(slice(max(n - SIDE, 0) // 2, max(n - SIDE, 0) // 2 + SIDE) for n in labels.shape)
    true = borders(labels[box])
    if kind == "grains":  # their walls were drawn, and do not all close
        true = np.array(Image.open(path.parent.parent / "labels" / path.name))[box] == 0
    pixels = np.moveaxis(image, 0, -1)[box]
    rng = np.random.default_rng(zlib.crc32(path.stem.encode()))
    pixels = (pixels + noise * rng.standard_normal(pixels.shape)).astype("f4")
    return Scene(np.moveaxis(pixels, -1, 0), labels[box], kind), true


def read_cases(folder: Path, split: str, noise: float, most: int = 30) -> list[Case]:
    paths = sorted((folder / "images").glob(f"{split}_*.png"))
    count = min(most, 30 if len(paths) > 40 else 10)
    chosen = np.unique(np.linspace(0, len(paths) - 1, count).round().astype(int))
    return [read_case(paths[k], SETS[folder.name], noise) for k in chosen]


def generated_cases(kind: str, split: str, noise: float, most: int = 1) -> list[Case]:
    rng = np.random.default_rng(zlib.crc32(split.encode()))
    image, labels, _ = random_scene(rng, 64, 18, kind)
    image = (100 * image + (2 + noise) * rng.standard_normal(image.shape)).astype("f4")
    return [(Scene(image, labels, kind), borders(labels))]


def match_borders(marks: np.ndarray, case: Case) -> Counts:
    """Pixels are matched one to one within 2 pixels, after thinning."""
    scored = ndimage.binary_erosion(case[0].labels >= 0, iterations=3, border_value=1)
    true = morphology.skeletonize(case[1]) & scored
    ys, xs = (morphology.skeletonize(marks) & scored).nonzero()
    if not len(ys) or not true.any():
        return 0, len(ys) + true.sum()
    index = np.full(np.add(true.shape, 4), -1)
    index[2:-2, 2:-2][true] = np.arange(true.sum())
    near = np.stack([index[ys + 2 + y, xs + 2 + x] for y, x in WITHIN_TWO], 1)
    rows, k = (near >= 0).nonzero()
    graph = sparse.csr_array(
        (np.ones(len(rows), bool), (rows, near[rows, k])), (len(ys), true.sum())
    )
    matched = maximum_bipartite_matching(graph, perm_type="column") >= 0
    return 2 * matched.sum(), len(ys) + true.sum()


def match_objects(found: np.ndarray, case: Case) -> Counts:
    """Objects match at an intersection over union above 0.5. 0 is the background."""
    labels = case[0].labels
    scored = labels >= 0
    table = sparse.coo_array((np.ones(scored.sum()), (labels[scored], found[scored])))
    table.sum_duplicates()
    t, f, shared, whole = table.row, table.col, table.data, np.bincount(found.ravel())
    true, size = np.bincount(t, shared), np.bincount(f, shared, len(whole))
    counted = (size > whole / 2) & (np.arange(len(whole)) > 0)
    hits = (shared / (true[t] + size[f] - shared) > 0.5) & (t > 0) & counted[f]
    return 2 * hits.sum(), counted.sum() + (true[1:] > 0).sum()


def f_score(counts: Iterable[Counts]) -> float:
    matched, total = np.sum(list(counts), 0)
    return float(matched / max(total, 1))


# The recipes of scikit-image's gallery.


def _grey(image: np.ndarray, width: float) -> np.ndarray:
    smooth = filters.gaussian(image.mean(0), width, preserve_range=True)
    return (smooth - smooth.mean()) / smooth.std()


def canny(image: np.ndarray, width: float, high: float) -> np.ndarray:
    return feature.canny(_grey(image, 0.5), width, high / 2, high, mode="nearest")


def threshold_and_split(image: np.ndarray, width: float, apart: int) -> np.ndarray:
    grey = _grey(image, width)
    inside = ndimage.binary_fill_holes(grey > filters.threshold_otsu(grey))
    distance = filters.gaussian(ndimage.distance_transform_edt(inside), 1)
    peaks = feature.peak_local_max(distance, apart, threshold_abs=1, exclude_border=False)
    seeds = np.zeros(grey.shape, int)
    seeds[tuple(peaks.T)] = 1 + np.arange(len(peaks))
    return segmentation.watershed(-distance, seeds, mask=inside)


def basins(image: np.ndarray, width: float, depth: float) -> np.ndarray:
    height = -_grey(image, width)
    return segmentation.watershed(height, measure.label(morphology.h_minima(height, depth)))


def felzenszwalb(image: np.ndarray, scale: float, least: int) -> np.ndarray:
    pixels = np.moveaxis(image / 255, 0, -1)
    return segmentation.felzenszwalb(pixels, scale, sigma=1.5, min_size=least) + 1


CANNY = canny, ((1.5, 2, 3), (0.4, 0.7, 1.2, 2))
RECIPES = {
    "objects": (threshold_and_split, ((0.7, 1.5, 2.5), (4, 7, 12))),
    "walls": (basins, ((1.5, 2.5, 4), (0.05, 0.2, 0.5))),
    "grains": (felzenszwalb, ((15, 40, 100), (100, 250))),
}


def tuned_score(
    recipe: tuple[Callable[..., np.ndarray], Sequence[Sequence[float]]],
    match: Callable[[np.ndarray, Case], Counts],
    dev: Sequence[Case],
    test: Sequence[Case],
) -> float:
    method, grid = recipe

    def score(cases: Sequence[Case], settings: Sequence[float]) -> float:
        return f_score(match(method(case[0].image, *settings), case) for case in cases)

    return score(test, max(product(*grid), key=partial(score, dev)))


def our_scores(cases: Sequence[Case], overlays: list[np.ndarray]) -> Row:
    row = {}
    for model, name in MODELS.items():
        outs = [dms.denoise(scene.image, model=model) for scene, _ in cases]
        marks = [out.contours.any(0).numpy() for out in outs]
        found = [np.asarray(segment(out).labels) for out in outs]
        row[f"F, {name}"] = f_score(map(match_borders, marks, cases))
        row[f"F1, {name}"] = f_score(map(match_objects, found, cases))
        scene, true = cases[shown := len(cases) // 2]
        drawn = [true, marks[shown]] if model == "dms" else [borders(found[shown])]
        overlays += [_overlay(scene.image, x) for x in drawn]
    return row


def _overlay(image: np.ndarray, marks: np.ndarray) -> np.ndarray:
    low, high = np.percentile(image, (0.5, 99.8))
    pixels = np.zeros((SIDE + 2, SIDE + 2, 3), np.uint8)
    view = pixels[: marks.shape[0], : marks.shape[1]]
    view[:] = 255 * np.clip((np.moveaxis(image, 0, -1) - low) / (high - low), 0, 1)
    view[marks] = 255, 40, 40
    return pixels


def shape_errors(draws: int) -> Iterator[Row]:
    """Of shapes 20 to 120 pixels across, placed and turned at random, under noise of a tenth."""
    rng = np.random.default_rng(0)
    for shape, blur in product(("discs", "squares"), (0, 1)):
        errors = []
        for radius in np.geomspace(10, 60, draws):
            side, angle = round(3.2 * radius) + 32, rng.uniform(0, np.pi)
            y, x = np.mgrid[: 4 * side, : 4 * side] / 4 - side / 2 + rng.random((2, 1, 1))
            turned = (x + 1j * y) * np.exp(1j * angle)
            if shape == "discs":
                away, true = abs(turned), (np.pi * radius**2, 2 * np.pi * radius)
            else:
                away = np.maximum(abs(turned.real), abs(turned.imag))
                true = 4 * radius**2, 8 * radius
            image = ndimage.gaussian_filter(measure.block_reduce(away < radius, 4, np.mean), blur)
            table = segment((image + 0.1 * rng.standard_normal(image.shape)).astype("f4")).table()
            errors.append(abs(np.divide([table["area"].sum(), table["perimeter"].sum()], true) - 1))
        (area, perimeter), worst = 100 * np.mean(errors, 0), 100 * np.max(errors, 0)
        row = {"shape": shape, "blur": blur, "area": area, "worst area": worst[0]}
        yield row | {"perimeter": perimeter, "worst perimeter": worst[1]}


def frames_without_contours(folder: Path) -> Iterator[Row]:
    """A frame counts if under one in a thousand of its pixels is marked."""
    frames = [np.array(Image.open(path).convert("F")) for path in sorted(folder.iterdir())[::4]]
    for model, name in MODELS.items():
        shares = np.array([dms.denoise(x, model=model).contours.numpy().mean() for x in frames])
        row = {"model": name, "frames": len(frames), "without": int((shares < 1e-3).sum())}
        yield row | {"least marked, %": 100 * shares.min()}


def sets_in(data: Path | None) -> Iterator[tuple[str, str, Callable[..., list[Case]]]]:
    """Each set's name, its kind, and the function that reads a split of it."""
    if data is None:
        yield from ((kind, kind, partial(generated_cases, kind)) for kind in KINDS)
    else:
        yield from ((x, SETS[x], partial(read_cases, data / "labelled" / x)) for x in SETS)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder that holds labelled/ and real/FMD/")
    parser.add_argument("--sheet", type=Path, help="draw the truth, the contours and the objects")
    parser.add_argument("--no-peers", action="store_true", help="leave scikit-image out")
    parser.add_argument(
        "--quick", action="store_true", help="generated scenes, to check the script"
    )
    args = parser.parse_args(arguments)
    if not (args.data or args.quick):
        parser.error("pass --data, or --quick")
    warnings.simplefilter("ignore", dms.NoiseWarning)
    halves = []
    for noise in (0, 20):
        rows: list[Row] = []
        overlays: list[np.ndarray] = []
        for name, kind, read in sets_in(None if args.quick else args.data):
            test = read("test", noise)
            rows.append({"set": name, **our_scores(test, overlays)})
            if not args.no_peers:
                dev = read("dev", noise, 10)
                rows[-1]["F, Canny"] = tuned_score(CANNY, match_borders, dev, test)
                rows[-1]["F1, recipe"] = tuned_score(RECIPES[kind], match_objects, dev, test)
        mean = {key: np.mean([row[key] for row in rows]) for key in rows[0] if key != "set"}
        show(f"Boundary F and instance F1, noise {noise}", [*rows, {"set": "mean", **mean}])
        halves.append(
            np.vstack([np.hstack(overlays[k : k + 3]) for k in range(0, len(overlays), 3)])
        )
    if args.sheet:
        Image.fromarray(np.hstack(halves)).save(args.sheet)
    show("Error of the measures, in %", list(shape_errors(1 if args.quick else 8)))
    if not args.quick:
        frames = frames_without_contours(args.data / "real" / "FMD" / "noisy")
        show("Contours of real fluorescence frames", list(frames))


if __name__ == "__main__":
    main()
