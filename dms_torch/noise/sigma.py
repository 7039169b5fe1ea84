"""Estimating the noise level from the noisy image alone, and warning where it does not fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dms_torch import checks
from dms_torch.noise.channels import noise_sources
from dms_torch.noise.model import NoiseModel
from dms_torch.noise.white import GAUSSIAN_MEDIAN, white_level

_VISIBLE = 0.007
"""Noise below this share of the image's range is not worth a warning."""
FAINT = 0.002
"""A σ below this share of the range may be mere rounding or, if given, in the wrong units."""
_WHITE_TILT, _COLOURED_TILT = 1.5, 3.0


def estimate_sigma(noisy: Tensor, method: str = "patches") -> Tensor:
    """The standard deviation of each image's noise, ``(B,)``, in its units. 0 means noise-free.

    ``"patches"`` keeps the 7×7 patches whose gradients the noise alone explains, and reads the
    noise from the floor of their covariance's spectrum (after Liu, Tanaka and Okutomi, 2013). It
    leaves out saturated and masked regions. ``"wavelet"`` is the paper's: the median absolute value
    of the finest Haar details, over 0.6745. Texture inflates it.

    Warns:
        NoiseWarning: with ``"patches"``, the noise is plainly not white.

    >>> noisy = torch.linspace(0, 1, 200) + 0.05 * torch.randn(1, 1, 200, 200)
    >>> estimate_sigma(noisy).round(decimals=2)
    tensor([0.0500])
    """
    checks.check_batch(noisy)
    checks.check_choice(method, "method", ("patches", "wavelet"))
    checks.check_finite(noisy)
    return noisy.new_tensor([white_noise(image, method).sigma for image in noisy.cpu().split(1)])


def white_noise(
    frames: Tensor, method: str = "patches", measured: Tensor | None = None, *, warn: bool = True
) -> NoiseModel:
    """The one white noise that best explains all of ``(F, C, H, W)``. It may ``warn`` of other."""
    frames, measured = frames.detach().cpu(), None if measured is None else measured.cpu()
    with torch.autocast("cpu", enabled=False):
        channels = NoiseModel(0.0, noise_sources(frames))
        if method == "wavelet":
            return replace(channels, sigma=_from_wavelets(frames.flatten(0, 1)))
        own = channels.independent(frames)
        if measured is not None:
            measured = channels.independent(measured.expand_as(frames)).flatten(0, 1)
        level = white_level(own.flatten(0, 1), measured)
        if warn and level.tilt > _COLOURED_TILT:
            _warn_if_coarse(own.flatten(0, 1), level.sigma)
        return replace(channels, sigma=level.sigma)


def check_given_level(frames: Tensor, noise: NoiseModel, *, too_large: bool) -> None:
    """Warn of a σ that is far below the white noise that the frames show, or else ``too_large``."""
    sigma = noise.sigma
    # Looking costs as much as an estimate, so a plausible σ is spared it where it can be.
    if not too_large and sigma > FAINT * (float(frames.max()) - float(frames.min())):
        return
    level = white_level(noise.independent(frames).flatten(0, 1))
    if level.tilt < _WHITE_TILT and sigma < level.sigma / 10:
        fault, result = "small", "Little will be removed"
    elif level.tilt < _COLOURED_TILT and sigma > 2 * level.sigma and too_large:
        fault, result = "large", "The result will be too smooth"
    else:
        return
    checks.warn(
        f"sigma is too {fault}: {sigma:.3g}, where the image shows {level.sigma:.3g}. "
        f"{result}. Check its units, or let it be estimated."
    )


def _from_wavelets(image: Tensor) -> float:
    import pywt

    axes = [axis for axis in (1, 2) if image.shape[axis] > 1]
    if not axes:
        return 0.0
    # An odd last row or column would be paired with itself, and count as free of noise.
    height, width = (max(1, size - size % 2) for size in image.shape[1:])
    bands = pywt.dwtn(image[:, :height, :width].cpu().double().numpy(), "haar", axes=axes)
    details = [band for name, band in bands.items() if "d" in name]
    return float(np.median(np.abs(details))) / GAUSSIAN_MEDIAN


def _warn_if_coarse(image: Tensor, sigma: float) -> None:
    """Correlated noise hides from the spectrum's floor, but is white between distant pixels."""
    for stride in 3, 6:
        thinned = image[:, ::stride, ::stride]
        coarse = white_level(thinned)
        visible = _VISIBLE * (float(thinned.max()) - float(thinned.min()))
        if coarse.tilt < _WHITE_TILT and coarse.sigma > max(2.5 * sigma, visible):
            checks.warn(
                f"The noise is not white: its level is {coarse.sigma:.3g} between distant pixels "
                f"but {sigma:.3g} between neighbours, as after upscaling or heavy "
                "compression. Little will be removed. Try estimate_noise, or denoise with "
                'noise="auto".'
            )
            return
