"""The search for β, λ and the iteration count under a blur.

SURE sees only ``Hû``, whose error says little of the fine detail, and so asks for too smooth an
image. Here the residual first goes through a regularised inverse of the blur (after Eldar, 2009),
which gives the error of ``û`` itself at the frequencies that the blur lets through.

Stopping early regularises too: a photograph is best after a few iterations, and a piecewise-flat
image after hundreds. So each solve is scored as it goes. Points are ``(log₂ β, log₂ λ/2β)``. The
constants were chosen on BSDS500's ``train`` and the generated phantoms.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

from torch import Tensor

from dms_torch.model.blur import Blur
from dms_torch.model.fidelity import Fidelity
from dms_torch.model.mask import fill
from dms_torch.solver.iteration import start, step
from dms_torch.solver.loop import Stopping, run_plain
from dms_torch.solver.modules import SolverOptions
from dms_torch.tuning.descent import Patterns, pattern_search
from dms_torch.tuning.objective import Evaluation, Search, Settings
from dms_torch.tuning.risk import Trials, total
from dms_torch.tuning.sample import Sampling, draw_sample
from dms_torch.tuning.target import Target

SAMPLING = Sampling(values=36_000, probed=20_000, crop=(32, 96, 96), step=0.25)
DAMPING = 0.01
"""Of the inverse. Less would count finer detail, but drown the estimate in noise."""
START_THRESHOLD = -13.0
MOVES: Patterns = [[(1, 0), (0, 1.5), (-1, 1.5)], [(0.5, 0)]]
REACH = 8
"""The most doublings from the start."""
COUNTS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
"""After which a solve is scored."""
LEAST_GAIN = 0.003
"""The share of the risk that a move, or half as many iterations again, must gain."""
PROMISE = 3
"""A solve is given up if this many times its last gain would not make it the best so far, with
more allowed while it is shorter than that one."""


class DeblurredRisk:
    """SURE of ``‖WH(û − ū)‖²``, where ``|W|² = (1 + δ)/(|H|² + δ)``, on a sample of the target."""

    def __init__(self, trials: Trials, options: SolverOptions, sigma: float) -> None:
        self.options, self.gain = replace(options, mask=None), trials.gain
        self.inputs, self.solves = trials.inputs, trials.inputs.shape[:2]
        self.measured = None if trials.measured is None else trials.measured.flatten(0, 1)
        self.blur = Blur.around(trials.inputs[:, 0], options.blur)
        self.weight = (1 + DAMPING) / (self.blur.power + DAMPING)
        self.roots = trials.weights.sqrt()
        self.probes = self._extended(trials.probes / self.roots.clamp_min(1e-20))[:, 1:]
        steps = self._weighed(self._extended(self.roots * (self.inputs - self.inputs[:, :1])))
        self.noise, self.leader = self._trace(steps) / 2, (math.inf, 1)

    def at(self, beta: float, lam: float, counted: bool) -> tuple[float, int]:
        """The risk and the iteration count: the best of ``COUNTS``, or else the solver's own."""
        options, inputs = self.options, self.inputs.flatten(0, 1)
        problem = options.problem(inputs, *inputs.new_tensor([beta, lam]))
        if self.measured is not None:  # the inputs are filled already
            mask = self.blur.extend(self.measured, "constant")
            problem = problem._replace(fidelity=Fidelity(mask, self.blur))
        if not counted:
            run = run_plain(problem, Stopping(options.tol, options.max_iter), False)
            return self._of(run.state.image), int(run.iterations.median())
        state, best = start(problem), (math.inf, 1)
        for done, count in zip((0, *COUNTS), COUNTS, strict=False):
            for _ in range(count - done):
                state = step(problem, state)
            risk = self._of(state.image)
            if not risk < best[0] - LEAST_GAIN * abs(risk):
                break
            gain, best = best[0] - risk, (risk, count)
            if risk - PROMISE * max(1, self.leader[1] / count) * gain > self.leader[0]:
                break
        self.leader = min(self.leader, best)
        return best

    def _of(self, images: Tensor) -> float:
        blurred = self.blur.crop(self.blur.forward(images)).unflatten(0, self.solves)
        changes = blurred - blurred[:, :1]
        changes[:, 0] = blurred[:, 0] - self.inputs[:, 0]
        changes = self._extended(self.roots * changes)
        weighed = self._weighed(changes)
        return float(total(weighed[:, 0] * changes[:, 0]).sum()) + self._trace(weighed) - self.noise

    def _extended(self, values: Tensor) -> Tensor:
        """Holes are filled, or their outlines would pass for fine detail."""
        values = values.flatten(0, 1)
        if self.measured is not None:
            values = fill(values, self.measured > 0, self.options.lattice)
        return self.blur.extend(values, "constant").unflatten(0, self.solves)

    def _weighed(self, values: Tensor) -> Tensor:
        return self.blur.filter(values, self.weight)

    def _trace(self, weighed: Tensor) -> float:
        """Stein's term, from what each probe changed."""
        return float(self.gain @ total(weighed[:, 1:] * self.probes)) / self.probes.shape[1]


def blur_search(target: Target, settings: Settings, tick: Callable[[], object]) -> Search:
    """A pattern search on SURE alone, since Jacobians would cost three solves more."""
    options = settings.options
    sample = draw_sample(target, SAMPLING, options.lattice, settings.probes, settings.seed)
    risk = DeblurredRisk(sample.trials, options, target.sigma)
    channels = target.channels if options.shared_edges else 1
    beta = 0.1 * (target.sigma / 0.008) ** 1.5
    found: dict[Evaluation, int] = {}

    @cache
    def log_risk(x: float, y: float) -> float:
        if max(abs(x), abs(y)) > REACH:
            return math.inf
        tick()
        point = beta * 2**x, 2 * channels * beta * 2 ** (x + y + START_THRESHOLD)
        sure, count = risk.at(*point, settings.counted)
        found[Evaluation(*point, sure)] = count
        return math.asinh(sure / (0.02 * risk.noise))

    pattern_search(log_risk, (0, 0), MOVES, LEAST_GAIN)
    best = min(found, key=lambda x: x.sure if math.isfinite(x.sure) else math.inf)
    return Search(best, list(found), risk.noise, found[best])
