"""A bounded sample of tiles from image files of any size."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from dms_torch.io.files import open_image
from dms_torch.io.raster import find_measured
from dms_torch.io.scene import Scene

SIDE, MOST_TILES = 128, 1024
PLENTY = 32
"""With fewer tiles than this, each is quartered, so that enough can be held out."""


def sample_tiles(files: Sequence[Path]) -> Tensor:
    """Tiles ``(N, C, H, W)`` that do not overlap and hold only measurements, in the files' units.

    Randomness is from torch's global generator.
    """
    chosen = [files[k] for k in torch.randperm(len(files))[:MOST_TILES]]
    tiles: list[Tensor] = []
    for file in chosen:
        for scene in (scenes := open_image(file)):
            if tiles and scene.pixels.shape[1] != len(tiles[0]):
                raise ValueError(
                    f"{file} has {scene.pixels.shape[1]} channel(s), but other images have "
                    f"{len(tiles[0])}. Pass images of one instrument."
                )
            tiles += _tiles_of(scene, math.ceil(MOST_TILES / len(chosen) / len(scenes)))
    if len(tiles) < PLENTY or min(tile.shape[-1] for tile in tiles) < SIDE:
        half = SIDE // 2
        tiles = [x for tile in tiles for rows in tile.split(half, 1) for x in rows.split(half, 2)]
    return torch.stack(tiles) if tiles else torch.empty(0, 1, SIDE, SIDE)


def _tiles_of(scene: Scene, most: int) -> list[Tensor]:
    times, channels, slices, height, width = scene.pixels.shape
    side = SIDE if min(height, width) >= SIDE else SIDE // 2
    grid, tiles = (times, slices, height // side, width // side), []
    if not math.prod(grid):
        return []
    # In the file's order, which a compressed one reads fastest.
    places = torch.randperm(math.prod(grid))[:most].sort().values.numpy()
    for t, z, y, x in np.transpose(np.unravel_index(places, grid)).tolist():
        ranges = (t, 1), (0, channels), (z, 1), (y * side, side), (x * side, side)
        box = tuple(slice(start, start + size) for start, size in ranges)
        pixels = scene.pixels[box]
        if (find_measured(pixels, scene.nodata, scene.mask_at(box)) & np.isfinite(pixels)).all():
            tiles.append(torch.from_numpy(pixels[0, :, 0].astype(np.float32)))
    return tiles
