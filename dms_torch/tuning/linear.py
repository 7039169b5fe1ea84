"""The best β with no edges, where the solver is a filter and SURE needs no solve."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from dms_torch.model.blur import laplacian_spectrum
from dms_torch.model.lattice import Lattice
from dms_torch.tuning.risk import Trials

_BETAS = 2.0 ** np.arange(0, 7.5, 0.5)
_OCTAVES, _BINS_AN_OCTAVE = 14, 3


def best_linear_beta(trials: Trials, lattice: Lattice) -> float:
    """From 1 up. The filter is ``1/(1 + 2βDᵀD)``, on the spectra of the data and of a probe."""
    data, weights = trials.inputs[:, 0], trials.weights[:, 0]
    space, each = lattice.axes, (-1, *[1] * (data.ndim - 1))
    # A taper keeps the crops' borders out of the spectrum.
    taper = weights.sqrt()
    for axis in space:
        window = torch.hann_window(data.shape[axis] + 2, periodic=False, device=data.device)[1:-1]
        taper = taper * window.sqrt().view(-1, *[1] * (-axis - 1))
    mean = (data * taper).sum(space, keepdim=True) / taper.sum(space, keepdim=True).clamp_min(1e-30)
    # The step times the probe on which it is projected, times the gain, is twice the noise.
    steps = (trials.inputs[:, 1] - data) * trials.gain.to(data.dtype).view(each) / 2
    probe = (steps * trials.probes[:, 1]).abs_().sqrt_().mul_(steps.sign())
    fields = (data - mean) * taper, probe * taper / weights.sqrt().clamp_min(1e-30)

    laplacian = laplacian_spectrum(data, lattice).flatten().clamp_min(2.0 ** (2 - _OCTAVES))
    bins = (_BINS_AN_OCTAVE * (2 - laplacian.log2())).round().long().cpu().numpy()
    signal, noise = (np.bincount(bins, _power(x, space)) for x in fields)
    passed = 1 / (1 + 2 * _BETAS[:, None] * 2 ** (2 - np.arange(len(signal)) / _BINS_AN_OCTAVE))
    return float(_BETAS[np.argmin((1 - passed) ** 2 @ signal + 2 * passed @ noise)])


def _power(field: Tensor, space: tuple[int, ...]) -> np.ndarray:
    spectrum = torch.view_as_real(torch.fft.rfftn(field, dim=space)).square().sum((0, 1))
    power = spectrum[..., 0] + spectrum[..., 1]
    power[..., 0] /= 2  # the other columns also stand for their mirror images
    return power.flatten().cpu().numpy()
