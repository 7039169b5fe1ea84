"""SURE as a function of (β, λ) for one image, with a record of every evaluation."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from dms_torch.solver import backends
from dms_torch.solver.loop import Stopping
from dms_torch.solver.modules import SolverOptions
from dms_torch.stored import stored
from dms_torch.tuning.risk import Trials, estimate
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

    With ``counted``, the search scores solves of ``iteration_count`` steps, which a plan repeats.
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


class Query(NamedTuple):
    """A request for SURE. With no count of ``iterations``, the solver's own rule stops it."""

    trials: Trials
    beta: float
    lam: float
    iterations: int | None
    sugar: bool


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
        sums = self.estimator(Query(self.trials, beta, lam, count, sugar))
        return Evaluation(beta, lam, sums[0], (sums[1], sums[2]) if sugar else None)

    @property
    def best(self) -> Evaluation:
        """The lowest SURE so far. A line search need not end on it."""
        return min(self.history, key=lambda x: x.sure if math.isfinite(x.sure) else math.inf)

    def conclude(self, options: SolverOptions, earlier: Sequence[Evaluation] = ()) -> Search:
        """End the search on the best point."""
        best = self.best
        if self.iterations:
            count = self.iterations(best.beta, best.lam)
        else:
            parts, mask = self.trials.inputs[:, 0], self.trials.measured
            mask = None if mask is None else mask[:, 0] > 0
            beta, lam = parts.new_tensor(best[:2])
            problem = options.problem(parts, beta, lam, mask)
            stopping = Stopping(options.tol, options.max_iter)
            count = int(backends.run(problem, stopping, False, options.backend).iterations.median())
        return Search(best, [*earlier, *self.history], self.noise, count)


def answer_all(queries: list[Query], options: SolverOptions) -> list[list[float]]:
    """Solve the queries of like shape together, and read each batch back once."""
    groups: dict[Any, list[int]] = defaultdict(list)
    for index, query in enumerate(queries):
        kind = query.sugar, query.iterations is None, query.trials.measured is None
        groups[query.trials.inputs.shape[1:], kind].append(index)
    answers: list[list[float]] = [[] for _ in queries]
    for indices in groups.values():
        rows = iter(_estimate_together([queries[i] for i in indices], options))
        for index in indices:
            parts = [next(rows) for _ in queries[index].trials.gain]
            answers[index] = [sum(column) for column in zip(*parts, strict=True)]
    return answers


def _estimate_together(queries: list[Query], options: SolverOptions) -> list[list[float]]:
    trials = queries[0].trials
    if len(queries) > 1:
        fields = zip(*(query.trials for query in queries), strict=True)
        trials = Trials(*(torch.cat(x) for x in fields if x[0] is not None))
    owners = [query for query in queries for _ in range(len(query.trials.gain))]
    beta, lam = trials.gain.new_tensor([(query.beta, query.lam) for query in owners]).unbind(1)
    stopping = Stopping(options.tol, options.max_iter)
    if counts := [query.iterations for query in owners if query.iterations]:
        stopping = Stopping(0, max(counts), torch.tensor(counts, device=beta.device))
    return estimate(trials, beta, lam, stopping, options, queries[0].sugar).tolist()
