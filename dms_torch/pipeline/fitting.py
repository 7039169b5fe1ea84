"""``fit``: the noise model, then β and λ."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from dms_torch import checks
from dms_torch.learning.pretrained import is_colour
from dms_torch.noise.channels import noise_sources
from dms_torch.noise.model import NoiseModel
from dms_torch.noise.sigma import check_given_level, white_noise
from dms_torch.pipeline.arrays import as_batch
from dms_torch.pipeline.plan import Plan
from dms_torch.pipeline.scaling import choose_scale, normalise, span
from dms_torch.pipeline.tuned_network import TunedNetwork
from dms_torch.pipeline.tuned_solver import TunedSolver, tolerance
from dms_torch.progress import showing_progress
from dms_torch.solver.modules import TOL, Numbers, SolverOptions
from dms_torch.tuning.objective import Evaluation, Search, Settings, Target
from dms_torch.tuning.optimizer import PRESETS, run_searches


@dataclass(frozen=True)
class Options:
    """The options that ``denoise`` and ``fit`` share, checked."""

    preset: str = "default"
    seed: int = 0
    channel_axis: int | None = None
    model: str = "dms"
    shared_edges: bool = True

    def __post_init__(self) -> None:
        checks.check_choice(self.model, "model", ("dms", "unrolled"))
        checks.check_choice(self.preset, "preset", PRESETS)
        checks.check_count(self.seed, "seed", minimum=0)
        if self.model == "unrolled" and not self.shared_edges:
            raise ValueError(
                'The network has one edge field. For shared_edges=False pass model="dms".'
            )


def fit(
    sample: Any, sigma: Numbers | None = None, *, progress: bool = False, **options: Any
) -> Plan:
    """Find the noise and tune to it, once for all the frames of ``sample``.

    It takes ``denoise``'s arguments. For one image, ``fit(z)(z).image`` is ``denoise(z).image``.

    >>> frames = ellipses(48).image + 0.05 * torch.randn(4, 1, 48, 48)
    >>> round(fit(frames).noise.sigma, 2)
    0.05
    """
    chosen = Options(**options)
    frames, _ = as_batch(sample, chosen.channel_axis)
    with showing_progress(progress):
        return fit_each([frames], sigma, chosen)[0]


def fit_each(
    samples: Sequence[Tensor], sigma: Numbers | None, options: Options
) -> tuple[Plan, list[Search]]:
    """A plan with one tuning for each sample ``(F, C, H, W)``, and the searches that found them."""
    samples = [frames.detach() for frames in samples]
    given = [None] * len(samples) if sigma is None else _given_levels(sigma, samples)
    noises = [_noise_of(*pair, options) for pair in zip(samples, given, strict=True)]
    pairs, dtype = list(zip(samples, noises, strict=True)), checks.sum_dtype(samples[0])
    if options.model == "unrolled":
        # Noise that three colours share weighs √3 times in brightness.
        levels = [n.sigma * math.sqrt(n.copies if is_colour(x[0]) else 1) for x, n in pairs]
        sigmas = samples[0].new_tensor(levels, dtype=dtype)
        return TunedNetwork(noises, sigmas, options.channel_axis), []
    scales = [choose_scale(frames, noise.sigma) for frames, noise in pairs]
    searches = _search(pairs, scales, options)
    rows = [(*search.best[:2], scale) for search, scale in zip(searches, scales, strict=True)]
    tuning = samples[0].new_tensor(rows, dtype=dtype)
    counts = [0 if options.preset == "paper" else search.iterations for search in searches]
    plan = TunedSolver(noises, tuning, counts, options.shared_edges, options.channel_axis)
    return plan, searches


def _given_levels(sigma: Numbers, samples: Sequence[Tensor]) -> list[Any]:
    like = samples[0].new_empty(len(samples))
    levels = checks.per_image(checks.as_positive(sigma, "sigma").detach(), like, "sigma")
    checks.check_positive(levels, "sigma")
    if (levels.to(checks.work_dtype(like)) == 0).any():
        raise ValueError(f"sigma is too small for {like.dtype} to hold. Check its units.")
    return levels.tolist()


def _noise_of(frames: Tensor, sigma: float | None, options: Options) -> NoiseModel:
    if sigma is None:
        return white_noise(frames, "wavelet" if options.preset == "paper" else "patches")
    noise = NoiseModel(sigma, noise_sources(frames))
    # With plain D-MS, a negative risk gives away a σ that is too large.
    check_given_level(frames, noise, too_large=options.model == "unrolled")
    return noise


def _search(
    pairs: Sequence[tuple[Tensor, NoiseModel]], scales: Sequence[float], options: Options
) -> list[Search]:
    """In the input's units. A sample with no noise gets β = λ = 0."""
    targets = {}
    for index, ((frames, noise), scale) in enumerate(zip(pairs, scales, strict=True)):
        if noise.sigma == 0 or not span(frames).any():
            continue
        if not 0 < scale * scale < math.inf:
            raise ValueError(
                "The values of noisy are so large or small that their squares, which are the units "
                "of lam and risk, do not fit a float. Scale the image nearer to 1."
            )
        data = normalise(noise.independent(frames), scale).float()
        targets[index] = Target(data, noise.sigma / scale)
    # The search sees a large image in crops of the paper's size.
    solver = SolverOptions(options.shared_edges, min(TOL, tolerance(pairs[0][0][0].numel())))
    settings = Settings(None, None, options.seed, solver, counted=True)
    searches = [Search(Evaluation(0.0, 0.0, 0.0), [], 0, 0)] * len(pairs)
    found = run_searches(list(targets.values()), options.preset, settings)
    for index, search in zip(targets, found, strict=True):
        unit, copies = scales[index] ** 2, pairs[index][1].copies
        searches[index] = search.rescaled(
            unit * (copies if options.shared_edges else 1), unit * copies
        )
    return searches
