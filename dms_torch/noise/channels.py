"""Finding the channels that have noise of their own. The method counts on each having its own."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from dms_torch.noise.white import white_level

_SHARED = 3
"""Colours share their noise if green has this many times more of it than their differences."""


class Independent(NamedTuple):
    """``planes`` ``(K, H, W)`` with independent noise. Each stands for ``copies`` channels."""

    planes: Tensor
    copies: float


def independent_channels(image: Tensor) -> Independent:
    """Leave out the channels of ``(C, H, W)`` that are constant or repeat another one's noise."""
    kept = distinct_channels(image)
    if kept == [0, 1, 2] and _colours_share_noise(image):
        return Independent(image[1:2], 3)
    if len(kept) in (0, len(image)):
        return Independent(image, 1)
    return Independent(image[kept], sum(map(_varies, image)) / len(kept))


def distinct_channels(image: Tensor) -> list[int]:
    """The channels that are neither constant, as an opaque alpha is, nor a copy of another."""
    if len(image) == 1:
        return [0]
    kept: list[int] = []
    for index, channel in enumerate(image):
        if _varies(channel) and not any(torch.equal(channel, image[other]) for other in kept):
            kept.append(index)
    return kept


def _varies(channel: Tensor) -> bool:
    return not torch.equal(channel, channel[:1, :1].expand_as(channel))


def _colours_share_noise(image: Tensor) -> bool:
    """JPEG keeps the noise of brightness, and blurs that of hue."""
    # A glance at a few rows spares most images the estimates.
    red, green, blue = image[:3, :: 1 + image.shape[1] // 32].diff(n=2)
    if not green.abs().mean() > (red - blue).abs().mean():
        return False
    level = white_level(image[1:2]).sigma
    return all(_SHARED * white_level(image[[k]] - image[1]).sigma < level for k in (0, 2))
