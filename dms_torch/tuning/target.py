"""What a search is for, and how its parts become what the solver sees."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from dms_torch.noise.model import NoiseModel
from dms_torch.noise.smoothing import local_mean
from dms_torch.noise.support import find_flat, noisy_part
from dms_torch.tuning.scaling import normalise

PILOT_RADIUS = 3
"""Of the mean that stands for the clean level. Less would tie the weights to the noise."""


@dataclass(frozen=True, eq=False)
class Target:
    """Frames that share one tuning.

    Attributes:
        frames: ``(F, C, *size)``, finite throughout, and with faults repaired.
        measured: a mask that broadcasts to them.
        scale: the intensity that the solver sees as 1. With ``None`` it sees the frames as given.
        stabilised: whether it sees them through ``noise.stabilise``, which a blur rules out.
    """

    frames: Tensor
    noise: NoiseModel
    measured: Tensor | None = None
    scale: float | None = None
    stabilised: bool = True

    @property
    def sigma(self) -> float:
        """The noise level, as the solver sees it."""
        return self.noise.sigma / (self.scale or 1)

    @property
    def channels(self) -> int:
        """How many have noise of their own, and are tuned on."""
        return self.noise.independent(self.frames[:0]).shape[1]

    @cached_property
    def live(self) -> Tensor | None:
        """The pixels that have noise, in the channels tuned on. ``None`` stands for all."""
        frames = self.noise.independent(self.frames)
        if self.noise.is_white:
            return noisy_part(frames)
        # At a few photons, small constant patches are part of the noise.
        flat = find_flat(frames, side=8)
        return None if flat is None or flat.all() else ~flat

    def data(self, parts: Tensor) -> Tensor:
        """What the solver sees of some parts of the frames."""
        parts = self.noise.independent(self.noise.stabilise(parts) if self.stabilised else parts)
        return parts if self.scale is None else normalise(parts, self.scale).float()

    def weights(self, parts: Tensor) -> Tensor | None:
        """What turns a squared error in ``data`` into one in the image's own units."""
        if not (self.noise.curves and self.stabilised):
            return None
        steepness = self.noise.steepness(local_mean(parts, PILOT_RADIUS))
        return self.noise.independent(steepness.square_()).float()

    def variances(self, parts: Tensor) -> Tensor | None:
        """Each pixel's variance in ``data``, over ``sigma²``.

        It is read at the pixel's own noisy value. For shot noise that is unbiased, and charges a
        lone photon that is kept with its whole error (Luisier, Vonesch, Blu and Unser, 2010).
        """
        if self.noise.is_white:
            return None
        variances = self.noise.relative_variance(parts)
        if self.stabilised:
            variances /= self.noise.steepness(parts).square_()
        return self.noise.independent(variances).float()
