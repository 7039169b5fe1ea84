"""Noise, and the measures of a result. Each takes a batch and gives one value for each image."""

from __future__ import annotations

import torch
from torch import Tensor


def add_noise(clean: Tensor, sigma: float, seed: int) -> Tensor:
    """White Gaussian noise, not clipped, and the same on every device."""
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(seed))
    return clean + sigma * noise.to(clean)


def squared_error(image: Tensor, clean: Tensor) -> Tensor:
    return (image - clean).square().flatten(1).sum(1)


def psnr(image: Tensor, clean: Tensor) -> Tensor:
    """In dB, with a peak of 1."""
    return -10 * (squared_error(image, clean) / image[0].numel()).log10()


def snr(image: Tensor, clean: Tensor) -> Tensor:
    """``20 log10(‖ū‖/‖û − ū‖)``, which the paper calls PSNR."""
    return 10 * (clean.square().flatten(1).sum(1) / squared_error(image, clean)).log10()


def ssim(image: Tensor, clean: Tensor) -> Tensor:
    """scikit-image's, on grey images, with the window of Wang et al. (2004)."""
    from skimage.metrics import structural_similarity

    window = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}
    pairs = zip(image[:, 0].cpu().numpy(), clean[:, 0].cpu().numpy(), strict=True)
    return image.new_tensor([structural_similarity(*x, data_range=1, **window) for x in pairs])


def jaccard(found: Tensor, truth: Tensor) -> Tensor:
    """Pixels in both masks over pixels in either. Two empty masks agree fully."""
    both, either = ((x.flatten(1).sum(1)) for x in (found & truth, found | truth))
    return torch.where(either > 0, both / either, 1)
