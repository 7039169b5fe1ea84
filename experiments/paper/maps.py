"""SURE and the true error over a grid of (β, λ), and that grid search against SUGAR."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

import dms_torch as dms
from experiments.measures import snr, squared_error
from experiments.paper import plots
from experiments.paper.study import SIGMA, Arrays, Study

BETAS, LAMS = (0.1, 50.0), (3e-4, 0.3)


def _axes(study: Study) -> tuple[np.ndarray, np.ndarray]:
    return np.geomspace(*BETAS, study.grid), np.geomspace(*LAMS, study.grid)


def error_map(study: Study) -> Arrays:
    """``betas``, ``lams``, and the true ``error`` at each pair, on the ellipse."""
    return study.remember("map-error", _errors)


def _errors(study: Study) -> dict[str, Any]:
    (betas, lams), clean = _axes(study), study.geometries["ellipse"][0]
    copies = study.noisy("ellipse", SIGMA).expand(len(lams), -1, -1, -1)
    solvers = (dms.SLPAM(beta, lams.tolist()) for beta in tqdm(betas, "True error", disable=None))
    rows = [squared_error(solver(copies).image, clean) for solver in solvers]
    return {"betas": betas, "lams": lams, "error": torch.stack(rows)}


def _sure_map(study: Study, probes: int, seed: int) -> dict[str, Any]:
    noisy, (betas, lams) = study.noisy("ellipse", SIGMA), (x.tolist() for x in _axes(study))
    dms.stein_risk(noisy, 1.0, 0.01, SIGMA)  # compiling is not part of the time
    start = time.perf_counter()
    grid = dms.grid_search(noisy, SIGMA, betas, lams, probes=probes, seed=seed, progress=True)
    return {"sure": grid.sure[0].cpu(), "seconds": time.perf_counter() - start}


def _averaged_map(study: Study) -> Arrays:
    return study.remember("map-averaged", _sure_map, 5, study.seed)


def solve_at(study: Study, beta: float, lam: float) -> tuple[Any, float]:
    """The solution on the maps' noisy ellipse, and its SNR."""
    out = dms.SLPAM(beta, lam)(study.noisy("ellipse", SIGMA))
    return out, float(snr(out.image, study.geometries["ellipse"][0]))


def risk_maps(study: Study) -> None:
    grid = error_map(study)
    surfaces = {
        f"SURE, probe {k}": study.remember(f"map-probe-{k}", _sure_map, 1, study.seed + k)["sure"]
        for k in (1, 2, 3)
    }
    surfaces |= {"SURE, 5 probes": _averaged_map(study)["sure"], "true error": grid["error"]}
    figure, axes = plots.panels(2, len(surfaces), 2.5, 2.5)
    rows = []
    for (title, values), (above, below) in zip(surfaces.items(), axes.T, strict=True):
        mesh, best = plots.risk_map(above, title, grid, values), plots.lowest(grid, values)
        plots.mark(above, *plots.lowest(grid, grid["error"]), "red", "o", "least true error")
        plots.mark(above, *best, "yellow", label="least of this map")
        out, score = solve_at(study, *best)
        plots.picture(below, f"{score:.2f} dB", out.image.cpu().numpy(), out.contours.cpu().numpy())
        rows.append({"map": title, "beta": best[0], "lam": best[1], "SNR": score})
    axes[0, 0].legend(fontsize=7, loc="lower left")
    figure.colorbar(mesh, ax=axes[0], label="squared error", extend="both", pad=0.01)
    study.figure("maps", figure)
    study.table("maps", rows)


def grid_against_sugar(study: Study) -> None:
    grid, searched = error_map(study), _averaged_map(study)
    point = np.array(plots.lowest(grid, searched["sure"]))
    runs = {"grid search": {**searched, "point": point, "evaluations": np.array(study.grid**2)}}
    for preset in ("paper", "default"):
        runs[f"SUGAR, {preset}"] = study.remember(f"speed-{preset}", _timed_search, preset)
    rows = [
        {
            "method": method,
            "evaluations": int(run["evaluations"]),
            "seconds": run["seconds"],
            "times faster": searched["seconds"] / run["seconds"],
            "SNR": solve_at(study, *run["point"])[1],
        }
        for method, run in runs.items()
    ]
    study.table("speed", rows)


def _timed_search(study: Study, preset: str) -> dict[str, Any]:
    noisy, optimizer = study.noisy("ellipse", SIGMA), dms.SugarOptimizer(preset, seed=study.seed)
    optimizer.tune(noisy, SIGMA)
    start = time.perf_counter()
    tuning = optimizer.tune(noisy, SIGMA)
    point, seconds = (float(tuning.beta), float(tuning.lam)), time.perf_counter() - start
    return {"point": point, "seconds": seconds, "evaluations": len(tuning.history[0])}
