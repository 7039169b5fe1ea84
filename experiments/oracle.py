"""The best possible (β, λ): those that minimise the true error."""

from __future__ import annotations

from itertools import product

import torch
from torch import Tensor

import dms_torch as dms
from experiments.measures import squared_error

Point = tuple[float, float]


def best_possible(noisy: Tensor, clean: Tensor, sigma: float, wide: bool) -> dms.SLPAM:
    """For one image ``(1, C, H, W)``: a grid in ``(log₂ β, log₂ λ/σ²)``, refined around its best.

    A photograph has one smooth basin. A phantom has several, and needs the ``wide`` first grid.
    """
    errors: dict[Point, float] = {}

    def solver(points: list[Point]) -> dms.SLPAM:
        beta, lam = (2 ** torch.tensor(points, dtype=torch.float64)).unbind(1)
        return dms.SLPAM(beta, sigma**2 * lam)

    def best_after(points: list[Point]) -> Point:
        if new := [point for point in points if point not in errors and point[0] <= 7]:
            images = solver(new)(noisy.expand(len(new), -1, -1, -1)).image
            errors.update(zip(new, squared_error(images, clean).tolist(), strict=True))
        return min(errors, key=errors.__getitem__)

    valley = [(x, (x + y) / 2) for x, y in product(range(6), range(6))]
    best = best_after([*valley] if wide else [(0, 1)])
    for step in (0.5, 0.25, 0.125):
        centre = None
        while best != centre:
            centre = best
            around = product((-step, 0, step), (-step / 2, 0, step / 2))
            best = best_after([(centre[0] + x, centre[1] + y) for x, y in around])
    return solver([best])
