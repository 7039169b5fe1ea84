"""The default search for (β, λ) on one image.

L-BFGS finds the basin. It cannot finish, because single edges flip as β and λ change, which gives
SUGAR heavy tails and stalls a line search. SURE itself stays true, and costs a third as much, so a
pattern search on it takes over. Points are ``(log₂ β, log₂ λ/σ²)``, with λ counted for each channel
that shares the edges. The constants were chosen on BSDS500's ``train`` and the generated phantoms.

A solve costs in proportion to β. So for a plan, which may stop its solve at any count, the large
ones are left to ``diffusion_search``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from dms_torch.solver.iteration import ETA, settling_time
from dms_torch.tuning.descent import Patterns
from dms_torch.tuning.diffusion_search import MAX_COUNT, diffusion_search
from dms_torch.tuning.linear import best_linear_beta
from dms_torch.tuning.objective import Estimator, Search, Settings
from dms_torch.tuning.sample import Sampling, draw_sample
from dms_torch.tuning.surface import Surface, on_lattice
from dms_torch.tuning.target import Target

START, LOWEST, HIGHEST = (0.5, 1.0), (-6.0, -4.0), (7.5, 12.0)
"""The start suits a photograph. A smoother image starts from the best linear filter's β."""

# A wide finite difference averages over the flips that the paper's narrow one meets by chance.
COARSE = Sampling(values=36_000, probed=40_000, crops=((40, 128), (16, 20, 32)), step=0.25)
COARSE_MOVES: Patterns = [[(0.5, 0), (0, 0.5)], [(0, 0.25)]]
COARSE_HIGHEST = 6.0, HIGHEST[1]
DESCENT_REACH, DESCENT_HIGHEST = 1.5, 3.0
"""L-BFGS keeps this near its start: further up in λ lies a plateau on which it would be stranded.
Above the second β its Jacobians cost more than they save."""
COARSE_GAIN = 1e-3
"""The share of the risk that a step must gain, which is 0.004 dB."""

WALK_BUDGET = 600
"""The iterations after which a plan's walk ends. Only a nearly clean image, whose edges close
slowly, takes so many."""

IDLE_RISK = 0.85
"""Above this many σ² a pixel, the shading may be steeper than the noise. Every edge then stays open
around the start, and the surface is flat until λ is far larger."""
STEEP_STARTS = [(-1.0, y) for y in (1.0, 3.0, 5.0, 7.0, 9.0)]

SMALL_RISK, WORTH_OF_EDGES = 0.12, 0.03
"""In σ² a pixel. With less risk than the first, and edges that save more than the second, single
edges decide the error, and the fine search is needed."""
FINE = Sampling(
    values=66_000, probed=65_000, crops=((128, 128), (32, 32, 64)), step=0.4, spikes=True
)
VALLEY = (0.5, 1.0, 1.5, 2.0)
"""``log₂ λ/(σ²√β)`` across the valley at large β. Below lie false edges, and above, lost ones."""
FINE_MOVES: Patterns = [[(0.5, 0.25), (0, 0.25), (0.5, 0)], [(0.25, 0), (0.25, 0.125)]]
LEAST_GAIN, SMOOTH_GAIN = 3e-5, 1e-4
"""In σ² a pixel, for the fine sample and for the coarse one. Without them a search would drift on
where no edge is left to close."""
SMOOTH_BETA = 5
"""From here on, a plan may do better by ``diffusion_search``."""
FEW_PHOTONS = 2
"""The mean count of a pixel below which the walk goes on instead."""
EDGE_THRESHOLD = -1.75
"""Where that starts on a piecewise-smooth image: few spikes are kept, and few edges lost."""


