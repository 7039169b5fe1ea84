"""Random training crops, some made to resemble pictures other than photographs.

Every one is derived from a training photograph. All randomness comes from torch's global generator.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn
from torchvision.transforms import v2
from torchvision.transforms.v2 import functional

from dms_torch.noise.simulation.parts import blur, chance, log_uniform, uniform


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
        aspect = log_uniform(1 / stretch, stretch)
        part = _cut(image, math.ceil(size / zoom * aspect), math.ceil(size / zoom / aspect))
        return functional.resize(part, [size, size], v2.InterpolationMode.BICUBIC)


class Shrunk(Crop):
    """Finer detail, free of JPEG's blocks."""

    def cut(self, image: Tensor) -> Tensor:
        return self.zoomed(image, uniform(0.5, 0.95), self.size)


class Reduced(Crop):
    """Detail down to the last pixel, as in a scan with few voxels or a picture from far away."""

    def cut(self, image: Tensor) -> Tensor:
        return self.zoomed(image, log_uniform(0.33, 0.7), self.size)


class Magnified(Crop):
    """Smooth blobs and fibres, often bright on a dark ground, as under a microscope."""

    def cut(self, image: Tensor) -> Tensor:
        zoomed = self.zoomed(image, log_uniform(1.3, 5), self.size, stretch=1.8)
        return _stretch(zoomed) ** log_uniform(0.8, 3)


class Inked(Crop):
    """Sharp strokes and flat shapes, as in text, drawings and phantoms."""

    def cut(self, image: Tensor) -> Tensor:
        fine = self.zoomed(image, log_uniform(2, 16), 2 * self.size, stretch=2.5)
        grey = fine.mean(0, keepdim=True)
        level = grey - grey.flatten()[torch.randint(grey.numel(), ())]
        ink = level > 0 if torch.rand(()) < 0.6 else level.abs() < uniform(0.1, 0.4) * grey.std()
        ink = ink.float()
        ink = ink[:, ::2, ::2] if torch.rand(()) < 0.3 else nn.functional.avg_pool2d(ink, 2)
        paper = self.zoomed(image, 25, self.size) * uniform(0, 0.5)
        return paper + ink * uniform(0.15, 1) * (1 - 0.3 * torch.rand(len(image), 1, 1))


class Woven(Crop):
    """A small patch repeated at an angle and laid over the image, as in cloth and bricks."""

    def cut(self, image: Tensor) -> Tensor:
        motif = _stretch(_cut(image, round(log_uniform(1, 24)), round(log_uniform(3, 24))))
        side = math.ceil(1.5 * self.size)
        sheet = motif.repeat(1, side // motif.shape[1] + 1, side // motif.shape[2] + 1)
        angle = uniform(0, 90) if torch.rand(()) < 0.7 else uniform(-4, 4)
        turned = functional.rotate(sheet[:, :side, :side], angle, v2.InterpolationMode.BILINEAR)
        pattern, share = functional.center_crop(turned, [self.size] * 2), uniform(0.4, 1)
        return share * pattern + (1 - share) * self.zoomed(image, log_uniform(1, 4), self.size)


def wide_augmentation(size: int) -> nn.Module:
    """Mostly photographs as they are, and a fifth that look like something else."""
    shares = {Crop: 0.58, Shrunk: 0.2, Magnified: 0.09, Inked: 0.06, Woven: 0.07}
    return v2.RandomChoice([kind(size) for kind in shares], list(shares.values()))


class Softened(Crop):
    """A photograph as a large sensor sees it: magnified, often dim, and of another hue."""

    def cut(self, image: Tensor) -> Tensor:
        crop = self.zoomed(image, log_uniform(0.6, 4), self.size).clamp(0, 1)
        if chance(0.55):  # made things have less fine texture than nature, and cameras smear it
            radius = uniform(1.5, 4)
            detail = crop - blur(crop, radius)
            power = blur(detail.square().mean(0), radius).clamp_min(0)
            crop = crop - detail / (1 + (power / log_uniform(0.015, 0.07) ** 2).square())
        if chance(0.3):
            crop = torch.lerp(crop.mean((1, 2), keepdim=True), crop, uniform(0.2, 1))
        return _tinted(crop) * (log_uniform(0.25, 1) if chance(0.4) else 1)


class Printed(Inked):
    """Strokes and flat shapes behind a lens, as on signs, labels and made things."""

    def cut(self, image: Tensor) -> Tensor:
        crop = blur(super().cut(image), log_uniform(0.4, 2)).clamp(0, 1)
        return _tinted(1 - crop if chance(0.5) else crop) * uniform(0.4, 1)


class Fluorescent(Crop):
    """Bright structure on a dark ground, at any magnification. A micrograph stays one."""

    def cut(self, image: Tensor) -> Tensor:
        micrograph = len(image) == 1
        if micrograph:
            crop = self.zoomed(image, log_uniform(0.3, 1.5), self.size)
            if chance(0.5):  # as a confocal microscope rejects the haze
                crop = crop - uniform(0.3, 0.9) * blur(crop, uniform(2, 6))
        else:
            crop = self.zoomed(image, log_uniform(0.6, 3), self.size)
            crop = blur(1 - crop if chance(0.3) else crop, log_uniform(0.4, 1.6))
        dark = crop.flatten().kthvalue(1 + int(uniform(0, 0.7) ** 2 * crop.numel())).values
        crop = nn.functional.softplus(crop - dark, beta=1 / (0.05 * float(crop.std()) + 1e-4))
        crop = (crop / crop.max().clamp_min(0.1)) ** uniform(1, 1.5 if micrograph else 2.2)
        return (crop + log_uniform(0.003, 0.3)) * log_uniform(0.3, 0.8)


class Spotted(Crop):
    """Small spots, from none to many, on a nearly even ground, as of beads, vesicles or stars."""

    def cut(self, image: Tensor) -> Tensor:
        shape = (1, self.size, self.size)
        density = log_uniform(5e-4, 8e-3) * chance(0.9)
        points = (torch.rand(shape) < density) * (1 - uniform(0, 0.8) * torch.rand(shape))
        radius = uniform(0.9, 2.2)
        spots = blur(points, radius) * (2 * math.pi * radius**2) * log_uniform(0.1, 0.8)
        ground = self.zoomed(image, log_uniform(3, 20), self.size) * uniform(0, 0.7) ** 3
        return _tinted(spots.clamp_min(0) + ground.clamp_min(0)) + log_uniform(0.01, 0.4)


def _tinted(image: Tensor) -> Tensor:
    if len(image) != 3 or chance(0.5):
        return image
    return image[torch.randperm(3)] * (1 - 0.4 * torch.rand(3, 1, 1))
