"""The coarse-scale step of the network for real noise."""

from __future__ import annotations

from itertools import pairwise
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from dms_torch.learning.stages import LARGEST_JUMP, FilterState, analyse, cosine_filters, zero_mean
from dms_torch.stored import stored

WIDTHS = (32, 32, 32)
"""Features at a quarter, an eighth and a sixteenth of the image's resolution."""
FILTERS_PER_CHANNEL = 12


@stored
class CoarseCorrection(nn.Module):
    """Removes noise that is coarser than a stage's filters, and tells later stages about it.

    A small U-net reads the context, what has been removed so far, and the jumps of the image
    at three coarser scales. At each it sets the gates of one more smoothing step. Untrained, it
    changes nothing.
    """

    def __init__(self, channels: int, width: int) -> None:
        super().__init__()
        self.enter = nn.Conv2d(width + 8 * channels, WIDTHS[0], 2, stride=2)
        self.scales = nn.ModuleList(_Scale(channels, features) for features in WIDTHS)
        steps = list(pairwise(WIDTHS))
        self.down = nn.ModuleList(nn.Conv2d(fine, coarse, 1) for fine, coarse in steps)
        self.up = nn.ModuleList(nn.Conv2d(coarse, fine, 1) for fine, coarse in steps)
        self.leave = nn.Conv2d(WIDTHS[0], width, 1)
        for weights in self.leave.parameters():
            nn.init.zeros_(weights)

    def forward(self, noisy: Tensor, state: FilterState) -> tuple[Tensor, FilterState]:
        """The data and the state, both corrected, or the next stage would pull the noise back."""
        assert state.context is not None
        removed = functional.hardtanh(noisy - state.image, -LARGEST_JUMP, LARGEST_JUMP)
        features = self.enter(
            torch.cat([state.context, removed, removed.abs()], dim=1).to(state.context.dtype)
        )
        image, skips, scales = state.image, [], cast(list[_Scale], self.scales)
        for level, scale in enumerate(scales):
            image = functional.pixel_unshuffle(image.unflatten(1, (-1, 4)).mean(2), 2)
            if level:
                features = self.down[level - 1](functional.avg_pool2d(features, 2))
            features, jumps = scale.read(image, features)
            skips.append((features, jumps))
        change = image.new_zeros(())
        for level in reversed(range(len(WIDTHS))):
            skip, jumps = skips[level]
            if level < len(self.up):
                skip = skip + _doubled(self.up[level](features))
            features, smoothing = scales[level].smooth(skip, jumps)
            change = _doubled(change + smoothing)
        change = functional.pixel_unshuffle(change, 2).contiguous(memory_format=torch.channels_last)
        context = state.context + functional.interpolate(self.leave(features), scale_factor=2.0)
        return noisy - change, FilterState(state.image - change, state.previous - change, context)


@stored
class _Scale(nn.Module):
    def __init__(self, channels: int, width: int) -> None:
        super().__init__()
        filters = FILTERS_PER_CHANNEL * min(channels, 2)
        self.analysis = nn.Parameter(cosine_filters(channels, filters))
        self.synthesis = nn.Parameter(torch.zeros_like(self.analysis))
        self.gather = nn.Conv2d(2 * filters, width, 1)
        self.before = nn.Conv2d(width, width, 3, padding=1)
        self.after = nn.Conv2d(width, width, 3, padding=1)
        self.gates = nn.Conv2d(width, 2 * filters, 1)

    def read(self, image: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
        jumps = analyse(image, self.analysis)
        # Signs count here: specimens are bright on dark, and shot noise is skewed.
        compressed = jumps * (1 + jumps.abs()).rsqrt()
        compressed = functional.hardtanh(compressed, -LARGEST_JUMP / 4, LARGEST_JUMP / 4)
        features = features + self.gather(torch.cat([compressed, compressed.abs()], dim=1))
        return features + self.before(features.relu()), jumps

    def smooth(self, features: Tensor, jumps: Tensor) -> tuple[Tensor, Tensor]:
        features = features + self.after(features.relu())
        thresholds, shifts = self.gates(features).chunk(2, dim=1)
        flux = torch.sigmoid(thresholds - jumps.abs() / 4) * jumps + shifts
        smoothing = functional.conv_transpose2d(flux, 0.1 * zero_mean(self.synthesis), padding=1)
        return features, functional.pixel_shuffle(smoothing, 2)


def _doubled(images: Tensor) -> Tensor:
    return functional.interpolate(images, scale_factor=2.0, mode="bilinear")
