"""Small matrices that filter or transform one axis, and how they are applied."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

ROWS_AT_ONCE, FEWEST_FOR_PIECES = 16, 2**18
"""A filter is applied to so many values or more in pieces, which leave out most of its zeros."""


def positions(length: int, like: Tensor) -> Tensor:
    """0, 1, 2 and so on, with the dtype and the device of ``like``."""
    return torch.arange(length, dtype=like.dtype, device=like.device)


def cosines(length: int, like: Tensor) -> Tensor:
    """The orthonormal cosine transform, with a row for each frequency."""
    index = positions(length, like)
    rows = torch.cos(math.pi / length * index[:, None] * (index + 0.5))
    return rows / rows.norm(dim=1, keepdim=True)


def gaussian(length: int, width: float, like: Tensor, step: int = 1) -> Tensor:
    """Gaussian means around every ``step``-th position. A width of 0 changes nothing."""
    index = positions(length, like)
    distance = (index[::step, None] - index).abs() / max(width, 1e-3)
    # Cut off, since a tail of subnormal numbers would slow every product down.
    rows = torch.exp(-0.5 * distance.clamp_max(5) ** 2) * (distance < 5)
    return rows / rows.sum(1, keepdim=True)


def ramp(values: Tensor, low: float, high: float) -> Tensor:
    """0 up to ``low``, 1 from ``high``, and straight between."""
    return (values - low).div_(high - low).clamp_(0, 1)


def along(values: Tensor, matrices: Sequence[Tensor | None], first: int = 0) -> Tensor:
    """Multiply consecutive axes, from the ``first``, each by its matrix."""
    for axis, matrix in enumerate(matrices, first):
        if matrix is None:
            continue
        before, length, after = values.shape[:axis], values.shape[axis], values.shape[axis + 1 :]
        lines = values.reshape(-1, length, math.prod(after))
        if lines.shape[2] == 1:
            values = lines[..., 0] @ matrix.T
        elif pieces := _pieces(matrix, lines):
            values = lines.new_empty(len(lines), len(matrix), lines.shape[2])
            for rows, columns in pieces:
                piece = matrix[rows, columns].expand(len(lines), -1, -1)
                torch.bmm(piece, lines[:, columns], out=values[:, rows])
        else:
            values = matrix @ lines
        values = values.view(*before, -1, *after)
    return values


def _pieces(matrix: Tensor, lines: Tensor) -> list[tuple[slice, slice]]:
    """The blocks outside which a filter's matrix is 0. Nothing if they would save little."""
    if lines.device.type != "cpu" or lines.numel() < FEWEST_FOR_PIECES:
        return []
    pieces = []
    for start in range(0, len(matrix), ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        used = matrix[rows].any(0).nonzero().flatten().tolist() or [0]
        pieces.append((rows, slice(used[0], used[-1] + 1)))
    return pieces if 2 * sum(matrix[x].numel() for x in pieces) < matrix.numel() else []


def eigenvectors(gram: Tensor) -> tuple[Tensor, Tensor]:
    """``torch.linalg.eigh``, on the CPU: small matrices are faster there, and MPS has none."""
    values, vectors = torch.linalg.eigh(gram.cpu())
    return values.to(gram.device), vectors.to(gram.device)
