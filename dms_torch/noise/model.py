"""``NoiseModel``: what is known of an instrument's noise."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from torch import Tensor

from dms_torch.noise.channels import Sources, own_channels


@dataclass(frozen=True)
class NoiseModel:
    """White Gaussian noise.

    Attributes:
        sigma: its standard deviation. 0 means that there is no noise.
        sources: for each channel, the one whose noise it has. Empty if each has its own.
    """

    sigma: float
    sources: Sources = ()

    @property
    def copies(self) -> float:
        """How many channels each independent one stands for."""
        noisy = sum(source is not None for source in self.sources)
        return noisy / len(own_channels(self.sources)) if noisy else 1

    def independent(self, frames: Tensor) -> Tensor:
        """The channels of ``(F, C, H, W)`` that have noise of their own."""
        own = own_channels(self.sources)
        return frames if len(own) == len(self.sources) else frames[:, own]

    def to_dict(self) -> dict[str, Any]:
        """As plain values, for JSON."""
        return asdict(self)

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> NoiseModel:
        """Read what ``to_dict`` gave."""
        return cls(values["sigma"], tuple(values["sources"]))
