"""What ``restoration`` and ``volumes`` share: a plan at its best, and the means of a table."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from statistics import fmean
from typing import Any

from torch import Tensor

from dms_torch.tuning.descent import Patterns, pattern_search
from experiments.measures import psnr
from experiments.tables import Row

MOVES: Patterns = [
    [(1, 1), (0, 1), (1, 0)],
    [(0.5, 0.5), (0, 0.5), (0.5, 0)],
    [(0.25, 0.25), (0, 0.25)],
]
"""In ``(log₂ β, log₂ λ)``."""


def best_psnr(plan: Any, noisy: Tensor, clean: Tensor) -> float:
    """Of a plain D-MS plan with its β and λ moved down the true error, until no move gains."""
    errors = []

    @cache
    def error(x: float, y: float) -> float:
        moved = plan.adjusted(2**x, 2**y)
        if plan.blur is not None:  # there the count does not follow from β and λ
            moved.iterations = plan.iterations
        errors.append(-float(psnr(moved(noisy).image, clean)))
        return errors[-1]

    pattern_search(error, (0, 0), MOVES, least_gain=0.005)
    return -min(errors)


def mean_of(rows: Sequence[Row]) -> Row:
    """Each column of numbers, over the rows that have it."""
    columns = dict.fromkeys(k for row in rows for k, x in row.items() if not isinstance(x, str))
    return {k: fmean(float(row[k]) for row in rows if k in row) for k in columns}


def with_mean(rows: Sequence[Row]) -> list[Row]:
    """The rows, and their mean under the first column."""
    return [*rows, {next(iter(rows[0])): "mean"} | mean_of(rows)]
