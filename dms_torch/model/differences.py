"""The difference operator ``D`` and its adjoint.

``D`` is the forward difference divided by 2, and zero in the last row and column. That is the
convention of the authors' toolbox, so their β and λ carry over.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

NORM_SQUARED = 2.0
"""``‖D‖²``"""


def differences(image: Tensor) -> Tensor:
    """``Du``, from ``(..., C, H, W)`` to ``(..., 2, C, H, W)``: downwards, then rightwards."""
    down = pad(image[..., 1:, :] - image[..., :-1, :], (0, 0, 0, 1))
    right = pad(image[..., 1:] - image[..., :-1], (0, 1))
    return torch.stack([down, right], dim=-4) / 2


def differences_adjoint(field: Tensor) -> Tensor:
    """``Dᵀp``, from ``(..., 2, C, H, W)`` to ``(..., C, H, W)``."""
    down = pad(field[..., 0, :, :-1, :], (0, 0, 1, 1))
    right = pad(field[..., 1, :, :, :-1], (1, 1))
    return (down[..., :-1, :] - down[..., 1:, :] + right[..., :-1] - right[..., 1:]) / 2


def pool_channels(field: Tensor, edges: Tensor) -> Tensor:
    """Sum ``field`` over the channels that share an edge field."""
    return field if field.shape[-3] == edges.shape[-3] else field.sum(-3, keepdim=True)


def contours_of(edges: Tensor) -> Tensor:
    """Mark the pixels with ``e > 0.5`` below them or to their right: ``(..., E, H, W)``.

    The entries of the last row and column lie between no two pixels, and mark nothing.
    """
    down, right = (edges > 0.5).unbind(-4)
    return pad(down[..., :-1, :], (0, 0, 0, 1)) | pad(right[..., :-1], (0, 1))
