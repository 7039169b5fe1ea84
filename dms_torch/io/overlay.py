"""Pictures for the eye: 8-bit, with the contours in red."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from dms_torch.io.conversion import quantise, to_rgb, white_of
from dms_torch.io.scene import Picture, Scene

GAP, CAPTION = 6, 22
RED = np.array([255, 0, 0], np.uint8).reshape(3, 1, 1)


def to_bytes(values: np.ndarray) -> np.ndarray:
    """From [0, 1] to 8 bits."""
    return quantise(255 * values, np.dtype("uint8"))


@dataclass(frozen=True)
class Overlay:
    """Draws contours on ``(B, C, *size)``, as RGB in which ``low`` is black and ``high`` white."""

    low: float
    high: float
    cmyk: bool
    icc_profile: bytes | None

    @classmethod
    def of(cls, scene: Scene, sample: np.ndarray) -> Overlay:
        """Deep images are stretched to the ``sample``'s range, or most would look black."""
        plain = scene.cmyk or (scene.pixels.dtype == np.uint8 and scene.samples in (1, 3))
        ends = (0, white_of(scene)) if plain else _usual_range(_shown(sample))
        return cls(float(ends[0]), float(ends[1]), scene.cmyk, scene.icc_profile)

    def __call__(self, values: np.ndarray, contours: np.ndarray) -> np.ndarray:
        values = np.nan_to_num(values if self.cmyk else _shown(values)).clip(self.low, self.high)
        pixels = to_bytes((values - self.low) / (self.high - self.low or 1))
        if self.cmyk:  # as one tall frame
            inks = pixels.swapaxes(0, 1).reshape(1, 4, -1, pixels.shape[-1])
            rgb = to_rgb(Picture(inks, cmyk=True, icc_profile=self.icc_profile)).pixels
            pixels = rgb.reshape(3, len(values), *values.shape[2:]).swapaxes(0, 1)
        return np.where(contours, RED.reshape(3, *[1] * (pixels.ndim - 2)), pixels)


def _shown(values: np.ndarray) -> np.ndarray:
    return values if values.shape[1] in (1, 3) else values.mean(1, keepdims=True)


def _usual_range(values: np.ndarray) -> tuple[float, float]:
    """Without hot pixels, and without the extremes, which may be a fill of any extent."""
    values = values[np.isfinite(values)]
    extremes = (values.min(), values.max()) if values.size else (0, 1)
    inner = values[(extremes[0] < values) & (values < extremes[1])]
    low, high = np.quantile(inner, (0.001, 0.999)) if inner.size else extremes
    return (low, high) if low < high else extremes


def overlay_of(scene: Scene, image: Any, marks: Any, sample: np.ndarray | None = None) -> Any:
    """The ``marks`` in red on each channel of an ``image``: ``(T, C, Z, Y, X)``, perhaps lazy.

    A lazy image needs a ``sample`` of itself, from which its brightness is set.
    """
    parts, step = [], image.shape[1] // marks.shape[1]
    for number in range(marks.shape[1]):
        own = slice(number * step, (number + 1) * step)
        arrays = image[:, own], marks[:, number : number + 1]
        draw = Overlay.of(scene, (image if sample is None else sample)[:, own])
        if hasattr(image, "dask"):
            chunks, meta = (image.chunks[0], (3,), *image.chunks[2:]), np.empty((0,) * 5, np.uint8)
            arrays = arrays[0].rechunk({1: -1}), arrays[1]
            parts.append(arrays[0].map_blocks(draw, arrays[1], chunks=chunks, meta=meta))
        else:
            parts.append(draw(*arrays))
    return np.concatenate(parts, axis=1)


def rims(labels: np.ndarray) -> np.ndarray:
    """Where the next pixel down or across has another label, in each plane."""
    marks = np.zeros(labels.shape, bool)
    marks[..., :-1, :] = labels[..., :-1, :] != labels[..., 1:, :]
    marks[..., :-1] |= labels[..., :-1] != labels[..., 1:]
    return marks


def sheet_of(rows: Sequence[Sequence[tuple[str, np.ndarray]]]) -> np.ndarray:
    """8-bit ``(C, H, W)`` panels of one size, each under its caption, as one RGB picture."""
    height, width = rows[0][0][1].shape[1:]
    across, down = width + GAP, height + CAPTION
    sheet = Image.new("RGB", (len(rows[0]) * across - GAP, len(rows) * down), "white")
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(14)
    for i, row in enumerate(rows):
        for j, (text, pixels) in enumerate(row):
            draw.text((j * across + 2, i * down + 3), text, fill="black", font=font)
            rgb = np.broadcast_to(pixels, (3, height, width)).transpose(1, 2, 0)
            sheet.paste(Image.fromarray(rgb), (j * across, i * down + CAPTION))
    return np.array(sheet).transpose(2, 0, 1)
