"""Training losses. Dividing the errors by σ keeps high noise levels from drowning low ones."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

Restore = Callable[[Tensor, Tensor], Tensor]
"""``restore(noisy, sigma)``, such as ``UnrolledDMS.restore`` or a ``Denoiser``."""

SURE_STEP = 0.05
"""The finite difference of ``sure_loss``, in units of σ."""


def supervised_loss(image: Tensor, clean: Tensor, sigma: Tensor) -> Tensor:
    """The batch's mean of ``‖û − ū‖² / (Nσ)``. ``sigma`` is ``(B,)``.

    >>> supervised_loss(torch.ones(1, 1, 2, 2), torch.zeros(1, 1, 2, 2), torch.tensor([0.5]))
    tensor(2.)
    """
    return ((image - clean).square().flatten(1).mean(1) / sigma).mean()


def sure_loss(
    restore: Restore, noisy: Tensor, sigma: Tensor, generator: torch.Generator | None = None
) -> Tensor:
    """Stein's estimate of ``supervised_loss``, which needs no clean image. Draws one new probe.

    >>> sigma = torch.tensor([0.1])
    >>> sure_loss(lambda z, _: z, torch.rand(1, 1, 8, 8), sigma).round(decimals=3)  # σ²/σ
    tensor(0.1000)
    """
    signs = torch.randint(2, noisy.shape, generator=generator, device=noisy.device)
    probe, level = 2 * signs.to(noisy.dtype) - 1, sigma.reshape(-1, 1, 1, 1)
    nudged = noisy + SURE_STEP * level * probe
    image, moved = restore(torch.cat([noisy, nudged]), sigma.repeat(2)).chunk(2)
    divergence = (moved - image) * probe / (SURE_STEP * level)
    return (((image - noisy).square() + level.square() * (2 * divergence - 1)) / level).mean()


def boundary_loss(boundaries: Tensor, agreement: Tensor) -> Tensor:
    """Cross-entropy against the share of annotators who drew a boundary within a pixel.

    >>> boundary_loss(torch.tensor([0.5]), torch.tensor([1.0]))
    tensor(0.6931)
    """
    with torch.autocast(boundaries.device.type, enabled=False):
        return functional.binary_cross_entropy(boundaries.float(), agreement.float())
