"""Recording clean images with a given instrument, or a random one."""

from __future__ import annotations

import torch
from torch import Tensor

from dms_torch import checks
from dms_torch.noise.simulation.camera import Camera
from dms_torch.noise.simulation.microscope import Microscope
from dms_torch.noise.simulation.parts import Simulated, chance


def simulate_noise(
    clean: Tensor, instrument: Microscope | Camera | None = None, *, seed: int | None = None
) -> Simulated:
    """Record clean ``(B, C, H, W)`` images, with white at 1, as a real instrument would.

    Args:
        clean: for a ``Camera``, in sRGB.
        instrument: by default a random one for each image, mostly a camera if it has three
            channels and otherwise a microscope.
        seed: makes the result repeatable, and leaves torch's own generator as it was.

    Returns:
        ``noisy``, and ``truth``: what the same instrument would give without noise.

    >>> noisy, truth = simulate_noise(torch.rand(2, 3, 32, 32), Camera(photons=200), seed=0)
    >>> noisy.shape
    torch.Size([2, 3, 32, 32])
    """
    checks.check_batch(clean, "clean")
    checks.check_finite(clean, "clean")
    if not isinstance(instrument, Microscope | Camera | None):
        raise TypeError(f"instrument is {instrument!r}. Pass a Microscope, a Camera or nothing.")
    with torch.random.fork_rng(devices=[], enabled=seed is not None), torch.device("cpu"):
        if seed is not None:
            torch.default_generator.manual_seed(seed)
        images = clean.detach().cpu().float()
        each = [(instrument or random_instrument(len(image)))(image) for image in images]
    return Simulated(*(torch.stack(part).to(clean) for part in zip(*each, strict=True)))


def random_instrument(channels: int) -> Microscope | Camera:
    """Three channels mostly come from a camera."""
    return Camera.random() if channels == 3 and chance(0.88) else Microscope.random()
