"""Reading object boundaries out of edge fields."""

from __future__ import annotations

from typing import cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from dms_torch.learning.padding import repeat_border
from dms_torch.model.differences import differences
from dms_torch.stored import stored

WIDTH = 16
LEVELS = 4
"""Scales, from a half to a sixteenth of the image's."""
_THRESHOLDS = (0.01, 0.16, 2.5)


@stored
class BoundaryHead(nn.Module):
    """A small U-net that tells an object's outline from texture.

    It sees edge fields only: the last stage's, and at each scale those of the denoised image.
    """

    def __init__(self, channels: int, filters: int) -> None:
        super().__init__()
        fields = 4 * 2 * len(_THRESHOLDS) * min(channels, 2)
        self.learned = nn.Conv2d(filters, WIDTH, 1)
        self.plain = nn.ModuleList(nn.Conv2d(fields, WIDTH, 1) for _ in range(LEVELS))
        # The coarse scales share their weights, which leaves room for the finest.
        self.down = nn.ModuleList(nn.Conv2d(WIDTH, WIDTH, 3, padding=1) for _ in range(2))
        self.up = nn.ModuleList(nn.Conv2d(WIDTH, WIDTH, 3, padding=1) for _ in range(2))
        self.read = nn.Conv2d(WIDTH, 4, 3, padding=1)
        nn.init.constant_(self.read.bias, -3.0)  # type: ignore[arg-type]

    def forward(self, image: Tensor, keep: Tensor) -> Tensor:
        """Logits, padded to whole blocks, from the denoised image over σ and the last ``1 − e``."""
        below, right = (-side % 2**LEVELS for side in image.shape[-2:])
        image = repeat_border(image, 0, below, right)
        # learned(1 − keep), as a product with each row, which takes the rows however they lie.
        weights, bias = self.learned.weight.flatten(1), cast(Tensor, self.learned.bias)
        features = (weights.sum(1) + bias)[:, None] - weights @ keep.transpose(1, 2)
        features = features.transpose(1, 2).contiguous(memory_format=torch.channels_last)
        features = repeat_border(features, 0, below // 2, right // 2)
        skips = []
        for level, plain in enumerate(self.plain):
            if level:
                image, features = (functional.avg_pool2d(x, 2) for x in (image, features))
            features = features + plain(_edge_fields(image).to(keep.dtype))
            features = features + self.down[min(level, 1)](features).relu()
            skips.append(features)
        features = skips.pop()
        while skips:
            features = skips.pop() + functional.interpolate(
                features, scale_factor=2.0, mode="bilinear"
            )
            features = self.up[min(len(skips), 1)](features).relu()
        return functional.pixel_shuffle(self.read(features), 2)


def _edge_fields(image: Tensor) -> Tensor:
    """``e = s/(s + τ)`` for several ``τ``, of brightness and of colour, folded to half size."""
    jumps = differences(image)
    brightness = jumps.mean(2)
    jump_sq = brightness.square()
    if image.shape[1] > 1:
        jump_sq = torch.cat([jump_sq, (jumps - brightness[:, :, None]).square().sum(2)], dim=1)
    fields = torch.cat([jump_sq / (jump_sq + threshold) for threshold in _THRESHOLDS], dim=1)
    return functional.pixel_unshuffle(fields, 2).contiguous(memory_format=torch.channels_last)
