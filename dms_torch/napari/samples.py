"""Sample data, from the phantoms and the noise simulator."""

from __future__ import annotations

from typing import Any

import numpy as np

import dms_torch as dms

LayerData = tuple[Any, dict[str, Any], str]
"""As napari takes a layer: its data, its settings and its type."""

PHOTONS, GAIN, OFFSET = 150, 8, 100


def frame() -> list[LayerData]:
    """Cells, as a 16-bit camera counts them."""
    counts = _counted(dms.cells((384, 384), count=40).image[None])
    return [(counts[0], {"name": "cells", "colormap": "green"}, "image")]


def stack() -> list[LayerData]:
    """The same in a volume, whose slices are two pixels apart."""
    counts = _counted(dms.cells((64, 128, 128), count=24).image[0, ::2, None])
    return [(counts, {"name": "cells in 3-D", "scale": (2, 1, 1)}, "image")]


def colour() -> list[LayerData]:
    """Shapes, as an 8-bit photograph."""
    clean = dms.ellipses(320).image.repeat(1, 3, 1, 1)
    clean[0, 1], clean[0, 2] = 0.2 + 0.6 * clean[0, 1], dms.losange(320).image[0]
    noisy, _ = dms.simulate_noise(clean, dms.Camera(), seed=0)
    pixels = (255 * noisy[0].clamp(0, 1)).round().byte().movedim(0, -1).numpy()
    return [(pixels, {"name": "shapes", "rgb": True}, "image")]


def _counted(clean: Any) -> np.ndarray:
    """From ``(B, 1, H, W)`` in [0, 1] to ``(B, H, W)``."""
    noisy, _ = dms.simulate_noise(clean, dms.Microscope(PHOTONS, read_sigma=0.01), seed=0)
    return (OFFSET + GAIN * PHOTONS * noisy[:, 0]).round().numpy().astype(np.uint16)
