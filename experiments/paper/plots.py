"""The two kinds of panel: an image with red contours, and a map over (β, λ)."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure


def panels(rows: int, columns: int, width: float = 1.9, height: float = 2.1) -> tuple[Figure, Any]:
    figure = Figure(figsize=(columns * width, rows * height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def picture(axes: Axes, title: str, image: np.ndarray, contours: np.ndarray | None = None) -> None:
    rgb = np.stack([image.squeeze().clip(0, 1)] * 3, axis=-1)
    if contours is not None:
        rgb[contours.squeeze()] = 1, 0, 0
    axes.imshow(rgb, interpolation="nearest")
    axes.set_title(title, fontsize=9)
    axes.set_axis_off()


def risk_map(axes: Axes, title: str, grid: dict[str, np.ndarray], values: np.ndarray) -> Any:
    """``values[β, λ]``, coloured on the true error's scale, with three level sets of its own."""
    low, high = grid["error"].min(), np.quantile(grid["error"], 0.8)
    colours: Any = {"vmin": low, "vmax": high, "cmap": "Blues_r", "norm": "log"}
    mesh = axes.pcolormesh(grid["betas"], grid["lams"], values.T.clip(min=low), **colours)
    levels = np.unique(np.quantile(values, [0.02, 0.08, 0.25]))
    axes.contour(grid["betas"], grid["lams"], values.T, levels, colors="white", linewidths=0.6)
    axes.set(xscale="log", yscale="log", xlabel="β", ylabel="λ")
    axes.set(xlim=grid["betas"][[0, -1]], ylim=grid["lams"][[0, -1]])
    axes.set_title(title, fontsize=9)
    return mesh


def lowest(grid: dict[str, np.ndarray], values: np.ndarray) -> tuple[float, float]:
    row, column = np.unravel_index(values.argmin(), values.shape)
    return float(grid["betas"][row]), float(grid["lams"][column])


def mark(axes: Axes, beta: Any, lam: Any, colour: str, marker: str = "X", label: str = "") -> None:
    axes.scatter(
        beta, lam, 45, colour, marker=marker, label=label, edgecolors="k", lw=0.5, zorder=3
    )
