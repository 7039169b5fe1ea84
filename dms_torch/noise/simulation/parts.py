"""What the simulated instruments are made of. All randomness is from torch's global generator."""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from dms_torch.stored import stored

_Choice = TypeVar("_Choice")
_MARGIN = 8
"""Mirrored pixels that keep an FFT from mixing opposite borders."""


@stored
class Simulated(NamedTuple):
    """A noisy image, and what the same instrument would give without noise."""

    noisy: Tensor
    truth: Tensor


def uniform(low: float, high: float) -> float:
    return low + (high - low) * float(torch.rand(()))


def log_uniform(low: float, high: float) -> float:
    return math.exp(uniform(math.log(low), math.log(high)))


def chance(probability: float) -> bool:
    return uniform(0, 1) < probability


def pick(shares: Mapping[_Choice, float]) -> _Choice:
    """One key, drawn in proportion to its value."""
    return list(shares)[int(torch.tensor([*shares.values()], dtype=torch.float).multinomial(1))]


def check_ranges(instrument: Any, **ranges: tuple[float, float]) -> None:
    """Require each named attribute that is given to lie in its range."""
    for name, (low, high) in ranges.items():
        value = getattr(instrument, name)
        if value is not None and not all(low <= x <= high for x in np.ravel(value)):
            raise ValueError(f"{name} is {value}. Pass a number from {low:g} to {high:g}.")


def amplified(counts: Tensor, excess: float) -> Tensor:
    """The sum of a gain for each photon, gamma-distributed with mean 1 and σ ``excess``."""
    if excess < 0.01:
        return counts
    shape = counts.clamp_min(1) / excess**2
    return torch.distributions.Gamma(shape, excess**-2, validate_args=False).sample() * (counts > 0)


def with_margin(images: Tensor, margin: int) -> Tensor:
    """Mirrored about the border pixels, which keeps a mosaic's pattern."""
    planes = images.reshape(-1, *images.shape[-2:])
    mode = "reflect" if margin < min(planes.shape[1:]) else "replicate"
    planes = torch.nn.functional.pad(planes, [margin] * 4, mode)
    return planes.view(*images.shape[:-2], *planes.shape[1:])


def shifted(images: Tensor, by: int, axis: int) -> Tensor:
    """Moved forwards along one of the last two axes."""
    margin, (height, width) = abs(by), images.shape[-2:]
    top, left = (margin - by, margin) if axis == -2 else (margin, margin - by)
    return with_margin(images, margin)[..., top : top + height, left : left + width]


def mix_with_neighbours(images: Tensor, above: float, left: float) -> Tensor:
    for axis, share in ((-2, above), (-1, left)):
        images = torch.lerp(images, shifted(images, 1, axis), share)
    return images


def _filtered(images: Tensor, response: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """``response`` takes the vertical and horizontal frequencies, in cycles a pixel."""
    images = with_margin(images, _MARGIN)
    height, width = images.shape[-2:]
    gains = response(torch.fft.fftfreq(height)[:, None], torch.fft.rfftfreq(width))
    result = torch.fft.irfft2(torch.fft.rfft2(images) * gains, (height, width))
    return result[..., _MARGIN:-_MARGIN, _MARGIN:-_MARGIN]


def blur(images: Tensor, sigma: float) -> Tensor:
    """A Gaussian blur of the last two axes."""
    if not sigma:
        return images
    return _filtered(images, lambda y, x: (-2 * (math.pi * sigma) ** 2 * (y * y + x * x)).exp())


def low_pass(images: Tensor, cutoff: float, order: float, square: bool) -> Tensor:
    """Leave almost nothing above ``cutoff``, in cycles a pixel: within a square or a disc."""

    def response(y: Tensor, x: Tensor) -> Tensor:
        frequency = torch.maximum(y.abs(), x) if square else torch.hypot(y, x)
        return (1 + (frequency / cutoff) ** order).reciprocal()

    return _filtered(images, response)


def bayer_sites(height: int, width: int) -> Tensor:
    """Ones where red, green and blue are measured, ``(3, H, W)``, at a random phase."""
    top, left = torch.randint(2, (2,))
    odd = (torch.arange(height)[:, None] + top) % 2 + (torch.arange(width) + left) % 2
    return (odd == torch.arange(3).view(3, 1, 1)).float()


def fill_between(images: Tensor, sites: Tensor) -> Tensor:
    """Keep the values at a mosaic's ``sites``, and interpolate linearly between them."""

    def spread(values: Tensor) -> Tensor:
        values = with_margin(values, 1)
        values = values[..., :-2, :] + 2 * values[..., 1:-1, :] + values[..., 2:, :]
        return values[..., :-2] + 2 * values[..., 1:-1] + values[..., 2:]

    return torch.where(sites > 0, images, spread(images * sites) / spread(sites).clamp_min(1))


def jpeg(image: Tensor, quality: int, subsampling: int = 2) -> Tensor:
    """``(C, H, W)`` after compression: three channels as colour, any others one by one.

    ``subsampling`` is that of colour: 0 for 4:4:4, 1 for 4:2:2 or 2 for 4:2:0.
    """
    if len(image) not in (1, 3):
        return torch.cat([jpeg(plane[None], quality) for plane in image])
    levels = (255 * image).round().clamp(0, 255).byte().permute(1, 2, 0).squeeze(2)
    file = io.BytesIO()
    Image.fromarray(levels.numpy()).save(
        file, "JPEG", quality=int(quality), subsampling=subsampling
    )
    return torch.from_numpy(np.atleast_3d(np.array(Image.open(file)))).permute(2, 0, 1) / 255