def default_search(target: Target, settings: Settings, estimator: Estimator) -> Search:
    """Search on a small sample of the frames, then on a larger one if they are piecewise smooth."""
    options = settings.options
    lam_unit = target.sigma**2 * (target.channels if options.shared_edges else 1)
    count = partial(settling_time, cap=options.max_iter) if options.tol else None
    if settings.counted:
        count = partial(iteration_count, cap=MAX_COUNT[options.lattice.ndim])

    def surface(sampling: Sampling, iterations: Callable[[float, float], int] | None) -> Surface:
        sample = draw_sample(target, sampling, options.lattice, settings.probes, settings.seed)
        return Surface(estimator, sample, iterations, lam_unit)

    # A fixed count of iterations spares the energy, and runs in cache.
    coarse = surface(COARSE, count)
    diffuses = settings.counted and not _has_few_photons(target)
    highest = DESCENT_HIGHEST if diffuses else COARSE_HIGHEST[0]
    x = min(math.log2(best_linear_beta(coarse.trials, options.lattice)), highest)
    start = START if x < START[0] + 0.5 else on_lattice(x, x / 2 + 1.5)
    if x < DESCENT_HIGHEST or (x == DESCENT_HIGHEST and not diffuses):
        coarse.descend(
            start, settings.steps or 3, (LOWEST, (DESCENT_HIGHEST, start[1] + DESCENT_REACH))
        )
    else:
        coarse.at(*start)
    if coarse.best.sure > IDLE_RISK * coarse.noise:
        for point in STEEP_STARTS:
            coarse.at(*point)
    least_gain = COARSE_GAIN * max(coarse.best.sure, SMALL_RISK * coarse.noise)

    def is_piecewise_smooth() -> bool:
        # A correlation is not known well enough for a finer search to gain anything.
        return not target.noise.correlation and _edges_decide(coarse)

    def is_spent() -> bool:
        return settings.counted and coarse.spent > WALK_BUDGET

    def knows_enough() -> bool:
        return is_spent() or (settings.counted and is_piecewise_smooth())

    bounds = LOWEST, (max(DESCENT_HIGHEST, start[0]), HIGHEST[1])
    coarse.walk(COARSE_MOVES, bounds, least_gain, knows_enough)
    if is_piecewise_smooth():
        return _fine_search(surface(FINE, count if settings.counted else None), coarse, settings)
    if not diffuses:
        coarse.walk(COARSE_MOVES, (LOWEST, COARSE_HIGHEST), least_gain, is_spent)
    elif coarse.best.beta >= SMOOTH_BETA:
        return _smooth_search(coarse)
    return coarse.conclude()


def _has_few_photons(target: Target) -> bool:
    """Lone photons are all alike and dissolve at one count, where SURE sees a gain that is none."""
    return target.noise.sigma**2 < FEW_PHOTONS * (target.noise.gain or 0) ** 2


def _smooth_search(coarse: Surface) -> Search:
    """Go on from a walk that has come near its largest β."""
    beta, lam, sure, _ = coarse.best
    if beta >= 2**DESCENT_HIGHEST:
        coarse(3 * beta, 2 * lam, sugar=False)  # texture may fare better with this than diffused
    threshold = math.log2(lam / (2 * beta * coarse.lam_unit)) + 0.5
    return diffusion_search(coarse, threshold, max(COARSE_GAIN * sure, SMOOTH_GAIN * coarse.noise))


def _fine_search(fine: Surface, coarse: Surface, settings: Settings) -> Search:
    if settings.counted:
        fine(*coarse.best[:2], sugar=False)
        return diffusion_search(fine, EDGE_THRESHOLD, LEAST_GAIN * fine.noise, coarse.history)
    # Faint edges wear away as the iterations go on, so here they must be the solver's own.
    _scan(fine, min(4, round(math.log2(coarse.best.beta))))
    fine.walk(FINE_MOVES, (LOWEST, HIGHEST), LEAST_GAIN * fine.noise)
    return fine.conclude(coarse.history)


def _edges_decide(surface: Surface) -> bool:
    best = surface.best
    if best.beta < 2.5 or (best.sure > SMALL_RISK * surface.noise and best.beta < 8):
        return False
    saved = surface.without_edges(best.beta) - best.sure
    return saved > max(WORTH_OF_EDGES * surface.noise, best.sure / 2)


def _scan(surface: Surface, first: int) -> None:
    """Cross the whole valley at each doubling of β. Its floor has pits that trap a walk."""
    lowest = math.inf
    for x in range(first, int(HIGHEST[0]) + 1):
        here = min(surface.at(x, x / 2 + y).sure for y in VALLEY)
        if not here < lowest:
            break
        lowest = here


def iteration_count(beta: float, lam: float, cap: int) -> int:
    """How long a plan iterates at a small β: until the edges close, and smoothing has spread.

    Going on to full convergence would cost five times as much, and wear faint contours away.
    """
    return min(cap, math.ceil(4 + 1.5 * beta * ETA / lam + 2 * beta))
