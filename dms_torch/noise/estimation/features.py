"""What the witness is shown of a channel: statistics of its blocks, in groups of like level."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from dms_torch.noise.algebra import product
from dms_torch.noise.estimation.blocks import (
    COLUMNS,
    HIGH,
    LOW,
    MIDDLE,
    RADIUS,
    ROWS,
    SLOPES,
    TRANSFORM,
    Blocks,
    band_means,
    roughness,
)

GROUPS, SHOWN = 6, 48
"""How many groups of levels there are, and how many blocks of each are shown."""
MAX_ROUGHNESS = 1e7
"""Over the median block's."""


class Features(NamedTuple):
    """Powers are logarithms, relative to ``unit``, so that no scale or offset changes them.

    Attributes:
        blocks: ``(GROUPS, SHOWN, features)``, from the flattest block of each group up.
        groups: ``(GROUPS, features)``, of all a group's blocks.
        members: the indices of each group's blocks, from the darkest group up.
        unit: a variance, in the blocks' units.
    """

    blocks: np.ndarray
    groups: np.ndarray
    members: list[np.ndarray]
    unit: float


def describe_channel(blocks: Blocks, channel: int) -> Features:
    """Blocks across the border of a no-data value are left out. Too few are repeated."""
    levels, coefficients = blocks.levels[channel], blocks.coefficients[channel]
    powers = band_means(np.square(coefficients), LOW, MIDDLE, HIGH, SLOPES)
    rough = roughness(LOW.sum() * powers[:, 0], SLOPES.sum() * powers[:, 3]).clip(0)
    usable = np.flatnonzero(rough <= MAX_ROUGHNESS * (np.median(rough) or rough.max()))
    usable = np.resize(usable, max(len(usable), SHOWN))
    members = [usable[x][np.argsort(rough[usable[x]])] for x in _groups(levels[usable])]
    # The flat blocks say most of the noise, so more of them are shown.
    ranks = np.square((np.arange(SHOWN) + 0.5) / SHOWN)
    shown = np.concatenate([x[(ranks * len(x)).astype(int)] for x in members])
    middle = powers[shown, 1]
    unit = float(np.exp(np.log(middle + 1e-4 * middle.mean() + 1e-20).mean()))

    # Neighbouring channels share the picture, and less of the noise.
    neighbour = channel - 1 if channel else min(1, len(blocks.levels) - 1)
    own = coefficients[shown] / np.float32(unit**0.5)
    other = blocks.coefficients[neighbour, shown] / np.float32(unit**0.5)
    above_darkest = levels[shown] - levels[shown].min()
    context = [
        _log(np.square(levels[shown] - blocks.surroundings[channel, shown]) / unit),
        _log(np.square(above_darkest) / unit) / 2,
        above_darkest / (above_darkest.max() or 1),
    ]
    spectra = _log(product(np.square(own), _sectors())).T
    likeness = _likeness(own, other) if neighbour != channel else np.zeros((9, len(shown)))
    of_blocks = np.concatenate([spectra, _tails(own), likeness, context])
    of_groups = [
        [
            len(x) / len(usable),
            *_log(powers[x, :3].mean(0) / unit),
            np.log(min(len(x) * blocks.independent, 2 * SHOWN)) / 4,
            neighbour != channel,
        ]
        for x in members
    ]
    of_blocks = of_blocks.T.astype(np.float32).reshape(GROUPS, SHOWN, -1)
    return Features(of_blocks, np.array(of_groups, np.float32), members, unit)


def _groups(levels: np.ndarray) -> list[np.ndarray]:
    """Cut mostly by width, so that a small bright object gets groups of its own."""
    order, count = np.argsort(levels), len(levels)
    ranked, shares = levels[order], np.arange(1, GROUPS) / GROUPS
    low, high = ranked[count // 100], ranked[-1 - count // 100]
    by_width = np.searchsorted(ranked, low + shares * (high - low))
    return np.split(order, (3 * by_width + (shares * count).astype(int)) // 4)


def _log(powers: np.ndarray) -> np.ndarray:
    return np.log(powers.clip(1e-5, 1e7)) / 3


@cache
def _sectors() -> np.ndarray:
    """Averages over each ring of frequencies: along each axis, and between them."""
    rings = np.digitize(RADIUS, (0.5, 1.5, 2.5, 3.5, 4.6, 6, 7.5))
    directions = (ROWS > 2 * COLUMNS) + 2 * (COLUMNS > 2 * ROWS)
    sectors = 3 * rings + directions
    bands = sectors[:, None] == np.unique(sectors[1:])
    return bands / bands.sum(0)


def _tails(coefficients: np.ndarray) -> np.ndarray:
    """How far from Gaussian each block is. Edges, spots and gratings are sparse somewhere."""
    powers, sizes = (
        band_means(x, LOW, MIDDLE, HIGH).T for x in (np.square(coefficients), abs(coefficients))
    )
    found = list(4 * np.square(sizes) / (powers + 1e-9) - 2.5)
    places = np.arange(len(RADIUS))
    quarters = [2 * (ROWS // 4) + COLUMNS // 4 - k == 0 for k in range(4)]
    for band in (places > 0, ROWS + COLUMNS > 2, ~LOW):
        pixels = product(coefficients, TRANSFORM * band[:, None])
        squares = np.square(pixels)
        power = np.einsum("ij->i", squares) / len(places) + 1e-9
        squares /= power[:, None]
        skew = np.einsum("ij,ij->i", squares, pixels) / len(places) / np.sqrt(power)
        kurtosis = np.einsum("ij,ij->i", squares, squares) / len(places)
        calmest = band_means(squares, *quarters).T.copy().min(0)
        found += [skew, 2 * np.log(kurtosis / 3 + 0.01), np.log(calmest + 0.01) + 0.5]
    return np.stack(found)


def _likeness(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """In each band: the correlation with another channel, its power, and what it leaves."""
    first, second, both = (
        band_means(x, LOW, MIDDLE, HIGH).T.astype(float)
        for x in (own * own, other * other, own * other)
    )
    correlation = both / np.sqrt(first * second + 1e-12)
    ratio = (second + 1e-5) / (first + 1e-5)
    return np.concatenate([correlation, _log(ratio), _log(1.001 - np.square(correlation))])
