"""Hot and dead pixels: lone values that neither the noise nor the optics could have made."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from dms_torch.stored import stored

RARE_LIMIT, COMMON_LIMIT, STUCK_LIMIT = 10.0, 4.0, 2.0
"""By how many deviations a pixel must stand out. A sensor seen to have many faults loses the
benefit of the doubt, and still more so a pixel with the very value at which others are stuck."""
COMMON_SHARE = 1e-4
MAX_DETAIL_PER_FAULT = 80
"""Among more sharp pixels than this for each, lone ones may be the picture's, as in a depth map."""
MAX_TEXTURE_PENALTY = 6.0
"""How much uneven neighbours may count against a fault, for they may be faults too."""
SHARPNESS = 4.0
"""A fault stands this much further above its neighbours than they do above theirs. A Gaussian
spot of σ above 0.7 pixels does not, however bright it is."""
MAX_SPILL = 0.04
"""Of its height, a spot of σ above 0.4 pixels gives more than this to the pixels at its sides. That
is too little to see in one spot, but it shows in the median of many."""


@stored
@dataclass(frozen=True)
class Outliers:
    """Which pixels to repair.

    Attributes:
        share: of the values, as found in the sample.
        common: whether they are so many that doubtful pixels are repaired too.
        stuck: the values that faulty pixels have.
        isolated: whether even a common fault must have calm surroundings, which a star has not.
            Models stored in version 1 do not ask that.
    """

    share: float = 0.0
    common: bool = False
    stuck: tuple[float, ...] = ()
    isolated: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "stuck", tuple(self.stuck))

    def repair(self, images: Tensor, stabilised: Tensor, sigma: float) -> Tensor:
        """Give each fault of ``(..., H, W)`` the median of its neighbours."""
        limit = COMMON_LIMIT if self.common else RARE_LIMIT
        spikes = _find_spikes(stabilised, sigma, STUCK_LIMIT if self.stuck else limit)
        if spikes is None:
            return images
        values = images.reshape(-1)
        scores = spikes.heights if self.common and not self.isolated else spikes.isolation
        own, faulty = values[spikes.places], scores > limit
        for value in self.stuck:
            faulty |= (own == value) & (spikes.heights > STUCK_LIMIT)
        medians = values[spikes.neighbours].sort(1).values[:, 3:5].mean(1)
        return values.index_put((spikes.places,), medians.where(faulty, own)).view(images.shape)


def find_outliers(images: Tensor, stabilised: Tensor, sigma: float) -> Outliers | None:
    """Judge whether faults are rare or common in ``(..., H, W)``, and whether they are stuck.

    ``None`` if most spikes lie among detail, or spill light. They are then points of the picture.
    """
    if (spikes := _find_spikes(stabilised, sigma, COMMON_LIMIT + 1)) is None:
        return Outliers(isolated=True)
    values = images.reshape(-1)[spikes.places[spikes.heights > COMMON_LIMIT + 1]]
    size = images.numel()
    many = max(6, COMMON_SHARE * size)
    stuck = tuple(float(x) for x in images.aminmax() if _are_lone(images, values, x, many))
    lone = spikes.isolation > COMMON_LIMIT + 2
    isolated = int(lone.sum())
    if not stuck and isolated >= many and _spill(stabilised, spikes, lone) > MAX_SPILL:
        return None
    if stuck or isolated >= max(many, len(values) / 4, len(spikes.places) / MAX_DETAIL_PER_FAULT):
        return Outliers(len(values) / size, True, stuck, isolated=True)
    rare = int((spikes.isolation > RARE_LIMIT).sum())
    if rare and len(values) - isolated >= many and not _any_far_out(images, spikes):
        return None
    return Outliers(rare / size, isolated=True)


def _spill(images: Tensor, spikes: _Spikes, chosen: Tensor) -> float:
    """By what share of a spike's height its sides usually exceed its corners, less the doubt."""
    values = images.reshape(-1)
    around = values[spikes.neighbours[chosen]]
    sides, corners = (around[:, k].mean(1) for k in ([1, 3, 4, 6], [0, 2, 5, 7]))
    shares = (sides - corners) / (values[spikes.places[chosen]] - corners)
    middle = shares.median()
    return float(middle - 4 * (shares - middle).abs().median() / len(shares) ** 0.5)


