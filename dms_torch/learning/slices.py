"""Running a network for images on the slices of a volume."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from dms_torch.learning.padding import mirror_to_multiple
from dms_torch.learning.unrolled import ALIGNMENT
from dms_torch.progress import progress_bar

Network = Callable[[Tensor], Sequence[Tensor]]
"""From ``(B, C, H, W)`` to the image, and then any maps ``(B, 1, H, W)``."""

PIXELS_AT_ONCE = 2**17
"""More slices in a batch would fall out of the cache."""
SHEET_WIDTH = 512
"""Narrow slices are laid side by side up to this: the kernel is twice as fast on long rows."""


def slice_by_slice(network: Network, volume: Tensor, axis: int, alike: bool = True) -> list[Tensor]:
    """What the network gives for the slices of ``(B, C, Z, Y, X)`` along one axis, as volumes.

    Slices that are ``alike`` go through in sheets. Every other one is mirrored, so that each border
    meets its own neighbour in the volume, and no seam passes for an edge.
    """
    slices = volume.movedim(axis, 1)
    count, _, height, width = slices.shape[1:]
    if alike:
        padded = mirror_to_multiple(slices.flatten(0, 1), ALIGNMENT, axes=(3,))
        slices = _mirror_odd(padded.unflatten(0, (len(volume), count)))
    most = max(1, SHEET_WIDTH // slices.shape[-1]) if alike else 1
    in_sheet = -(-count // -(-count // most))  # the last sheet is about as full as the others
    at_once = in_sheet * max(1, PIXELS_AT_ONCE // (in_sheet * height * slices.shape[-1]))
    whole = count - count % in_sheet
    runs = [x for x in (*slices[:, :whole].split(at_once, 1), slices[:, whole:]) if x.numel()]
    parts = [
        _on_sheets(network, run, min(in_sheet, run.shape[1]))
        for run in progress_bar(runs, desc="Denoising", unit=" batches")
    ]
    joined = (torch.cat(x, dim=1) for x in zip(*parts, strict=True))
    return [(_mirror_odd(x)[..., :width] if alike else x).movedim(1, axis) for x in joined]


def _mirror_odd(slices: Tensor) -> Tensor:
    mirrored = slices.clone()
    mirrored[:, 1::2] = slices[:, 1::2].flip(-1)
    return mirrored


def _on_sheets(network: Network, slices: Tensor, in_sheet: int) -> list[Tensor]:
    """Of ``(B, N, C, H, W)``, where ``N`` is a multiple of ``in_sheet``."""
    sheets = slices.reshape(-1, in_sheet, *slices.shape[2:]).movedim(1, 3).flatten(3)
    outputs = (x.unflatten(3, (in_sheet, -1)).movedim(3, 1) for x in network(sheets))
    return [x.reshape(*slices.shape[:2], *x.shape[2:]) for x in outputs]
