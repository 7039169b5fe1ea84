"""Random training crops, some made to resemble pictures other than photographs.

Every one is derived from a training photograph. All randomness comes from torch's global generator.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn
from torchvision.transforms import v2
from torchvision.transforms.v2 import functional


def _uniform(low: float, high: float) -> float:
    return low + (high - low) * float(torch.rand(()))


def _log_uniform(low: float, high: float) -> float:
    return math.exp(_uniform(math.log(low), math.log(high)))


def _cut(image: Tensor, height: int, width: int) -> Tensor:
    height, width = min(height, image.shape[-2]), min(width, image.shape[-1])
    top, left = (
        int(torch.randint(room + 1, ()))
        for room in (image.shape[-2] - height, image.shape[-1] - width)
    )
    return image[..., top : top + height, left : left + width]


def _stretch(image: Tensor) -> Tensor:
    """Fill [0, 1], unless that would blow up what is only JPEG's rounding."""
    return (image - image.min()) / (image.max() - image.min()).clamp_min(0.25)


class Crop(nn.Module):
    """A square of the image as it is, flipped and turned. Leaves noise white."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size

    def forward(self, image: Tensor) -> Tensor:
        crop = self.cut(image).rot90(int(torch.randint(4, ())), (-2, -1))
        return crop.flip(-1) if torch.rand(()) < 0.5 else crop

    def cut(self, image: Tensor) -> Tensor:
        return _cut(image, self.size, self.size)

    def zoomed(self, image: Tensor, zoom: float, size: int, stretch: float = 1.2) -> Tensor:
        aspect = _log_uniform(1 / stretch, stretch)
        part = _cut(image, math.ceil(size / zoom * aspect), math.ceil(size / zoom / aspect))
        return functional.resize(part, [size, size], v2.InterpolationMode.BICUBIC)


class Shrunk(Crop):
    """Finer detail, free of JPEG's blocks."""

    def cut(self, image: Tensor) -> Tensor:
        return self.zoomed(image, _uniform(0.5, 0.95), self.size)


class Magnified(Crop):
    """Smooth blobs and fibres, often bright on a dark ground, as under a microscope."""

    def cut(self, image: Tensor) -> Tensor:
        zoomed = self.zoomed(image, _log_uniform(1.3, 5), self.size, stretch=1.8)
        return _stretch(zoomed) ** _log_uniform(0.8, 3)


class Inked(Crop):
    """Sharp strokes and flat shapes, as in text, drawings and phantoms."""

    def cut(self, image: Tensor) -> Tensor:
        fine = self.zoomed(image, _log_uniform(2, 16), 2 * self.size, stretch=2.5)
        grey = fine.mean(0, keepdim=True)
        level = grey - grey.flatten()[torch.randint(grey.numel(), ())]
        ink = level > 0 if torch.rand(()) < 0.6 else level.abs() < _uniform(0.1, 0.4) * grey.std()
        ink = ink.float()
        ink = ink[:, ::2, ::2] if torch.rand(()) < 0.3 else nn.functional.avg_pool2d(ink, 2)
        paper = self.zoomed(image, 25, self.size) * _uniform(0, 0.5)
        return paper + ink * _uniform(0.15, 1) * (1 - 0.3 * torch.rand(len(image), 1, 1))


class Woven(Crop):
    """A small patch repeated at an angle and laid over the image, as in cloth and bricks."""

    def cut(self, image: Tensor) -> Tensor:
        motif = _stretch(_cut(image, round(_log_uniform(1, 24)), round(_log_uniform(3, 24))))
        side = math.ceil(1.5 * self.size)
        sheet = motif.repeat(1, side // motif.shape[1] + 1, side // motif.shape[2] + 1)
        angle = _uniform(0, 90) if torch.rand(()) < 0.7 else _uniform(-4, 4)
        turned = functional.rotate(sheet[:, :side, :side], angle, v2.InterpolationMode.BILINEAR)
        pattern, share = functional.center_crop(turned, [self.size] * 2), _uniform(0.4, 1)
        return share * pattern + (1 - share) * self.zoomed(image, _log_uniform(1, 4), self.size)


def wide_augmentation(size: int) -> nn.Module:
    """Mostly photographs as they are, and a fifth that look like something else."""
    shares = {Crop: 0.58, Shrunk: 0.2, Magnified: 0.09, Inked: 0.06, Woven: 0.07}
    return v2.RandomChoice([kind(size) for kind in shares], list(shares.values()))
