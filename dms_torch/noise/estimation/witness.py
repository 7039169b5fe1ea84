"""A second opinion on how much of an image is noise, from a small network that never sees the fit.

``python -m experiments.witness`` trains it.
"""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from safetensors.torch import load_file
from torch import Tensor
from torch.nn.functional import linear, relu

from dms_torch.noise.estimation.blocks import Blocks
from dms_torch.noise.estimation.features import describe_channel
from dms_torch.noise.estimation.readings import Readings

WEIGHTS = Path(__file__).parents[1] / "weights" / "witness.safetensors"
QUANTILES = 0.1, 0.5, 0.9
MAX_SPREAD = 0.09
"""Of white noise, as a logarithm: among its powers, and each way around its level."""


class Opinion(NamedTuple):
    """What the witness takes the noise of ``C`` channels to be, in the image's units.

    Attributes:
        quantiles: of each channel's mean variance, ``(C, 3)``.
        levels: the mean level of each group of blocks, ``(C, G)``.
        powers: the likeliest power in each group's low, middle and high band, ``(C, G, 3)``.
    """

    quantiles: np.ndarray
    levels: np.ndarray
    powers: np.ndarray

    @property
    def deviations(self) -> list[float]:
        """The quantiles of the root mean variance of all channels."""
        deviations: list[float] = np.sqrt(self.quantiles.mean(0)).tolist()
        return deviations

    @property
    def is_flat(self) -> bool:
        """Whether it sees one power at every level and frequency, in every channel."""
        return bool(np.log(self.powers).std() < MAX_SPREAD)

    @property
    def is_white(self) -> bool:
        """Whether it is also sure of that power."""
        low, _, high = self.deviations
        return self.is_flat and bool(np.log(high / low) < 2 * MAX_SPREAD)

    @property
    def readings(self) -> tuple[Readings, ...]:
        """Each channel's variance at the level of each group."""
        none = np.zeros(self.levels.shape[1])
        rows = zip(self.levels, self.powers.mean(2), strict=True)
        return tuple(Readings(levels, variances, none, none) for levels, variances in rows)


def ask_witness(blocks: Blocks) -> Opinion:
    """Judge each channel."""
    channels = [describe_channel(blocks, k) for k in range(len(blocks.levels))]
    of_blocks, of_groups, members, units = zip(*channels, strict=True)
    inputs = (torch.from_numpy(np.stack(x)) for x in (of_blocks, of_groups))
    quantiles, powers = (x.double().exp().numpy() for x in predict(_weights(WEIGHTS), *inputs))
    means = [[x[k].mean() for k in ks] for x, ks in zip(blocks.levels, members, strict=True)]
    levels = blocks.origin + blocks.unit * np.array(means)
    unit = blocks.unit**2 * np.array(units)[:, None]
    return Opinion(np.sort(unit * quantiles), levels, unit[..., None] * powers)


def predict(weights: dict[str, Tensor], blocks: Tensor, groups: Tensor) -> tuple[Tensor, Tensor]:
    """From a batch of ``Features``, the logarithms of ``Opinion``'s quantiles and powers."""

    def layer(name: str, *inputs: Tensor) -> Tensor:
        joined = torch.cat(inputs, -1) if len(inputs) > 1 else inputs[0]
        return linear(joined, weights[f"{name}.weight"], weights[f"{name}.bias"])

    def pooled(values: Tensor) -> Tensor:
        """The mean over each group's flattest third of the blocks, its next, and its roughest."""
        return values.unflatten(2, (3, -1)).mean(3).flatten(2)

    each = relu(layer("block", blocks))
    # A block is judged again once the others of its level are known.
    context = layer("context", pooled(each), groups)
    each = relu(layer("compare", each) + context[:, :, None])
    each = relu(layer("judge", each))
    group = relu(layer("group", pooled(each), pooled(blocks), groups))
    whole = relu(layer("whole", group.flatten(1)))
    group = group + relu(layer("share", group, whole[:, None].expand(-1, group.shape[1], -1)))
    powers = 3 * layer("powers", group)
    mean = (powers.logsumexp(2) + groups[..., 0].log()).logsumexp(1, keepdim=True)
    return mean + layer("quantiles", relu(layer("doubt", whole, group.mean(1)))), powers


@cache
def _weights(path: Path) -> dict[str, Tensor]:
    return {name: values.float() for name, values in load_file(path).items()}
