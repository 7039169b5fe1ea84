"""Adapting a shipped network to one instrument, from its noisy frames alone.

The network cleans the frames as well as it can. They are turned, and mostly halved, which leaves
little of what noise remained, and it learns to clean them of fresh noise from the estimated model.

Tiles that are held out judge it, by Stein's estimate of the squared error. For noise of covariance
``Σ`` and a probe ``δ`` drawn like it, that is ``‖f(z) − z‖² + (2/ε)⟨f(z + εδ) − f(z), δ⟩ − tr Σ``.
As a loss the estimate is too noisy: it gained less, and on smooth pictures it lost.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from dms_torch.learning.losses import SURE_STEP
from dms_torch.learning.noise_hint import NoiseHint, channel_levels
from dms_torch.learning.pretrained import (
    Pretrained,
    PretrainedReal,
    takes_real_networks,
)
from dms_torch.learning.scale import noise_scale
from dms_torch.learning.training.augment import Crop
from dms_torch.learning.training.loop import build_optimizers, take_step
from dms_torch.learning.unrolled import UnrolledDMS
from dms_torch.noise.estimation import examine
from dms_torch.noise.model import NoiseModel
from dms_torch.noise.simulation.parts import chance
from dms_torch.progress import progress_bar

BATCH, RATE, WARM_UP_STEPS = 6, 1.2e-3, 10
HALVED = 0.7
"""The share of crops. The others keep the image's own magnification."""
ROUND, PATIENCE = 50, 6
"""Steps between judgements, and how many of those in a row may bring nothing."""
FEWEST_TILES, MOST_HELD_OUT, MOST_IN_A_ROUND = 8, 24, 48
DOUBT = (0.8, 2.0)
"""A gain must hold if the noise's true variance is these times the model's. An estimate errs most
by missing coarse noise, and would then reward a network for leaving noise in."""


class Adaptation(NamedTuple):
    """The network to use, and the ``steps`` that were taken in search of it.

    ``gain`` is the least fall in squared error that the held-out tiles vouch for, as a share of the
    noise's variance. If it is 0, the network is the shipped one.
    """

    network: UnrolledDMS
    gain: float
    steps: int
    noise: NoiseModel


