"""What the networks for real noise are told of the noise, and how that bounds them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from dms_torch import checks
from dms_torch.learning.padding import mirror_to_multiple
from dms_torch.noise.model import NoiseModel
from dms_torch.noise.smoothing import local_mean
from dms_torch.stored import stored

LEVEL_RADIUS = 2
"""Of the neighbourhood whose mean stands for a pixel's clean level."""
SAMPLE_SIDE = 96
OCTAVES = 3
"""A ``NoiseModel`` describes the spectrum within blocks of 8×8 pixels."""
MAX_SCALE = 1.5
"""In σ. Fine detail beyond this is picture, and must not set the unit of the thresholds."""
MAX_REMOVED, BOUND_RADIUS = 2.5, 4
"""The most that is removed, as a local root mean square in σ. Above 1, since estimates err low."""
PROCESSED_COLOUR_GRAIN = 0.4, 0.5
"""The finest noise of colour over that of brightness. SIDD's and the simulator's unprocessed
sensors have over 0.55."""


class NoiseHint(NamedTuple):
    """The noise of ``(B, C, H, W)`` images, in their units.

    Attributes:
        deviation: at each pixel, ``(B, C, H, W)``.
        sample: a patch of such noise at its typical level, ``(B, C, h, w)``. It shows how
            neighbours and channels are correlated.
    """

    deviation: Tensor
    sample: Tensor

    @classmethod
    def of(
        cls, noise: NoiseModel, noisy: Tensor, levels: Sequence[float] | None = None
    ) -> NoiseHint:
        """The hint for planes that have this ``noise``.

        ``levels`` are from ``channel_levels``. Measure them once and pass them in, and blocks of a
        large image agree with the whole.
        """
        relative = _relative_deviation(noise, noisy.detach())
        typical = torch.tensor(levels or channel_levels(noise, noisy).tolist(), device="cpu")
        shape = 1, noisy.shape[1], SAMPLE_SIDE, SAMPLE_SIDE
        grain = NoiseModel(1.0, noise.sources, correlation=noise.correlation).sample(
            torch.zeros(shape, dtype=torch.float32, device="cpu"), torch.Generator().manual_seed(0)
        )
        sample = (grain * typical.view(-1, 1, 1)).to(noisy).expand(len(noisy), -1, -1, -1)
        return cls(noise.sigma * relative, noise.sigma * sample)

    def map(self, function: Callable[[Tensor], Tensor]) -> NoiseHint:
        """Both parts selected, reshaped or scaled alike."""
        return NoiseHint(*map(function, self))

    def capped(self, scale: Tensor) -> Tensor:
        """A ``(B, 1, 1, 1)`` scale, lowered to what the noise allows. 0 where there is none."""
        ratio = (self.sample / scale).square().mean((1, 2, 3), keepdim=True).sqrt()
        return scale * (MAX_SCALE * ratio).clamp_max(1)

    def unprocessed(self) -> Tensor:
        """From 1 for colour noise as a sensor gives it, to 0 if a camera has smoothed or compressed
        it: ``(B, 1, 1, 1)``."""
        brightness, colour = _octaves(self.sample)[:, ::OCTAVES].unbind(1)
        low, high = PROCESSED_COLOUR_GRAIN
        ratio = colour / brightness.clamp_min(1e-12)
        return ((ratio - low) / (high - low)).clamp(0, 1).view(-1, 1, 1, 1)


Noise = NoiseModel | NoiseHint | None


def as_hint(noise: Noise, noisy: Tensor) -> NoiseHint | None:
    """What a user passed as the ``noise`` of ``(B, C, H, W)``, checked."""
    if noise is None or isinstance(noise, NoiseHint):
        return noise
    if not isinstance(noise, NoiseModel):
        raise TypeError(f"noise is {noise!r}. Pass a NoiseModel, such as estimate_noise gives.")
    if noise.mosaic:
        raise ValueError("The noise is of a raw mosaic. Use denoise, which splits its planes.")
    noise.check_channels(noisy.shape[1])
    return NoiseHint.of(noise, noisy.to(checks.work_dtype(noisy)))


def channel_levels(noise: NoiseModel, noisy: Tensor) -> Tensor:
    """Each channel's root mean variance over ``(B, C, H, W)``, in units of ``noise.sigma``."""
    return _relative_deviation(noise, noisy).square().mean((0, 2, 3)).sqrt()


def _relative_deviation(noise: NoiseModel, noisy: Tensor) -> Tensor:
    if not noise.curves:
        return noisy.new_ones(()).expand_as(noisy)
    return noise.relative_variance(local_mean(noisy, LEVEL_RADIUS)).sqrt()


def bounded(change: Tensor, deviation: Tensor) -> Tensor:
    """``change``, shrunk where it is larger than noise of this ``deviation`` can explain.

    The factor is ``min(1, κ²σ² / r²)``, for local means of ``σ²`` and of the squared change ``r²``:
    James and Stein's, with a tolerance ``κ``. So the further past the bound, the less is changed.
    """
    powers = torch.stack([x.detach().square().mean(1, keepdim=True) for x in (deviation, change)])
    allowed, removed = local_mean(powers, BOUND_RADIUS)
    return change * (MAX_REMOVED**2 * allowed / removed.clamp_min(1e-12)).clamp_max(1)


@stored
class HintEncoder(nn.Module):
    """Turns a hint, in units of the scale, into a term of the stages' context. It starts at 0."""

    def __init__(self, channels: int, width: int) -> None:
        super().__init__()
        self.level = nn.Conv2d(channels, width, 1)
        self.spectrum = nn.Linear(OCTAVES * min(channels, 2), width)
        self.leave = nn.Conv2d(width, width, 1)
        for weights in self.leave.parameters():
            nn.init.zeros_(weights)

    def forward(self, hint: NoiseHint, multiple: int) -> Tensor:
        """At half the resolution of the image, once that is padded to a ``multiple``."""
        deviation = functional.avg_pool2d(mirror_to_multiple(hint.deviation, multiple), 4)
        level, spectrum = (
            (x + 0.05).log().to(self.level.weight.dtype) for x in (deviation, _octaves(hint.sample))
        )
        hidden = self.level(level) + self.spectrum(spectrum)[..., None, None]
        hidden = hidden.contiguous(memory_format=torch.channels_last).relu()
        return functional.interpolate(self.leave(hidden), scale_factor=2.0)


def _octaves(sample: Tensor) -> Tensor:
    """The deviation in each octave of brightness, then of colour. White noise's are equal."""
    found = []
    brightness = sample.mean(1, keepdim=True)
    for part in [brightness, sample - brightness][: sample.shape[1]]:
        part = mirror_to_multiple(part, 2**OCTAVES)
        for _ in range(OCTAVES):
            coarser = functional.avg_pool2d(part, 2)
            detail = part - functional.interpolate(coarser, scale_factor=2.0)
            found.append((detail.square().mean((1, 2, 3)) / 0.75).sqrt())
            part = 2 * coarser
    return torch.stack(found, dim=1)
