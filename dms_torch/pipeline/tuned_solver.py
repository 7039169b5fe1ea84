"""The plan that runs plain D-MS."""

from __future__ import annotations

import copy
import math
from collections import defaultdict
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dms_torch import checks
from dms_torch.model.differences import differences
from dms_torch.model.lattice import Lattice
from dms_torch.noise.model import NoiseModel
from dms_torch.pipeline.options import Options
from dms_torch.pipeline.plan import Plan
from dms_torch.pipeline.sampling import Frames
from dms_torch.solver.gradients import solve
from dms_torch.solver.iteration import settling_time
from dms_torch.solver.loop import Stopping
from dms_torch.solver.modules import MAX_ITER, TOL, SolverOptions
from dms_torch.solver.results import Solution
from dms_torch.stored import stored
from dms_torch.tuning.default_search import iteration_count
from dms_torch.tuning.objective import Evaluation, Search, Settings
from dms_torch.tuning.optimizer import run_searches
from dms_torch.tuning.scaling import choose_scale, normalise, restore_units, span
from dms_torch.tuning.target import Target

NOISE_FREE_JUMP = 0.05
"""With no noise to compare it to, a contour is a jump above this share of the image's range."""
DECAY_LENGTHS = 3
"""Smoothing fades as ``exp(−d/√(β/2))``. With this many lengths, blocks agree within 0.1 % of σ."""
FAINTEST_FOR_DEBLURRING = 1e-3
"""A blurred image with no noise is taken to have this share of its range, as rounding leaves."""


def tolerance(size: int) -> float:
    """The paper's tolerance is for 128×128 values. Here it follows their number, as Ψ does."""
    return TOL * size / 128**2


@stored
class TunedSolver(Plan):
    """SL-PAM at tuned values.

    Attributes:
        beta, lam: in the input's units. Both are 0 for a noise-free image, which is left as it is.
        scale: the intensity that the iteration sees as 1.
        iterations: how many SURE scored, and so how many run. With 0, as for ``preset="paper"``,
            the solver stops by its energy.
    """

    model = "dms"
    beta: Tensor
    lam: Tensor
    scale: Tensor

    def __init__(
        self,
        noises: Sequence[NoiseModel],
        options: Options,
        tuning: Tensor,
        iterations: Sequence[int],
    ) -> None:
        beta, lam, scale = tuning.unbind(1)
        super().__init__(noises, options, beta=beta, lam=lam, scale=scale)
        self.iterations = tuple(iterations)

    @classmethod
    def blank(cls, count: int, options: Options) -> Plan:
        """A plan for ``count`` images, to load a state into."""
        return cls([], options, torch.zeros(count, 3, dtype=torch.float64), [])

    @classmethod
    def fitted(
        cls, samples: Sequence[Frames], noises: Sequence[NoiseModel], options: Options
    ) -> Plan:
        """Tune to each sample's prepared planes."""
        targets = [_target(*pair, options) for pair in zip(samples, noises, strict=True)]
        groups: dict[bool, dict[int, Target]] = defaultdict(dict)
        for index, target in enumerate(targets):
            if target is not None:
                groups[options.shared_edges and target.noise.is_balanced][index] = target
        # The search sees a large image in crops of the paper's size.
        tol = min(TOL, tolerance(samples[0].values[0].numel()))
        searches = [Search(Evaluation(0.0, 0.0, 0.0), [], 0.0, 0)] * len(samples)
        for shared, group in groups.items():
            solver = SolverOptions(shared, tol, blur=options.blur, spacing=options.spacing)
            settings = Settings(None, None, options.seed, solver, counted=True)
            found = run_searches(list(group.values()), options.preset, settings)
            for (index, target), search in zip(group.items(), found, strict=True):
                unit, copies = (target.scale or 1) ** 2, target.noise.copies
                whole = copies * samples[index].stands_for
                searches[index] = search.rescaled(unit * (copies if shared else 1), unit * whole)
        scales = [0.0 if target is None else target.scale for target in targets]
        rows = [(*search.best[:2], scale) for search, scale in zip(searches, scales, strict=True)]
        tuning = samples[0].values.new_tensor(rows, dtype=checks.sum_dtype(samples[0].values))
        counts = [0 if options.preset == "paper" else search.iterations for search in searches]
        plan = cls(noises, options, tuning, counts)
        plan.searches = searches
        return plan

    def adjusted(self, beta: float = 1.0, lam: float = 1.0) -> TunedSolver:
        for name, factor in (("beta", beta), ("lam", lam)):
            if np.ndim(factor) or not isinstance(factor, Real | Tensor):
                raise TypeError(f"{name} is {factor!r}. Pass one number: a factor, such as 2.")
            checks.as_positive(factor, name)
        plan = copy.deepcopy(self)
        plan.beta, plan.lam, plan.searches = beta * self.beta, lam * self.lam, []
        plan.contours = tuple(contours.adjusted(float(lam)) for contours in self.contours)

        def count(solver: TunedSolver, k: int) -> int:
            point = float(solver.beta[k]), float(solver.lam[k] / solver.scale[k] ** 2)
            return iteration_count(*point, MAX_ITER)

        plan.iterations = tuple(
            n and min(MAX_ITER, math.ceil(n * count(plan, k) / count(self, k)))
            for k, n in enumerate(self.iterations)
        )
        return plan

    def _solve(self, planes: Tensor, measured: Tensor | None, index: int) -> Solution:
        beta, lam, scale = self.beta[index], self.lam[index], float(self.scale[index])
        if beta == 0:
            edges = noise_free_edges(planes, self.shared_edges, self.lattice)
            energy = planes.new_zeros(len(planes), dtype=checks.sum_dtype(planes))
            return Solution(planes.clone(), edges, energy, energy.long(), energy == 0)
        noise, count = self.noises[index], self.iterations[index]
        # Bent intensities do not blur as straight ones do.
        even = noise.stabilise(planes) if self.blur is None else planes
        data = normalise(even, scale)
        shared = self.shared_edges and noise.is_balanced
        options = SolverOptions(shared, blur=self.blur, spacing=self.spacing)
        problem = options.problem(data, beta, lam / scale**2, measured)
        stopping = Stopping(0, count) if count else Stopping(tolerance(data[0].numel()), MAX_ITER)
        run = solve(problem, stopping, False, "auto").cropped(problem)
        image, edges = restore_units(even, scale, data, run.state.image), run.state.edges
        image = noise.restore(image, planes) if self.blur is None else image
        edges = edges.amax(2, keepdim=True) if self.shared_edges and not shared else edges
        converged = run.converged | (0 < count < MAX_ITER)
        return Solution(image, edges, run.energy * scale**2, run.iterations, converged)

    def _reach(self, index: int) -> int:
        beta, lam, scale = (float(x[index]) for x in (self.beta, self.lam, self.scale))
        if beta == 0:
            return 1
        count = self.iterations[index] or settling_time(beta, lam / scale**2, MAX_ITER)
        reach = min(count + 2, math.ceil(DECAY_LENGTHS * math.sqrt(beta / 2)) + 4)
        return reach if self.blur is None else reach + 3 * max(self.blur.shape[1:])

    def _fitted(self) -> dict[str, Any]:
        return {**super()._fitted(), "iterations": self.iterations}

    def _set_fitted(self, fitted: dict[str, Any]) -> None:
        super()._set_fitted(fitted)
        self.iterations = tuple(fitted["iterations"])

    def _migrate(self, state: dict[str, Tensor], prefix: str) -> dict[str, Any]:
        # σ was not stored. Only describing the plan needs it, and λ is about 2σ².
        levels = (math.sqrt(lam / 2) for lam in state[prefix + "lam"].tolist())
        noises = [NoiseModel(sigma).to_dict() for sigma in levels]
        return {"noises": noises, "iterations": [0] * len(noises)}


