"""Small made-up images, one for each kind of noise that instruments and software leave."""

from __future__ import annotations

import io
from collections.abc import Callable

import numpy as np
import torch
from PIL import Image
from scipy.ndimage import gaussian_filter
from torch import Tensor
from torch.nn import functional

import dms_torch as dms

Pair = tuple[Tensor, Tensor]
"""Noisy and clean, as ``(C, H, W)``."""


def blurred(image: Tensor, width: float) -> Tensor:
    return torch.from_numpy(gaussian_filter(image.numpy(), (0, width, width)))


def soft_cells(side: int, seed: int = 0) -> Tensor:
    """Cells with the soft borders that optics give them, in [0, 1]."""
    return blurred(dms.cells((side, side), 14, seed).image, 1.2)


def _white(clean: Tensor, sigma: float | Tensor) -> Tensor:
    return clean + sigma * torch.randn_like(clean)


def _through(change: Callable[[Tensor], Tensor], side: int) -> Pair:
    clean = 30 + 180 * soft_cells(side)
    return change(_white(clean, 18)), change(clean)


def shot(side: int) -> Pair:
    photons = 25 * soft_cells(side)
    return _white(200 + 5 * torch.poisson(photons), 2), 200 + 5 * photons


def few_photons(side: int) -> Pair:
    photons = 0.2 * soft_cells(side)
    return torch.poisson(photons), photons


def humped(side: int) -> Pair:
    clean = 255 * soft_cells(side)
    return _white(clean, 3 + 9 * torch.sin(clean * torch.pi / 255) ** 2), clean


def clipped(side: int) -> Pair:
    clean = 255 * soft_cells(side)
    return _white(clean, 15).clamp(0, 255), clean


def faulty_pixels(side: int) -> Pair:
    clean = 300 + 900 * soft_cells(side)
    return with_faults(_white(clean, 40), 0.002, 0, 65535), clean


def quiet_channel(side: int) -> Pair:
    clean = 30 + 180 * torch.cat([soft_cells(side, seed) for seed in range(3)])
    return _white(clean, torch.tensor([12, 0.6, 12]).view(3, 1, 1)), clean


def mixed_channels(side: int) -> Pair:
    clean = 30 + 180 * torch.cat([soft_cells(side, seed) for seed in range(3)])
    return _white(clean, 6) + 9 * torch.randn(side, side), clean


def registered(side: int) -> Pair:
    return _through(lambda x: functional.avg_pool2d(x, 2, stride=1), side + 1)


def enlarged(side: int) -> Pair:
    def twice(image: Tensor) -> Tensor:
        return functional.interpolate(image[None], scale_factor=2, mode="bicubic")[0]

    return _through(twice, side // 2)


def compressed(side: int) -> Pair:
    clean, file = 30 + 180 * soft_cells(side), io.BytesIO()
    pixels = _white(clean, 9)[0].round().clamp(0, 255).byte().numpy()
    Image.fromarray(pixels).save(file, "JPEG", quality=75)
    return torch.from_numpy(np.array(Image.open(file))).float()[None], clean


def streaked(side: int) -> Pair:
    """A scanning microscope's amplifier spreads the noise along the rows."""
    clean = soft_cells(side)
    noise = torch.from_numpy(gaussian_filter(torch.randn(clean.shape).numpy(), (0, 0, 2)))
    return clean + 0.08 * noise / noise.std(), clean


def striped(side: int) -> Pair:
    clean = 30 + 180 * soft_cells(side)
    return _white(clean, 10) + 7 * torch.randn(side), clean


def mosaic(side: int) -> Pair:
    clean = (30 + 180 * soft_cells(side)) * torch.tensor([[1, 0.6], [0.4, 1]]).tile(
        side // 2, side // 2
    )
    return _white(clean, 6), clean


def faint_spots(side: int) -> Pair:
    points = torch.zeros(1, side, side)
    points[:, 8::16, 8::16] = 1
    spots = blurred(points, 1.3)
    clean = 50 + 32 * spots / spots.max()
    return _white(clean, 8), clean


def with_faults(image: Tensor, share: float, dead: float, hot: float) -> Tensor:
    """Half of the ``share`` is dead, and half hot."""
    chance = torch.rand(image.shape)
    return image.masked_fill(chance < share, hot).masked_fill(chance < share / 2, dead)


KINDS = {
    kind.__name__.replace("_", " "): kind
    for kind in (
        *(shot, few_photons, humped, clipped, faulty_pixels, quiet_channel, mixed_channels),
        *(registered, enlarged, compressed, streaked, striped, mosaic, faint_spots),
    )
}


def make(name: str, side: int = 160, seed: int = 0) -> Pair:
    """One of the ``KINDS``, whatever the global random state."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        return KINDS[name](side)
