"""Does ``regions`` find the shaded Voronoi cells? Beside scikit-image's ``felzenszwalb``.

    python -m experiments.regions

``felzenszwalb`` gets the best settings of a grid, chosen on the very images that it is scored on.
It takes no volume, so there it is scored on slices, which is the easier task.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterable, Sequence
from itertools import product

import numpy as np
import torch
from skimage.metrics import contingency_table
from skimage.segmentation import felzenszwalb

import dms_torch as dms
from dms_torch.datasets.phantoms import voronoi_labels
from dms_torch.pipeline.regions import regions
from experiments.tables import Row, show

SIGMA = 0.05
FIRST_SEED = 100
"""The constants of ``regions`` were chosen on other seeds."""
GRID = {"scale": (50, 100, 200, 400, 800), "sigma": (0, 0.3, 0.5, 0.8), "min_size": (20, 80, 320)}

Pair = tuple[np.ndarray, np.ndarray]


def adjusted_rand_index(found: np.ndarray, truth: np.ndarray) -> float:
    """1 if they agree on which pixels belong together, and 0 for agreement by chance."""
    table = contingency_table(truth, found).toarray()
    both, rows, columns, everything = (
        (x * (x - 1)).sum() for x in (table, table.sum(1), table.sum(0), table.sum())
    )
    chance = rows * columns / everything
    return float((both - chance) / ((rows + columns) / 2 - chance))


def noisy_cells(shape: Sequence[int], count: int, seed: int) -> Pair:
    """The noisy image and its true labels."""
    noise = torch.randn(*shape, generator=torch.Generator().manual_seed(seed))
    noisy = dms.cells(shape, count, seed).image[0] + SIGMA * noise
    return noisy.numpy(), voronoi_labels(shape, count, seed).numpy()


def scores(pairs: Iterable[Pair]) -> Row:
    indices, right = zip(
        *((adjusted_rand_index(a, b), len(np.unique(a)) == len(np.unique(b))) for a, b in pairs),
        strict=True,
    )
    return {
        "right count": f"{sum(right)} of {len(right)}",
        "mean ARI": np.mean(indices),
        "lowest ARI": min(indices),
    }


def best_felzenszwalb(cases: Sequence[Pair], grid: dict[str, Sequence[float]]) -> Row:
    if cases[0][0].ndim == 3:
        cases = [(noisy[len(noisy) // 2], truth[len(truth) // 2]) for noisy, truth in cases]
    rows = []
    for values in product(*grid.values()):
        settings = dict(zip(grid, values, strict=True))
        found = ((felzenszwalb(z, **settings, channel_axis=None), truth) for z, truth in cases)
        rows.append({"method": f"felzenszwalb{values}", **scores(found)})
    return max(rows, key=lambda row: row["mean ARI"])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=20, help="images of each kind")
    parser.add_argument("--models", nargs="+", default=["dms", "unrolled"])
    parser.add_argument("--quick", action="store_true", help="one small image, to check the script")
    args = parser.parse_args(arguments)
    kinds = [((64, 64), 5), ((24,) * 3, 4)] if args.quick else [((256, 256), 30), ((64,) * 3, 20)]
    grid: dict[str, Sequence[float]] = {k: x[1:2] if args.quick else x for k, x in GRID.items()}
    seeds = range(FIRST_SEED, FIRST_SEED + (1 if args.quick else args.draws))
    for shape, count in kinds:
        cases, rows = [noisy_cells(shape, count, seed) for seed in seeds], []
        for model in args.models:
            outs = (dms.denoise(z, model=model, spacing=[1] * len(shape)) for z, _ in cases)
            found = [(regions(out).numpy(), x) for out, (_, x) in zip(outs, cases, strict=True)]
            rows.append({"method": f"regions, {model}", **scores(found)})
        title = f"{count} cells in {'×'.join(map(str, shape))}, σ = {SIGMA}"
        show(title, [*rows, best_felzenszwalb(cases, grid)])


if __name__ == "__main__":
    main()
