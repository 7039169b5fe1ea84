"""Tuning to noise that had to be found, and backing off where the result removes too much."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch

from dms_torch.noise.estimation import Estimate, examine
from dms_torch.noise.model import NoiseModel
from dms_torch.pipeline.options import Options
from dms_torch.pipeline.plan import Plan, prepared
from dms_torch.pipeline.sampling import Frames, middle
from dms_torch.tuning.batching import moved_together

TRIAL_SIZES = {2: (128, 128), 3: (16, 48, 48)}
"""Of the part on which a doubtful plan is tried."""

Tune = Callable[[Sequence[Frames], Sequence[NoiseModel], Options], Plan]


def fit_blind(samples: Sequence[Frames], options: Options, tune: Tune) -> Plan:
    """Examine each sample, ``tune`` to its noise, and check what that removes.

    A plan backs off by assuming less noise, so that every block and frame backs off alike.
    """
    on_host = zip(moved_together([x.values for x in samples], "cpu"), samples, strict=True)
    estimates = [examine(values, x.measured, raw=options.blur is None) for values, x in on_host]
    noises = [estimate.warned() for estimate in estimates]
    plan = tune(samples, noises, options)
    if options.blur is not None:  # undoing it changes more than the noise
        return plan
    checked = [_backed_off(plan, k, *x) for k, x in enumerate(zip(samples, estimates, strict=True))]
    return plan if checked == noises else tune(samples, checked, options)


def _backed_off(plan: Plan, index: int, sample: Frames, estimate: Estimate) -> NoiseModel:
    """The noise to assume, given what one of the plan's tunings removes from part of its sample.

    If that is ``k`` times the most that the evidence allows, no more than ``1/k²`` of it can be
    noise. Only a doubtful estimate is worth the trial.
    """
    noise, evidence = estimate.noise, estimate.evidence
    if not (noise.sigma and evidence) or (evidence.is_noise and not estimate.caveat):
        return noise
    sizes = TRIAL_SIZES[sample.values.ndim - 2]
    mask = None if sample.measured is None else middle(sample.measured, sizes)
    if mask is not None and not mask.any():
        return noise
    planes, mask = prepared(noise, middle(sample.values, sizes), mask)
    with torch.no_grad():
        removed = (planes - plan._solve(planes, mask, index).image) / noise.sigma
    removed = removed if mask is None else removed.masked_select(mask)
    # The part may be brighter than the whole, and so noisier.
    allowed = evidence.ceiling * noise.for_sample(planes, mask).sigma / noise.sigma**2
    excess = float(removed.square().mean()) / allowed**2
    return noise.scaled(1 / excess) if excess > 1 else noise
