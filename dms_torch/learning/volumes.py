"""A network for images, applied to volumes: along one axis after another.

Each pass removes part of the noise, and what it leaves is nearly independent from slice to slice,
so that the next pass, across the slices, finds it white again.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from dms_torch.learning.pretrained import Pretrained
from dms_torch.learning.slices import slice_by_slice
from dms_torch.model.lattice import Lattice
from dms_torch.stored import stored

TAKEN = 0.9
"""The share of each pass's change that is kept. The rest lets the next pass see what was lost."""


@stored
class Pass(NamedTuple):
    """The white-noise network on the slices along an ``axis``, for noise of this ``level``.

    A ``brief`` one stops early, and finds no boundaries.
    """

    axis: int
    level: float
    brief: bool = False

    def __call__(self, networks: Pretrained, volume: Tensor, with_maps: bool) -> list[Tensor]:
        """The volume after it, and perhaps its boundaries."""
        chosen = networks.shortened() if self.brief else networks

        def network(slices: Tensor) -> Sequence[Tensor]:
            if self.brief or not with_maps:
                return [chosen.restore(slices, self.level)]
            image, _, boundaries = chosen(slices, self.level)
            return image, boundaries

        cleaner, *maps = slice_by_slice(network, volume, self.axis)
        return [volume.lerp(cleaner, TAKEN), *maps]


def in_turn(
    networks: Pretrained, volume: Tensor, passes: Sequence[Pass], with_maps: bool = True
) -> list[Tensor]:
    """``(B, C, Z, Y, X)`` after the passes, and then the boundaries that each found."""
    maps = []
    for each in passes:
        volume, *found = each(networks, volume, with_maps)
        maps += found
    return [volume, *maps]


def assumed_passes(lattice: Lattice, size: Sequence[int]) -> list[Pass]:
    """For white noise of deviation 1, where there is no sample to measure, as within splitting.

    Distant slices have less in common, so the first pass does more. Fitted on simulated volumes.
    """
    apart = max(lattice.steps)
    levels = 1.12 - 0.39 / apart, 0.49 / apart**0.55, 0.37 / apart**0.55
    axes = sorted(lattice.axes, key=lambda x: (-lattice.steps[x], size[x]))
    if min(size) == 1:  # an image
        return [Pass(min(axes, key=size.__getitem__), 1.0)]
    return list(map(Pass, axes, levels))
