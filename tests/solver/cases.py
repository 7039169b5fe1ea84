"""Small problems with each fidelity and lattice."""

import torch

import dms_torch as dms
from tests.scenes import noisy_scene

FUSED_CASES = ["mask", "spacing", "volume", "volume, mask, own edges"]
CASES = [*FUSED_CASES, "blur", "blur, mask, own edges", "volume, blur"]


def case(name, height=7, width=9):
    """Two noisy images of two channels, and the solver's options."""
    generator, options = torch.Generator().manual_seed(1), {}
    noisy = noisy_scene(2, 2, height, width)
    if "spacing" in name:
        options["spacing"] = 1.0, 1.5
    if "volume" in name:
        noisy = noisy_scene(2, 2 * 4, height, width).unflatten(1, (2, 4))
        options["spacing"] = 0.9, 0.5, 0.6
    if "mask" in name:
        shape = noisy.shape if "own edges" in name else noisy.shape[2:]
        options["mask"] = torch.rand(shape, generator=generator) > 0.4
    if "blur" in name:
        shape = (2, 3, 2) if "own edges" in name or "volume" in name else (2, 3)
        options["blur"] = torch.rand(shape, generator=generator)
    return noisy, {**options, "shared_edges": "own edges" not in name}


def outputs_and_gradients(noisy, iterations, **options):
    """Of a layer with maps of β and λ."""
    ripple = torch.arange(noisy[:, :1].numel()).to(noisy).view_as(noisy[:, :1])
    inputs = [
        x.requires_grad_() for x in (noisy.clone(), 2 + ripple.sin(), 0.02 + ripple.cos() / 99)
    ]
    out = dms.DMSLayer(1, 1, iterations=iterations, **options)(*inputs)
    return out, torch.autograd.grad(out.image.square().sum() + out.edges.square().sum(), inputs)
