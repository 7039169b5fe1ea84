"""Grid search over SURE, the paper's baseline."""

from __future__ import annotations

from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dms_torch import checks
from dms_torch.progress import progress_bar, showing_progress
from dms_torch.solver.modules import Numbers, SolverOptions
from dms_torch.stored import stored
from dms_torch.tuning.risk import estimate, paper_trials


@stored
class Grid(NamedTuple):
    """The best ``beta``, ``lam`` and ``risk`` ``(B,)``, and ``sure`` ``(B, betas, lams)``."""

    beta: Tensor
    lam: Tensor
    risk: Tensor
    sure: Tensor


def grid_search(
    noisy: Tensor,
    sigma: Numbers,
    betas: Numbers,
    lams: Numbers,
    *,
    probes: int = 5,
    seed: int = 0,
    progress: bool = False,
    **solver_options: Any,
) -> Grid:
    """Compute ``stein_risk``'s SURE at every pair of ``betas`` and ``lams``, without Jacobians.

    >>> noisy = 0.1 * torch.randn(1, 1, 32, 32)
    >>> grid_search(noisy, 0.1, betas=[0.1, 1, 10], lams=[0.001, 1]).beta
    tensor([10.])
    """
    options = SolverOptions(**solver_options)
    checks.check_batch(noisy, ndim=options.lattice.ndim)
    levels = checks.per_image(checks.as_positive(sigma, "sigma"), noisy, "sigma")
    betas, lams = (
        checks.as_positive(values, name).detach().flatten().to(levels)
        for name, values in (("betas", betas), ("lams", lams))
    )
    options.check(noisy, sigma=levels, betas=betas, lams=lams)
    if not len(betas) * len(lams):
        raise ValueError("The grid is empty. Pass at least one value in betas and one in lams.")
    trials = paper_trials(noisy, levels, probes, seed, options, options.mask_for(noisy))
    with showing_progress(progress):
        values = [
            estimate(trials, beta.expand_as(levels), lam.expand_as(levels), options, sugar=False)
            for beta, lam in progress_bar(list(product(betas, lams)), desc="Grid search")
        ]
    sure = torch.cat(values, dim=1)
    risk, best = sure.nan_to_num(torch.inf, torch.inf).min(1)
    options.check_result(noisy, risk)
    found = (
        betas[best // len(lams)],
        lams[best % len(lams)],
        risk,
        sure.unflatten(1, (-1, len(lams))),
    )
    return Grid(*(x.to(checks.work_dtype(noisy)) for x in found))
