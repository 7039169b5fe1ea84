"""The network's maps for a whole image or volume, which is shown to it at a chosen zoom."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dms_torch.datasets import KINDS
from dms_torch.progress import progress_bar
from dms_torch.segmentation.levels import Levels
from dms_torch.segmentation.network import STRIDE, pretrained
from dms_torch.segmentation.tiles import Tile, tiles
from dms_torch.solver.kernels.loading import runnable_convolutions

BEST_DIAMETER = 17.0
"""The network knows objects of this many pixels best."""
SHOWN_DIAMETERS = {"objects": 18.0, "walls": 14.0, "grains": 20.0}
"""Small objects must not vanish, whereas the clutter between walls had better."""
VIEWS = (1.0, 0.6)
"""The zooms whose maps are averaged, relative to that. Every other view is turned over."""
USUAL_MAX_ZOOM = 1.4
"""More finds hardly more. A second view is dropped if the two would cost more than this zoom."""
MIN_SHOWN_DIAMETER, MAX_ZOOM = 10.0, 2.0
"""Only objects that would still be narrower are enlarged further."""
TILE, HALO = 640, 48
"""In the network's pixels."""
MAX_TILE = 2048
"""In the image's."""
MIN_DEPTH = 16
"""A volume that is thinner, in the network's pixels, is not looked at from the side."""


def run_network(planes: Tensor, zooms: Sequence[float], kind: str | None) -> tuple[Tensor, Tensor]:
    """The logits and traits of ``(B, C, H, W)`` planes, once resized by these ``zooms``."""
    planes = zoomed(planes, zooms)
    rows, columns = planes.shape[2:]
    padding = 0, -columns % STRIDE, 0, -rows % STRIDE
    planes = functional.pad(planes, padding, "replicate")
    hints = torch.full((len(planes),), KINDS.index(kind) + 1 if kind else 0, device=planes.device)
    with runnable_convolutions(), torch.autocast(planes.device.type, enabled=False):
        logits, traits = pretrained(planes.device)(planes, hints)
    return logits[..., :rows, :columns], traits[..., : -(-rows // 4), : -(-columns // 4)]


def zoomed(planes: Tensor, zooms: Sequence[float]) -> Tensor:
    pairs = zip(planes.shape[2:], zooms, strict=True)
    return resized(planes, [max(round(length * zoom), 1) for length, zoom in pairs])


def resized(planes: Tensor, size: Sequence[int]) -> Tensor:
    if list(planes.shape[2:]) == list(size):
        return planes
    shrinks = any(1.5 * new < old for new, old in zip(size, planes.shape[2:], strict=True))
    if shrinks and planes.device.type == "mps":  # older releases of torch cannot antialias there
        return resized(planes.cpu(), size).to(planes.device)
    return functional.interpolate(planes, size, mode="bilinear", antialias=shrinks)


def object_maps(
    image: Tensor, levels: Levels, steps: Sequence[float], kind: str, diameter: float
) -> np.ndarray:
    """In an object, on a border, and depth in the object: ``(3, *size)`` bytes, 255 for 1.

    A volume gets the mean of the maps of its slices along each axis.
    """
    stack = image if image.ndim == 4 else image[:, None]
    most = min(max(USUAL_MAX_ZOOM, MIN_SHOWN_DIAMETER / diameter), MAX_ZOOM)
    zoom, size = min(SHOWN_DIAMETERS[kind] / diameter, most), stack.shape[1:]
    zooms = [zoom * step for step in (0, *steps)[-3:]]
    extents = np.multiply(size, zooms)
    axes = [axis for axis in range(3) if np.delete(extents, axis).min() >= MIN_DEPTH]
    axes = axes or [int(extents.argmin())]
    views = VIEWS if len(axes) == 1 and zoom * math.hypot(*VIEWS) <= most else VIEWS[:1]
    jobs: list[tuple[int, np.ndarray, slice, Tile]] = []
    for axis in axes:
        own, plane = np.delete(zooms, axis), np.delete(size, axis).tolist()
        count = max(int(TILE**2 / 2 / math.prod(plane) / max(own.prod(), 1)), 1)
        parts = tiles(plane, np.minimum(TILE / own, MAX_TILE).tolist(), (HALO / own).tolist())
        batches = [slice(k, k + count) for k in range(0, size[axis], count)]
        jobs += product([axis], [own], batches, parts)
    maps = np.zeros((3, *size), np.uint8)
    for axis, own, batch, tile in progress_bar(jobs, desc="Finding objects"):
        planes = levels.planes(stack.movedim(1 + axis, 1)[(slice(None), batch, *tile.around)])
        shares = _mean_of_views(planes, [(x * own).tolist() for x in views], kind)
        shares = shares[(..., *tile.inner)].mul(255 // len(axes)).round_().to(torch.uint8)
        np.moveaxis(maps, 1 + axis, 0)[(batch, slice(None), *tile.core)] += shares.cpu().numpy()
    return maps.reshape(3, *image.shape[1:])


def _mean_of_views(planes: Tensor, views: Sequence[Sequence[float]], kind: str) -> Tensor:
    total = planes.new_zeros(len(planes), 3, *planes.shape[2:])
    for k, zooms in enumerate(views):
        turn = (2, 3) * (k % 2)
        shares = run_network(planes.flip(turn), zooms, kind)[0].sigmoid().flip(turn)
        total += resized(shares, planes.shape[2:])
    return total.div_(len(views))
