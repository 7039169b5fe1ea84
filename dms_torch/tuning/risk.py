"""Stein's estimates of the squared error (SURE) and of its gradient (SUGAR)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dms_torch import checks
from dms_torch.solver import backends
from dms_torch.solver.gradients import needs_gradient
from dms_torch.solver.loop import Stopping
from dms_torch.solver.modules import Numbers, SolverOptions


class Risk(NamedTuple):
    """``sure`` ``(B,)`` estimates ``‖û − ū‖²``. ``sugar`` ``(B, 2)`` is its gradient in (β, λ)."""

    sure: Tensor
    sugar: Tensor


class Trials(NamedTuple):
    """The ``R + 1`` solves that SURE needs for each of ``P`` images, or crops of one.

    Attributes:
        inputs: ``z``, then each ``z + εδ``, as ``(P, R + 1, C, H, W)``.
        weights: 1 for the pixels that count and 0 for the others, in the same shape.
        probes: the mean probe, then each ``δ``, zero where the weight is.
        gain: ``2σ²/ε``, ``(P,)``.
        offset: the terms of SURE that depend on no solution, ``(P,)``.
    """

    inputs: Tensor
    weights: Tensor
    probes: Tensor
    gain: Tensor
    offset: Tensor


def stein_risk(
    noisy: Tensor,
    beta: Numbers,
    lam: Numbers,
    sigma: Numbers,
    *,
    probes: int = 5,
    seed: int = 0,
    **solver_options: Any,
) -> Risk:
    """``SURE = ‖û − z‖² + (2σ²/ε)⟨û′ − û, δ⟩ − σ²N`` and its gradient, in ``probes + 1`` solves.

    ``û′`` is the solution for ``z + εδ``, with ``δ`` a Gaussian probe and ``ε = 2σ/N^0.3``. One
    probe is the paper's standard estimate, and the mean over several its averaged one. Every image
    of the batch gets the same probes. Backpropagating ``sure`` gives SUGAR to ``beta`` and ``lam``;
    ``noisy`` and ``sigma`` are data, and get no gradient.

    Args:
        solver_options: keyword arguments of ``SLPAM``.

    >>> risk = stein_risk(0.1 * torch.randn(3, 1, 32, 32), beta=2.0, lam=0.05, sigma=0.1)
    >>> risk.sure.shape, risk.sugar.shape
    (torch.Size([3]), torch.Size([3, 2]))
    """
    options = SolverOptions(**solver_options)
    checks.check_batch(noisy)
    beta, lam, sigma = (
        checks.per_image(checks.as_positive(value, name), noisy, name)
        for name, value in (("beta", beta), ("lam", lam), ("sigma", sigma))
    )
    options.check(noisy, beta=beta, lam=lam, sigma=sigma)
    trials = paper_trials(noisy, sigma, probes, seed)
    stopping = Stopping(options.tol, options.max_iter)
    values = estimate(trials, beta.detach(), lam.detach(), stopping, options, sugar=True)
    sure, sugar = values[:, 0], values[:, 1:]
    options.check_result(noisy, sure)
    if needs_gradient(beta, lam):
        point = torch.stack([beta, lam], dim=1)
        sure = sure + (sugar * (point - point.detach())).sum(1)
    dtype = checks.work_dtype(noisy)
    return Risk(sure.to(dtype), sugar.to(dtype))


def probe_generator(seed: int, device: torch.device) -> torch.Generator:
    """The seed is scrambled: probes equal to the user's own seeded noise would bias SURE."""
    entropy = np.random.SeedSequence([checks.check_count(seed, "seed", minimum=0), 0x50BE])
    return torch.Generator(device).manual_seed(int(entropy.generate_state(1)[0]))


def paper_trials(noisy: Tensor, sigma: Tensor, probes: int, seed: int) -> Trials:
    """Gaussian probes and the paper's ``ε``, on whole images."""
    shape = 1, checks.check_count(probes, "probes"), *noisy.shape[1:]
    generator = probe_generator(seed, noisy.device)
    draws = torch.randn(shape, generator=generator, device=noisy.device, dtype=torch.float32)
    return make_trials(noisy, sigma, draws, 2 * sigma / noisy[0].numel() ** 0.3)


def make_trials(
    noisy: Tensor,
    sigma: Tensor,
    probes: Tensor,
    step: Tensor,
    weights: Tensor | None = None,
    known: Tensor | None = None,
) -> Trials:
    """``probes`` is ``(P or 1, R, C, H, W)``. ``sigma`` and the step ``ε`` are ``(P,)``.

    Where ``known`` is not zero it is the noise itself, and takes the place of the probes.
    """
    data = noisy.detach().to(checks.work_dtype(noisy))[:, None]
    sigma, step = sigma.detach(), step.detach()
    weights = torch.ones_like(data) if weights is None else weights.to(data.dtype)[:, None]
    probes = probes * (weights if known is None else weights * (known == 0)[:, None])
    inputs = torch.cat([data, data + step.to(data.dtype).view(-1, 1, 1, 1, 1) * probes], dim=1)
    # The solves return r = û − z, and ⟨û′ − û, δ⟩ = ⟨r′ − r, δ⟩ + ε‖δ‖².
    offset = sigma.square() * (2 * _total(probes.square()) / probes.shape[1] - _total(weights))
    probes = torch.cat([probes.mean(1, keepdim=True), probes], dim=1)
    gain = 2 * sigma.square() / step
    if known is not None:
        # With its noise n, a pixel's error is r² + 2nr + n². The term in r rides on the mean probe.
        # n² counts twice, since the other pixels' noise, without the largest, falls short of σ².
        probes[:, 0] -= 2 * known / gain.to(data.dtype).view(-1, 1, 1, 1)
        offset += 2 * _total(known.square())
    return Trials(inputs, weights.expand_as(inputs).contiguous(), probes, gain, offset)


def _total(values: Tensor) -> Tensor:
    """Row by row first, so that the order of the sum does not depend on the thread count."""
    return values.sum(-1).flatten(1).cumsum(1, dtype=checks.sum_dtype(values))[:, -1]


def estimate(
    trials: Trials,
    beta: Tensor,
    lam: Tensor,
    stopping: Stopping,
    options: SolverOptions,
    sugar: bool,
) -> Tensor:
    """SURE, then SUGAR if asked for, as ``(P, 1)`` or ``(P, 3)``. It is all one batch of solves."""
    count, solves = trials.inputs.shape[:2]

    def for_each_solve(values: Tensor) -> Tensor:
        return values[:, None].expand(count, solves).flatten()

    inputs, weights, probes = (x.flatten(0, 1) for x in trials[:3])
    problem = options.problem(inputs, for_each_solve(beta), for_each_solve(lam))
    if stopping.counts is not None:
        stopping = stopping._replace(counts=for_each_solve(stopping.counts))
    sums = backends.project(problem, stopping, sugar, options.backend, weights, probes)
    misfit, on_probe = sums.unflatten(0, (count, solves)).unbind(2)
    misfit = torch.cat([misfit[:, 0, :1] + trials.offset[:, None], 2 * misfit[:, 0, 1:]], dim=1)
    return misfit + trials.gain[:, None] * (on_probe[:, 1:].mean(1) - on_probe[:, 0])
