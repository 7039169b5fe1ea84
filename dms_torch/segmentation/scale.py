"""How large the objects are, and of what kind.

The network looks at a few windows at each zoom, and says how thick it finds the objects there. The
zoom wins at which it is surest, among those at which they have about the size that it knows best.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dms_torch.datasets import KINDS
from dms_torch.segmentation.levels import Levels
from dms_torch.segmentation.maps import BEST_DIAMETER, run_network, zoomed

ZOOMS = (2, 1, 1 / 2, 1 / 4, 1 / 8, 1 / 16)
WINDOW, WINDOWS = 96, 4
"""The side of a window in the network's pixels, and how many it sees at each zoom."""
MIN_SIDE = 24
"""No image is shrunk to less."""
ENLARGE_BELOW = 12
"""The image is not enlarged if its objects seem wider than this already."""
MAX_SLICES = 24
SIZE_PENALTY = 0.1
"""The certainty that a zoom loses if its objects are twice, or half, the best size."""
FEW_PENALTY, FEW_ACROSS = 0.05, 10
"""What it loses for each halving, if fewer than this many objects would span the image."""
MIN_CERTAINTY = {"objects": 0.2, "walls": 0.3, "grains": 0.3}
"""Below this, a zoom shows nothing. An uneven background passes for faint walls or grains."""
MIN_DETAIL, SHADING_DEGREE = 0.01, 5
"""Nor does one at which polynomials of this degree leave less than this share of the variance."""


class Reading(NamedTuple):
    """What the network made of one zoom. The ``diameter`` is in the image's finest pixels."""

    merit: float
    kind: str
    diameter: float


def read_scale(
    image: Tensor, levels: Levels, steps: Sequence[float], kind: str | None, diameter: float | None
) -> tuple[str, float]:
    """The kind and the diameter, where they are not given."""
    if kind and diameter:
        return kind, diameter
    if image.ndim == 3:
        stack = image[:, None]
    else:  # the slices with the finest pixels
        axis = int(np.argmax(steps))
        stack, steps = image.movedim(1 + axis, 1), [x for k, x in enumerate(steps) if k != axis]
        stack = stack[:, :: math.ceil(stack.shape[1] / MAX_SLICES)]
    extent = math.sqrt(math.prod(stack.shape[2:]) * math.prod(steps))
    zooms = [x for x in ZOOMS if x >= 1 or x * extent >= MIN_SIDE]
    if diameter:
        zooms = [min(BEST_DIAMETER / diameter, ZOOMS[0])]
    readings: list[Reading] = []
    for zoom in sorted(zooms):
        if zoom > 1 and readings and readings[-1].diameter > ENLARGE_BELOW:
            break
        if reading := _reading(stack, levels, steps, zoom, kind):
            readings.append(reading)

    def merit(reading: Reading) -> float:
        few = max(math.log2(FEW_ACROSS * reading.diameter / extent), 0)
        return reading.merit - FEW_PENALTY * few

    best = max(readings, key=merit, default=Reading(0, KINDS[0], min(BEST_DIAMETER, extent / 8)))
    return kind or best.kind, diameter or best.diameter


def _reading(
    stack: Tensor, levels: Levels, steps: Sequence[float], zoom: float, kind: str | None
) -> Reading | None:
    zooms = [zoom * step for step in steps]
    planes = levels.planes(_windows(stack, zooms))
    if _is_shading(planes, zooms):
        return None
    logits, traits = (x.cpu() for x in run_network(planes, zooms, kind))
    shares = logits[:, :2].sigmoid()
    # The overlap that the maps would have with the truth, if they are right about their own doubt.
    certainty = float((shares.square().sum((0, 2, 3)) / (shares.sum((0, 2, 3)) + 10)).prod())
    inside, octaves = shares[:, 0, ::4, ::4].square() + 1e-6, traits[:, 0].clamp(-3, 4)
    each_once = inside * 4**-octaves
    found = 16 * 2 ** float((octaves * each_once).sum() / each_once.sum())
    votes = (traits[:, 1:].softmax(1) * inside[:, None]).sum((0, 2, 3))
    votes[1:] *= votes[1:].sum() / votes[1:].max()  # walls and grains agree on having no background
    seen = KINDS[int(votes.argmax())]
    if certainty < MIN_CERTAINTY[seen]:
        return None
    merit = certainty - SIZE_PENALTY * math.log2(found / BEST_DIAMETER) ** 2
    return Reading(merit, seen, found / zoom)


def _is_shading(planes: Tensor, zooms: Sequence[float]) -> bool:
    """Shrunk far enough, a vignette would pass for an object."""
    fit = planes = zoomed(planes, zooms).cpu()
    for _ in range(2):
        places = torch.linspace(-1, 1, fit.shape[-1], dtype=torch.float32, device="cpu")
        basis = torch.linalg.qr(torch.stack([places**k for k in range(SHADING_DEGREE + 1)], 1)).Q
        fit = (fit @ basis @ basis.T).mT
    detail = (planes - fit).square().mean()
    return bool(detail <= MIN_DETAIL * planes.var((2, 3), correction=0).mean())


def _windows(stack: Tensor, zooms: Sequence[float]) -> Tensor:
    """``(C, count, h, w)`` from the slices of a stack, drawn in proportion to their detail."""
    size = stack.shape[2:]
    whole = math.prod(size) * math.prod(zooms) <= WINDOWS * WINDOW**2
    sides = [n if whole else min(round(WINDOW / x), n) for n, x in zip(size, zooms, strict=True)]
    (rows, columns), stride = sides, max(min(sides) // 24, 1)
    starts = [
        np.linspace(0, n - side, math.ceil(n / side)).astype(int)
        for n, side in zip(size, sides, strict=True)
    ]
    places = list(product(range(stack.shape[1]), *starts))
    if len(places) > WINDOWS:
        sample = stack[..., ::stride, ::stride].cpu().numpy()
        sample = (sample - sample.min()) / (np.ptp(sample) or 1)
        parts = (
            sample[:, z, y // stride : (y + rows) // stride, x // stride : (x + columns) // stride]
            for z, y, x in places
        )
        cumulated = np.cumsum(
            [sum(np.square(np.diff(part, 2, k)).sum() for k in (1, 2)) for part in parts]
        )
        drawn = np.searchsorted(cumulated, (np.arange(WINDOWS) + 0.5) / WINDOWS * cumulated[-1])
        places = [places[k] for k in np.unique(drawn)]
    return torch.stack([stack[:, z, y : y + rows, x : x + columns] for z, y, x in places], 1)
