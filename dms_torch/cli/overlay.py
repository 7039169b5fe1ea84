"""Pictures for the eye: 8-bit, with the contours in red."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dms_torch.io.conversion import quantise, to_depth, to_rgb
from dms_torch.io.picture import Picture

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
        low, high = _usual_range(values)
        pixels = to_bytes((values.clip(low, high) - low) / (high - low or 1))
    return np.where(contours, RED, pixels)


def _usual_range(values: np.ndarray) -> tuple[float, float]:
    """Without hot pixels, and without the extremes, which may be a fill of any extent."""
    extremes = values.min(), values.max()
    inner = values[(extremes[0] < values) & (values < extremes[1])]
    low, high = np.quantile(inner, (0.001, 0.999)) if inner.size else extremes
    return (low, high) if low < high else extremes
