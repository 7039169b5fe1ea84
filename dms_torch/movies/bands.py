"""What the other bands cannot predict of each, which is its noise."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from dms_torch.movies.filters import along, eigenvectors
from dms_torch.movies.noise import FEWEST_SQUARES, HALF, SIDE, model_of, spectra_of, squares
from dms_torch.noise.model import NoiseModel

SHARED = 0.75
"""The share of a band's picture that the others must predict."""
FEWEST_BANDS = 8
MAX_BAND_VALUES = 2**23
WHITE = 1.2
"""Some picture leaks into coarse detail, so white noise may seem this much stronger there."""


def noise_between_bands(values: Tensor, measured: Tensor | None) -> NoiseModel | None:
    """The noise of ``(F, C, *size)``: what the other bands cannot predict of each.

    That is the regression of Bioucas-Dias and Nascimento (2008), here on the fine detail. Returns
    nothing unless the bands share most of their picture.
    """
    bands = values.shape[1]
    if bands < FEWEST_BANDS or min(values.shape[-2:]) < SIDE:
        return None
    cut = squares(values)
    if measured is not None:
        cut = cut[:, squares(measured).flatten(2).all(2).all(0)]
    cut = cut[:, :: 1 + cut.numel() // MAX_BAND_VALUES]
    if cut.shape[1] < max(FEWEST_SQUARES, bands / 4):
        return None
    centred = cut - cut[..., :1, :1]
    units = centred.flatten(1).abs().amax(1).view(-1, 1, 1, 1)
    spectra = spectra_of(centred / units.where(units > 0, 1))

    fine = spectra[..., HALF:, HALF:].flatten(1)
    errors = _prediction_errors(fine)
    residuals = along(spectra, [errors])
    seen = residuals[..., HALF:, HALF:].square().mean((1, 2, 3)).clamp_min(1e-30)
    own = seen / (1 - bands / fine.shape[1])
    for _ in range(5):  # a prediction brings the other bands' noise with it
        own = own * seen / (1 - bands / fine.shape[1]) / (errors.square() @ own)

    coarse = spectra[..., :2, :2].flatten(2)[..., 1:].flatten(1)
    if _shared_picture(coarse, own) < SHARED:
        return None
    residuals *= (own / seen).sqrt().view(-1, 1, 1, 1) * units.cpu()
    noise = model_of(residuals, cut, np.ones((SIDE, SIDE)))
    return noise if noise.sigma else None


def _prediction_errors(rows: Tensor) -> Tensor:
    """The matrix that leaves of each row what least squares on the others cannot predict."""
    gram = rows @ rows.T
    precision = torch.linalg.inv(gram + torch.diag(1e-9 * gram.diagonal() + 1e-30))
    return precision / precision.diagonal()[:, None]


def _shared_picture(coarse: Tensor, noise: Tensor) -> float:
    """How much of its coarse detail the other bands predict, for a middling band that has any."""
    bands, count = coarse.shape
    picture = coarse.square().mean(1) - noise
    left = (_prediction_errors(coarse) @ coarse).square().sum(1) / max(1, count - bands) - noise
    shares = (1 - left / picture)[picture > noise]
    return float(shares.median()) if len(shares) > 1 and count > 2 * bands else 0.0


def coherent_share(values: Tensor) -> float:
    """How much of a middling band's own coarse detail is more than white noise would give.

    Coarse steps and an airborne scanner's faults leave patches in one band, which every filter in
    space takes for picture.
    """
    cut = squares(values - values.flatten(2)[:1, :, 0].view(-1, *[1] * (values.ndim - 2)))
    bands, count, *_ = cut.shape
    if count < max(FEWEST_SQUARES, bands / 2):
        return 0.0
    spectra, powers = spectra_of(cut / (cut.abs().amax() or 1)), []
    for rows in (spectra[..., HALF:, HALF:].flatten(1), spectra[..., :2, :2].flatten(1)):
        rows = rows - rows.mean(1, keepdim=True)
        powers.append((_prediction_errors(rows) @ rows).square().sum(1) / (rows.shape[1] - bands))
    return float((1 - WHITE * powers[0] / powers[1].clamp_min(1e-30)).median().clamp(0, 0.9))


def across_bands(series: Tensor) -> Tensor:
    """The best linear filter of each spectrum of a whitened ``(*size, B)``. It smooths nothing."""
    pixels = series.reshape(-1, series.shape[-1]).cpu().double()
    powers, vectors = eigenvectors(pixels.T @ pixels / len(pixels))
    edge = 1 + math.sqrt(pixels.shape[1] / len(pixels))
    return series @ (vectors * (1 - edge / powers.clamp_min(edge)) @ vectors.T).to(series)
