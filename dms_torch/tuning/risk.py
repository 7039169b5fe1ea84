"""Stein's estimates of the squared error (SURE) and of its gradient (SUGAR)."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dms_torch import checks
from dms_torch.model.energy import Problem
from dms_torch.model.fidelity import Fidelity
from dms_torch.model.lattice import PLANE, Lattice
from dms_torch.model.mask import fill
from dms_torch.solver import backends
from dms_torch.solver.gradients import needs_gradient
from dms_torch.solver.loop import Stopping
from dms_torch.solver.modules import Numbers, SolverOptions
from dms_torch.stored import stored


@stored
class Risk(NamedTuple):
    """``sure`` ``(B,)`` estimates ``‖û − ū‖²``. ``sugar`` ``(B, 2)`` is its gradient in (β, λ)."""

    sure: Tensor
    sugar: Tensor


class Trials(NamedTuple):
    """The ``R + 1`` solves that SURE needs for each of ``P`` images, or crops of one.

    Attributes:
        inputs: ``z``, then each ``z + εδ``, as ``(P, R + 1, C, H, W)``.
        weights: how much each pixel's error counts, in the same shape.
        probes: the mean probe, then each ``δ``, times each pixel's weight and variance.
        gain: ``2σ²/ε``, ``(P,)``.
        offset: the terms of SURE that depend on no solution, ``(P,)``.
        measured: the solver's mask as ones and zeros, like ``inputs``, which are filled under it.
    """

    inputs: Tensor
    weights: Tensor
    probes: Tensor
    gain: Tensor
    offset: Tensor
    measured: Tensor | None = None

    def to(self, device: torch.device) -> Trials:
        """On another device, with the sums in the precision that it has."""
        fields = [None if x is None else x.to(device) for x in (*self[:3], self.measured)]
        like = self.inputs.new_empty(0, device=device)
        sums = (x.to(checks.sum_dtype(like)).to(device) for x in (self.gain, self.offset))
        return Trials._make([*fields[:3], *sums, fields[3]])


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

    With a ``blur`` the error is that of the blurred images. With a ``mask`` it is over the measured
    pixels.

    Args:
        solver_options: keyword arguments of ``SLPAM``.

    >>> risk = stein_risk(0.1 * torch.randn(3, 1, 32, 32), beta=2.0, lam=0.05, sigma=0.1)
    >>> risk.sure.shape, risk.sugar.shape
    (torch.Size([3]), torch.Size([3, 2]))
    """
    options = SolverOptions(**solver_options)
    checks.check_batch(noisy, ndim=options.lattice.ndim)
    beta, lam, sigma = (
        checks.per_image(checks.as_positive(value, name), noisy, name)
        for name, value in (("beta", beta), ("lam", lam), ("sigma", sigma))
    )
    options.check(noisy, beta=beta, lam=lam, sigma=sigma)
    trials = paper_trials(noisy, sigma, probes, seed, options, options.mask_for(noisy))
    values = estimate(trials, beta.detach(), lam.detach(), options, sugar=True)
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


def paper_trials(
    noisy: Tensor,
    sigma: Tensor,
    probes: int,
    seed: int,
    options: SolverOptions,
    measured: Tensor | None,
) -> Trials:
    """Gaussian probes and the paper's ``ε``, on whole images."""
    shape = 1, checks.check_count(probes, "probes"), *noisy.shape[1:]
    generator = probe_generator(seed, noisy.device)
    draws = torch.randn(shape, generator=generator, device=noisy.device, dtype=torch.float32)
    step = 2 * sigma / noisy[0].numel() ** 0.3
    return make_trials(noisy, sigma, draws, step, measured=measured, lattice=options.lattice)


