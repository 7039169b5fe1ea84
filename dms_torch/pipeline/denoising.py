"""``denoise``: fit a plan to each image, and apply it."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from dms_torch import checks
from dms_torch.noise.model import NoiseModel
from dms_torch.pipeline.arrangement import Arrangement
from dms_torch.pipeline.arrays import as_floats
from dms_torch.pipeline.fitting import blank_sample, fit_each, fit_movies, hint_at_slices
from dms_torch.pipeline.options import Options
from dms_torch.pipeline.plan import Plan
from dms_torch.pipeline.runner import solve_window
from dms_torch.pipeline.sampling import samples_of_each
from dms_torch.pipeline.series import Series
from dms_torch.progress import showing_progress
from dms_torch.solver.modules import Numbers
from dms_torch.stored import stored
from dms_torch.tuning.objective import Evaluation, Search


@stored
@dataclass(frozen=True, eq=False)
class Denoised:
    """What ``denoise`` returns. The tensors have a batch axis only if the input had one.

    Attributes:
        image: with the input's shape and units, as floats.
        edges: ``e``, ``(2, E, H, W)``: below each pixel, then to its right. A volume has three
            directions, in the order of its axes.
        contours: where ``e > 0.5``, ``(E, H, W)``. ``E`` is 1 with shared edges, else ``C``.
        sigma: the root of the noise's mean variance. 0 means that the image came back unchanged.
        solver: the ``Plan``, which denoises more images like this one, without tuning again.
        beta, lam: the tuned values. λ is in the input's units, squared.
        risk: the estimate of ``‖image − truth‖²``, over the pixels that have noise.
        history: the evaluations ``(beta, lam, sure, sugar)`` of the search, in order.
        iterations, converged: of the final solve, and whether it ran as many as it needed.
        boundaries: the network's probability of an object's boundary, ``(1, H, W)``.
        noise: the ``NoiseModel``, or for a batch of several a tuple of them.

    The network has no ``beta``, ``lam``, ``risk`` or ``history``, and plain D-MS no ``boundaries``.
    """

    image: Tensor = field(repr=False)
    edges: Tensor = field(repr=False)
    contours: Tensor = field(repr=False)
    sigma: Tensor
    solver: Plan = field(repr=False)
    beta: Tensor | None
    lam: Tensor | None
    risk: Tensor | None
    history: list[Evaluation] | list[list[Evaluation]] | None = field(repr=False)
    iterations: Tensor
    converged: Tensor | None
    boundaries: Tensor | None = field(repr=False)
    noise: NoiseModel | tuple[NoiseModel, ...]

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "noise" not in state:  # pickled when all noise was white
            noises = tuple(map(NoiseModel, state["sigma"].flatten().tolist()))
            state["noise"] = noises[0] if len(noises) == 1 else noises
        self.__dict__.update(state)


def denoise(
    noisy: Any,
    sigma: Numbers | None = None,
    *,
    preset: str = "default",
    seed: int = 0,
    channel_axis: int | None = None,
    progress: bool = False,
    model: str = "dms",
    shared_edges: bool = True,
    noise: str | NoiseModel = "auto",
    blur: Any = None,
    mask: Any = None,
    spacing: Sequence[float] | None = None,
    weights: str | os.PathLike[str] | None = None,
    axes: str | None = None,
    within: Any = None,
) -> Denoised:
    """Remove the noise and find the contours, with no parameter to set.

    It finds what noise the image has, tunes β and λ by Stein's risk estimate under that noise, and
    runs SL-PAM on the Discrete Mumford-Shah functional. Each image is treated on its own, on its
    device. The units do not matter: ``denoise(a*z + b).image`` is ``a*denoise(z).image + b``.

    Args:
        noisy: a tensor or array of any real dtype: ``(H, W)``, ``(C, H, W)`` or ``(B, C, H, W)``.
        sigma: the standard deviation of white noise, in the units of ``noisy``, or one for each
            image. By default the noise is estimated.
        preset: ``"paper"`` takes the paper's white noise, its estimate of it, and its search.
        seed: of the probes. The global random state is not touched.
        channel_axis: where the channels are, if not before the rows. -1 for ``(H, W, C)``.
        progress: show bars for long work on a terminal.
        model: ``"dms"``, or ``"unrolled"`` for the pretrained network, which is cleaner.
        shared_edges: one edge field for all channels, or one for each.
        noise: ``"auto"`` to find its kind, ``"white"``, or a ``NoiseModel``.
        blur: to undo: a kernel, one for each channel, or a Gaussian's σ in pixels. A tuple is
            its σ along each axis.
        mask: true where a pixel was measured. The others may hold anything, and are filled. It
            has the shape of ``noisy``, perhaps with one channel, or its size in space alone.
        spacing: three numbers make the last three axes a volume, ``(Z, Y, X)``.
        weights: a file from ``dms-torch adapt`` or ``dms-torch train``, for the network.
        axes: a letter for each axis, in any order: ``B`` for separate images, ``T`` for time,
            ``C``, ``Z``, ``Y`` and ``X``. Along ``T`` and ``Z`` the frames help each other.
        within: true where to work, in a shape as for ``mask``. The noise is read only there, and
            the rest comes back untouched.

    Warns:
        NoiseWarning: the noise model fits badly, the image is too small to tell its noise, or
            ``sigma`` is far too large or small.

    >>> clean = ellipses(64).image
    >>> out = denoise(clean + 0.05 * torch.randn(1, 64, 64))
    >>> bool((out.image - clean).std() < 0.02), out.contours.shape
    (True, torch.Size([1, 64, 64]))
    """
    series = Series.from_arguments(as_floats(noisy), axes, channel_axis, spacing, mask, within)
    options = Options(
        preset, seed, channel_axis, model, shared_edges, noise, blur, series.spacing, weights
    )
    options = replace(options, needs_gradient=getattr(series.array, "requires_grad", False))
    options.check_blur(series.shape)
    series.check_masks()
    window = series.read()
    with showing_progress(progress):
        if series.is_movie:
            plan = fit_movies(list(series.clips()), sigma, options)
        else:
            samples = samples_of_each(series, window, entire=preset == "paper")
            plan = fit_each([x or blank_sample(series) for x in samples], sigma, options)
            if axes is None and channel_axis is None and samples[0] and not plan.is_tiled:
                hint_at_slices(samples[0].values, series)
        plan.axes = axes and axes.upper()
        plan.keep(series.arrangement, mask, within)
        return _result(solve_window(plan, window), plan, series.arrangement)


def _result(solution: Any, plan: Plan, arrangement: Arrangement) -> Denoised:
    fields = figures_of(solution, plan) | {"edges": solution.edges, "contours": solution.contours}
    fields["boundaries"] = getattr(solution, "boundaries", None)
    return Denoised(
        image=arrangement.restore(solution.image),
        solver=plan,
        history=_histories(plan.searches, arrangement),
        noise=plan.noise,
        **{name: arrangement.unbatch(values) for name, values in fields.items()},
    )


def figures_of(solution: Any, plan: Any) -> dict[str, Any]:
    """The numbers of a ``Denoised``, each with an entry for every frame, or ``None``."""
    image, count = solution.image, len(solution.image)
    rows = {"sigma": [noise.sigma for noise in plan.noises]}
    if plan.searches:
        best = zip(*(search.best[:3] for search in plan.searches), strict=True)
        rows |= dict(zip(("beta", "lam", "risk"), map(list, best), strict=True))
    table = image.new_tensor(list(rows.values()), dtype=checks.work_dtype(image))
    figures = dict.fromkeys(("sigma", "beta", "lam", "risk"))
    figures |= zip(rows, table.repeat_interleave(count // len(plan.noises), 1), strict=True)
    if "beta" in plan._buffers and not plan.searches:  # loaded, adjusted, or tiled
        each = count // len(plan.noises)
        figures |= {x: getattr(plan, x).repeat_interleave(each) for x in ("beta", "lam")}
    if "iterations" in solution._fields:
        return figures | {"iterations": solution.iterations, "converged": solution.converged}
    each = count // len(plan.noises)
    stages = [plan.stages(image[k * each], k) for k in range(len(plan.noises))]
    iterations = torch.tensor(stages, device=image.device).repeat_interleave(each)
    return figures | {"iterations": iterations, "converged": None}


def _histories(searches: Sequence[Search], arrangement: Arrangement) -> Any:
    histories = [search.history for search in searches]
    return None if not searches else histories if arrangement.lengths("BT") else histories[0]
