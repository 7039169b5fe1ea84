"""The appendix's comparison of T-ROF and D-MS on piecewise-smooth images."""

from __future__ import annotations

from typing import Any

import dms_torch as dms
from experiments import trof
from experiments.measures import jaccard, snr
from experiments.paper import plots
from experiments.paper.study import SIGMA, Study


def comparison(study: Study) -> None:
    figure, axes = plots.panels(len(study.geometries), 4, 2.3, 2.5)
    rows = []
    for (geometry, truth), row in zip(study.geometries.items(), axes, strict=True):
        plots.picture(row[0], f"{geometry}, true contours", *(x.cpu().numpy() for x in truth))
        plots.picture(row[1], f"σ = {SIGMA}", study.noisy(geometry, SIGMA).cpu().numpy())
        for method, panel in zip(("T-ROF", "D-MS"), row[2:], strict=True):
            found = study.remember(f"rival-{geometry}-{method}", _solve, geometry, method)
            scores = {name: found[name].item() for name in ("SNR", "Jaccard")}
            title = f"{method}, {scores['SNR']:.1f} dB, Jaccard {scores['Jaccard']:.2f}"
            plots.picture(panel, title, found["image"], found["contours"])
            rows.append({"geometry": geometry, "method": method, **scores})
    study.figure("trof", figure)
    study.table("trof", rows)


def _solve(study: Study, geometry: str, method: str) -> dict[str, Any]:
    (clean, truth), noisy = study.geometries[geometry], study.noisy(geometry, SIGMA)
    out: Any
    if method == "T-ROF":
        weight = trof.tune(noisy, noisy.new_tensor([SIGMA]), study.seed, trof.ITERATIONS)
        out = trof.segment(noisy, weight)
    else:
        out = dms.denoise(noisy, SIGMA, seed=study.seed)
    scores = {"SNR": snr(out.image, clean), "Jaccard": jaccard(out.contours, truth)}
    return {"image": out.image, "contours": out.contours, **scores}
