"""Reading noise where missing pixels are scattered, so that no block or patch is whole."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from dms_torch.model.mask import fill
from dms_torch.noise.estimation.blocks import HIGH, MIDDLE, SIDE, sample_blocks
from dms_torch.noise.support import all_in_window

LEAST_MEASURED = 0.05
"""The share of a block that must be measured for it to be read after filling."""


def is_scattered(measured: Tensor) -> bool:
    """Whether whole blocks are rare among the measured pixels."""
    if min(measured.shape[-2:]) < SIDE:
        return False
    whole = all_in_window(measured.all(1), SIDE, SIDE).count_nonzero()
    return bool(whole < measured.all(1).count_nonzero() / 8)


def share_left_by_filling(measured: Tensor) -> float:
    """How much of white noise's variance the upper frequencies show once the holes are filled."""
    generator = torch.Generator().manual_seed(0)
    measured = measured[: 1 + 200_000 // measured[0].numel()].cpu()
    white = torch.randn(measured.shape, generator=generator, device="cpu")
    blocks = sample_blocks(fill(white, measured), measured, LEAST_MEASURED)
    if blocks is None:
        return 1.0
    return float(np.square(blocks.coefficients[..., MIDDLE | HIGH]).mean()) * blocks.unit**2
