"""Raw colour mosaics, in which each pixel of a 2×2 cell is behind another filter."""

from __future__ import annotations

import numpy as np
from torch import Tensor
from torch.nn import functional

from dms_torch.noise.algebra import product

CONTRAST = 8.0
"""How much stronger than one of period four the pattern must be. In white noise that is 0.7σ."""
_FLAT, _FOUR = np.ones(8), np.resize([1, -1, -1, 1], 8)
_TWO = 0.6 * np.array([1, -2, 2, -2, 2, -2, 1, 0])  # as long as the others, and blind to slopes


def is_mosaic(frames: Tensor) -> bool:
    """Whether ``(F, 1, H, W)``, on the CPU, has a pattern of period two nearly everywhere."""
    if frames.shape[1] != 1 or min(frames.shape[2:]) < 32:
        return False
    step = 8 * max(1, round((frames.numel() / 20_000) ** 0.5))
    step = min(step, *(side // 32 * 8 for side in frames.shape[2:]))
    blocks = frames[:, 0].unfold(1, 8, step).unfold(2, 8, step).reshape(-1, 64).double()
    pairs = [
        (_FLAT, _TWO),
        (_TWO, _FLAT),
        (_TWO, _TWO),
        (_FLAT, _FOUR),
        (_FOUR, _FLAT),
        (_FOUR, _FOUR),
    ]
    patterns = np.stack([np.outer(*pair).ravel() for pair in pairs], axis=1)
    strengths = np.quantile(np.abs(product(blocks.numpy(), patterns)), 0.6, axis=0)
    return bool(strengths[:3].max() > CONTRAST * strengths[3:].max() > 0)


def split_planes(images: Tensor) -> Tensor:
    """From ``(B, 1, H, W)`` to the four colours' planes, at half the size."""
    height, width = images.shape[2:]
    if min(height, width) < 2:
        raise ValueError(f"The noise model is of a mosaic, but the image is only {height}×{width}.")
    return functional.pixel_unshuffle(
        functional.pad(images, (0, width % 2, 0, height % 2), mode="reflect"), 2
    )


def join_planes(planes: Tensor, like: Tensor) -> Tensor:
    """The inverse of ``split_planes(like)``."""
    return functional.pixel_shuffle(planes, 2)[..., : like.shape[2], : like.shape[3]]


def enlarge(maps: Tensor, like: Tensor) -> Tensor:
    """Give each pixel of the mosaic the value that its cell has in ``(..., H/2, W/2)``."""
    whole = maps.repeat_interleave(2, -2).repeat_interleave(2, -1)
    return whole[..., : like.shape[2], : like.shape[3]]
