"""Putting back what an estimate has flattened: brief events, and the light of whole regions."""

from __future__ import annotations

from torch import Tensor

from dms_torch.movies.cleaning import leading_courses
from dms_torch.movies.filters import along, gaussian, ramp
from dms_torch.movies.whitening import LEVEL_WIDTH

SHAPES = (3.0, 2.0), (1.0, 2.0), (2.5, 0.0), (1.0, 0.0)
"""The widths in pixels, and durations in frames, of the Gaussians that are looked for."""
UNLIKE_NOISE = 4.0, 5.0
"""In deviations of the noise. Between the two, an event is put back in part."""
SHORT_OF_EVENT = 1.0, 2.5
"""The same where the series itself shows a wide event, so that only its amplitude is in doubt."""
CELL, SECOND = 3.0, 4.0
"""Widths of Gaussians, in pixels and in frames."""


def with_events(series: Tensor, estimate: Tensor, variance: Tensor, in_time: bool) -> Tensor:
    """An estimate of a whitened series, given back what it removed that cannot be noise."""
    *size, count = series.shape
    removed = series - estimate
    if in_time:
        changes = series - series.mean(-1, keepdim=True)
    else:
        shared = leading_courses(series)
        changes = series - series @ shared @ shared.T
    for width, duration in (shape for shape in SHAPES if in_time or not shape[1]):
        means = _means(series, width, duration)[: len(size) + bool(duration)]
        tests = [x / x.norm(dim=1, keepdim=True) for x in means]
        squares: list[Tensor | None] = [x.square() for x in tests]
        if width <= LEVEL_WIDTH:  # the variance is as smooth as that already
            squares[: len(size)] = [None] * len(size)
        deviation = along(variance, squares).sqrt()
        lost = along(removed, tests).div_(deviation)
        belief = ramp(lost.abs(), *UNLIKE_NOISE)
        if width > 1 or not in_time:
            change = along(changes, tests).div_(deviation)
            short = ramp(lost * change.sign(), *SHORT_OF_EVENT)
            belief = belief.maximum(short * ramp(change.abs(), *UNLIKE_NOISE))
        spread = [(x / x.amax(1, keepdim=True)).T for x in means]
        finer = [gaussian(n, max(1, width / 2), series) for n in size]
        finer += [gaussian(count, duration / 2, series)] * bool(duration)
        _put_back(removed, belief, spread, finer)
    return series - removed


def _put_back(removed: Tensor, belief: Tensor, spread: list[Tensor], finer: list[Tensor]) -> None:
    """Take its ``finer`` means out of ``removed``, as far as the ``spread`` belief reaches.

    Events are few, so only the rows, columns and frames that hold one are spread.
    """
    for axis, matrix in enumerate(spread):
        hit = belief.amax([k for k in range(belief.ndim) if k != axis]).nonzero().flatten()
        belief, spread[axis] = belief.index_select(axis, hit), matrix[:, hit]
        if not len(hit):
            return
    removed.addcmul_(along(belief, spread).clamp_max_(1), along(removed, finer), value=-1)


def lost_light(removed: Tensor, in_time: bool) -> Tensor:
    """The mean of what was removed from ``(*size, T)``, over about a cell and a second.

    Put back, it leaves sums over such a region as they were measured, and brings almost no noise.
    A single band, or a movie shorter than that, needs a wider region to be as quiet.
    """
    frames = min(removed.shape[-1], 4 * SECOND) if in_time else 1
    width = CELL * (4 * SECOND / frames) ** (1 / (removed.ndim - 1))
    means = _means(removed, width, SECOND * in_time)
    # Each value is shared out in full, so that not even the borders lose light.
    shared_out = along(removed, [x / x.sum(0) for x in means])
    return along(shared_out, [x.T for x in means])


def _means(like: Tensor, width: float, duration: float) -> list[Tensor]:
    """Gaussian means, each a width from the next."""
    widths = [width] * (like.ndim - 1) + [duration]
    return [gaussian(n, x, like, max(1, int(x))) for n, x in zip(like.shape, widths, strict=True)]
