"""How noise is correlated between neighbours, channels and slices."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dms_torch.noise.algebra import product
from dms_torch.stored import stored

SIDE = 8
"""A spectrum has this many frequencies along each axis."""

Matrix = tuple[tuple[float, ...], ...]


@stored
@dataclass(frozen=True)
class Correlation:
    """Noise of unit variance, as a mix of independent components that each have a spectrum.

    Attributes:
        spectra: for each component, the power at 8×8 frequencies, row by row, from 0 to 7/16 of a
            cycle a pixel. One spectrum alone serves every channel.
        mixing: a row for each channel, with the weight of each component. Empty if none mix.
        axial: the correlation between neighbouring slices of a volume.
    """

    spectra: Matrix = ((1.0,) * SIDE**2,)
    mixing: Matrix = ()
    axial: float = 0.0

    def __post_init__(self) -> None:
        for name in ("spectra", "mixing"):
            rows = tuple(tuple(map(float, np.ravel(row))) for row in getattr(self, name))
            object.__setattr__(self, name, rows)
        if not self.spectra or not all(
            len(x) == SIDE**2 and min(x) >= 0 and 0 < sum(x) < math.inf for x in self.spectra
        ):
            raise ValueError("A spectrum needs 8×8 finite powers, none negative and not all zero.")
        count = len(self.mixing)
        if count and (
            len(self.spectra) not in (1, count)
            or not all(len(x) == count and 0 < math.hypot(*x) < math.inf for x in self.mixing)
        ):
            raise ValueError("mixing must be square, with a row that is not zero for each channel.")
        if not 0 <= self.axial < 1:
            raise ValueError(f"axial is {self.axial}. Pass a correlation from 0 to below 1.")

    @property
    def channels(self) -> int:
        """How many it describes. 1 suits any number."""
        return len(self.mixing) or len(self.spectra)

    @property
    def spectrum(self) -> np.ndarray:
        """The channels' mean power, ``(8, 8)``, with a mean of 1."""
        spectra = np.array(self.spectra) / np.mean(self.spectra, axis=1, keepdims=True)
        shares = np.square(self._mixing).sum(0) if len(spectra) > 1 else None
        return np.average(spectra, axis=0, weights=shares).reshape(SIDE, SIDE)

    @property
    def neighbours(self) -> tuple[float, float]:
        """The correlation of a pixel with the one below it, and with the one to its right."""
        size = 4 * SIDE
        power = product(_resampler(size), self.spectrum, _resampler(size).T)
        lags = np.fft.ifft2(power).real
        return float(lags[1, 0] / lags[0, 0]), float(lags[0, 1] / lags[0, 0])

    @property
    def between_channels(self) -> np.ndarray:
        """The channels' correlation matrix."""
        return product(self._mixing, self._mixing.T)

    @property
    def _mixing(self) -> np.ndarray:
        mixing = np.array(self.mixing) if self.mixing else np.eye(self.channels)
        return mixing / np.sqrt(np.square(mixing).sum(1, keepdims=True))

    def colour(self, white: Tensor) -> Tensor:
        """Give this correlation to white noise ``(B, C, H, W)`` or ``(B, C, Z, H, W)``."""
        noise = white if white.ndim == 5 else white[:, :, None]
        if self.axial:
            slices = [noise[:, :, 0]]
            for fresh in noise.unbind(2)[1:]:
                slices.append(self.axial * slices[-1] + math.sqrt(1 - self.axial**2) * fresh)
            noise = torch.stack(slices, dim=2)
        if any(min(x) < max(x) for x in self.spectra):
            height, width = size = noise.shape[-2:]
            spectra = np.reshape(self.spectra, (-1, 1, SIDE, SIDE))
            powers = product(_resampler(height), spectra, _resampler(width).T)
            gains = np.sqrt(powers / powers.mean((2, 3), keepdims=True))[..., : width // 2 + 1]
            noise = torch.fft.irfft2(torch.fft.rfft2(noise) * noise.new_tensor(gains), size)
        if self.mixing:
            noise = torch.einsum("ck,bk...->bc...", noise.new_tensor(self._mixing), noise)
        return noise.reshape(white.shape)


def _resampler(size: int) -> np.ndarray:
    """The matrix that takes powers at the blocks' frequencies to those of an FFT."""
    frequencies = 2 * SIDE * np.abs(np.fft.fftfreq(size))
    return np.stack([np.interp(frequencies, range(SIDE), row) for row in np.eye(SIDE)], axis=1)
