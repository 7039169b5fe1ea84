"""The small U-Net that says, for each pixel, whether it lies in an object, and where in it."""

from __future__ import annotations

import os
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from dms_torch.datasets import KINDS
from dms_torch.learning.storage import load_tensors, save_tensors

WEIGHTS = Path(__file__).parent / "weights" / "objects.safetensors"
WIDTHS = (24, 40, 64, 64)
STRIDE = 2 ** len(WIDTHS)
"""The sides of an input are multiples of this."""
MIN_LOCAL_CONTRAST = 0.04
"""As a share of the image's range. Fainter detail is not amplified any further."""
_FORMAT = "segmentation network", 1


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = (nn.Conv2d(width, width, 3, padding=1) for _ in range(2))

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x).relu_()).add_(x).relu_()


class ObjectNetwork(nn.Module):
    """Reads ``(B, 3, H, W)``: brightness and two components of colour, as ``Levels`` gives them.

    Last channels that are all 0 may be left out, which saves their work.
    """

    def __init__(self) -> None:
        super().__init__()
        fine, coarse = WIDTHS[0], WIDTHS[-1]
        self.stem = nn.Sequential(
            nn.Conv2d(6, fine, 4, 2, 1),
            nn.ReLU(inplace=True),
            nn.Conv2d(fine, fine, 3, padding=1),
            nn.ReLU(inplace=True),
        )
        self.down = nn.ModuleList(
            nn.Sequential(nn.Conv2d(a, b, 2, 2), _Residual(b)) for a, b in pairwise(WIDTHS)
        )
        self.hints = nn.Parameter(torch.zeros(1 + len(KINDS), coarse))
        self.bottom = _Residual(coarse)
        self.narrow = nn.ModuleList(nn.Conv2d(b, a, 1) for a, b in pairwise(WIDTHS))
        last = nn.Sequential(nn.Conv2d(fine, fine, 3, padding=1), nn.ReLU(inplace=True))
        self.up = nn.ModuleList([last, *map(_Residual, WIDTHS[1:-1])])
        self.maps = nn.Conv2d(fine, 3 * 4, 3, padding=1)
        self.traits = nn.Conv2d(WIDTHS[1], 1 + len(KINDS), 1)

    def forward(self, images: Tensor, hints: Tensor) -> tuple[Tensor, Tensor]:
        """The maps at each pixel, and the traits at every fourth.

        ``hints`` holds for each image 0, or 1 more than the index of its kind. The maps are the
        logits of "in an object", of "on a border" and of the depth in the object, from 0 to 1. The
        traits are log₂ of the object's thickness in pixels, and the logits of the kinds.
        """
        levels = [self.stem[1:](self._first_features(images))]
        for down in self.down:
            levels.append(down(levels[-1]))
        levels[-1] = self.bottom(levels[-1] + self.hints[hints][:, :, None, None])
        for k in reversed(range(len(self.up))):
            coarser = functional.interpolate(self.narrow[k](levels[k + 1]), scale_factor=2.0)
            levels[k] = self.up[k](coarser.add_(levels[k]))
        return functional.pixel_shuffle(self.maps(levels[0]), 2), self.traits(levels[1])

    def _first_features(self, images: Tensor) -> Tensor:
        x = torch.stack([*_asinh(3 * images).unbind(1), *_locally_normalised(images).unbind(1)], -1)
        first = cast(nn.Conv2d, self.stem[0])
        weight = first.weight.unflatten(1, (2, 3))[:, :, : images.shape[1]].flatten(1, 2)
        return functional.conv2d(x.movedim(-1, 1), weight, first.bias, first.stride, first.padding)

    def save(self, path: str | os.PathLike[str]) -> None:
        save_tensors(path, {k: x.half() for k, x in self.state_dict().items()}, *_FORMAT, {})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> ObjectNetwork:
        with torch.device("meta"):  # draws no random numbers
            network = cls()
        tensors = load_tensors(path, *_FORMAT)[0]
        network.load_state_dict({k: x.float() for k, x in tensors.items()}, assign=True)
        return network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]


@cache
def pretrained(device: torch.device) -> ObjectNetwork:
    return ObjectNetwork.load(WEIGHTS).requires_grad_(False).to(device)


def _asinh(x: Tensor) -> Tensor:
    """Several times faster on a CPU than ``torch.asinh``, which is not vectorised."""
    return (x.abs() + (x * x + 1).sqrt()).log().copysign(x)


def _locally_normalised(images: Tensor) -> Tensor:
    """In units of the contrast nearby, so that a dim object looks as a bright one does."""

    def local_mean(x: Tensor) -> Tensor:
        x = functional.avg_pool2d(functional.avg_pool2d(x, 8), 5, 1, 2, count_include_pad=False)
        return functional.interpolate(x, scale_factor=8.0, mode="bilinear")

    detail = images - local_mean(images)
    energy = local_mean(detail.square().sum(1, keepdim=True))
    return detail * (energy + MIN_LOCAL_CONTRAST**2).rsqrt()
