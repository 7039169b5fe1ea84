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
from dms_torch.model.energy import Problem
from dms_torch.model.lattice import Lattice
from dms_torch.noise.model import NoiseModel
from dms_torch.pipeline.options import Options
from dms_torch.pipeline.plan import Plan
from dms_torch.pipeline.sampling import Frames
from dms_torch.progress import progress_bar
from dms_torch.solver.accelerated import AcceleratedSolve, gap_for
from dms_torch.solver.gradients import solve
from dms_torch.solver.iteration import settling_time
from dms_torch.solver.loop import Run, Stopping
from dms_torch.solver.modules import MAX_ITER, TOL, SolverOptions
from dms_torch.solver.operators import is_recording
from dms_torch.solver.results import Solution
from dms_torch.stored import stored
from dms_torch.tuning.batching import moved_together
from dms_torch.tuning.default_search import iteration_count
from dms_torch.tuning.objective import Evaluation, Search, Settings
from dms_torch.tuning.optimizer import run_searches
from dms_torch.tuning.scaling import choose_scale, normalise, restore_units, span
from dms_torch.tuning.target import Target

NOISE_FREE_JUMP = 0.05
"""With no noise to compare it to, a contour is a jump above this share of the image's range."""
DECAY_LENGTHS = 3
"""Smoothing fades as ``exp(−d/√(β/2))``. With this many lengths, blocks agree within 0.1 % of σ."""
MAX_BATCH_VALUES = 2**22
"""Of the images that are solved together. More would cost memory and save no time."""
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
        accelerated: whether they have momentum, as under a blur.
    """

    model = "dms"
    accelerated = False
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
        return cls([], options, torch.zeros(count, 3, dtype=torch.float64, device="cpu"), [])

    @classmethod
    def fitted(
        cls, samples: Sequence[Frames], noises: Sequence[NoiseModel], options: Options
    ) -> Plan:
        """Tune to each sample's prepared planes."""
        targets = [_target(*pair, options) for pair in zip(_on_host(samples), noises, strict=True)]
        groups: dict[bool, dict[int, Target]] = defaultdict(dict)
        for index, target in enumerate(targets):
            if target is not None:
                groups[options.shared_edges and target.noise.is_balanced][index] = target
        # The search sees a large image in crops of the paper's size.
        tol = min(TOL, tolerance(samples[0].values[0].numel()))
        like = samples[0].values
        searches = [Search(Evaluation(0.0, 0.0, 0.0), [], 0.0, 0)] * len(samples)
        for shared, group in groups.items():
            solver = SolverOptions(shared, tol, blur=options.blur, spacing=options.spacing)
            settings = Settings(None, None, options.seed, solver, counted=True)
            found = run_searches(list(group.values()), options.preset, settings, like.device)
            for (index, target), search in zip(group.items(), found, strict=True):
                unit, copies = (target.scale or 1) ** 2, target.noise.copies
                whole = copies * samples[index].stands_for
                searches[index] = search.rescaled(unit * (copies if shared else 1), unit * whole)
        scales = [0.0 if target is None else target.scale for target in targets]
        rows = [(*search.best[:2], scale) for search, scale in zip(searches, scales, strict=True)]
        tuning = like.new_tensor(rows, dtype=checks.sum_dtype(like))
        counts = [0 if options.preset == "paper" else search.iterations for search in searches]
        plan = cls(noises, options, tuning, counts)
        plan.searches = searches
        plan.accelerated = options.blur is not None and options.preset != "paper"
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
        return self._solve_together({index: (planes, measured)}, self._scales())[0]

    def _solve_each(self, planes: list[tuple[Tensor, Tensor | None]]) -> list[Solution]:
        """Like images go as one batch, which fills a GPU, and gives each CPU thread its own."""
        scales, size = self._scales(), max(1, MAX_BATCH_VALUES // planes[0][0].numel())
        groups: dict[Any, list[int]] = defaultdict(list)
        for k, (values, measured) in enumerate(planes):
            alone = not scales[k] or self.blur is not None or is_recording()
            kind = self.noises[k].is_balanced, self.iterations[k] > 0, measured is None
            groups[k if alone else (values.shape, kind)].append(k)
        batches = [x[k : k + size] for x in groups.values() for k in range(0, len(x), size)]
        solved: dict[int, Solution] = {}
        for batch in progress_bar(batches, desc="Denoising"):
            solutions = self._solve_together({k: planes[k] for k in batch}, scales)
            solved.update(zip(batch, solutions, strict=True))
        return [solved[k] for k in range(len(planes))]

    def _scales(self) -> list[float]:
        """Each tuning's, or 0 if it changes nothing."""
        return self.scale.masked_fill(self.beta == 0, 0).tolist()

    def _solve_together(
        self, parts: dict[int, tuple[Tensor, Tensor | None]], scales: list[float]
    ) -> list[Solution]:
        """One tuning on any frames, or several of one kind on an image each."""
        first, (planes, measured) = next(iter(parts.items()))
        if not scales[first]:
            edges = noise_free_edges(planes, self.shared_edges, self.lattice)
            energy = planes.new_zeros(len(planes), dtype=checks.sum_dtype(planes))
            return [Solution(planes.clone(), edges, energy, energy.long(), energy == 0)]
        # Skip the variance-stabilising transform under a blur: the two do not commute.
        stabilised = {
            k: self.noises[k].stabilise(x) if self.blur is None else x
            for k, (x, _) in parts.items()
        }
        data = [normalise(x, scales[k]) for k, x in stabilised.items()]
        batch = data[0] if len(data) == 1 else torch.cat(data)
        if measured is not None and len(data) > 1:
            measured = torch.cat([mask for _, mask in parts.values() if mask is not None])
        beta, lam, scale = (
            torch.stack([x[k] for k in parts]) for x in (self.beta, self.lam, self.scale)
        )
        shared = self.shared_edges and self.noises[first].is_balanced
        options = SolverOptions(shared, blur=self.blur, spacing=self.spacing)
        gap = gap_for(self.iterations[first] if self.accelerated else 0)
        problem = options.problem(batch, beta, lam / scale**2, measured, gap)
        run = self._run(problem, [self.iterations[k] for k in parts], tolerance(batch[0].numel()))
        (images, edges, *_), energy, iterations, converged = run.cropped(problem)
        edges = edges.amax(2, keepdim=True) if self.shared_edges and not shared else edges
        converged = converged | (self.iterations[first] > 0) & (iterations < MAX_ITER)

        solutions = []
        each = (x.split(len(planes)) for x in (images, edges, energy, iterations, converged))
        for k, seen, *fields in zip(parts, data, *each, strict=True):
            solution = Solution(*fields)
            image = restore_units(stabilised[k], scales[k], seen, solution.image)
            image = self.noises[k].restore(image, parts[k][0]) if self.blur is None else image
            solutions.append(
                solution._replace(image=image, energy=solution.energy * scales[k] ** 2)
            )
        return solutions

    def _run(self, problem: Problem, counts: list[int], tol: float) -> Run:
        if self.accelerated and self.blur is not None:
            accelerated = AcceleratedSolve(problem)
            accelerated.advance_to(counts[0])
            return accelerated.result()
        stopping = Stopping(0, max(counts)) if counts[0] else Stopping(tol, MAX_ITER)
        if len(set(counts)) > 1:
            stopping = stopping._replace(counts=torch.tensor(counts, device=problem.noisy.device))
        return solve(problem, stopping, False, "auto")

    def _reach(self, index: int) -> int:
        beta, lam, scale = (float(x[index]) for x in (self.beta, self.lam, self.scale))
        if beta == 0:
            return 1
        count = self.iterations[index] or settling_time(beta, lam / scale**2, MAX_ITER)
        reach = min(count + 2, math.ceil(DECAY_LENGTHS * math.sqrt(beta / 2)) + 4)
        return reach if self.blur is None else reach + 3 * max(self.blur.shape[1:])

    def _fitted(self) -> dict[str, Any]:
        return {**super()._fitted(), "iterations": self.iterations, "accelerated": self.accelerated}

    def _set_fitted(self, fitted: dict[str, Any]) -> None:
        super()._set_fitted(fitted)
        self.iterations = tuple(fitted["iterations"])
        self.accelerated = fitted.get("accelerated", False)

    def _migrate(self, state: dict[str, Tensor], prefix: str) -> dict[str, Any]:
        # σ was not stored. Only describing the plan needs it, and λ is about 2σ².
        levels = (math.sqrt(lam / 2) for lam in state[prefix + "lam"].tolist())
        noises = [NoiseModel(sigma).to_dict() for sigma in levels]
        return {"noises": noises, "iterations": [0] * len(noises)}


def _on_host(samples: Sequence[Frames]) -> list[Frames]:
    values = moved_together([x.values for x in samples], "cpu")
    masks = iter(moved_together([x.measured for x in samples if x.measured is not None], "cpu"))
    return [
        Frames(own, None if sample.measured is None else next(masks), sample.stands_for)
        for own, sample in zip(values, samples, strict=True)
    ]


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
