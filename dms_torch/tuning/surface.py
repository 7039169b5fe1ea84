"""SURE over ``(log₂ β, log₂ λ/unit)``, and two ways down it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from dms_torch.tuning.descent import Patterns, Point, pattern_search, quasi_newton
from dms_torch.tuning.objective import Estimator, Evaluation, Objective
from dms_torch.tuning.sample import Sample

Bounds = tuple[Point, Point]

SMOOTH_SUGAR = 2.5
"""Up to this β many edges are half open, and SUGAR's sign can be trusted."""


def on_lattice(x: float, y: float) -> Point:
    """SUGAR magnifies rounding errors. Kept to a lattice, the search does not pass them on, and the
    walk can use the points that L-BFGS has paid for."""
    return round(2 * x) / 2, round(4 * y) / 4


class Surface(Objective):
    """An objective in the search's variables."""

    def __init__(
        self,
        estimator: Estimator,
        sample: Sample,
        iterations: Callable[[float, float], int] | None,
        lam_unit: float,
    ) -> None:
        super().__init__(estimator, sample, iterations)
        self.lam_unit = lam_unit
        self._without_edges: dict[float, float] = {}

    def at(self, x: float, y: float, sugar: bool = False) -> Evaluation:
        return self(2**x, self.lam_unit * 2**y, sugar)

    def without_edges(self, beta: float) -> float:
        """SURE at a λ that closes every edge. The point cannot be chosen."""
        if beta not in self._without_edges:
            self._without_edges[beta] = self.evaluate(beta, self.lam_unit * 2**12, False).sure
        return self._without_edges[beta]

    def descend(self, start: Point, steps: int, bounds: Bounds) -> None:
        """L-BFGS."""
        # In this unit the curvature is near 1, as L-BFGS supposes at first.
        unit = max(0.12 * self.noise, self.at(*start, sugar=True).sure) / 4

        def loss(x: float, y: float) -> tuple[float, Sequence[float]]:
            point = self.at(*on_lattice(x, y), sugar=True)
            slopes = zip(point[:2], point.sugar or (), strict=True)
            return point.sure / unit, [
                math.log(2) * value * slope / unit for value, slope in slopes
            ]

        quasi_newton(loss, start, bounds, max_iter=steps, max_eval=steps, tolerance_grad=0.04)

    def walk(
        self,
        patterns: Patterns,
        bounds: Bounds,
        least_gain: float,
        until: Callable[[], bool] = lambda: False,
    ) -> None:
        """Pattern search from the best point so far, or ``until`` enough is known."""
        low, high = bounds

        def sure(x: float, y: float) -> float:
            inside = low[0] <= x <= high[0] and low[1] <= y <= high[1]
            wanted = inside and not self._is_uphill(x, y) and not until()
            return self.at(x, y).sure if wanted else math.inf

        x, y = math.log2(self.best.beta), math.log2(self.best.lam / self.lam_unit)
        pattern_search(sure, on_lattice(x, y), patterns, least_gain)

    def _is_uphill(self, x: float, y: float) -> bool:
        """Whether SUGAR at the best point already says so, which spares a solve."""
        beta, lam, _, sugar = self.best
        if sugar is None or beta > SMOOTH_SUGAR:
            return False
        steps = x - math.log2(beta), y - math.log2(lam / self.lam_unit)
        return beta * sugar[0] * steps[0] + lam * sugar[1] * steps[1] > 1e-6 * self.noise
