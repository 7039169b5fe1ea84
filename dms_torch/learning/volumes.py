"""A network for images, applied to volumes: along one axis after another.

Each pass removes part of the noise, and what it leaves is nearly independent from slice to slice,
so that the next pass, across the slices, finds it white again.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from dms_torch.learning.architectures import read_edges
from dms_torch.learning.pretrained import Pretrained
from dms_torch.learning.unrolled import UnrolledSolution
from dms_torch.model.lattice import Lattice
from dms_torch.progress import progress_bar

Network = Callable[[Tensor, float], Sequence[Tensor]]
"""From ``(B, C, H, W)`` and a noise level to the image, and then any maps ``(B, 1, H, W)``."""

TAKEN = 0.9
"""The share of each pass's change that is kept. The rest lets the next pass see what was lost."""
PIXELS_AT_ONCE = 2**17
"""More slices in a batch would fall out of the cache."""


def solve(
    networks: Pretrained, volume: Tensor, lattice: Lattice, across_only: bool = False
) -> UnrolledSolution:
    """Remove white noise whose deviation is 1 from ``(B, C, Z, Y, X)``.

    ``across_only`` is for a volume whose slices along Z have had their pass.
    """

    def network(slices: Tensor, level: float) -> tuple[Tensor, Tensor]:
        image, _, boundaries = networks(slices, level)
        return image, boundaries

    image, boundaries = _in_turn(network, volume, lattice, across_only)
    return UnrolledSolution(image, read_edges(image, lattice), boundaries)


def restore(networks: Pretrained, volume: Tensor, lattice: Lattice) -> Tensor:
    """The image alone."""
    return _in_turn(lambda *given: [networks.restore(*given)], volume, lattice)[0]


def _in_turn(
    network: Network, volume: Tensor, lattice: Lattice, across_only: bool = False
) -> list[Tensor]:
    """The finest and widest planes come first. A map is the largest over the passes."""
    axes = sorted(lattice.axes, key=lambda x: (-lattice.steps[x], volume.shape[x]))
    passes = list(zip(lattice.axes if across_only else axes, _shares(lattice), strict=True))
    if not across_only and min(volume.shape[2:]) == 1:  # an image
        return slice_by_slice(network, volume, 1.0, min(axes, key=volume.size))
    maps: list[Tensor] = []
    for axis, level in passes[across_only:]:
        cleaner, *found = slice_by_slice(network, volume, level, axis)
        volume = volume.lerp(cleaner, TAKEN)
        maps = list(map(torch.maximum, maps or found, found))
    return [volume, *maps]


def _shares(lattice: Lattice) -> tuple[float, float, float]:
    """Each pass's level, in σ. Distant slices have less in common, so the first pass does more.

    They were fitted on simulated volumes.
    """
    apart = max(lattice.steps)
    return 1.12 - 0.39 / apart, 0.49 / apart**0.55, 0.37 / apart**0.55


def slice_by_slice(network: Network, volume: Tensor, level: float, axis: int) -> list[Tensor]:
    """What the network gives for the slices along one axis, as volumes."""
    slices = volume.movedim(axis, 1).flatten(0, 1)
    batches = slices.split(max(1, PIXELS_AT_ONCE // slices[0, 0].numel()))
    parts = [network(x, level) for x in progress_bar(batches, desc="Denoising", unit=" batches")]
    joined = (torch.cat(x).unflatten(0, (len(volume), -1)) for x in zip(*parts, strict=True))
    return [x.movedim(1, axis) for x in joined]