def _target(sample: Frames, noise: NoiseModel, options: Options) -> Target | None:
    """Nothing for a sample that is to be left as it is."""
    planes, measured, _ = sample
    half_range = float(span(planes).max())
    if options.blur is not None and not noise.sigma:
        noise = NoiseModel(2 * FAINTEST_FOR_DEBLURRING * half_range)
    if not (noise.sigma and half_range):
        return None
    if stabilised := options.blur is None and bool(noise.curves):
        space = tuple(range(2, planes.ndim))
        ends = noise.stabilise(torch.cat([planes.amin(space), planes.amax(space)]))
        half_range = float(ends.view(2, -1).diff(dim=0).max()) / 2
    scale = choose_scale(half_range, noise.sigma)
    if not 0 < scale * scale < math.inf:
        raise ValueError(
            "The values of noisy are so large or small that their squares, which are the units "
            "of lam and risk, do not fit a float. Scale the image nearer to 1."
        )
    return Target(planes, noise, measured, scale, stabilised)


def noise_free_edges(batch: Tensor, shared_edges: bool, lattice: Lattice) -> Tensor:
    """The limit of no noise: ``e = max(0, 1 − τ/(Du)²)``, with ``τ`` set by each image's range."""
    half_range = span(batch).view(-1, *[1] * (batch.ndim - 1))
    data = normalise(batch.detach(), half_range.masked_fill(half_range == 0, 1))
    jump_sq = differences(data, lattice).square()
    jump_sq = jump_sq.amax(2, keepdim=True) if shared_edges else jump_sq
    threshold = NOISE_FREE_JUMP**2 / 2  # e > 0.5 where (Du)² > 2τ
    return 1 - threshold / jump_sq.clamp_min(threshold)
