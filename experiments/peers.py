"""Other libraries' denoisers, on one image ``(1, C, H, W)``."""

from __future__ import annotations

import importlib.util

import numpy as np
import torch
from torch import Tensor

HAS_BM3D = importlib.util.find_spec("bm3d") is not None
TV_WEIGHTS = np.geomspace(0.01, 0.3, 10)


def self_tuned_tv(noisy: Tensor) -> Tensor:
    """scikit-image's ``calibrate_denoiser`` over ten weights, then one plain run at the best."""
    from skimage.restoration import calibrate_denoiser, denoise_tv_chambolle

    image = noisy[0, 0].numpy()
    grid = {"weight": TV_WEIGHTS.tolist()}
    _, (tried, losses) = calibrate_denoiser(image, denoise_tv_chambolle, grid, extra_output=True)
    return torch.from_numpy(denoise_tv_chambolle(image, **tried[np.argmin(losses)]))[None, None]


def non_local_means(noisy: Tensor, sigma: float) -> Tensor:
    """With the settings of scikit-image's own example."""
    from skimage.restoration import denoise_nl_means

    settings = {"patch_size": 5, "patch_distance": 6, "h": 0.6 * sigma, "sigma": sigma}
    return torch.from_numpy(denoise_nl_means(noisy[0, 0].numpy(), **settings))[None, None]


def bm3d(noisy: Tensor, sigma: float) -> Tensor:
    """The ``bm3d`` package, grey or colour, on as many threads as torch."""
    import bm3d as package

    profile = package.BM3DProfile()
    profile.num_threads = torch.get_num_threads()
    image = noisy[0].permute(1, 2, 0).numpy()
    if image.shape[2] == 3:
        return (
            torch.from_numpy(package.bm3d_rgb(image, sigma, profile)).permute(2, 0, 1)[None].float()
        )
    return torch.from_numpy(package.bm3d(image[..., 0], sigma, profile))[None, None].float()
