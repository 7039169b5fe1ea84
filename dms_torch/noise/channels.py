"""Finding the channels that have noise of their own."""

from __future__ import annotations

import torch
from torch import Tensor

from dms_torch.noise.white import white_level

Sources = tuple[int | None, ...]
"""For each channel, the channel whose noise it has: itself, another, or ``None`` for no noise."""

_SHARED = 3
"""Colours share their noise if green has this many times more of it than their differences."""


def noise_sources(frames: Tensor) -> Sources:
    """``repeated_channels``, and also the colours that share green's white noise."""
    sources = repeated_channels(frames)
    if own_channels(sources) == [0, 1, 2] and _colours_share_noise(frames):
        return 1, 1, 1, *(None for _ in sources[3:])
    return sources


def repeated_channels(frames: Tensor) -> Sources:
    """Find the channels of ``(F, C, H, W)`` that are constant, as an opaque alpha is, or copies."""
    channels = frames.unbind(1)
    sources: list[int | None] = []
    for index, channel in enumerate(channels):
        twins = (k for k in own_channels(tuple(sources)) if torch.equal(channel, channels[k]))
        sources.append(next(twins, index) if len(channels) == 1 or _varies(channel) else None)
    return tuple(sources if own_channels(tuple(sources)) else range(len(channels)))


def own_channels(sources: Sources) -> list[int]:
    """The channels whose noise is their own."""
    return [index for index, source in enumerate(sources) if source == index]


def distinct_channels(image: Tensor) -> list[int]:
    """The channels of ``(C, H, W)`` that are neither constant nor a copy of another."""
    return own_channels(repeated_channels(image[None]))


def _varies(channel: Tensor) -> bool:
    return not torch.equal(channel, channel[..., :1, :1].expand_as(channel))


def _colours_share_noise(frames: Tensor) -> bool:
    """JPEG keeps the noise of brightness, and blurs that of hue."""
    # A glance at a few rows spares most images the estimates.
    red, green, blue = frames[0, :3, :: 1 + frames.shape[2] // 32].diff(n=2)
    if not green.abs().mean() > (red - blue).abs().mean():
        return False
    level = white_level(frames[:, 1]).sigma
    return all(_SHARED * white_level(frames[:, k] - frames[:, 1]).sigma < level for k in (0, 2))
