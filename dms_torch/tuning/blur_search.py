"""The search for β, λ and the iteration count under a blur.

SURE sees only ``Hû``, whose error says little of the fine detail, and so asks for too smooth an
image. Here the residual first goes through a regularised inverse of the blur (after Eldar, 2009),
which gives the error of ``û`` itself at the frequencies that the blur lets through.

Stopping early regularises too: a photograph is best after a few iterations, and a piecewise-flat
image after many. So a plan's solve is scored as it goes. Points are ``(log₂ β, log₂ λ/2β)``. The
constants were chosen on BSDS500's ``train`` and the generated phantoms.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from dms_torch.model.blur import Blur
from dms_torch.model.mask import fill
from dms_torch.solver.accelerated import AcceleratedSolve
from dms_torch.solver.loop import Stopping, run_plain
from dms_torch.solver.modules import SolverOptions
from dms_torch.tuning.descent import Patterns, Point, Scored, pattern_search, score_as_it_goes
from dms_torch.tuning.objective import Evaluation, Search, Settings
from dms_torch.tuning.risk import Trials, problem_of, total
from dms_torch.tuning.sample import Sampling, draw_sample
from dms_torch.tuning.target import Target

SAMPLING = Sampling(values=37_000, probed=20_000, crops=((96, 96), (32, 48, 48)), step=0.25)
DAMPING = 0.01
"""Of the inverse. Less would count finer detail, but drown the estimate in noise."""
START_THRESHOLD = -13.0
REACH = 8
"""The most doublings from the start."""
COUNTS = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96)
"""After which a solve may be scored."""


class Walk(NamedTuple):
    """Where to start, the ``lowest`` threshold, and the share of the risk that a move must gain."""

    start: Point
    lowest: float
    moves: Patterns
    least_gain: float


SOLVER_WALK = Walk((0, 0), -REACH, [[(1, 0), (0, 1.5), (-1, 1.5)], [(0.5, 0)]], 0.003)
"""For a solver that stops by its energy. The others are for a plan, whose further iterations must
gain as much as a move."""
TEXTURED_WALK = Walk((0, -3), -3, [[(1, 0), (0, 1.5), (-1, 1.5)]], 0.03)
"""The risk is blind to the finest detail, so on a photograph a smaller gain is often a loss."""
FLAT_WALK = Walk((1, 1.5), -3, [[(1, 0), (0, 1.5), (-1, 1.5)]], 0.001)
MAYBE_FLAT_RISK = 0.06
"""With less than this share of the noise left, an image is taken for piecewise flat if that walk's
start does better."""
SMALL_RISK = 0.02
"""Below this share, a risk is mostly the error of σ, and no measure of a gain."""
MAX_UPDATES, MIN_BUDGET = 20e6, 100
"""A plan's search may take so many values through an iteration, or else this many iterations. No
solve is begun beyond that, and none has more than a third."""


class DeblurredRisk:
    """SURE of ``‖WH(û − ū)‖²``, where ``|W|² = (1 + δ)/(|H|² + δ)``, on a sample of the target."""

    def __init__(self, trials: Trials, options: SolverOptions) -> None:
        self.options, self.gain = options, trials.gain
        self.inputs, self.solves = trials.inputs, trials.inputs.shape[:2]
        self.measured = None if trials.measured is None else trials.measured.flatten(0, 1)
        self.blur = Blur.around(trials.inputs[:, 0], options.blur)
        self.weight = (1 + DAMPING) / (self.blur.power + DAMPING)
        self.roots = trials.weights.sqrt()
        probes = self._extended(trials.probes / self.roots.clamp_min(1e-20))[:, 1:]
        self.probes = self.blur.filter(probes, self.weight) / probes.shape[1]
        steps = self._extended(self.roots * (self.inputs - self.inputs[:, :1]))
        self.noise, self.leader = float(self._trace(steps)) / 2, Scored(math.inf, 0)
        ones, self.spent = self.inputs.new_ones(()), 0
        measured = [] if self.measured is None else [self.measured]
        self.problem = problem_of(self.inputs.flatten(0, 1), ones, ones, options, *measured)
        self.budget = max(MIN_BUDGET, MAX_UPDATES / self.problem.noisy.numel())

    def at(self, beta: float, lam: float, walk: Walk) -> Scored:
        """At the best of ``COUNTS`` for a plan, or else where the plain solver stops."""
        problem = self.problem._replace(beta=beta * self.problem.beta, lam=lam * self.problem.lam)
        if walk is SOLVER_WALK:
            run = run_plain(problem, Stopping(self.options.tol, self.options.max_iter), False)
            return Scored(
                self._of(self.blur.forward(run.state.image)), int(run.iterations.median())
            )
        solve = AcceleratedSolve(problem)

        def risk_after(count: int) -> float:
            solve.advance_to(count)
            return self._of(solve.blurred())

        def least_gain(risk: float) -> float:
            return walk.least_gain * max(risk, SMALL_RISK * self.noise)

        counts = [x for x in COUNTS if self.leader.iterations / 2 <= x <= self.budget / 3]
        best = score_as_it_goes(risk_after, counts, self.leader.sure, least_gain)
        self.leader, self.spent = min(self.leader, best), self.spent + solve.done
        return best

    def _of(self, blurred: Tensor) -> float:
        blurred = self.blur.crop(blurred).unflatten(0, self.solves)
        changes = blurred - blurred[:, :1]
        changes[:, 0] = blurred[:, 0] - self.inputs[:, 0]
        changes = self._extended(changes.mul_(self.roots))
        misfit = total(self.blur.filter(changes[:, 0], self.weight) * changes[:, 0]).sum()
        return float(misfit + self._trace(changes)) - self.noise

    def _extended(self, values: Tensor) -> Tensor:
        """Holes are filled, or their outlines would pass for fine detail."""
        values = values.flatten(0, 1)
        if self.measured is not None:
            values = fill(values, self.measured > 0, self.options.lattice)
        return self.blur.extend(values, "constant").unflatten(0, self.solves)

    def _trace(self, changes: Tensor) -> Tensor:
        """Stein's term, from what each probe changed."""
        return (self.gain * total(changes[:, 1:] * self.probes)).sum()