def make_trials(
    noisy: Tensor,
    sigma: Tensor,
    probes: Tensor,
    step: Tensor,
    *,
    weights: Tensor | None = None,
    known: Tensor | None = None,
    variances: Tensor | None = None,
    measured: Tensor | None = None,
    lattice: Lattice = PLANE,
) -> Trials:
    """``probes`` is ``(P or 1, R, C, *size)``. ``sigma`` and the step ``ε`` are ``(P,)``.

    For noise of covariance ``σ²Σ``, the probes have its correlation, and ``variances`` is its
    diagonal. Where ``known`` is not zero it is the noise itself, and takes the probes' place.
    """
    data = noisy.detach().to(checks.work_dtype(noisy))[:, None]
    sigma, step, each = sigma.detach(), step.detach(), (-1, *[1] * noisy.ndim)
    weights = torch.ones_like(data) if weights is None else weights.to(data.dtype)[:, None]
    weights = weights if measured is None else weights * measured[:, None]
    noise = weights if variances is None else weights * variances[:, None]
    probes = probes * (weights > 0 if known is None else (weights > 0) & (known == 0)[:, None])
    inputs = torch.cat([data, data + step.to(data.dtype).view(each) * probes], dim=1)
    onto = noise * probes
    # The solves return r = û − z, and ⟨û′ − û, δ⟩ = ⟨r′ − r, δ⟩ + ε‖δ‖².
    offset = sigma.square() * (2 * total(onto * probes) / probes.shape[1] - total(noise))
    onto = torch.cat([onto.mean(1, keepdim=True), onto], dim=1)
    trials = Trials(inputs, weights.expand_as(inputs), onto, 2 * sigma.square() / step, offset)
    if measured is not None:
        mask = measured[:, None].expand_as(inputs)
        filled = fill(inputs.flatten(0, 1), mask.flatten(0, 1), lattice).view(inputs.shape)
        trials = trials._replace(inputs=filled, measured=mask.to(data.dtype))
    if known is not None:
        # n² counts twice, since the other pixels' noise, without the largest, falls short of σ².
        trials = with_known(trials, known, weights[:, 0])
        trials.offset.add_(total(weights[:, 0] * known.square()))
    return trials


def with_known(trials: Trials, noise: Tensor, weights: Tensor) -> Trials:
    """Score ``(r + n)²`` in place of ``r²``. The term in ``r`` rides on the mean probe."""
    gain = trials.gain.to(noise.dtype).view(-1, *[1] * (noise.ndim - 1))
    trials.probes[:, 0] -= 2 * weights * noise / gain
    return trials._replace(offset=trials.offset + total(weights * noise.square()))


def total(values: Tensor) -> Tensor:
    """Each item's sum. Row by row first, so that its order does not depend on the thread count."""
    return values.sum(-1).flatten(1).cumsum(1, dtype=checks.sum_dtype(values))[:, -1]


def problem_of(
    inputs: Tensor,
    beta: Tensor,
    lam: Tensor,
    options: SolverOptions,
    measured: Tensor | None = None,
) -> Problem:
    """For the solves of some trials as one batch. Their inputs are filled already."""
    plain = options if options.mask is None else replace(options, mask=None)
    problem = plain.problem(inputs, beta, lam)
    if measured is None:
        return problem
    blur = problem.fidelity.blur
    mask = measured if blur is None else blur.extend(measured, "constant")
    return problem._replace(fidelity=Fidelity(mask, blur))


def from_sums(trials: Trials, sums: Tensor) -> Tensor:
    """SURE ``(P, 1)``, or with SUGAR ``(P, 3)``, from what ``backends.project`` gave."""
    misfit, on_probe = sums.unflatten(0, trials.inputs.shape[:2]).unbind(2)
    misfit = torch.cat([misfit[:, 0, :1] + trials.offset[:, None], 2 * misfit[:, 0, 1:]], dim=1)
    return misfit + trials.gain[:, None] * (on_probe[:, 1:].mean(1) - on_probe[:, 0])


def estimate(
    trials: Trials, beta: Tensor, lam: Tensor, options: SolverOptions, sugar: bool
) -> Tensor:
    """``from_sums`` for one batch of solves, which stop by the options' own rule."""
    beta, lam = (x[:, None].expand(trials.inputs.shape[:2]).flatten() for x in (beta, lam))
    inputs, weights, probes = (x.flatten(0, 1) for x in trials[:3])
    measured = None if trials.measured is None else trials.measured.flatten(0, 1)
    problem = problem_of(inputs, beta, lam, options, measured)
    stopping = Stopping(options.tol, options.max_iter)
    sums = backends.project(problem, stopping, sugar, options.backend, weights, probes)
    return from_sums(trials, sums)
