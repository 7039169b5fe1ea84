"""Ways down a surface: L-BFGS on its gradient, steps on its values, and along one solve."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch

Point = tuple[float, float]
Patterns = Sequence[Sequence[Point]]

GAINS_LEFT = 3
"""A solve's gains shrink, so this many times the last one bounds all that are to come."""
_MOST_MOVES = 16
_WALL = 1e10
"""Stands in for a loss that is not finite, from which a line search would not come back."""


class _LBFGS(torch.optim.LBFGS):
    def add_param_group(self, param_group: dict[str, Any]) -> None:
        # The inherited method imports torch's compiler, which takes longer than a whole search.
        self.param_groups.append({**self.defaults, **param_group})


def quasi_newton(
    function: Callable[[float, float], tuple[float, Sequence[float]]],
    start: Point,
    bounds: tuple[Point, Point],
    **settings: Any,
) -> None:
    """Run ``torch.optim.LBFGS`` on ``function``, which returns a loss and its gradient.

    It is only ever called with its variables clamped between the lower and the upper ``bounds``.
    """
    point, low, high = (
        torch.tensor(x, dtype=torch.float64, device="cpu") for x in (start, *bounds)
    )

    def closure() -> float:
        clamped = point.clamp(low, high)
        loss, gradient = function(*clamped.tolist())
        if not all(map(math.isfinite, (loss, *gradient))):
            loss, gradient = _WALL, (0.0, 0.0)
        point.grad = point.new_tensor(gradient) * (clamped == point)
        return loss

    _LBFGS([point], line_search_fn="strong_wolfe", **settings).step(closure)


def pattern_search(
    function: Callable[[float, float], float],
    start: Point,
    patterns: Patterns,
    least_gain: float = 0,
) -> Point:
    """For each pattern in turn, take its moves, forwards or backwards, while one gains enough.

    Returns where it ends.
    """
    here, lowest = start, function(*start)
    for pattern in patterns:
        moves = [*pattern, *((-x, -y) for x, y in pattern)]
        for _ in range(_MOST_MOVES):
            for move in moves:
                there = here[0] + move[0], here[1] + move[1]
                if (value := function(*there)) < lowest - least_gain:
                    here, lowest = there, value
                    moves.insert(0, moves.pop(moves.index(move)))
                    break
            else:
                break
    return here


class Scored(NamedTuple):
    """A solve's risk after a number of iterations."""

    sure: float
    iterations: int


def score_as_it_goes(
    risk_after: Callable[[int], float],
    counts: Iterable[int],
    to_beat: float,
    least_gain: Callable[[float], float],
) -> Scored:
    """The best of ``counts``. A solve ends once it gains too little, or cannot catch up."""
    best = Scored(math.inf, 1)
    for count in counts:
        sure = risk_after(count)
        if not (gain := best.sure - sure) > least_gain(sure):
            break
        best = Scored(sure, count)
        if sure - GAINS_LEFT * gain > to_beat:
            break
    return best
