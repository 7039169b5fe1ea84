"""The shipped networks as one module, for images with any number of channels."""

from __future__ import annotations

import os
from itertools import combinations

import torch
from torch import Tensor, nn

from dms_torch import checks
from dms_torch.learning.noise_hint import Noise, NoiseHint, as_hint
from dms_torch.learning.scale import noise_scale
from dms_torch.learning.unrolled import UnrolledDMS, UnrolledSolution, above_zero, noise_level
from dms_torch.noise.channels import distinct_channels
from dms_torch.noise.model import NoiseModel
from dms_torch.solver.modules import Numbers
from dms_torch.stored import stored

_ALIKE = 4
"""Channels whose scales differ by more than this factor are not the colours of one picture."""
_SHARP = 0.9
"""Pure noise has a scale just below this many σ. More is the picture's own fine detail."""


def takes_real_networks(
    images: Tensor, noise: NoiseModel, own: UnrolledDMS | None = None, blurred: bool = False
) -> bool:
    """Whether those for real noise run on ``images``, or else the white ones on them stabilised.

    This is the one place that chooses. A user's ``own`` network settles it, and deblurring weighs
    the noise itself. The real ones learned mostly from soft pictures, and win on those and at few
    photons.
    """
    if own is not None:
        return own.takes_scale
    if blurred or noise.is_white or not noise.sigma:
        return False
    if noise.correlation or not noise.is_balanced:
        return True
    scale = noise_scale(noise.independent(noise.stabilise(images)) / noise.sigma)
    return bool(scale.mean() <= _SHARP)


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
        self,
        noisy: Tensor,
        levels: Tensor,
        networks: list[UnrolledDMS],
        hint: NoiseHint | None = None,
        *,
        with_edges: bool,
    ) -> list[Tensor]:
        """``levels`` is ``(B, C)``, and each image has its network."""
        network, channels = networks[0], noisy.shape[1]

        def run_part(index: tuple[slice, ...], chosen: list[UnrolledDMS]) -> list[Tensor]:
            told = hint and hint.map(lambda x: x[index])
            return self._run(noisy[index], levels[index], chosen, told, with_edges=with_edges)

        if any(other is not network for other in networks):
            each = [run_part((slice(k, k + 1),), [other]) for k, other in enumerate(networks)]
            return [torch.cat(parts) for parts in zip(*each, strict=True)]
        if (network.channels, channels) == (3, 4):
            image, *maps = run_part((slice(None), slice(3)), networks)
            return [torch.cat([image, noisy[:, 3:]], dim=1), *maps]
        if network.channels not in (1, channels):
            raise ValueError(
                f"The weights are for {network.channels} channels, but the image has {channels}. "
                "Use weights that were made for such images, or the shipped ones."
            )
        planes = noisy.reshape(-1, network.channels, *noisy.shape[2:])
        levels = above_zero(levels.reshape(len(planes), -1).mean(1), planes)
        hint = hint and hint.map(lambda x: x.reshape(*planes.shape[:2], *x.shape[2:]))
        if with_edges:
            image, *maps = network(planes, levels, noise=hint)
        else:
            image, maps = network.restore(planes, levels, noise=hint), []
        strongest = (x.unflatten(0, (len(noisy), -1)).amax(1) for x in maps)
        return [image.reshape(noisy.shape), *strongest]


@stored
class Pretrained(_GreyAndColour):
    """The networks for white Gaussian noise. ``sigma`` is estimated if not given."""

    noise = "white"

    def network_for(self, image: Tensor) -> UnrolledDMS:
        """The network that takes one ``(C, H, W)`` image."""
        return self.colour if is_colour(image) else self.grey

    def shortened(self) -> Pretrained:
        """The same, but the grey network stops early: enough to remove a part of the noise."""
        brief = Pretrained(self.grey.shortened())
        brief.colour = self.colour
        return brief

    def forward(self, noisy: Tensor, sigma: Numbers | None = None) -> UnrolledSolution:
        return UnrolledSolution(*self._run(noisy, *self._choose(noisy, sigma), with_edges=True))

    def restore(self, noisy: Tensor, sigma: Numbers | None = None) -> Tensor:
        """The image alone."""
        return self._run(noisy, *self._choose(noisy, sigma), with_edges=False)[0]

    def _choose(self, noisy: Tensor, sigma: Numbers | None) -> tuple[Tensor, list[UnrolledDMS]]:
        checks.check_batch(noisy)
        levels = noise_level(noisy, sigma).view(-1, 1).expand(noisy.shape[:2])
        return levels, [self.network_for(image) for image in noisy]


@stored
class PretrainedReal(_GreyAndColour):
    """The networks for the noise of microscopes and cameras, in any units and on any offset.

    Given the ``noise``, they remove little more than that. Without it they judge for themselves.
    ``scale`` is from ``noise_scale``: ``(B, C)``, or ``(C,)`` for all the images. Measure it once
    and pass it in, and blocks of a large image agree with the whole.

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

    def forward(
        self, noisy: Tensor, scale: Tensor | None = None, *, noise: Noise = None
    ) -> UnrolledSolution:
        chosen = self._choose(noisy, scale)
        return UnrolledSolution(*self._run(noisy, *chosen, as_hint(noise, noisy), with_edges=True))

    def restore(self, noisy: Tensor, scale: Tensor | None = None, *, noise: Noise = None) -> Tensor:
        """The image alone."""
        chosen = self._choose(noisy, scale)
        return self._run(noisy, *chosen, as_hint(noise, noisy), with_edges=False)[0]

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


def load_networks(weights: str | os.PathLike[str]) -> Pretrained | PretrainedReal:
    """The module that runs a user's weights, whichever noise they were trained for."""
    network = UnrolledDMS.load(weights)
    return (PretrainedReal if network.takes_scale else Pretrained)(network)