def adapt(
    tiles: Tensor,
    seconds: float = math.inf,
    steps: int | None = None,
    on_gain: Callable[[UnrolledDMS], None] = lambda _: None,
) -> Adaptation:
    """Train on noisy ``(N, C, H, W)`` tiles until a limit is reached, or nothing more is gained.

    ``on_gain`` is given each best network so far. Randomness is from torch's global generator.
    """
    deadline = time.monotonic() + seconds
    tiles, noise = _prepared(tiles)
    if real := takes_real_networks(tiles, noise):
        risk = _Risk(tiles, noise, real)
    else:
        tiles = noise.stabilise(tiles)
        risk = _Risk(tiles, replace(noise, curves=()), real)
    order = torch.randperm(len(tiles))
    held_out = order[: min(MOST_HELD_OUT, max(3, len(tiles) // 4))]
    trained_on = order[len(held_out) :]

    network = _without_tone(risk.shipped).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    judge = _Judge(risk, tiles[held_out], network)
    # The rate never falls, since the end is not known. A running mean of the weights settles.
    mean = AveragedModel(network, multi_avg_fn=get_ema_multi_avg_fn(1 - 2 / ROUND))
    weights = [x for x in network.restoring_parameters() if x.requires_grad]
    optimizers = build_optimizers(weights, RATE)
    best, lowest, idle = Adaptation(risk.shipped, 0.0, 0, noise), 0.0, 0
    with progress_bar(total=steps, desc="Adapting", unit=" steps") as bar:
        for step in count(1):
            if step % ROUND == 1:
                chosen = trained_on[torch.randperm(len(trained_on))[:MOST_IN_A_ROUND]]
                with torch.no_grad():
                    scenes = risk.restore(mean.module, tiles[chosen])  # type: ignore[arg-type]
            clean = _crops(scenes)
            error = risk.restore(network, risk.noise.sample(clean)) - clean
            loss = (error / noise.sigma).square().mean()
            take_step(loss, weights, optimizers, RATE * min(1, step / WARM_UP_STEPS))
            mean.update_parameters(network)
            bar.update()
            last = step == steps or time.monotonic() > deadline
            if step % ROUND == 0 or last:
                change, gain = judge(mean.module)  # type: ignore[arg-type]
                if gain > best.gain:
                    best = Adaptation(deepcopy(mean.module), gain, step, noise)  # type: ignore[arg-type]
                    on_gain(best.network)
                lowest, idle = min(lowest, change), 0 if change < lowest else idle + 1
                bar.set_postfix_str(f"held-out gain {best.gain:.1%} of the noise")
                if last or idle == PATIENCE:
                    break
    return best._replace(steps=step)


def _prepared(tiles: Tensor) -> tuple[Tensor, NoiseModel]:
    """The planes that ``denoise`` would give a network, and their noise."""
    if len(tiles) < FEWEST_TILES:
        raise ValueError(
            f"Adapting needs {FEWEST_TILES} whole squares of 64×64 measured pixels, to "
            f"hold some out, but there are {len(tiles)}. Pass more files, or larger ones."
        )
    noise = examine(tiles).warned()
    if not noise.sigma:
        raise ValueError("No noise was found, so there is nothing to adapt to. Pass raw frames.")
    planes = replace(noise, stripes=(0, 0)).repair(noise.planes(tiles))
    return planes, replace(noise, mosaic=False)


def _crops(scenes: Tensor) -> Tensor:
    """A batch of half the tiles' side: whole tiles halved, and parts of tiles."""
    crop, chosen = Crop(scenes.shape[-1] // 2), scenes[torch.randint(len(scenes), (BATCH,))]
    return torch.stack(
        [crop(nn.functional.avg_pool2d(x, 2) if chance(HALVED) else x) for x in chosen]
    )


def _without_tone(network: UnrolledDMS) -> UnrolledDMS:
    """A copy that keeps the mean: noisy frames alone cannot tell what a shift of tone is worth."""
    network = deepcopy(network)
    if network.takes_scale and network.tone is not None:
        for weights in network.tone.requires_grad_(False).parameters():
            nn.init.zeros_(weights)
    return network


class _Risk:
    """Stein's estimate for this noise, with the network that ``denoise`` would take for it."""

    def __init__(self, tiles: Tensor, noise: NoiseModel, real: bool) -> None:
        self.noise, self.deviations = replace(noise, clipping=(None, None)), None
        if real:
            self.level = noise_scale(tiles).mean(0)
            self.deviations = channel_levels(noise, tiles).tolist()
            self.shipped = PretrainedReal().network_for(self.level)
        else:
            self.level = tiles.new_tensor([noise.sigma])
            self.shipped = Pretrained().network_for(tiles[0])
        self.shipped.to(tiles.device)

    def restore(self, network: UnrolledDMS, noisy: Tensor) -> Tensor:
        if self.deviations is None:
            return Pretrained(network).restore(noisy, self.level)
        hint = NoiseHint.of(self.noise, noisy, self.deviations)
        return PretrainedReal(network).restore(noisy, self.level, noise=hint)

    def probes(self, noisy: Tensor) -> Tensor:
        levels = nn.functional.avg_pool2d(noisy, 5, 1, 2, count_include_pad=False)
        return self.noise.sample(levels) - levels

    def terms(self, network: UnrolledDMS, noisy: Tensor, probes: Tensor) -> Tensor:
        """The misfit, and the term that grows with ``Σ``: ``(2, B)``, over the noise's variance."""
        image, moved = self.restore(network, torch.cat([noisy, noisy + SURE_STEP * probes])).chunk(
            2
        )
        terms = torch.stack([(image - noisy).square(), 2 / SURE_STEP * (moved - image) * probes])
        return terms.mean((2, 3, 4)) / self.noise.sigma**2


class _Judge:
    """Compares a network with the shipped one, on the same held-out tiles and probes."""

    @torch.no_grad()
    def __init__(self, risk: _Risk, tiles: Tensor, start: UnrolledDMS) -> None:
        self.risk, self.tiles, self.probes = risk, tiles, risk.probes(tiles)
        self.before = risk.terms(start, tiles, self.probes)
        # The shipped network's shift of tone is taken to be right, so a rival must make up for it.
        shift = risk.restore(risk.shipped, tiles) - risk.restore(start, tiles)
        self.before[0] -= shift.square().mean((1, 2, 3)) / risk.noise.sigma**2

    @torch.no_grad()
    def __call__(self, network: UnrolledDMS) -> tuple[float, float]:
        """The estimated change in error, and the gain left after two standard errors, or doubt."""
        misfit, spread = self.risk.terms(network, self.tiles, self.probes) - self.before
        gains = -misfit - spread
        least = [gains.mean() - 2 * gains.std() / math.sqrt(len(gains))]
        least += [(-misfit - factor * spread).mean() for factor in DOUBT]
        return float(-gains.mean()), float(min(least))
