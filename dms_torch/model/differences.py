"""The difference operator ``D`` and its adjoint.

Along each axis ``D`` is the forward difference divided by twice the step, and zero at the far end.
The 2 is the convention of the authors' toolbox, so their β and λ carry over.
"""

from __future__ import annotations

import torch
from torch import Tensor

from dms_torch.model.lattice import PLANE, Lattice, all_but_first, all_but_last, pad_axis


def differences(image: Tensor, lattice: Lattice = PLANE) -> Tensor:
    """``Du``, from ``(..., C, H, W)`` to ``(..., 2, C, H, W)``: a direction for each axis."""
    jumps = [
        pad_axis((all_but_first(image, axis) - all_but_last(image, axis)) / (2 * step), axis, 0, 1)
        for axis, step in zip(lattice.axes, lattice.steps, strict=True)
    ]
    return torch.stack(jumps, dim=-lattice.ndim - 2)


def differences_adjoint(field: Tensor, lattice: Lattice = PLANE) -> Tensor:
    """``Dᵀp``, from ``(..., 2, C, H, W)`` to ``(..., C, H, W)``."""
    total = None
    parts = field.unbind(-lattice.ndim - 2)
    for part, axis, step in zip(parts, lattice.axes, lattice.steps, strict=True):
        padded = pad_axis(all_but_last(part, axis) / (2 * step), axis, 1, 1)
        entering = all_but_last(padded, axis)
        total = (entering if total is None else total + entering) - all_but_first(padded, axis)
    assert total is not None
    return total


def pool_channels(field: Tensor, edges: Tensor, lattice: Lattice = PLANE) -> Tensor:
    """Sum ``field`` over the channels that share an edge field."""
    axis = -lattice.ndim - 1
    return field if field.shape[axis] == edges.shape[axis] else field.sum(axis, keepdim=True)


def contours_of(edges: Tensor, ndim: int = 2) -> Tensor:
    """Mark the pixels with ``e > 0.5`` towards the next along any of the ``ndim`` axes.

    The entries at the far end of an axis lie between no two pixels, and mark nothing.
    """
    directions = zip((edges > 0.5).unbind(-ndim - 2), range(-ndim, 0), strict=True)
    marks = [pad_axis(all_but_last(cut, axis), axis, 0, 1) for cut, axis in directions]
    for more in marks[1:]:
        marks[0] = marks[0] | more
    return marks[0]
