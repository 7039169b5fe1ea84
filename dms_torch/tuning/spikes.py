"""Spikes: lone pixels whose noise is so large that it can be read off the image.

A solution either keeps a spike whole or removes it. No finite difference sees that jump, so SURE
would count a kept spike as a perfect fit, when it is one of the largest errors.
"""

from __future__ import annotations

import math
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import pad

SHARE = 0.005
"""At most this share of the values are spikes, which is those beyond about 3σ."""
_CALM = 1.6
"""Neighbours that deviate by more σ than this have a contour among them."""
_RAREST = 0.01
"""A size that noise reaches in fewer images than this belongs to the picture."""


def spike_noise(parts: Tensor, sigma: float, weights: Tensor | None = None) -> Tensor:
    """The noise at the spikes of ``parts`` ``(P, C, ..., H, W)``, and zero elsewhere."""
    if parts.ndim > 4:
        slices = parts.flatten(1, 2), None if weights is None else weights.flatten(1, 2)
        return spike_noise(slices[0], sigma, slices[1]).view(parts.shape)
    height, width = parts.shape[2:]
    if min(height, width) < 2:
        return torch.zeros_like(parts)
    padded = pad(parts, (1, 1, 1, 1), mode="reflect")
    shifts = [shift for shift in product(range(3), repeat=2) if shift != (1, 1)]
    around = torch.stack([padded[..., y : y + height, x : x + width] for y, x in shifts])
    steps = around.sub_(parts).div_(-sigma)
    excess = steps.mean(0)
    calm = steps.sub_(excess).square_().sum(0) < (len(shifts) - 1) * _CALM**2  # std() is far slower
    usable = calm if weights is None else calm & weights
    sizes, places = (excess.abs() * usable).flatten().topk(math.ceil(SHARE * parts.numel()))

    # Real points, such as stars, show as more values of some size than noise alone would give.
    deviation = math.sqrt(1 + 1 / len(shifts))
    expected = usable.sum() * torch.erfc(sizes / (deviation * math.sqrt(2)))
    ranks = torch.arange(1, len(sizes) + 1, device=parts.device)
    credible = (ranks <= 2 * expected + 2) & (expected > _RAREST) & (sizes > 0)
    spikes = torch.zeros_like(usable).flatten().index_put_((places,), credible)
    return sigma * excess * spikes.view(parts.shape)
