"""``denoise``: noise level, scale, tuning and solve."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from dms_torch import checks
from dms_torch.noise.channels import independent_channels
from dms_torch.noise.sigma import check_given_levels, noise_levels
from dms_torch.pipeline.arrays import as_batch
from dms_torch.pipeline.scaling import choose_scale, normalise, span
from dms_torch.pipeline.solvers import TunedNetwork, TunedSolver, network_levels, tolerance
from dms_torch.progress import showing_progress
from dms_torch.solver.modules import TOL, Numbers
from dms_torch.tuning.objective import Evaluation
from dms_torch.tuning.optimizer import SugarOptimizer


@dataclass(frozen=True, eq=False)
class Denoised:
    """What ``denoise`` returns. The tensors have a batch axis only if the input had one.

    Attributes:
        image: with the input's shape and units, as floats.
        edges: ``e``, ``(2, E, H, W)``: below each pixel, then to its right.
        contours: where ``e > 0.5``, ``(E, H, W)``. ``E`` is 1 with shared edges, else ``C``.
        sigma: the noise level, given or estimated. 0 means that the image came back unchanged.
        solver: a module that denoises more images like this one, without tuning again.
        beta, lam: the tuned values. λ is in the input's units, squared.
        risk: the estimate of ``‖image − truth‖²``, over the pixels that have noise.
        history: the evaluations ``(beta, lam, sure, sugar)`` of the search, in order.
        iterations, converged: of the final solve.
        boundaries: the network's probability of an object's boundary, ``(1, H, W)``.

    The network has no ``beta``, ``lam``, ``risk`` or ``history``, and plain D-MS no ``boundaries``.
    """

    image: Tensor = field(repr=False)
    edges: Tensor = field(repr=False)
    contours: Tensor = field(repr=False)
    sigma: Tensor
    solver: TunedSolver | TunedNetwork = field(repr=False)
    beta: Any = None
    lam: Any = None
    risk: Any = None
    history: Any = field(default=None, repr=False)
    iterations: Any = None
    converged: Any = None
    boundaries: Any = field(default=None, repr=False)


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
    checks.check_choice(model, "model", ("dms", "unrolled"))
    if model == "unrolled" and not shared_edges:
        raise ValueError('The network has one edge field. For shared_edges=False pass model="dms".')
    batch, layout = as_batch(noisy, channel_axis)
    # The search sees a large image in crops of the paper's size.
    tol = min(TOL, tolerance(batch[0].numel()))
    optimizer = SugarOptimizer(preset, seed=seed, shared_edges=shared_edges, tol=tol)
    if sigma is None:
        method = "wavelet" if preset == "paper" else "patches"
        levels = batch.new_tensor(noise_levels(batch, method), dtype=checks.sum_dtype(batch))
    else:
        levels = checks.per_image(checks.as_positive(sigma, "sigma").detach(), batch, "sigma")
        checks.check_positive(levels, "sigma")
        if (levels.to(checks.work_dtype(batch)) == 0).any():
            raise ValueError(f"sigma is too small for {batch.dtype} to hold. Check its units.")
        # With plain D-MS, a negative risk gives away a σ that is too large.
        check_given_levels(batch, levels.tolist(), too_large=model == "unrolled")

    solver: TunedSolver | TunedNetwork
    with showing_progress(progress):
        if model == "unrolled":
            solver = TunedNetwork(network_levels(batch.detach(), levels), channel_axis)
            stages = [len(solver.networks.network_for(image).stages) for image in batch]
            found: dict[str, Any] = {"iterations": torch.tensor(stages, device=batch.device)}
        else:
            found, scale = _tune(batch.detach(), levels, optimizer)
            solver = TunedSolver(found["beta"], found["lam"], scale, shared_edges, channel_axis)
        solution = solver.solve(batch)

    found.update(solution._asdict(), sigma=levels, contours=solution.contours)
    found.pop("energy", None)
    for name in found.keys() & {"sigma", "beta", "lam", "risk"}:
        found[name] = found[name].to(checks.work_dtype(batch), copy=True)
    image = layout.restore(found.pop("image"))
    return Denoised(image, solver=solver, **{k: layout.unbatch(v) for k, v in found.items()})


def _tune(batch: Tensor, sigma: Tensor, optimizer: SugarOptimizer) -> tuple[dict[str, Any], Tensor]:
    """β, λ, risk and history in the input's units, and the scale at which they were found."""
    scale = choose_scale(batch, sigma)
    beta, lam, risk = sigma.new_zeros(3, len(batch))
    history: list[list[Evaluation]] = [[] for _ in batch]

    noisy = ((sigma > 0) & (span(batch) > 0)).nonzero().flatten().tolist()
    if not all(0 < unit < math.inf for unit in scale[noisy].square().tolist()):
        raise ValueError(
            "The values of noisy are so large or small that their squares, which are the units of "
            "lam and risk, do not fit a float. Scale the image nearer to 1."
        )
    groups: dict[tuple[int, float], dict[int, Tensor]] = defaultdict(dict)
    for index in noisy:
        planes, copies = independent_channels(batch[index])
        groups[len(planes), copies][index] = planes
    for (_, copies), members in groups.items():
        group = list(members)
        data = normalise(torch.stack(list(members.values())), scale[group]).float()
        tuning = optimizer.tune(data, sigma[group] / scale[group])
        sharing = copies if optimizer.settings.options.shared_edges else 1
        units = scale[group].square()
        beta[group] = tuning.beta.to(sigma)
        lam[group], risk[group] = tuning.lam * sharing * units, tuning.risk * copies * units
        for index, unit, points in zip(group, units.tolist(), tuning.history, strict=True):
            history[index] = [point.rescaled(sharing * unit, copies * unit) for point in points]
    return {"beta": beta, "lam": lam, "risk": risk, "history": history}, scale