def _any_far_out(images: Tensor, spikes: _Spikes) -> bool:
    """Whether the spikes widen the range several times over, as no detail of the picture does."""
    rest = images.flatten().index_fill(
        0, spikes.places[spikes.heights > RARE_LIMIT], images.median()
    )
    return bool(images.max() - images.min() > 4 * (rest.max() - rest.min()))


def _are_lone(images: Tensor, lone_values: Tensor, value: Tensor, many: float) -> bool:
    """Whether many lone pixels have this value, and more than clipped highlights would give."""
    count = int((lone_values == value).sum())
    return count >= many and count > int((images == value).count_nonzero()) / 5


class _Spikes(NamedTuple):
    """Pixels that stand out.

    Attributes:
        places, neighbours: flat indices of each, and of the eight around it.
        heights: how far it stands out, in deviations of its neighbours. 0 for the top of a spot.
        isolation: the same, but falling steeply with any detail within two pixels, such as a star.
    """

    places: Tensor
    neighbours: Tensor
    heights: Tensor
    isolation: Tensor


def _find_spikes(images: Tensor, sigma: float, limit: float) -> _Spikes | None:
    """It waits for the device once."""
    height, width = images.shape[-2:]
    if min(height, width) <= 2:
        return None
    # A cheap test over all pixels leaves few for the full one.
    planes = images.detach().reshape(-1, height, width)
    padded = pad(planes, (1, 1, 1, 1), mode="reflect")
    around = (padded[:, :-2, 1:-1] + padded[:, 2:, 1:-1]).add_(padded[:, 1:-1, :-2])
    excess = around.add_(padded[:, 1:-1, 2:]).sub_(planes, alpha=4).abs_()
    places = _places_above(excess.flatten(), 4 * 0.85 * max(limit, 3) * sigma)
    if not len(places):
        return None

    values, square = planes.flatten(), _squares(places, height, width)
    inner = square[:, 1:4, 1:4].flatten(1)
    neighbours = torch.cat([inner[:, :4], inner[:, 5:]], 1)
    ring = torch.cat([square[:, ::4].flatten(1), square[:, 1:4, ::4].flatten(1)], 1)
    near, far = (values[x].sort(1).values / sigma for x in (neighbours, ring))
    middle, background = near[:, 3:5].mean(1), far[:, 7:9].mean(1)
    above = values[places] / sigma - middle
    above = above.abs() * (above.abs() > SHARPNESS * (middle - background) * above.sign())
    # The second highest and lowest, so that two faults side by side are both found.
    unrest = ((near[:, 6] - near[:, 1]) / 2).clamp_min(1)
    # Three are found too, as are two at a border, if they stand out ten times as far.
    unrest = unrest.minimum(10 * (near[:, 5] - near[:, 2]).clamp_min(1))
    wider = (far[:, 14] - far[:, 1]) / 3
    detail = unrest.maximum(wider) * unrest.clamp_max(MAX_TEXTURE_PENALTY).maximum(wider)
    return _Spikes(places, neighbours, above / unrest, above / detail)


def _places_above(values: Tensor, limit: float) -> Tensor:
    if values.device.type == "cpu":  # where NumPy is fifteen times as fast
        return torch.from_numpy(np.flatnonzero(values.numpy() > limit))
    return (values > limit).nonzero().flatten()


def _squares(places: Tensor, height: int, width: int) -> Tensor:
    """The flat indices of the 5×5 pixels around each place, mirrored at the borders."""
    shifts = torch.arange(-2, 3, device=places.device)

    def moves(indices: Tensor, size: int) -> Tensor:
        return size - 1 - (size - 1 - (indices + shifts).abs()).abs() - indices

    places = places[:, None]
    down, across = moves(places // width % height, height), moves(places % width, width)
    return (places + down * width)[:, :, None] + across[:, None]
