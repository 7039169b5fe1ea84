"""The default search for (β, λ) on one image.

L-BFGS finds the basin. It cannot finish, because single edges flip as β and λ change, which gives
SUGAR heavy tails and stalls a line search. SURE itself stays true, and costs a third as much, so a
pattern search on it takes over. Points are ``(log₂ β, log₂ λ/σ²)``, with λ counted for each channel
that shares the edges. The constants were chosen on BSDS500's ``train`` and the generated phantoms.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch

from dms_torch.noise.support import noisy_part
from dms_torch.solver.iteration import ETA, settling_time
from dms_torch.tuning.descent import Patterns, Point, pattern_search, quasi_newton
from dms_torch.tuning.objective import Estimator, Evaluation, Objective, Search, Settings, Target
from dms_torch.tuning.sample import Sampling, draw_sample

START, LOWEST, HIGHEST = (0.5, 1.0), (-6.0, -4.0), (7.5, 12.0)

# A wide finite difference averages over the flips that the paper's narrow one meets by chance.
COARSE = Sampling(values=50_000, probed=50_000, crop=(40, 128), step=0.25)
COARSE_MOVES: Patterns = [[(0.5, 0), (0, 0.25)]]
COARSE_HIGHEST = 3.0, HIGHEST[1]

IDLE_RISK = 0.85
"""Above this many σ² a pixel, the shading may be steeper than the noise. Every edge then stays open
around the start, and the surface is flat until λ is far larger."""
STEEP_STARTS = [(-1.0, y) for y in (1.0, 3.0, 5.0, 7.0, 9.0)]

SMALL_RISK = 0.12
"""Below this many σ² a pixel, single edges decide the error, and the fine search is needed."""
FINE = Sampling(values=150_000, probed=65_000, crop=(128, 128), step=0.4, spikes=True)
VALLEY = (0.5, 1.0, 1.5, 2.0)
"""``log₂ λ/(σ²√β)`` across the valley at large β. Below lie false edges, and above, lost ones."""
FINE_MOVES: Patterns = [[(0.5, 0.25), (0, 0.25), (0.5, 0)], [(0.25, 0), (0.25, 0.125)]]
LEAST_GAIN = 3e-5
"""In σ² a pixel. Without it the walk would drift on where no edge is left to close."""


def default_search(target: Target, settings: Settings, estimator: Estimator) -> Search:
    """Search on a small sample of the frames, then on a larger one if they are smooth."""
    (frames, sigma), options = target, settings.options
    live = noisy_part(frames)
    size = frames.numel() if live is None else int(torch.count_nonzero(live))
    noise, lam_unit = size * sigma**2, sigma**2 * (frames.shape[1] if options.shared_edges else 1)

    def surface(sampling: Sampling, iterations: Callable[[float, float], int] | None) -> _Surface:
        sample = draw_sample(frames, live, sigma, sampling, settings.probes, settings.seed)
        return _Surface(Objective(estimator, sample, size, iterations), lam_unit, noise)

    # A fixed count of iterations spares the energy, and runs in cache.
    count = partial(iteration_count if settings.counted else settling_time, cap=options.max_iter)
    coarse = surface(COARSE, count if options.tol else None)
    coarse.descend(settings.steps or 3, COARSE_HIGHEST)
    if coarse.objective.best.sure > IDLE_RISK * noise:
        for point in STEEP_STARTS:
            coarse.at(*point, sugar=False)
    coarse.walk(COARSE_MOVES, COARSE_HIGHEST)
    best, history = coarse.objective.best, coarse.objective.history
    if best.beta >= 2 ** COARSE_HIGHEST[0] or (best.beta > 2.5 and best.sure < SMALL_RISK * noise):
        # Faint edges wear away as the iterations go on, so here they must be the solver's own.
        fine = surface(FINE, count if settings.counted else None)
        fine.scan(round(math.log2(best.beta)))
        fine.walk(FINE_MOVES, HIGHEST)
        return fine.objective.conclude(options, history)
    return coarse.objective.conclude(options)


def iteration_count(beta: float, lam: float, cap: int) -> int:
    """How long a plan iterates: until the edges have closed, and then while smoothing spreads.

    Going on to full convergence would cost five times as much, and wear faint contours away.
    """
    return min(cap, math.ceil(4 + 1.5 * beta * ETA / lam + 2 * beta))


def _on_lattice(x: float, y: float) -> Point:
    """SUGAR magnifies rounding errors. Kept to a lattice, the search does not pass them on, and the
    walk can use the points that L-BFGS has paid for."""
    return round(2 * x) / 2, round(4 * y) / 4


class _Surface:
    """An objective in the search's variables. ``noise`` is ``σ²N``."""

    def __init__(self, objective: Objective, lam_unit: float, noise: float) -> None:
        self.objective, self.lam_unit, self.noise = objective, lam_unit, noise

    def at(self, x: float, y: float, sugar: bool) -> Evaluation:
        return self.objective(2**x, self.lam_unit * 2**y, sugar)

    def descend(self, steps: int, highest: Point) -> None:
        """L-BFGS from the start."""
        # In this unit the curvature is near 1, as L-BFGS supposes at first.
        unit = max(SMALL_RISK * self.noise, self.at(*START, sugar=True).sure) / 4

        def loss(x: float, y: float) -> tuple[float, Sequence[float]]:
            point = self.at(*_on_lattice(x, y), sugar=True)
            slopes = zip(point[:2], point.sugar or (), strict=True)
            return point.sure / unit, [
                math.log(2) * value * slope / unit for value, slope in slopes
            ]

        limits = {"max_iter": steps, "max_eval": steps, "tolerance_grad": 0.04}
        quasi_newton(loss, START, (LOWEST, highest), **limits)

    def scan(self, first: int) -> None:
        """Cross the whole valley at each doubling of β. Its floor has pits that trap a walk."""
        lowest = math.inf
        for x in range(first, int(HIGHEST[0]) + 1):
            here = min(self.at(x, x / 2 + y, sugar=False).sure for y in VALLEY)
            if not here < lowest:
                break
            lowest = here

    def walk(self, patterns: Patterns, highest: Point) -> None:
        """Pattern search from the best point so far."""

        def sure(x: float, y: float) -> float:
            inside = LOWEST[0] <= x <= highest[0] and LOWEST[1] <= y <= highest[1]
            return self.at(x, y, sugar=False).sure if inside else math.inf

        best = self.objective.best
        x, y = math.log2(best.beta), math.log2(best.lam / self.lam_unit)
        pattern_search(sure, _on_lattice(x, y), patterns, LEAST_GAIN * self.noise)
