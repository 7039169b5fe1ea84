"""A microscope's detector, from the photons to the file."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dms_torch import checks
from dms_torch.noise.simulation import parts
from dms_torch.noise.simulation.parts import Simulated, chance, log_uniform, pick, uniform
from dms_torch.stored import stored

CORRELATIONS = ("none", "scan", "optics", "resize", "shift", "mosaic")


@stored
@dataclass(frozen=True)
class Microscope:
    """A detector that counts photons, and what is done to its frames afterwards.

    Attributes:
        photons: the mean count at a level of 1. Infinity leaves only the read noise.
        excess: the relative spread of the gain from photon to photon, as in a photomultiplier.
        read_sigma: Gaussian noise, with white at 1.
        clip: the lowest and highest value that the converter gives.
        correlation: what mixes neighbouring pixels, signal and noise alike: ``"none"``, the lag of
            a ``"scan"`` along the rows, an intensifier's ``"optics"``, a ``"resize"`` upwards,
            a ``"shift"`` by part of a pixel, or the interpolation of a colour ``"mosaic"``.
        spread: how far it mixes them, from 0 to 1.
        row_sigma, column_sigma: stripes, with white at 1.
        channel_spread: each channel's noise is divided by a random factor of up to this.
        outliers: the share of pixels that are hot or dead.
        jpeg_quality: if given, the frame is clipped to [0, 1] and compressed.

    >>> noisy, truth = Microscope(photons=20)(torch.rand(1, 32, 32))
    >>> torch.allclose(noisy * 20, (noisy * 20).round())
    True
    """

    photons: float = 30.0
    excess: float = 0.0
    read_sigma: float = 0.0
    clip: tuple[float, float] | None = None
    correlation: str = "none"
    spread: float = 0.5
    row_sigma: float = 0.0
    column_sigma: float = 0.0
    channel_spread: float = 1.0
    outliers: float = 0.0
    jpeg_quality: int | None = None

    def __post_init__(self) -> None:
        checks.check_choice(self.correlation, "correlation", CORRELATIONS)
        if self.clip and not self.clip[0] < self.clip[1]:
            raise ValueError(f"clip is {self.clip}. Pass the lowest value, then the highest.")
        parts.check_ranges(
            self,
            photons=(1e-6, math.inf),
            spread=(0, 1),
            channel_spread=(1, 1e6),
            outliers=(0, 1),
            jpeg_quality=(1, 100),
            **dict.fromkeys(("excess", "read_sigma", "row_sigma", "column_sigma"), (0, 1e6)),
        )

    @classmethod
    def random(cls) -> Microscope:
        """One of the instruments that the shipped networks were trained on."""
        if chance(0.17):
            photons, read_sigma = math.inf, log_uniform(0.01, 0.25)
        else:
            photons = log_uniform(0.3, 5) if chance(0.12) else log_uniform(5, 600)
            read_sigma = log_uniform(0.02, 0.6) / math.sqrt(photons) * chance(0.7)
        typical = math.sqrt(0.25 / photons + read_sigma**2)
        return cls(
            photons,
            excess=uniform(0, 1) * chance(0.5),
            read_sigma=read_sigma,
            clip=(0, uniform(0.6, 1.2)) if photons > 5 and chance(0.2) else None,
            correlation=pick(dict(zip(CORRELATIONS, (34, 22, 10, 16, 6, 12), strict=True))),
            spread=uniform(0, 1),
            row_sigma=typical * log_uniform(0.08, 0.9) * chance(0.07),
            column_sigma=typical * log_uniform(0.08, 0.9) * chance(0.05),
            channel_spread=30 if chance(0.4) else 1.5,
            jpeg_quality=round(uniform(60, 95)) if typical < 0.1 and chance(0.08) else None,
        )

    def __call__(self, clean: Tensor) -> Simulated:
        """Record ``(C, H, W)``, with white at 1. Randomness is from torch's global generator."""
        channels, height, width = clean.shape
        quiet = self.channel_spread ** (torch.rand(channels, 1, 1) ** 2)
        quiet = quiet / quiet.min()
        photons, read_sigma = self.photons * quiet**2, self.read_sigma / quiet
        noisy = clean
        if self.photons < math.inf:
            counts = torch.poisson(clean.clamp_min(0) * photons)
            noisy = parts.amplified(counts, self.excess) / photons
        noisy = noisy + read_sigma * torch.randn_like(clean)
        if self.clip:
            # Clipping moves the mean of many frames too. Only read noise reaches below black.
            (low, high), shot = self.clip, clean.clamp_min(0) * (1 + self.excess**2) / photons
            lost = _mean_excess(clean - high, (shot + read_sigma**2).sqrt())
            clean = clean + _mean_excess(low - clean, read_sigma) - lost
            noisy = noisy.clamp(low, high)
        noisy, truth = self._correlated(torch.stack([noisy, clean]))
        noisy = noisy + self.row_sigma * torch.randn(channels, height, 1)
        noisy = noisy + self.column_sigma * torch.randn(channels, 1, width)
        if self.outliers:
            stuck = (torch.rand_like(noisy) < 0.5) * (4 * noisy.max())
            noisy = torch.where(torch.rand_like(noisy) < self.outliers, stuck, noisy)
        if self.jpeg_quality:
            noisy = parts.jpeg(noisy, self.jpeg_quality)
        return Simulated(noisy, truth)

    def _correlated(self, images: Tensor) -> Tensor:
        spread = self.spread
        if self.correlation == "scan":
            lag, leak = 0.02 + 0.3 * spread**2, uniform(0, 0.1) * chance(0.3)
            lags = (lag, leak) if chance(0.25) else (leak, lag)
            return parts.mix_with_neighbours(images, *lags)
        if self.correlation == "shift":
            return parts.mix_with_neighbours(images, *[0.2 + 0.3 * spread] * 2)
        if self.correlation == "optics":
            return parts.blur(images, 0.3 + spread**2)
        if self.correlation == "resize":
            return parts.low_pass(images, 0.45 - 0.27 * spread, log_uniform(4, 24), chance(0.5))
        if self.correlation == "mosaic":
            sites = parts.bayer_sites(*images.shape[-2:])[1 if spread < 0.4 else 0]
            filled = parts.fill_between(images, sites)
            return parts.blur(filled, uniform(0.3, 0.7)) if chance(0.4) else filled
        return images


def _mean_excess(mean: Tensor, sigma: Tensor) -> Tensor:
    """The mean of the positive part of a Gaussian."""
    sigma = sigma.clamp_min(1e-9)
    ratio = (mean / sigma).clamp(-8, 8)
    return mean * torch.special.ndtr(ratio) + sigma * (-0.5 * ratio**2).exp() / math.sqrt(math.tau)
