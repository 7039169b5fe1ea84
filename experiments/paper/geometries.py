"""The two geometries at five noise levels: the pictures, and the paper's Table 1."""

from __future__ import annotations

from itertools import product
from typing import Any

import torch
from tqdm import tqdm

import dms_torch as dms
from experiments.measures import jaccard, snr
from experiments.oracle import best_possible
from experiments.paper import plots
from experiments.paper.study import SIGMAS, Study

PUBLISHED = {
    ("losange", "true"): (43.85, 38.94, 34.33, 31.60, 28.86),
    ("losange", "estimated"): (43.64, 38.89, 34.71, 30.55, 27.24),
    ("ellipse", "true"): (41.77, 31.80, 26.05, 26.73, 21.25),
    ("ellipse", "estimated"): (41.08, 33.64, 26.37, 22.64, 22.61),
}
"""SNR in dB, from Table 1 of Lucas, Pascal, Pustelnik and Abry."""


def gallery(study: Study) -> None:
    figure, axes = plots.panels(3 * len(study.geometries), len(SIGMAS), 1.7, 1.85)
    cases = product(enumerate(study.geometries), enumerate(SIGMAS))
    for (row, geometry), (column, sigma) in tqdm(list(cases), disable=None):
        found = study.remember(f"gallery-{geometry}-{sigma}", _solve, geometry, sigma)
        top, middle, bottom = axes[3 * row : 3 * row + 3, column]
        plots.picture(top, f"{geometry}, σ = {sigma}", found["noisy"])
        plots.picture(middle, f"denoised, {found['snr'][0]:.1f} dB", found["image"])
        plots.picture(bottom, "contours", found["image"], found["contours"])
    study.figure("geometries", figure)


def _solve(study: Study, geometry: str, sigma: float) -> dict[str, Any]:
    noisy = study.noisy(geometry, sigma)
    out = dms.denoise(noisy, noise="white", seed=study.seed)
    score = snr(out.image, study.geometries[geometry][0])
    return {"noisy": noisy, "image": out.image, "contours": out.contours, "snr": score}


def table(study: Study) -> None:
    rows = []
    for (geometry, level), sigma in tqdm(list(product(PUBLISHED, SIGMAS)), disable=None):
        row: dict[str, Any] = {"geometry": geometry, "sigma is": level, "sigma": sigma}
        row["published SNR"] = PUBLISHED[geometry, level][SIGMAS.index(sigma)]
        for method in ("paper", "default", "best"):
            known = level == "true" or method == "best"
            name = f"table1-{geometry}-{sigma}-{method}-{known}"
            found = study.remember(name, _score, geometry, sigma, method, known)
            row[f"{method} SNR"] = found["snr"].mean()
            row[f"{method} deviation"] = round(float(found["snr"].std(ddof=1)), 2)
            row[f"{method} Jaccard"] = round(float(found["jaccard"].mean()), 2)
        rows.append(row)
    study.table("table1", rows)


def _score(study: Study, geometry: str, sigma: float, method: str, known: bool) -> dict[str, Any]:
    (clean, truth), noisy = study.geometries[geometry], study.noisy(geometry, sigma, study.draws)
    out: Any
    if method == "best":
        solvers = [best_possible(draw, clean, sigma, not study.quick) for draw in noisy.split(1)]
        out = dms.SLPAM(torch.cat([x.beta for x in solvers]), torch.cat([x.lam for x in solvers]))(
            noisy
        )
    elif method == "paper":
        # On the numbers as they are: `denoise` would rescale them, which the paper does not.
        level = sigma if known else dms.estimate_sigma(noisy, "wavelet")
        tuning = dms.SugarOptimizer("paper", seed=study.seed).tune(noisy, level)
        out = dms.SLPAM(tuning.beta, tuning.lam)(noisy)
    else:
        out = dms.denoise(noisy, sigma if known else None, noise="white", seed=study.seed)
    return {"snr": snr(out.image, clean), "jaccard": jaccard(out.contours, truth)}
