"""The paper's search for (β, λ) on one image."""

from __future__ import annotations

import math
from collections.abc import Sequence

from dms_torch.checks import sum_dtype
from dms_torch.model.differences import differences
from dms_torch.tuning.descent import quasi_newton
from dms_torch.tuning.objective import Estimator, Objective, Search, Settings
from dms_torch.tuning.risk import paper_trials
from dms_torch.tuning.sample import Sample
from dms_torch.tuning.target import Target


def paper_search(target: Target, settings: Settings, estimator: Estimator) -> Search:
    """L-BFGS in (β, λ) from the paper's start, with its first Hessian and its floor."""
    frames, sigma = target.data(target.frames), target.sigma
    options, measured = settings.options, target.measured
    if measured is not None:
        measured = target.noise.independent(measured.expand_as(target.frames))
    size, level = frames.numel(), frames.new_full([len(frames)], sigma, dtype=sum_dtype(frames))
    trials = paper_trials(frames, level, settings.probes or 5, settings.seed, options, measured)
    objective = Objective(estimator, Sample(trials, size * sigma**2))
    roughness = (
        sum(differences(frames, options.lattice).square().sum(-1).flatten().tolist())
        or size * sigma**2
    )
    beta = size * sigma**2 / (4 * roughness)
    start = beta, beta * roughness / (2 * size)

    # torch's L-BFGS starts from the identity and has absolute tolerances. In these variables and
    # units its first step is the paper's, −0.9 θ₀ sign(SUGAR), and is just short enough to escape
    # the cap that torch puts on it.
    pulls = [abs(0.9 * x * g) for x, g in zip(start, objective(*start).sugar or (), strict=True)]
    pulls = [pull if 0 < pull < math.inf else size * sigma**2 for pull in pulls]
    unit = sum(map(math.sqrt, pulls)) ** 2
    scales = [0.9 * x * math.sqrt(unit / pull) for x, pull in zip(start, pulls, strict=True)]

    def loss(x: float, y: float) -> tuple[float, Sequence[float]]:
        point = objective(start[0] + scales[0] * x, start[1] + scales[1] * y)
        gradient = [g * scale / unit for g, scale in zip(point.sugar or (), scales, strict=True)]
        return point.sure / unit, gradient

    floor = -0.99 * start[0] / scales[0], -0.99 * start[1] / scales[1]
    steps = settings.steps or 20
    limits = {"max_iter": steps, "max_eval": 3 * steps, "tolerance_grad": 1e-8}
    quasi_newton(loss, (0, 0), (floor, (math.inf, math.inf)), **limits)
    return objective.conclude()