def blur_search(
    target: Target, settings: Settings, device: torch.device, tick: Callable[[], object]
) -> Search:
    """A pattern search on SURE alone, since Jacobians would cost three solves more."""
    options = settings.options
    sample = draw_sample(target, SAMPLING, options.lattice, settings.probes, settings.seed)
    risk = DeblurredRisk(sample.trials.to(device), options)
    channels = target.channels if options.shared_edges else 1
    level = target.sigma / 0.008
    beta = 0.1 * level**1.5
    walk = TEXTURED_WALK if settings.counted else SOLVER_WALK
    found: dict[Point, tuple[Evaluation, int]] = {}

    @cache
    def log_risk(x: float, y: float) -> float:
        if not (abs(x) <= REACH and walk.lowest <= y <= REACH) or risk.spent >= risk.budget:
            return math.inf
        tick()
        point = beta * 2**x, 2 * channels * beta * 2 ** (x + y + START_THRESHOLD)
        sure, count = risk.at(*point, walk)
        found[x, y] = Evaluation(*point, sure), count
        return math.asinh(sure / (SMALL_RISK * risk.noise))

    first = log_risk(*walk.start)
    if walk is TEXTURED_WALK and risk.leader.sure < MAYBE_FLAT_RISK * risk.noise:
        # In units of σ², the best threshold falls as the noise grows.
        walk = FLAT_WALK._replace(start=(1, min(1.5, max(-1.5, 1.5 - math.log2(level)))))
        if not log_risk(*walk.start) < first - TEXTURED_WALK.least_gain:
            walk = TEXTURED_WALK
    best, count = found[pattern_search(log_risk, walk.start, walk.moves, walk.least_gain)]
    return Search(best, [point for point, _ in found.values()], risk.noise, count)
