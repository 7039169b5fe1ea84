"""What each ``--loss`` trains, on which crops, and how it is validated."""

from __future__ import annotations

import math
from collections.abc import Iterable

import torch
from torch import Tensor, nn

import dms_torch as dms
from dms_torch.learning.losses import boundary_loss, supervised_loss, sure_loss
from experiments.training.augment import Crop, wide_augmentation

VALIDATION_SIGMA = 25 / 255


class Objective(nn.Module):
    """Turns a batch of crops into a loss, as a module that data parallelism can wrap."""

    measure = ""

    def __init__(self, model: dms.UnrolledDMS) -> None:
        super().__init__()
        self.model = model.requires_grad_(False)
        for weights in self.trained():
            weights.requires_grad_(True)

    def trained(self) -> Iterable[nn.Parameter]:
        return [*self.model.stages.parameters(), *self.model.surroundings.parameters()]

    def prepare(self, image: Tensor) -> Tensor:
        """Add any channels that a crop must carry along."""
        return image

    def augmentation(self, size: int) -> nn.Module:
        return Crop(size)

    def score(self, image: Tensor) -> float:
        """The ``measure`` on one whole held-aside image, given as a batch."""
        raise NotImplementedError


def _add_noise(clean: Tensor, sigma: Tensor) -> Tensor:
    return clean + sigma.reshape(-1, 1, 1, 1) * torch.randn_like(clean)


class Supervised(Objective):
    """Clean images with noise added."""

    measure = "PSNR at σ=25/255"

    def augmentation(self, size: int) -> nn.Module:
        return wide_augmentation(size)

    def forward(self, clean: Tensor) -> Tensor:
        # The network sees only z/σ, so the faintest noise here also stands for high contrast.
        sigma = clean.new_empty(len(clean)).uniform_(2, 57) / 255
        return supervised_loss(self.model.restore(_add_noise(clean, sigma), sigma), clean, sigma)

    def score(self, image: Tensor) -> float:
        sigma = image.new_tensor([VALIDATION_SIGMA])
        error = self.model.restore(_add_noise(image, sigma), sigma) - image
        return -10 * math.log10(error.square().mean())


class Sure(Objective):
    """Noisy images alone. Each carries its σ, given or estimated from all of it, as a channel."""

    measure = "SURE/σ²N"

    def __init__(self, model: dms.UnrolledDMS, sigma: float | None) -> None:
        super().__init__(model)
        self.sigma = sigma

    def prepare(self, image: Tensor) -> Tensor:
        sigma = self.sigma or float(dms.estimate_sigma(image[None]))
        if sigma == 0:
            raise ValueError("A training image shows no noise. Remove it, or pass --sigma.")
        return torch.cat([image, torch.full_like(image[:1], sigma)])

    def forward(self, crops: Tensor) -> Tensor:
        return sure_loss(self.model.restore, crops[:, :-1], crops[:, -1, 0, 0])

    def score(self, image: Tensor) -> float:
        return float(self(image) / image[0, -1, 0, 0])


class Boundaries(Objective):
    """The read-out of object boundaries alone, on top of stages that stay as they are."""

    measure = "cross-entropy at σ=25/255"

    def trained(self) -> Iterable[nn.Parameter]:
        if self.model.head is None:
            raise ValueError("Only the learned operator has a boundary read-out to train.")
        return self.model.head.parameters()

    def forward(self, crops: Tensor, sigma: Tensor | None = None) -> Tensor:
        if sigma is None:
            sigma = crops.new_empty(len(crops)).uniform_(5, 50) / 255
        out = self.model(_add_noise(crops[:, :-1], sigma), sigma)
        return boundary_loss(out.boundaries, crops[:, -1:])

    def score(self, image: Tensor) -> float:
        return float(self(image, image.new_tensor([VALIDATION_SIGMA])))
