"""A picture of a noise model: its variance against the level, and its spectrum."""

from __future__ import annotations

import math
from itertools import cycle

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from dms_torch.noise.channels import own_channels
from dms_torch.noise.correlation import SIDE, Correlation
from dms_torch.noise.estimation import Estimate

WIDTH, HEIGHT = 440, 330
"""Of each of the two charts."""
_LEFT, _RIGHT, _TOP, _BOTTOM = 66, 22, 48, 44
_FINER = 3
"""Pillow does not smooth lines, so they are drawn this much larger and then reduced."""
_COLOURS = "#d55e00", "#009e73", "#0072b2", "#cc79a7", "#e69f00", "#56b4e9"
_INK, _GRID = "#222222", "#e4e4e4"

Series = tuple[str, np.ndarray, np.ndarray | None]
"""A name, the ``(x, y)`` rows of a line, and those of any dots."""


def plot_noise(estimate: Estimate, name: str = "") -> np.ndarray:
    """Two charts side by side, as 8-bit RGB ``(H, W, 3)``. Dots are readings, lines the model."""
    level = f"level in {name[-48:].encode('ascii', 'replace').decode()!r}" if name else "level"
    charts = (
        _chart("Variance against level", level, _variances(estimate)),
        _chart("Spectrum of the model (white noise is 1)", "cycles a pixel", _spectra(estimate)),
    )
    return np.concatenate(charts, axis=1)


def _variances(estimate: Estimate) -> list[Series]:
    noise, readings = estimate.noise, estimate.readings
    channels = own_channels(noise.sources) or list(range(len(readings) or len(noise.curves) or 1))
    series: list[Series] = []
    for number, channel in enumerate(channels):
        curve = noise.curves[channel % len(noise.curves)] if noise.curves else None
        dots = np.stack(readings[number][:2], axis=1) if readings else None
        known = dots[:, 0] if dots is not None and len(dots) else curve.levels if curve else (0,)
        levels = min(known) + np.linspace(0, np.ptp(known) or 10 * noise.sigma, 64)
        variances = curve.at(levels) if curve else np.full_like(levels, noise.sigma**2)
        name = f"{'plane' if noise.mosaic else 'channel'} {channel}" * (len(channels) > 1)
        series.append((name, np.stack([levels, variances], axis=1), dots))
    return series


def _spectra(estimate: Estimate) -> list[Series]:
    spectrum = (estimate.noise.correlation or Correlation()).spectrum
    frequencies = np.arange(SIDE) / (2 * SIDE)
    means = {"down": spectrum.mean(1), "across": spectrum.mean(0)}
    return [(name, np.stack([frequencies, power], axis=1), None) for name, power in means.items()]


def _chart(title: str, across: str, series: list[Series]) -> np.ndarray:
    sheet = Image.new("RGB", (_FINER * WIDTH, _FINER * HEIGHT), "white")
    draw = ImageDraw.Draw(sheet)
    points = np.concatenate([x for _, *both in series for x in both if x is not None])
    # A reading on texture may be far above the rest, and would flatten them.
    highest = min(points[:, 1].max(), 3 * max(line[:, 1].max() for _, line, _ in series))
    xs, ys = _ticks(points[:, 0].min(), points[:, 0].max()), _ticks(0, 1.05 * highest)

    def place(x: float, y: float) -> tuple[float, float]:
        column = np.interp(x, xs[[0, -1]], (_LEFT, WIDTH - _RIGHT))
        return _FINER * column, _FINER * np.interp(y, ys[[0, -1]], (HEIGHT - _BOTTOM, _TOP))

    def write(x: float, y: float, text: str, anchor: str, ink: str = _INK, size: int = 12) -> float:
        font = ImageFont.load_default(_FINER * size)
        draw.text((_FINER * x, _FINER * y), text, ink, font, anchor)
        return font.getlength(text) / _FINER

    for x in xs:
        draw.line([place(x, ys[0]), place(x, ys[-1])], _GRID, _FINER)
        write(place(x, 0)[0] / _FINER, HEIGHT - _BOTTOM + 6, f"{x:.6g}", "mt")
    for y in ys:
        draw.line([place(xs[0], y), place(xs[-1], y)], _GRID, _FINER)
        write(_LEFT - 6, place(0, y)[1] / _FINER, f"{y:.6g}", "rm")
    write(_LEFT, 22, title, "ls", size=15)
    write((_LEFT + WIDTH - _RIGHT) / 2, HEIGHT - 8, across, "ms")
    legend = float(_LEFT)
    for (name, line, dots), ink in zip(series, cycle(_COLOURS if len(series) > 1 else [_INK])):
        draw.line([place(*point) for point in line], ink, 2 * _FINER, "curve")
        for x, y in (place(*dot) for dot in ([] if dots is None else dots) if dot[1] <= ys[-1]):
            radius = 3 * _FINER
            draw.ellipse([x - radius, y - radius, x + radius, y + radius], "white", ink, _FINER)
        legend += write(legend, 40, name, "ls", ink) + 12
    return np.array(sheet.reduce(_FINER))


def _ticks(low: float, high: float) -> np.ndarray:
    """Round numbers, of which the first and the last enclose the range."""
    rough = (high - low or abs(high) or 1) / 6
    power = 10.0 ** math.floor(math.log10(rough))
    step = power * next(k for k in (1, 2, 5, 10) if k * power >= rough)
    first = math.floor(low / step)
    return step * np.arange(first, max(first + 1, math.ceil(high / step)) + 1)
