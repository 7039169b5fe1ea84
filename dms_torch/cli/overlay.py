"""Pictures for the eye: 8-bit, with the contours in red."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dms_torch.data.conversion import quantise, to_depth, to_rgb
from dms_torch.data.picture import Picture

RED = np.array([255, 0, 0], np.uint8).reshape(3, 1, 1)


def to_bytes(values: np.ndarray) -> np.ndarray:
    """From [0, 1] to 8 bits."""
    return quantise(255 * values, np.dtype("uint8"))


def overlay(picture: Picture, contours: np.ndarray) -> np.ndarray:
    """RGB frames. Deep images are stretched to their range, or most would look black."""
    pixels = picture.pixels
    if picture.cmyk:
        inks = to_depth(picture, np.dtype("uint8"), "The overlay")
        pixels = np.concatenate([to_rgb(replace(inks, pixels=x[None])).pixels for x in inks.pixels])
    if pixels.dtype != np.uint8 or pixels.shape[1] not in (1, 3):
        values = pixels.astype(np.float64)
        values = values if values.shape[1] == 3 else values.mean(1, keepdims=True)
        pixels = to_bytes((values - values.min()) / (np.ptp(values) or 1))
    return np.where(contours, RED, pixels)
