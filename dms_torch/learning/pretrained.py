"""The two shipped networks as one, for images with any number of channels."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from dms_torch import checks
from dms_torch.learning.unrolled import UnrolledDMS, UnrolledSolution, noise_level
from dms_torch.noise.channels import distinct_channels
from dms_torch.solver.modules import Numbers


def is_colour(image: Tensor) -> bool:
    """Whether ``(C, H, W)`` has three colours, followed at most by a constant alpha.

    With an empty or a repeated channel, the colour network would take the noise for detail.
    """
    if torch.compiler.is_compiling():
        return len(image) == 3
    return len(image) in (3, 4) and distinct_channels(image) == [0, 1, 2]


class Pretrained(nn.Module):
    """Colour goes to the colour network. Any other channels go to the grey one, one by one."""

    _version = 1

    def __init__(self) -> None:
        super().__init__()
        self.grey, self.colour = UnrolledDMS.pretrained(1), UnrolledDMS.pretrained(3)

    def network_for(self, image: Tensor) -> UnrolledDMS:
        """The network that takes one ``(C, H, W)`` image."""
        return self.colour if is_colour(image) else self.grey

    def forward(self, noisy: Tensor, sigma: Numbers | None = None) -> UnrolledSolution:
        return UnrolledSolution(*self._run(noisy, sigma, with_edges=True))

    def restore(self, noisy: Tensor, sigma: Numbers | None = None) -> Tensor:
        """The image alone."""
        return self._run(noisy, sigma, with_edges=False)[0]

    def _run(self, noisy: Tensor, sigma: Numbers | None, with_edges: bool) -> list[Tensor]:
        checks.check_batch(noisy)
        levels, network = noise_level(noisy, sigma), self.network_for(noisy[0])
        if any(self.network_for(image) is not network for image in noisy[1:]):
            pairs = zip(noisy.split(1), levels.split(1), strict=True)
            each = [self._run(*pair, with_edges) for pair in pairs]
            return [torch.cat(parts) for parts in zip(*each, strict=True)]
        if network is self.colour and noisy.shape[1] > 3:
            image, *maps = self._run(noisy[:, :3], levels, with_edges)
            return [torch.cat([image, noisy[:, 3:]], dim=1), *maps]
        planes = noisy.reshape(-1, network.channels, *noisy.shape[2:])
        levels = levels.repeat_interleave(len(planes) // len(noisy), dim=0)
        image, *maps = network(planes, levels) if with_edges else [network.restore(planes, levels)]
        strongest = (x.unflatten(0, (len(noisy), -1)).amax(1) for x in maps)
        return [image.reshape(noisy.shape), *strongest]
