"""The shipped networks as one module, for images with any number of channels."""

from __future__ import annotations

import os
from itertools import combinations

import torch
from torch import Tensor, nn

from dms_torch import checks
from dms_torch.learning.scale import noise_scale
from dms_torch.learning.unrolled import UnrolledDMS, UnrolledSolution, above_zero, noise_level
from dms_torch.noise.channels import distinct_channels
from dms_torch.noise.model import NoiseModel
from dms_torch.solver.modules import Numbers

_ALIKE = 4
"""Channels whose scales differ by more than this factor are not the colours of one picture."""
_SHARP = 0.9
"""Pure noise has a scale just below this many σ. More is the picture's own fine detail."""


def suits_white_networks(images: Tensor, noise: NoiseModel) -> bool:
    """Whether they do best on ``noise.stabilise(images)``, or else those for real noise on them.

    The latter learned mostly from soft pictures, and win on those and at few photons.
    """
    if noise.is_white or not noise.sigma:
        return True
    if noise.correlation or not noise.is_balanced:
        return False
    scale = noise_scale(noise.independent(noise.stabilise(images)) / noise.sigma)
    return bool(scale.mean() > _SHARP)


def is_colour(image: Tensor) -> bool:
    """Whether ``(C, H, W)`` has three colours, followed at most by a constant alpha.

    With an empty or a repeated channel, the colour network would take the noise for detail.
    """
    if torch.compiler.is_compiling():
        return len(image) == 3
    return len(image) in (3, 4) and distinct_channels(image) == [0, 1, 2]


class _GreyAndColour(nn.Module):
    """Colour goes to the colour network. Any other channels go to the grey one, one by one.

    A ``network`` of the user's takes the place of both.
    """

    _version = 1
    noise: str

    def __init__(self, network: UnrolledDMS | None = None) -> None:
        super().__init__()
        self.grey = network or UnrolledDMS.pretrained(1, noise=self.noise)
        self.colour = network or UnrolledDMS.pretrained(3, noise=self.noise)

    def reach(self, with_edges: bool = True) -> int:
        """The halo, in pixels, with which a block gives the result of the whole image."""
        return max(self.grey.reach(with_edges), self.colour.reach(with_edges))

    def _run(
        self, noisy: Tensor, levels: Tensor, networks: list[UnrolledDMS], with_edges: bool
    ) -> list[Tensor]:
        """``levels`` is ``(B, C)``, and each image has its network."""
        network, channels = networks[0], noisy.shape[1]
        if any(other is not network for other in networks):
            each = [
                self._run(noisy[[k]], levels[[k]], [other], with_edges)
                for k, other in enumerate(networks)
            ]
            return [torch.cat(parts) for parts in zip(*each, strict=True)]
        if (network.channels, channels) == (3, 4):
            image, *maps = self._run(noisy[:, :3], levels[:, :3], networks, with_edges)
            return [torch.cat([image, noisy[:, 3:]], dim=1), *maps]
        if network.channels not in (1, channels):
            raise ValueError(
                f"The weights are for {network.channels} channels, but the image has {channels}. "
                "Use weights that were made for such images, or the shipped ones."
            )
        planes = noisy.reshape(-1, network.channels, *noisy.shape[2:])
        levels = above_zero(levels.reshape(len(planes), -1).mean(1), planes)
        image, *maps = network(planes, levels) if with_edges else [network.restore(planes, levels)]
        strongest = (x.unflatten(0, (len(noisy), -1)).amax(1) for x in maps)
        return [image.reshape(noisy.shape), *strongest]


class Pretrained(_GreyAndColour):
    """The networks for white Gaussian noise. ``sigma`` is estimated if not given."""

    noise = "white"

    def network_for(self, image: Tensor) -> UnrolledDMS:
        """The network that takes one ``(C, H, W)`` image."""
        return self.colour if is_colour(image) else self.grey

    def forward(self, noisy: Tensor, sigma: Numbers | None = None) -> UnrolledSolution:
        return UnrolledSolution(*self._run(noisy, *self._choose(noisy, sigma), with_edges=True))

    def restore(self, noisy: Tensor, sigma: Numbers | None = None) -> Tensor:
        """The image alone."""
        return self._run(noisy, *self._choose(noisy, sigma), with_edges=False)[0]

    def _choose(self, noisy: Tensor, sigma: Numbers | None) -> tuple[Tensor, list[UnrolledDMS]]:
        checks.check_batch(noisy)
        levels = noise_level(noisy, sigma).view(-1, 1).expand(noisy.shape[:2])
        return levels, [self.network_for(image) for image in noisy]


class PretrainedReal(_GreyAndColour):
    """The networks for the noise of microscopes and cameras, in any units and on any offset.

    They need no model of the noise. Their one image-wide number is ``scale``, from
    ``noise_scale``: ``(B, C)``, or ``(C,)`` for all the images. Measure it once and pass it in,
    and blocks of a large image agree with the whole.

    >>> PretrainedReal().restore(100 + torch.poisson(torch.full((1, 2, 20, 30), 5.0))).shape
    torch.Size([1, 2, 20, 30])
    """

    noise = "real"

    def network_for(self, scale: Tensor) -> UnrolledDMS:
        """The network that takes an image with this ``(C,)`` scale.

        A constant channel has a scale of 0, and a repeated one has that of another.
        """
        colours, rest = scale[:3].tolist(), scale[3:].tolist()
        alike = all(a != b and max(a, b) < _ALIKE * min(a, b) for a, b in combinations(colours, 2))
        return self.colour if len(colours) == 3 and rest in ([], [0]) and alike else self.grey

    def forward(self, noisy: Tensor, scale: Tensor | None = None) -> UnrolledSolution:
        return UnrolledSolution(*self._run(noisy, *self._choose(noisy, scale), with_edges=True))

    def restore(self, noisy: Tensor, scale: Tensor | None = None) -> Tensor:
        """The image alone."""
        return self._run(noisy, *self._choose(noisy, scale), with_edges=False)[0]

    def _choose(self, noisy: Tensor, scale: Tensor | None) -> tuple[Tensor, list[UnrolledDMS]]:
        checks.check_batch(noisy)
        if scale is None:
            checks.check_finite(noisy)
            scale = noise_scale(noisy)
        scale = checks.as_positive(scale, "scale", or_zero=True)
        if scale.shape not in (noisy.shape[:2], noisy.shape[1:2], (1, noisy.shape[1])):
            raise ValueError(
                f"scale has shape {tuple(scale.shape)}, but noisy has {noisy.shape[1]} channel(s). "
                "Pass what noise_scale returns for images like these."
            )
        scale = scale.expand(noisy.shape[:2])
        return scale.to(noisy.device, checks.work_dtype(noisy)), [*map(self.network_for, scale)]


def networks_around(network: UnrolledDMS) -> Pretrained | PretrainedReal:
    """The module that runs a user's network, whichever noise it was trained for."""
    return (PretrainedReal if network.takes_scale else Pretrained)(network)


def load_networks(weights: str | os.PathLike[str]) -> Pretrained | PretrainedReal:
    """The same, from a file."""
    return networks_around(UnrolledDMS.load(weights))
