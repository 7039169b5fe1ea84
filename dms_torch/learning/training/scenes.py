"""Training pairs for real noise: a scene made from a training image, and a random instrument."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor, nn
from torchvision.transforms.v2.functional import rgb_to_grayscale

from dms_torch.learning.training import augment
from dms_torch.learning.training.grain import Grain
from dms_torch.noise.simulation import Camera, Microscope, random_instrument
from dms_torch.noise.simulation.parts import chance, log_uniform, pick

_SLACK = 8
"""Cut away after the simulation, so that JPEG's blocks fall anywhere."""

_FOR_A_CAMERA = {augment.Softened: 62, augment.Printed: 16, augment.Woven: 7, augment.Shrunk: 15}
_FOR_A_MICROSCOPE = {
    augment.Fluorescent: 40,
    augment.Softened: 18,
    augment.Shrunk: 12,
    augment.Printed: 12,
    augment.Spotted: 16,
    augment.Woven: 2,
}
_FOR_GRAIN = {
    augment.Reduced: 32,
    augment.Magnified: 22,
    augment.Printed: 14,
    augment.Inked: 10,
    augment.Fluorescent: 10,
    augment.Woven: 6,
    augment.Spotted: 6,
}
_GRAIN_SHARE = {1: 0.3, 3: 0.08}


def _made_faint(scene: Tensor, instrument: Microscope) -> Tensor:
    """Scale the contrast so that the brightest spot stands a few σ above the ground."""
    ground = scene.flatten(1).median(1).values.view(-1, 1, 1)
    sigma = (ground.mean() / instrument.photons + instrument.read_sigma**2).sqrt()
    contrast = (scene - ground).max().clamp_min(0.1)
    return (ground + (scene - ground) * log_uniform(3, 14) * sigma / contrast).clamp_min(0)


class Recorded(nn.Module):
    """Turns an image into a noisy crop and its truth, one after the other along the channels.

    An image of one channel is taken for a micrograph, and one of three for a photograph.
    """

    def __init__(self, size: int, channels: int) -> None:
        super().__init__()
        self.size, self.channels = size, channels

    def forward(self, image: Tensor) -> Tensor:
        instrument: Microscope | Camera | Grain
        view: augment.Crop
        if len(image) == 1:
            instrument = Microscope.random()
            view = augment.Fluorescent(self.size + _SLACK)
            scene = torch.cat([view(image) for _ in range(self.channels)])
        elif chance(_GRAIN_SHARE.get(self.channels, 0)):
            instrument, view = Grain(), pick(_FOR_GRAIN)(self.size + _SLACK)
            scene = view(image).clamp_min(0)
            scene = rgb_to_grayscale(scene) if self.channels == 1 else scene
        else:
            grey_camera = self.channels == 1 and chance(0.08)
            instrument = Camera.random() if grey_camera else random_instrument(self.channels)
            if isinstance(instrument, Camera) and chance(0.1):  # in good light
                instrument = replace(instrument, photons=instrument.photons * log_uniform(2, 10))
            kinds = _FOR_A_CAMERA if isinstance(instrument, Camera) else _FOR_A_MICROSCOPE
            view = pick(kinds)(self.size + _SLACK)
            scene = view(image).clamp_min(0)
            if self.channels == 1 and not grey_camera:
                scene = rgb_to_grayscale(scene)
            elif isinstance(instrument, Microscope) and chance(0.3):  # unrelated stains
                scene = torch.stack([scene[0], view(image)[1], view(image)[2]]).clamp_min(0)
            if isinstance(view, augment.Spotted) and isinstance(instrument, Microscope):
                scene = _made_faint(scene, instrument)
        pair = torch.stack(instrument(scene))
        if len(scene) != self.channels:
            pair = rgb_to_grayscale(pair)
        return augment.Crop(self.size)(pair.flatten(0, 1))
