"""The two shipped networks as one, for images with any number of channels."""

from __future__ import annotations

from torch import Tensor, nn

from dms_torch import checks
from dms_torch.learning.unrolled import UnrolledDMS, UnrolledSolution, noise_level
from dms_torch.solver.modules import Numbers


class Pretrained(nn.Module):
    """Three channels go to the colour network. Any others go to the grey one, one by one."""

    _version = 1

    def __init__(self) -> None:
        super().__init__()
        self.grey, self.colour = UnrolledDMS.pretrained(1), UnrolledDMS.pretrained(3)

    def stages(self, noisy: Tensor) -> int:
        """How many stages a batch goes through."""
        return len((self.colour if noisy.shape[1] == 3 else self.grey).stages)

    def forward(self, noisy: Tensor, sigma: Numbers | None = None) -> UnrolledSolution:
        network, planes, levels = self._route(noisy, sigma)
        image, *maps = network(planes, levels)
        strongest = (x.unflatten(0, (len(noisy), -1)).amax(1) for x in maps)
        return UnrolledSolution(image.reshape(noisy.shape), *strongest)

    def restore(self, noisy: Tensor, sigma: Numbers | None = None) -> Tensor:
        """The image alone."""
        network, planes, levels = self._route(noisy, sigma)
        return network.restore(planes, levels).reshape(noisy.shape)

    def _route(self, noisy: Tensor, sigma: Numbers | None) -> tuple[UnrolledDMS, Tensor, Tensor]:
        checks.check_batch(noisy)
        levels, channels = noise_level(noisy, sigma), noisy.shape[1]
        if channels == 3:
            return self.colour, noisy, levels
        return self.grey, noisy.flatten(0, 1)[:, None], levels.repeat_interleave(channels, dim=0)
