"""The pixels and probes on which the default search measures the risk.

SURE is a sum over pixels, so a spread of crops stands for a large image, and needs few probes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dms_torch.checks import sum_dtype
from dms_torch.model.lattice import Lattice
from dms_torch.tuning.risk import Trials, make_trials, probe_generator, total, with_known
from dms_torch.tuning.spikes import spike_noise
from dms_torch.tuning.target import Target

MOST_PROBES = 12
FEWEST_CROPS = 4
HELD_OUT = 0.1
"""The share of the measured pixels that is hidden from the solver, to see how well it fills."""


class Sampling(NamedTuple):
    """How closely to measure.

    Attributes:
        values: the most pixel values to look at.
        probed: pixel values times probes to aim for.
        crops: the largest crop of an image, and that of a volume.
        step: ``ε/σ``.
        spikes: whether to read the noise of spikes off the image, instead of probing them.
    """

    values: int
    probed: int
    crops: tuple[tuple[int, int], tuple[int, int, int]]
    step: float
    spikes: bool = False


class Sample(NamedTuple):
    """``trials``, whose sums stand for the whole target, and the ``noise`` there: ``‖z − ū‖²``."""

    trials: Trials
    noise: float


def draw_sample(
    target: Target, sampling: Sampling, lattice: Lattice, probes: int | None, seed: int
) -> Sample:
    """Choose crops, and draw probes that have the noise's correlation."""
    fields = [target.frames, target.live, target.measured]
    shares = None
    if target.frames[:, : target.channels].numel() > sampling.values:
        fields, shares = _crops(target, fields, sampling)
    parts, live, measured = fields
    assert parts is not None
    data, weights, variances = target.data(parts), target.weights(parts), target.variances(parts)
    weights = torch.ones_like(data) if weights is None else weights
    weights = weights if live is None else weights * live
    weights = weights if shares is None else weights * shares.view(-1, *[1] * (data.ndim - 1))
    if measured is not None:
        measured = target.noise.independent(measured.expand_as(parts))

    count = probes or max(1, min(MOST_PROBES, math.ceil(sampling.probed / data.numel() - 0.3)))
    # Signs estimate a trace with less variance than Gaussian probes do.
    generator, shape = probe_generator(seed, data.device), (len(data) * count, *data.shape[1:])
    signs = torch.randint(2, shape, generator=generator, device=data.device, dtype=data.dtype)
    draws = signs.mul_(2).sub_(1)
    if target.noise.correlation:
        draws = target.noise.correlation.colour(draws)
    known = held = None
    if measured is not None and (stands_for := _missing_per_held(measured, lattice)):
        chance = torch.rand(data[:, :1].shape, generator=generator, device=data.device)
        held = measured & (chance < HELD_OUT)
        measured = measured & ~held
    if sampling.spikes and target.noise.is_white and measured is None:
        known = spike_noise(data, target.sigma, live)
    level = data.new_full([len(data)], target.sigma, dtype=sum_dtype(data))
    trials = make_trials(
        data,
        level,
        draws.unflatten(0, (len(data), count)),
        sampling.step * level,
        weights=weights,
        known=known,
        variances=variances,
        measured=measured,
        lattice=lattice,
    )
    if held is not None:
        trials = _scoring_held(trials, data, stands_for * weights * held, variances, level)
    noise = total(weights if variances is None else weights * variances).sum()
    return Sample(trials, float(noise) * target.sigma**2)


def _missing_per_held(measured: Tensor, lattice: Lattice) -> float:
    """How many missing pixels each held one stands for. Those deep in a hole are past tuning."""
    beside = torch.zeros_like(measured)
    for axis in lattice.axes:
        beside |= measured.roll(1, axis) | measured.roll(-1, axis)
    ratio = float((beside & ~measured).count_nonzero() / measured.count_nonzero().clamp_min(1))
    return ratio / HELD_OUT if ratio > HELD_OUT else 0.0


def _scoring_held(
    trials: Trials, data: Tensor, weights: Tensor, variances: Tensor | None, sigma: Tensor
) -> Trials:
    """Add the error at the held pixels: the distance from their values, less their noise."""
    noise = sigma.square() * total(weights if variances is None else weights * variances)
    trials = trials._replace(
        weights=trials.weights + weights[:, None], offset=trials.offset - noise
    )
    return with_known(trials, trials.inputs[:, 0] - data, weights)


def _crops(
    target: Target, fields: list[Tensor | None], sampling: Sampling
) -> tuple[list[Tensor | None], Tensor]:
    """The same crops of each field, and how many tiles each crop stands for.

    The tiles are ranked from calm to busy and taken at even steps of their noise, so that each
    kind has its share, and a few bright cells on a dark ground are not missed.
    """
    frames = target.frames
    size = _crop_size(frames.shape[2:], sampling.crops[frames.ndim - 4])
    inner = tuple(range(-len(size) - 1, 0))

    def tiles(values: Tensor) -> Tensor:
        values = values.expand(len(frames), *values.shape[1:])
        for axis, side in enumerate(size, 2):
            values = values.unfold(axis, side, side)
        return values.movedim(1, inner[0])

    rows = slice(None, None, min(size[-2], 2 if frames.numel() < 2**20 else 8))
    thinned = tiles(frames)[..., rows, :]
    activity = thinned.diff(dim=-1 if size[-1] > 1 else -2).abs_().sum(inner, dtype=thinned.dtype)
    order = activity.flatten().argsort(stable=True)
    mass = torch.ones_like(order, dtype=torch.float32)
    if target.noise.curves:
        levels = thinned.mean(inner[1:]).flatten(0, -2)
        mass = target.noise.relative_variance(levels).mean(1).float().sqrt() + 0.1
    for mask in (x for x in fields[1:] if x is not None):
        mass = mass * tiles(mask)[..., rows, :].float().mean(inner).flatten()
    ends = (mass[order] + 1e-9).cpu().double().cumsum(0)
    wanted = max(FEWEST_CROPS, sampling.values // (target.channels * math.prod(size)))
    wanted = min(len(order), wanted)
    steps = (torch.arange(wanted, device="cpu") + 0.5).double() * ends[-1] / wanted
    ranks, repeats = torch.searchsorted(ends, steps).unique(return_counts=True)
    chosen = order[ranks.to(order.device)]
    # The tiles leave a margin out, which they also stand for.
    whole = frames[:, 0].numel() / (len(order) * math.prod(size)) * float(ends[-1]) / wanted
    shares = whole * repeats.to(mass.device) / (mass[chosen] + 1e-9)
    where: list[Tensor] = []
    for length in reversed(activity.shape):
        chosen, where = chosen // length, [chosen % length, *where]
    return [None if x is None else tiles(x)[tuple(where)] for x in fields], shares


def _crop_size(shape: tuple[int, ...], most: tuple[int, ...]) -> list[int]:
    """Sides that divide the image evenly. What a short axis leaves over goes to the last one."""
    size = [side // math.ceil(side / limit) for side, limit in zip(shape[:-1], most, strict=False)]
    return [*size, shape[-1] // math.ceil(shape[-1] / (math.prod(most) // math.prod(size)))]
