"""``denoise``: fit a plan to each image, and apply it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from dms_torch import checks
from dms_torch.noise.model import NoiseModel
from dms_torch.pipeline.arrays import Arrangement, as_batch
from dms_torch.pipeline.fitting import Options, fit_each
from dms_torch.pipeline.plan import Plan
from dms_torch.pipeline.tuned_network import TunedNetwork
from dms_torch.progress import showing_progress
from dms_torch.solver.modules import Numbers
from dms_torch.tuning.objective import Evaluation, Search


@dataclass(frozen=True, eq=False)
class Denoised:
    """What ``denoise`` returns. The tensors have a batch axis only if the input had one.

    Attributes:
        image: with the input's shape and units, as floats.
        edges: ``e``, ``(2, E, H, W)``: below each pixel, then to its right.
        contours: where ``e > 0.5``, ``(E, H, W)``. ``E`` is 1 with shared edges, else ``C``.
        sigma: the noise level, given or estimated. 0 means that the image came back unchanged.
        solver: the ``Plan``, which denoises more images like this one, without tuning again.
        beta, lam: the tuned values. λ is in the input's units, squared.
        risk: the estimate of ``‖image − truth‖²``, over the pixels that have noise.
        history: the evaluations ``(beta, lam, sure, sugar)`` of the search, in order.
        iterations, converged: of the final solve.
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
) -> Denoised:
    """Remove white Gaussian noise and find the contours, with no parameter to set.

    It estimates σ, tunes β and λ by Stein's risk estimate, and minimises the Discrete Mumford-Shah
    functional. Each image is treated on its own, on its own device. The units do not matter:
    ``denoise(a*z + b).image`` is ``a*denoise(z).image + b``.

    Args:
        noisy: a tensor or array of any real dtype: ``(H, W)``, ``(C, H, W)`` or ``(B, C, H, W)``.
        sigma: the noise's standard deviation in the units of ``noisy``, or one for each image.
        preset: ``"paper"`` takes the paper's noise estimate and search.
        seed: of the probes. The global random state is not touched.
        channel_axis: where the channels are, if not before the rows. -1 for ``(H, W, C)``.
        progress: show bars for long work on a terminal.
        model: ``"dms"``, or ``"unrolled"`` for the pretrained network, better on photographs.
        shared_edges: one edge field for all channels, or one for each.

    Warns:
        NoiseWarning: ``sigma`` is far too large or small, or the noise is plainly not white.

    >>> clean = ellipses(64).image
    >>> out = denoise(clean + 0.05 * torch.randn(1, 64, 64))
    >>> bool((out.image - clean).std() < 0.02), out.contours.shape
    (True, torch.Size([1, 64, 64]))
    """
    options = Options(preset, seed, channel_axis, model, shared_edges)
    batch, arrangement = as_batch(noisy, channel_axis)
    with showing_progress(progress):
        plan, searches = fit_each(batch.split(1), sigma, options)
        return _result(plan.solve(batch), plan, searches, arrangement)


def _result(
    solution: Any, plan: Plan, searches: list[Search], arrangement: Arrangement
) -> Denoised:
    image, own = solution.image, arrangement.unbatch

    def numbers(values: list[float]) -> Tensor:
        return own(image.new_tensor(values, dtype=checks.work_dtype(image)))

    beta, lam, risk = (
        numbers([x.best[k] for x in searches]) if searches else None for k in range(3)
    )
    if isinstance(plan, TunedNetwork):
        stages = [len(plan.networks.network_for(each).stages) for each in image]
        iterations, converged, boundaries = numbers(stages).long(), None, own(solution.boundaries)
    else:
        iterations, converged, boundaries = own(solution.iterations), own(solution.converged), None
    return Denoised(
        image=arrangement.restore(image),
        edges=own(solution.edges),
        contours=own(solution.contours),
        sigma=numbers([noise.sigma for noise in plan.noises]),
        solver=plan,
        beta=beta,
        lam=lam,
        risk=risk,
        history=own([search.history for search in searches] or None),
        iterations=iterations,
        converged=converged,
        boundaries=boundaries,
        noise=plan.noise,
    )
