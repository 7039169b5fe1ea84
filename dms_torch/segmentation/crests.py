"""Borders one pixel thin, from a denoised image: the crests of its local energy.

The energy adds the squares of an odd and an even filter (Morrone and Owens, 1987), so it peaks once
on a step, however soft, and once on a wall or a line, where the gradient alone peaks twice.
All filters are sums of shifted copies, which are cheap on any device. They take ``(B, C, *size)``.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from itertools import combinations

import torch
from torch import Tensor
from torch.nn.functional import pad

from dms_torch.model.lattice import Lattice

FLANK = 7.0
MAX_FLANK_SHARE = 0.82
"""``FLANK`` pixels from a crest, the energy is at most this share of it. If not, it is shading."""
LINE_WEIGHT = 1.25
"""Of the even filter. With much more, a step would peak twice."""
TIE = 1e-4
"""Of two neighbours whose energies agree this closely, the second is the crest."""
MIN_SHARP_SHARE = 0.45
SHARP_WINDOW = (1, 2, 3, 4)
"""A neighbourhood is sharp if sharp jumps hold that share of all the squared jumps in it."""


def crests(image: Tensor, width: float, lattice: Lattice, fields: int) -> Tensor:
    """The local energy on its crests and 0 elsewhere, ``(B, directions, fields, *size)``.

    As in an edge field, an entry lies between a pixel and the next along its direction.
    """
    ones = [1] * lattice.ndim
    energy, along = local_energy(image, width, lattice, fields, margin=1)
    middle, along = _trimmed(energy, ones), [_trimmed(x, ones) for x in along]
    steepest, result = reduce(torch.maximum, along), []
    for axis, step, own in zip(lattice.axes, lattice.steps, along, strict=True):
        # The energy sags at the image's border, which would make a crest of shading.
        flank, sag = (
            _flank(width, step),
            min(round(2 * width / step), (middle.shape[axis] - 1) // 2),
        )
        inner = middle.narrow(axis, sag, middle.shape[axis] - 2 * sag)
        line = _extended(inner, [(flank + sag,) * 2 if k == axis else (0, 0) for k in lattice.axes])
        level = torch.add(*_pair(line, axis, 2 * flank)).mul_(0.5 / MAX_FLANK_SHARE)
        before, after = _pair(_trimmed(energy, ones, but=axis), axis, 2)
        rival = level.clamp_min_(before * (1 - TIE)).clamp_min_(after * (1 + TIE))
        result.append(_step(middle - rival).mul_(_step(own - steepest)).mul_(middle))
    return torch.stack(result, 1)


def local_energy(
    image: Tensor, width: float, lattice: Lattice, fields: int, margin: int = 0
) -> tuple[Tensor, list[Tensor]]:
    """Its root at the pixels' far corners, and the part of its square along each axis.

    ``E² = w²|∇v|² + κ²w⁴(2‖H‖² − (tr H)²)``, where ``v`` is the image blurred by ``w`` and ``H`` is
    its Hessian. The second term is large on a wall, and 0 on top of a round spot. The results reach
    ``margin`` pixels beyond the image.
    """
    gaps, arms = _kernel(width, lattice)
    reach = [sum(x) // 2 + 2 * arm + margin for x, arm in zip(gaps, arms, strict=True)]
    smooth = _summed(_extended(image, [(n, n + 1) for n in reach]), gaps)
    units = [width / (2 * arm * step) for arm, step in zip(arms, lattice.steps, strict=True)]
    gain = 0.5 ** sum(map(len, gaps))

    def derivative(values: Tensor, k: int, factor: float = 1.0) -> Tensor:
        change = torch.sub(*_pair(values, lattice.axes[k], 2 * arms[k]))
        return _trimmed(change.mul_(factor * units[k]), arms, but=lattice.axes[k])

    slopes = [derivative(smooth, k, gain) for k in range(lattice.ndim)]
    bends = [derivative(slope, k, LINE_WEIGHT) for k, slope in enumerate(slopes)]
    pairs = zip(slopes, bends, strict=True)
    along = [_trimmed(slope, arms).square().addcmul_(bend, bend) for slope, bend in pairs]
    energy = reduce(torch.add, along)
    for j, k in combinations(range(lattice.ndim), 2):
        twist = derivative(slopes[j], k, LINE_WEIGHT)
        energy.addcmul_(twist, twist, value=4).addcmul_(bends[j], bends[k], value=-2)
    return _pooled(energy, fields).clamp_min_(0).sqrt_(), [_pooled(x, fields) for x in along]


def sharp_edges(
    image: Tensor, edges: Tensor, spill: float, least: float, lattice: Lattice
) -> tuple[Tensor, Tensor]:
    """1 where the image changes in steps one pixel wide that ``edges`` marks, and those edges.

    A jump of at ``least`` some size is sharp if those beside it are under ``spill`` of it.
    Of neighbouring jumps that go the same way, only the largest keeps its edge.
    """
    votes, largest, fields = [], [], edges.shape[2]
    for axis, field in zip(lattice.axes, edges.detach().unbind(1), strict=True):
        longer = _extended(image, [(1, 2) if k == axis else (0, 0) for k in lattice.axes])
        jumps = torch.sub(*_pair(longer, axis, 1))
        squares, shared = (_pooled(torch.mul(*_pair(jumps, axis, n)), fields) for n in (0, 1))
        own, beside = (
            squares.narrow(axis, 1, field.shape[axis]),
            torch.add(*_pair(squares, axis, 2)),
        )
        excess = torch.sub(own, beside.clamp_min_((spill * least) ** 2), alpha=spill**-2)
        sharp = _step(excess.clamp_max_(field - 0.5))
        votes.append(sharp.sub_(MIN_SHARP_SHARE).mul_(own))
        largest.append(_step(own - torch.maximum(*_pair(shared, axis, 1))))
    margins = [(sum(SHARP_WINDOW) // 2,) * 2] * lattice.ndim
    vote = _summed(_extended(reduce(torch.add, votes), margins), [SHARP_WINDOW] * lattice.ndim)
    return vote[:, None].gt_(0), edges * torch.stack(largest, 1).to(edges.dtype)


def reach(width: float) -> int:
    """How many pixels ``crests`` and ``sharp_edges`` look."""
    (gaps, _), (arm, _) = _kernel(width, Lattice())
    return sum(gaps) // 2 + 1 + 2 * arm + max(_flank(width, 1), round(2 * width))


def _step(values: Tensor) -> Tensor:
    """1 where they are not negative, else 0. In place, which is faster than a boolean mask."""
    return values.ge_(0)


def _flank(width: float, step: float) -> int:
    return max(round(max(FLANK, 2.2 * width) / step), 2)


def _kernel(width: float, lattice: Lattice) -> tuple[list[list[int]], list[int]]:
    """For each axis, the gaps of the blur, and half the span of a derivative."""
    widths = [width / step for step in lattice.steps]
    return [_gaps(x) for x in widths], [max(round(x / 1.5), 1) for x in widths]


def _gaps(width: float) -> list[int]:
    """For a bell of about this deviation. Their sum is odd, which moves it by half a pixel."""
    gaps, left = [1], 4 * width**2 - 1
    while left >= 2:
        gaps.append(min(sum(gaps) + 1, int((left / 1.4) ** 0.5)))
        left -= gaps[-1] ** 2
    return gaps if sum(gaps) % 2 else [*gaps, 1]


def _summed(values: Tensor, gaps: Sequence[Sequence[int]]) -> Tensor:
    """Along each axis, add the pairs that lie each of its ``gaps`` apart. The result is shorter."""
    for axis, own in enumerate(gaps, -len(gaps)):
        for gap in own:
            values = torch.add(*_pair(values, axis, gap))
    return values


def _pair(values: Tensor, axis: int, apart: int) -> tuple[Tensor, Tensor]:
    length = values.shape[axis] - apart
    return values.narrow(axis, 0, length), values.narrow(axis, apart, length)


def _extended(values: Tensor, margins: Sequence[tuple[int, ...]]) -> Tensor:
    """Repeat the border ``(before, after)`` times along each of the last axes."""
    return pad(values, [count for pair in reversed(margins) for count in pair], "replicate")


def _trimmed(values: Tensor, margins: Sequence[int], but: int | None = None) -> Tensor:
    for axis, margin in enumerate(margins, -len(margins)):
        if axis != but:
            values = values.narrow(axis, margin, values.shape[axis] - 2 * margin)
    return values


def _pooled(squares: Tensor, fields: int) -> Tensor:
    return squares if squares.shape[1] == fields else squares.mean(1, keepdim=True)
