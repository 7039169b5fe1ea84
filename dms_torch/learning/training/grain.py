"""Noise of no particular instrument: any spectrum, any skew and any level, down to almost none."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from dms_torch.noise.simulation.parts import Simulated, blur, chance, log_uniform, uniform


class Grain:
    """Stands for scanners and for speckle, which neither ``Microscope`` nor ``Camera`` is like."""

    def __call__(self, clean: Tensor) -> Simulated:
        """Record ``(C, H, W)``, with white at 1. Randomness is from torch's global generator."""
        width = log_uniform(0.4, 1.8) * chance(0.7)
        noise = _filtered_noise(clean, width)
        if chance(0.3):  # coarser blotches under the grain
            noise = noise + uniform(0.1, 0.5) * _filtered_noise(clean, uniform(1, 2.5))
        if chance(0.35):  # speckle has a long bright tail, and its logarithm a dark one
            skew = uniform(0.05, 0.45) * (1 if chance(0.7) else -1)
            noise = ((skew * noise).exp() - math.exp(skew**2 * float(noise.var()) / 2)) / skew
        if chance(0.4):  # a reconstruction filters the picture as it does the noise
            clean = blur(clean, width * uniform(0.7, 1.5)).clamp_min(0)
        power = uniform(0.2, 1) * chance(0.5)
        level = ((clean + 0.03) / (clean.mean() + 0.03)) ** power
        contrast = float(clean.std().clamp_min(0.03))
        return Simulated(clean + contrast * log_uniform(0.025, 2) * level * noise, clean)


def _filtered_noise(like: Tensor, width: float) -> Tensor:
    """Of unit variance, blurred by about ``width`` pixels, perhaps along one direction."""
    size = like.shape[-2:]
    y, x = torch.fft.fftfreq(size[0])[:, None], torch.fft.rfftfreq(size[1])
    angle = uniform(0, math.pi) if chance(0.4) else math.pi / 2 * chance(0.5)
    along = y * math.cos(angle) + x * math.sin(angle)
    radius_sq = y * y + x * x - uniform(0, 1) * chance(0.4) * along**2
    gains = (-2 * (math.pi * width) ** 2 * radius_sq).exp()
    if chance(0.25):  # filtered back-projection leaves little at the lowest frequencies
        gains = gains * (torch.hypot(y, x) + 0.02) ** uniform(0.2, 0.7)
    noise = torch.fft.irfft2(torch.fft.rfft2(torch.randn_like(like)) * gains, size)
    noise = noise + uniform(0, 3) * noise.mean(0) * chance(0.5)  # shared by the channels
    return noise / noise.std()
