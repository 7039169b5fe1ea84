"""Standard SUGAR, the mean of its results, and averaged SUGAR, for several numbers of probes."""

from __future__ import annotations

from typing import Any

import numpy as np
from tqdm import tqdm

import dms_torch as dms
from experiments.paper import plots
from experiments.paper.maps import error_map, solve_at
from experiments.paper.study import SIGMA, Study


def scatter(study: Study) -> None:
    counts, grid = (2, 3, 4) if study.quick else (5, 10, 20), error_map(study)

    def search(preset: str, probes: int, seed: int) -> np.ndarray:
        name = f"probes-{preset}-{probes}-{seed}"
        return study.remember(name, _search, preset, probes, study.seed + seed)["point"][None]

    singles = [search("paper", 1, k + 1) for k in tqdm(range(counts[-1]), disable=None)]
    figure, axes = plots.panels(1, len(counts), 3.4, 3.5)
    rows = []
    for count, panel in zip(counts, axes[0], strict=True):
        mesh = plots.risk_map(panel, f"R = {count}", grid, grid["error"])
        standard = np.concatenate(singles[:count])
        methods = {
            "standard": (standard, "yellow", "o"),
            "mean of standard": (standard.mean(0, keepdims=True), "hotpink", "s"),
            "averaged": (search("paper", count, 0), "limegreen", "D"),
            "averaged, default search": (search("default", count, 0), "cyan", "^"),
            "least true error": (np.array([plots.lowest(grid, grid["error"])]), "red", "X"),
        }
        for method, (points, colour, marker) in methods.items():
            plots.mark(panel, points[:, 0], points[:, 1], colour, marker, method)
            scores = [solve_at(study, *point)[1] for point in points]
            rows.append(
                {"R": count, "method": method, "SNR": np.mean(scores), "lowest": min(scores)}
            )
    figure.legend(
        *panel.get_legend_handles_labels(), loc="outside lower center", ncols=5, fontsize=8
    )
    figure.colorbar(mesh, ax=axes[0], label="true squared error", extend="max", pad=0.01)
    study.figure("probes", figure)
    study.table("probes", rows)


def _search(study: Study, preset: str, probes: int, seed: int) -> dict[str, Any]:
    optimizer = dms.SugarOptimizer(preset, probes=probes, seed=seed)
    tuning = optimizer.tune(study.noisy("ellipse", SIGMA), SIGMA)
    return {"point": (float(tuning.beta), float(tuning.lam))}
