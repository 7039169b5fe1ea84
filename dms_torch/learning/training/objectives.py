"""What each ``--loss`` trains, on which crops, and how it is validated."""

from __future__ import annotations

import math
from collections.abc import Iterable
from pathlib import Path

import torch
from torch import Tensor, nn

from dms_torch.learning.losses import boundary_loss, supervised_loss, sure_loss
from dms_torch.learning.noise_hint import NoiseHint
from dms_torch.learning.scale import noise_scale
from dms_torch.learning.training import data
from dms_torch.learning.training.augment import Crop, wide_augmentation
from dms_torch.learning.training.hints import measured_hint, misjudged
from dms_torch.learning.training.scenes import Recorded
from dms_torch.learning.unrolled import UnrolledDMS
from dms_torch.noise.sigma import estimate_sigma
from dms_torch.noise.simulation import simulate_noise
from dms_torch.noise.simulation.parts import chance

VALIDATION_SIGMA = 25 / 255


class Objective(nn.Module):
    """Turns a batch of crops into a loss, as a module that data parallelism can wrap."""

    measure = ""

    def __init__(self, model: UnrolledDMS) -> None:
        super().__init__()
        self.model = model.requires_grad_(False)
        for weights in self.trained():
            weights.requires_grad_(True)

    def trained(self) -> Iterable[nn.Parameter]:
        return self.model.restoring_parameters()

    def load(self, root: Path) -> tuple[list[Tensor], list[Tensor]]:
        """The images to train on, and those held aside."""
        return data.load(root, self.model.channels)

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


class RealNoise(Objective):
    """Clean images, remade as scenes and recorded by simulated instruments."""

    measure = "gain in dB on simulated noise"
    FLOOR = 0.015
    """Errors below this share of the noise's variance count for less, or flat crops would rule."""
    UNTOLD = 0.12
    """The share of batches with no hint, so that the network still works without one."""
    GRAIN_AS_PICTURE = 0.04
    """The share of crops whose noise is to be kept, since only a far fainter one is told."""

    def load(self, root: Path) -> tuple[list[Tensor], list[Tensor]]:
        images, held_aside = data.load(root, channels=None)
        if data.holds_bsd(root) and (root / "microscopy").is_dir():
            micrographs, more = data.load(root / "microscopy", channels=1)
            share = 1 if self.model.channels == 1 else 12  # colour is mostly for cameras
            return images + micrographs[::share], held_aside + more[::share]
        return images, held_aside

    def augmentation(self, size: int) -> nn.Module:
        return Recorded(size, self.model.channels)

    def forward(self, pairs: Tensor) -> Tensor:
        noisy, truth = pairs.chunk(2, dim=1)
        if chance(self.UNTOLD):
            # A term of nothing keeps every weight in the graph, as data parallelism requires.
            unused = sum(0 * x.sum() for x in self.model.hint_encoder.parameters())
            return self._log_error(noisy, truth, None, jitter=0.6).mean() + unused
        draws = torch.rand(2, len(pairs), 1, 1, 1, device=pairs.device)
        kept = draws[0] < self.GRAIN_AS_PICTURE
        faint = (0.03 + 0.12 * draws[1]) * (noisy - truth).flip(2, 3)
        noisy, truth = torch.where(kept, noisy + faint, noisy), torch.where(kept, noisy, truth)
        # A whole image's scale differs from that of any one of its crops.
        return self._log_error(noisy, truth, misjudged(measured_hint(noisy, truth)), 0.3).mean()

    def score(self, image: Tensor) -> float:
        pairs = torch.stack([self.augmentation(128)(image[0].cpu()) for _ in range(6)])
        noisy, truth = pairs.to(image.device).chunk(2, dim=1)
        errors = self._log_error(noisy, truth, measured_hint(noisy, truth), 0)
        return -10 / math.log(10) * float(errors.mean())

    def _log_error(
        self, noisy: Tensor, truth: Tensor, hint: NoiseHint | None, jitter: float
    ) -> Tensor:
        variance = (noisy - truth).square().mean((1, 2, 3)) + 1e-8
        scale = noise_scale(noisy).mean(1) + 0.02 * variance.sqrt()
        scale = scale * (jitter * torch.randn_like(scale)).exp()
        image = self.model.restore(noisy, scale, noise=hint)
        return ((image - truth).square().mean((1, 2, 3)) / variance + self.FLOOR).log()


class Sure(Objective):
    """Noisy images alone. Each carries its σ, given or estimated from all of it, as a channel."""

    measure = "SURE/σ²N"

    def __init__(self, model: UnrolledDMS, sigma: float | None) -> None:
        super().__init__(model)
        self.sigma = sigma

    def prepare(self, image: Tensor) -> Tensor:
        sigma = self.sigma or float(estimate_sigma(image[None]))
        if sigma == 0:
            raise ValueError("A training image shows no noise. Remove it, or pass --sigma.")
        return torch.cat([image, torch.full_like(image[:1], sigma)])

    def forward(self, crops: Tensor) -> Tensor:
        return sure_loss(self.model.restore, crops[:, :-1], crops[:, -1, 0, 0])

    def score(self, image: Tensor) -> float:
        return float(self(image) / image[0, -1, 0, 0])


class Boundaries(Objective):
    """The read-out of object boundaries alone, on top of stages that stay as they are."""

    measure = "cross-entropy"

    def trained(self) -> Iterable[nn.Parameter]:
        if self.model.head is None:
            raise ValueError("Only the learned operator has a boundary read-out to train.")
        return self.model.head.parameters()

    def load(self, root: Path) -> tuple[list[Tensor], list[Tensor]]:
        return data.load(root, self.model.channels, boundaries=True)

    def forward(self, crops: Tensor, sigma: Tensor | None = None) -> Tensor:
        clean, agreement = crops[:, :-1], crops[:, -1:]
        if self.model.takes_scale:
            noisy, truth = simulate_noise(clean)
            found = self.model(noisy, noise=measured_hint(noisy, truth))
            return boundary_loss(found.boundaries, agreement)
        if sigma is None:
            sigma = crops.new_empty(len(crops)).uniform_(5, 50) / 255
        return boundary_loss(self.model(_add_noise(clean, sigma), sigma).boundaries, agreement)

    def score(self, image: Tensor) -> float:
        return float(self(image, image.new_tensor([VALIDATION_SIGMA])))
