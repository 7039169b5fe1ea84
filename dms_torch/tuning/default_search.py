"""The default search for (β, λ) on one image.

L-BFGS finds the basin. It cannot finish, because single edges flip as β and λ change, which gives
SUGAR heavy tails and stalls a line search. SURE itself stays true, and costs a third as much, so a
pattern search on it takes over. Points are ``(log₂ β, log₂ λ/σ²)``, with λ counted for each channel
that shares the edges. The constants were chosen on BSDS500's ``train`` and the generated phantoms.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from dms_torch.solver.iteration import ETA
from dms_torch.tuning.descent import Patterns, pattern_search, quasi_newton
from dms_torch.tuning.objective import Ask, Evaluation, Found, Objective, Settings
from dms_torch.tuning.sample import Effort, draw_sample
from dms_torch.tuning.support import noisy_part

START, LOWEST, HIGHEST = (0.5, 1.0), (-6.0, -4.0), (7.5, 7.5)

# A wide finite difference averages over the flips that the paper's narrow one meets by chance.
COARSE = Effort(values=50_000, probed=50_000, crop=(40, 128), step=0.25, settling=5)
FINE = Effort(values=150_000, probed=65_000, crop=(128, 128), step=0.4, settling=12)

COARSE_MOVES: Patterns = [[(0.5, 0), (0, 0.25)]]
# At large β the valley runs along λ ∝ √β, with false edges on one side and lost ones on the other.
FINE_MOVES: Patterns = [[(1, 0.5), (0, 0.5)], [(0.5, 0.25), (0, 0.25)], [(0.25, 0), (0.25, 0.125)]]
COARSE_HIGHEST_BETA = 8.0
LEAST_GAIN = 3e-5
"""In σ² a pixel. Without it the walk would drift on where no edge is left to close."""
SMALL_RISK = 0.12
"""Below this many σ² a pixel, single edges decide the error, and the fine search is needed."""


def default_search(image: Tensor, sigma: float, settings: Settings, ask: Ask) -> Found:
    """Search on a small sample of ``image`` ``(C, H, W)``, then on a larger one if it is smooth."""
    live = noisy_part(image)
    size = image.numel() if live is None else int(torch.count_nonzero(live))
    noise = size * sigma**2
    lam_unit = sigma**2 * (len(image) if settings.options.shared_edges else 1)

    def surface(effort: Effort) -> _Surface:
        def iterations(beta: float, lam: float) -> int:
            cap = settings.options.max_iter
            return min(cap, _settling_time(beta, lam, effort)) if settings.options.tol else cap

        sample = draw_sample(image, live, sigma, effort, settings.probes, settings.seed)
        return _Surface(Objective(ask, sample, size, iterations), lam_unit, noise)

    coarse = surface(COARSE)
    coarse.descend(settings.steps or 3)
    coarse.walk(coarse.objective.best, COARSE_MOVES, math.log2(COARSE_HIGHEST_BETA))
    best, history = coarse.objective.best, coarse.objective.history
    if best.beta >= COARSE_HIGHEST_BETA or (best.beta > 2.5 and best.sure < SMALL_RISK * noise):
        fine = surface(FINE)
        fine.walk(best, FINE_MOVES, HIGHEST[0])
        best, history = fine.objective.best, history + fine.objective.history
    return Found(best, history, size)


def _settling_time(beta: float, lam: float, effort: Effort) -> int:
    """A fixed count spares the energy, and stops an image and its probes alike.

    Edges close by about ``λ/2βη`` an iteration, and the image settles in a few times ``2β + 1``.
    """
    return math.ceil(6 + 2 * beta * ETA / lam + effort.settling * (2 * beta + 1))


class _Surface:
    """An objective in the search's variables. ``noise`` is ``σ²N``."""

    def __init__(self, objective: Objective, lam_unit: float, noise: float) -> None:
        self.objective, self.lam_unit, self.noise = objective, lam_unit, noise

    def at(self, x: float, y: float, sugar: bool) -> Evaluation:
        return self.objective(2**x, self.lam_unit * 2**y, sugar)

    def descend(self, steps: int) -> None:
        # In this unit the curvature is near 1, as L-BFGS supposes at first.
        unit = max(SMALL_RISK * self.noise, self.at(*START, sugar=True).sure) / 4

        def loss(x: float, y: float) -> tuple[float, Sequence[float]]:
            point = self.at(x, y, sugar=True)
            slopes = zip(point[:2], point.sugar or (), strict=True)
            return point.sure / unit, [
                math.log(2) * value * slope / unit for value, slope in slopes
            ]

        bounds = LOWEST, (math.log2(COARSE_HIGHEST_BETA), HIGHEST[1])
        quasi_newton(loss, START, bounds, max_iter=steps, max_eval=steps, tolerance_grad=0.04)

    def walk(self, origin: Evaluation, patterns: Patterns, highest: float) -> None:
        def sure(x: float, y: float) -> float:
            inside = LOWEST[0] <= x <= highest and LOWEST[1] <= y <= HIGHEST[1]
            return self.at(x, y, sugar=False).sure if inside else math.inf

        x, y = math.log2(origin.beta), math.log2(origin.lam / self.lam_unit)
        pattern_search(
            sure, (round(2 * x) / 2, round(4 * y) / 4), patterns, LEAST_GAIN * self.noise
        )
