"""Hot and dead pixels: lone values that neither the noise nor the optics could have made."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from dms_torch.stored import stored

RARE_LIMIT, COMMON_LIMIT, STUCK_LIMIT = 10.0, 4.0, 2.0
"""By how many deviations a pixel must stand out. A sensor seen to have many faults loses the
benefit of the doubt, and still more so a pixel with the very value at which others are stuck."""
COMMON_SHARE = 1e-4
MOST_WARY = 5.0
"""Among detail a pixel must stand out up to this many times further."""
SHARPNESS = 4.0
"""A fault stands this much further above its neighbours than they do above theirs. A Gaussian
spot of σ above 0.7 pixels does not, however bright it is."""

_RING = [shift for shift in product((-1, 0, 1), repeat=2) if any(shift)]


@stored
@dataclass(frozen=True)
class Outliers:
    """Which pixels to repair.

    Attributes:
        share: of the values, as found in the sample.
        common: whether they are so many that doubtful pixels are repaired too.
        stuck: the values that faulty pixels have.
    """

    share: float = 0.0
    common: bool = False
    stuck: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "stuck", tuple(self.stuck))

    def repair(self, images: Tensor, stabilised: Tensor, sigma: float) -> Tensor:
        """Give each fault of ``(..., H, W)`` the median of its neighbours."""
        limit = COMMON_LIMIT if self.common else RARE_LIMIT
        lone = _lone_pixels(stabilised, sigma, STUCK_LIMIT if self.stuck else limit)
        values = images.reshape(-1)
        stuck = torch.isin(values[lone.places], values.new_tensor(self.stuck))
        faulty = stuck | ((lone.scores if self.common else lone.wary_scores) > limit)
        if not faulty.any():
            return images
        medians = values[lone.neighbours[faulty]].sort(1).values[:, 3:5].mean(1)
        return values.index_put((lone.places[faulty],), medians).view(images.shape)


def find_outliers(images: Tensor, stabilised: Tensor, sigma: float) -> Outliers:
    """Judge whether faults are rare or common in ``(..., H, W)``, and whether they are stuck."""
    lone = _lone_pixels(stabilised, sigma, COMMON_LIMIT + 1)
    values, size = images.reshape(-1)[lone.places], images.numel()
    many = max(6, COMMON_SHARE * size)
    stuck = tuple(float(x) for x in images.aminmax() if _are_lone(images, values, x, many))
    if stuck or (lone.wary_scores > COMMON_LIMIT + 2).sum() >= max(many, len(values) / 4):
        return Outliers(len(values) / size, True, stuck)
    return Outliers(int((lone.wary_scores > RARE_LIMIT).sum()) / size)


def _are_lone(images: Tensor, lone_values: Tensor, value: Tensor, many: float) -> bool:
    """Whether many lone pixels have this value, and more than clipped highlights would give."""
    count = int((lone_values == value).sum())
    return count >= many and count > int((images == value).count_nonzero()) / 5


class _Lone(NamedTuple):
    """Flat indices of pixels and of their eight neighbours, and how far each pixel stands out.

    A picture's own specks lie among other detail, which counts heavily against a wary score.
    """

    places: Tensor
    neighbours: Tensor
    scores: Tensor
    wary_scores: Tensor


def _lone_pixels(images: Tensor, sigma: float, limit: float) -> _Lone:
    height, width = images.shape[-2:]
    planes = images.detach().reshape(-1, height, width)
    places = torch.zeros(0, dtype=torch.int64, device=images.device)
    if min(height, width) > 2:
        # A cheap test over all pixels leaves few for the full one.
        padded = pad(planes, (1, 1, 1, 1), mode="reflect")
        around = (padded[:, :-2, 1:-1] + padded[:, 2:, 1:-1]).add_(padded[:, 1:-1, :-2])
        excess = around.add_(padded[:, 1:-1, 2:]).sub_(planes, alpha=4).abs_()
        places = (excess.flatten() > 4 * 0.85 * max(limit, 3) * sigma).nonzero().flatten()
    row, column = places // width % height, places % width
    down, across = places.new_tensor(_RING).unbind(1)

    def ring(distance: int) -> Tensor:
        rows = _reflected(row[:, None] + distance * down, height) - row[:, None]
        columns = _reflected(column[:, None] + distance * across, width) - column[:, None]
        return places[:, None] + rows * width + columns

    values, neighbours = planes.flatten(), ring(1)
    near, far = (values[x].sort(1).values for x in (neighbours, ring(2)))
    middle, background = near[:, 3:5].mean(1), far[:, 3:5].mean(1)
    height_above = values[places] - middle
    # The second highest and lowest, so that two faults side by side are both found.
    unrest, wider = (((x[:, 6] - x[:, 1]) / (2 * sigma)).clamp_min(1) for x in (near, far))
    # Three are found too, as are two at a border, if they stand out ten times as far.
    calmest = 10 * ((near[:, 5] - near[:, 2]) / sigma).clamp_min(1)
    scores = height_above.abs() / (sigma * unrest.minimum(calmest))
    wary = scores / torch.maximum(unrest, wider).square().clamp_max(MOST_WARY)
    sharp = height_above.abs() > SHARPNESS * (middle - background) * height_above.sign()
    kept = sharp & (scores > limit)
    return _Lone(places[kept], neighbours[kept], scores[kept], wary[kept])


def _reflected(indices: Tensor, size: int) -> Tensor:
    return size - 1 - (size - 1 - indices.abs()).abs()
