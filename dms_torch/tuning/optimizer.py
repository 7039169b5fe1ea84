"""Tuning β and λ by Stein's risk estimate."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dms_torch import checks
from dms_torch.model.mask import fill
from dms_torch.noise.model import NoiseModel
from dms_torch.progress import progress_bar, showing_progress
from dms_torch.solver.iteration import ETA
from dms_torch.solver.modules import Numbers, SolverOptions
from dms_torch.stored import stored
from dms_torch.tuning.batching import Oracle
from dms_torch.tuning.blur_search import blur_search
from dms_torch.tuning.default_search import default_search
from dms_torch.tuning.lockstep import in_lockstep
from dms_torch.tuning.objective import Evaluation, Query, Search, Settings
from dms_torch.tuning.paper_search import paper_search
from dms_torch.tuning.target import Target

PRESETS = {"default": default_search, "paper": paper_search}
IMAGES_AT_ONCE = 32
DIMMEST_SIGMA = 0.003


class _TuningFields(NamedTuple):
    beta: Tensor
    lam: Tensor
    risk: Tensor
    history: list[list[Evaluation]]


@stored
class Tuning(_TuningFields):
    """The best point found for each image.

    Attributes:
        beta, lam: ``(B,)``.
        risk: SURE there, ``(B,)``: an estimate of ``‖û − ū‖²`` over the pixels that have noise.
        history: for each image, a list of its evaluations ``(beta, lam, sure, sugar)``, in order.
        iterations: of the solve that SURE scored, for each image. Unpacking leaves it out.
    """

    iterations: tuple[int, ...] = ()


@stored
class SugarOptimizer:
    """Minimise SURE over (β, λ) with ``torch.optim.LBFGS``, driven by SUGAR.

    Each image is tuned on its own, for ``SLPAM(beta, lam, **solver_options)``.

    Args:
        preset: ``"paper"`` is the paper's search. ``"default"`` works in logarithms from a better
            start, samples a large image, and finishes on SURE alone where SUGAR is too rough.
        probes: how many to average. By default 5 for the paper, else as many as the size needs.
        steps: the most L-BFGS iterations. By default 20 for the paper, else 3.
        seed: of the probes. The global random state is not touched.
        progress: count the evaluations on a terminal.
        solver_options: keyword arguments of ``SLPAM``.

    >>> noisy = ellipses(64).image[None] + 0.05 * torch.randn(1, 1, 64, 64)
    >>> tuning = SugarOptimizer().tune(noisy, sigma=0.05)
    >>> bool(tuning.risk < 0.2 * 0.05**2 * noisy.numel())
    True
    """

    def __init__(
        self,
        preset: str = "default",
        *,
        probes: int | None = None,
        steps: int | None = None,
        seed: int = 0,
        progress: bool = False,
        **solver_options: Any,
    ) -> None:
        checks.check_choice(preset, "preset", PRESETS)
        self.preset, self.progress = preset, progress
        self.settings = Settings(
            None if probes is None else checks.check_count(probes, "probes"),
            None if steps is None else checks.check_count(steps, "steps"),
            checks.check_count(seed, "seed", minimum=0),
            SolverOptions(**solver_options),
        )

    def tune(self, noisy: Tensor, sigma: Numbers) -> Tuning:
        """Tune for a ``(B, C, H, W)`` batch with intensities in about [0, 1].

        Warns:
            NoiseWarning: SURE is clearly negative, which means that ``sigma`` is too large; or
                the image is too dim for the solver.
        """
        options = self.settings.options
        checks.check_batch(noisy, ndim=options.lattice.ndim)
        options.check(noisy)
        checks.check_finite(noisy, mask=(mask := options.mask_for(noisy)))
        levels = checks.per_image(checks.as_positive(sigma, "sigma"), noisy, "sigma")
        checks.check_positive(levels, "sigma")
        work = noisy.detach().to("cpu", checks.work_dtype(noisy))
        masks: Sequence[Tensor | None] = [None] * len(work)
        if mask is not None:
            mask = mask.cpu()
            work, masks = fill(work, mask, options.lattice), mask.expand_as(work).split(1)
        targets = list(map(Target, work.split(1), map(NoiseModel, levels.tolist()), masks))
        with showing_progress(self.progress):
            searches = run_searches(targets, self.preset, self.settings, noisy.device)
        best = [search.best[:3] for search in searches]
        beta, lam, risk = noisy.new_tensor(best, dtype=work.dtype).unbind(1)
        tuning = Tuning(beta, lam, risk, [search.history for search in searches])
        tuning.iterations = tuple(search.iterations for search in searches)
        return tuning


def run_searches(
    targets: Sequence[Target], preset: str, settings: Settings, device: torch.device
) -> list[Search]:
    """Search for each target, which is on the host, with their solves batched on the ``device``."""
    searches: list[Search] = []
    with progress_bar(desc="Tuning", unit=" evaluations") as bar:

        def answer(oracle: Oracle, queries: list[Query]) -> list[list[float]]:
            bar.update(len(queries))
            return oracle(queries)

        if preset == "default" and settings.options.blur is not None:
            searches = [blur_search(target, settings, device, bar.update) for target in targets]
        while waiting := targets[len(searches) :]:
            jobs = [partial(PRESETS[preset], x, settings) for x in waiting[:IMAGES_AT_ONCE]]
            searches += in_lockstep(jobs, partial(answer, Oracle(settings.options, device)))
    for search, target in zip(searches, targets, strict=True):
        _check_risk(search, target, 0 if settings.counted else settings.options.tol)
    return searches


def _check_risk(search: Search, target: Target, tol: float) -> None:
    sigma, white = target.sigma, target.noise.is_white
    relative, size = search.best.sure / search.noise, search.noise / sigma**2
    if not abs(relative) < torch.inf:
        raise ValueError(
            "The iteration overflowed at every point tried. Scale noisy and sigma so that the "
            "image lies in [0, 1], or call denoise(), which takes any units."
        )
    # Edges close by λ/2βη an iteration. If Ψ then changes by under tol, the solver stops at once.
    first_change = size * search.best.lam**2 / (search.best.beta * ETA)
    if sigma < DIMMEST_SIGMA and (relative > 0.9 or first_change <= tol):
        checks.warn(
            f"Little will be removed: sigma is {sigma:.2g}, and the solver is made for "
            f"levels above {DIMMEST_SIGMA}. Scale the image up, or call denoise(), which does."
        )
    # Even with the right σ, SURE/σ²N scatters by √(2/N), and by twice σ's own error.
    # A model of other noise is itself only good to about 15 %.
    if relative < min(-0.1 - 4 * (2 / min(size, 50_000)) ** 0.5, 0 if white else -0.5):
        cause, mend = "sigma is too large", "Check its units, or let it be estimated"
        if not white:
            cause = "the noise model overstates this image's noise,"
            mend = 'Check a calibration\'s units, or try noise="white"'
        checks.warn(
            f"The estimated risk is negative ({relative:.2f} σ² a pixel), so {cause} "
            f"and the result will be too smooth. {mend}."
        )
