"""Other libraries' methods, on one image ``(1, C, H, W)``, or a volume where they say so."""

from __future__ import annotations

import importlib.util
from unittest import mock

import numpy as np
import torch
from scipy import integrate
from torch import Tensor

HAS_BM3D = importlib.util.find_spec("bm3d") is not None
HAS_BM4D = importlib.util.find_spec("bm4d") is not None
TV_WEIGHTS = np.geomspace(0.01, 0.3, 10)


def self_tuned_tv(noisy: Tensor) -> Tensor:
    """scikit-image's ``calibrate_denoiser`` over ten weights, then one plain run at the best.

    It takes volumes too.
    """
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


def bm4d(noisy: Tensor, sigma: float) -> Tensor:
    """The ``bm4d`` package on a grey volume, on as many threads as torch."""
    import bm4d as package

    profile = package.BM4DProfile()
    profile.num_threads = torch.get_num_threads()
    return torch.from_numpy(package.bm4d(noisy[0, 0].numpy(), sigma, profile))[None, None].float()


def self_tuned_wiener(noisy: Tensor, kernel: Tensor) -> Tensor:
    """scikit-image's ``unsupervised_wiener``, on an image padded so that its borders meet."""
    from skimage.restoration import unsupervised_wiener

    image, margin = noisy[0, 0].double().numpy(), 2 * max(kernel.shape)
    padded = np.pad(image, margin, "linear_ramp", end_values=image.mean())
    restored = unsupervised_wiener(padded, kernel.numpy(), clip=False, rng=0)[0]
    return torch.from_numpy(restored[margin:-margin, margin:-margin])[None, None].float()


def biharmonic(noisy: Tensor, measured: Tensor) -> Tensor:
    """scikit-image's ``inpaint_biharmonic``. ``measured`` is ``(H, W)``."""
    from skimage.restoration import inpaint_biharmonic

    return torch.from_numpy(inpaint_biharmonic(noisy[0, 0].numpy(), ~measured.numpy()))[None, None]


def bm3d_deblurring(image: np.ndarray, sigma: float, kernel: np.ndarray) -> np.ndarray:
    import bm3d

    profile = bm3d.BM3DProfileDeb()
    profile.num_threads = torch.get_num_threads()
    # For coloured noise bm4d 4.2 calls np.trapz, which NumPy 2.4 removed.
    with mock.patch.object(np, "trapz", integrate.trapezoid, create=True):
        return np.squeeze(bm3d.bm3d_deblurring(image[..., None], sigma, kernel, profile))
