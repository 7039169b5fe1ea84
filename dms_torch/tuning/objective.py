"""SURE as a function of (β, λ) for one image, with a record of every evaluation."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dms_torch.solver.iteration import State
from dms_torch.solver.modules import SolverOptions
from dms_torch.stored import stored
from dms_torch.tuning.risk import Trials
from dms_torch.tuning.sample import Sample

RESOLUTION = 0.003
"""Points this close, in ratio, count as one. A stalled line search would spend most of its solves
between them."""


@stored
class Evaluation(NamedTuple):
    """One point of a search. ``sugar`` is ``None`` where only SURE was computed."""

    beta: float
    lam: float
    sure: float
    sugar: tuple[float, float] | None = None

    def rescaled(self, lam_unit: float, risk_unit: float) -> Evaluation:
        """The same point with λ and the risk multiplied by these."""
        sugar = self.sugar and (self.sugar[0] * risk_unit, self.sugar[1] * risk_unit / lam_unit)
        return Evaluation(self.beta, self.lam * lam_unit, self.sure * risk_unit, sugar)


@stored
class Settings(NamedTuple):
    """What ``SugarOptimizer`` was asked for. ``None`` leaves the choice to the search.

    With ``counted``, the search also chooses a number of iterations, which a plan repeats.
    Otherwise it is for a solver that stops by its energy.
    """

    probes: int | None
    steps: int | None
    seed: int
    options: SolverOptions
    counted: bool = False


@stored
class Search(NamedTuple):
    """The chosen point, every evaluation, the risk of leaving the image as it is, and the
    iterations of the solve that SURE scored there."""

    best: Evaluation
    history: list[Evaluation]
    noise: float
    iterations: int

    def rescaled(self, lam_unit: float, risk_unit: float) -> Search:
        """The same search with λ and the risk multiplied by these."""
        history = [point.rescaled(lam_unit, risk_unit) for point in self.history]
        best = self.best.rescaled(lam_unit, risk_unit)
        return Search(best, history, self.noise * risk_unit, self.iterations)


@dataclass
class Paused:
    """Where the solves of a sample stand. They have not begun while it is empty."""

    state: State | None = None


class Query(NamedTuple):
    """A question about the solves at one point.

    Attributes:
        iterations: how many to run. With ``None`` the solver's own rule stops it.
        goal: ``"sure"``, ``"sugar"`` for SURE and its gradient, or the ``"iterations"`` taken.
        paused: solves to take on, instead of new ones.
    """

    trials: Trials
    beta: float
    lam: float
    iterations: int | None
    goal: str
    paused: Paused | None = None


Estimator = Callable[[Query], list[float]]


class Objective:
    """SURE on one sample. ``iterations`` gives the count for each (β, λ), if it is fixed."""

    def __init__(
        self,
        estimator: Estimator,
        sample: Sample,
        iterations: Callable[[float, float], int] | None = None,
    ) -> None:
        self.estimator, self.trials, self.iterations = estimator, sample.trials, iterations
        self.noise = sample.noise
        self.history: list[Evaluation] = []
        self.spent = 0  # iterations, where their count is fixed

    def __call__(self, beta: float, lam: float, sugar: bool = True) -> Evaluation:
        for known in self.history:
            distance = max(abs(beta / known.beta - 1), abs(lam / known.lam - 1))
            if distance < RESOLUTION and (known.sugar or not sugar):
                return known
        self.history.append(self.evaluate(beta, lam, sugar))
        return self.history[-1]

    def evaluate(self, beta: float, lam: float, sugar: bool) -> Evaluation:
        """A point that is not recorded, and so cannot be chosen."""
        count = self.iterations(beta, lam) if self.iterations else None
        self.spent += count or 0
        sums = self.estimator(Query(self.trials, beta, lam, count, "sugar" if sugar else "sure"))
        return Evaluation(beta, lam, sums[0], (sums[1], sums[2]) if sugar else None)

    @property
    def best(self) -> Evaluation:
        """The lowest SURE so far. A line search need not end on it."""
        return min(self.history, key=lambda x: x.sure if math.isfinite(x.sure) else math.inf)

    def conclude(self, earlier: Sequence[Evaluation] = ()) -> Search:
        """End the search on the best point."""
        best = self.best
        if self.iterations:
            count = self.iterations(best.beta, best.lam)
        else:
            count = int(self.estimator(Query(self.trials, *best[:2], None, "iterations"))[0])
        return Search(best, [*earlier, *self.history], self.noise, count)
