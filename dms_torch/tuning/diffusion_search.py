"""The search for a smooth or piecewise-smooth image, where the count of iterations replaces β.

An iteration spreads the smoothing by one step, so a solve at a large β needs about ``2β`` of them.
With β held above the count, it is the count that says how smooth the image gets. One solve, scored
as it goes, then tries every amount of smoothing, and only the edges' threshold is left to search.
The smoothing is nearly Gaussian too, which leaves as little noise in half the iterations.

Thresholds are ``log₂ λ/(2β·unit)``. The constants were chosen on BSDS500's ``train`` and the
generated phantoms.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from dms_torch.solver.iteration import ETA
from dms_torch.tuning.descent import Scored, score_as_it_goes
from dms_torch.tuning.objective import Evaluation, Paused, Query, Search
from dms_torch.tuning.surface import Surface

BETA = 256.0
COUNTS = (4, 6, 8, 11, 15, 20, 27, 36, 48, 64, 86, 116, 160, 220, 300)
"""After which a solve may be scored."""
LOWEST, HIGHEST, STEP = -5.0, 12.0, 0.5
MAX_COUNT = {2: 160, 3: 300}
"""For an image and a volume. More would serve only what is flat over hundreds of pixels."""
BUDGET = 2.5
"""No solve is begun once the search has spent this many times ``MAX_COUNT``."""


def diffusion_search(
    surface: Surface, start: float, least_gain: float, earlier: Sequence[Evaluation] = ()
) -> Search:
    """Step from the threshold ``start`` while the risk falls, and then try half a step.

    The best point that ``surface`` already has is kept if it is better.
    """
    solves, here = _Solves(surface, least_gain), start
    for step in (-STEP, STEP):
        while solves.risk(here) - least_gain > solves.risk(here + step):
            here += step
        if here != start:
            break
    below, above = solves.risk(here - STEP), solves.risk(here + STEP)
    if max(below, above) > solves.risk(here) + least_gain:
        solves.risk(here + (STEP if above < below else -STEP) / 2)

    search = surface.conclude(earlier)
    for threshold, (sure, iterations) in solves.found.items():
        search.history.append(point := Evaluation(BETA, solves.lam(threshold), sure))
        if sure < search.best.sure:
            search = search._replace(best=point, iterations=iterations)
    return search


class _Solves:
    """``found`` holds each threshold's least risk, and the count that gave it."""

    def __init__(self, surface: Surface, least_gain: float) -> None:
        self.surface, self.least_gain, self.spent = surface, least_gain, 0
        self.max_count = MAX_COUNT[surface.trials.inputs.ndim - 3]
        self.found: dict[float, Scored] = {}

    def lam(self, threshold: float) -> float:
        return 2 * BETA * self.surface.lam_unit * 2**threshold

    def risk(self, threshold: float) -> float:
        if threshold not in self.found:
            if self.spent >= BUDGET * self.max_count or not LOWEST <= threshold <= HIGHEST:
                return math.inf
            self.found[threshold] = self._solve(self.lam(threshold))
        return self.found[threshold].sure

    def _solve(self, lam: float) -> Scored:
        leader, paused, done = min(self.found.values(), default=Scored(math.inf, 0)), Paused(), 0

        def risk_after(count: int) -> float:
            nonlocal done
            query = Query(self.surface.trials, BETA, lam, count - done, "sure", paused)
            self.spent, done = self.spent + count - done, count
            return self.surface.estimator(query)[0]

        # Little is smoothed while the edges are wide open, and neighbours are best at like counts.
        closing_time = 2 * BETA * ETA / lam
        first = min(max(closing_time / 3, leader.iterations / 2), self.max_count / 2)
        counts = (x for x in COUNTS if first <= x <= self.max_count)
        return score_as_it_goes(risk_after, counts, leader.sure, lambda _: self.least_gain)
