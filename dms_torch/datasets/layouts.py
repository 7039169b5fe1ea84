"""Where the objects of a generated scene lie: random label images, with 0 for the background."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage
from scipy.spatial import KDTree


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def random_field(rng: Generator, side: int, width: float, stretch: float = 1) -> np.ndarray:
    """Noise of deviation 1, smooth over ``width`` pixels, and ``stretch`` times more one way."""
    y, x = fft.fftfreq(side).astype("f4")[:, None], fft.rfftfreq(side).astype("f4")
    along, across = _rotated(y, x, rng.uniform(0, np.pi))
    exponent = 2 * (np.pi * min(width, side / 5)) ** 2 * ((stretch * along) ** 2 + across**2)
    gain = np.exp(-np.minimum(exponent, 30))
    gain[0, 0] = 0
    real, imaginary = rng.standard_normal((2, *gain.shape), np.float32)
    field = fft.irfft2(gain * (real + 1j * imaginary), (side, side))
    return field / field.std()


def scattered(rng: Generator, side: int, diameter: float) -> np.ndarray:
    """Blobs, polygons or rods, from a few apart to a heap that presses together or overlaps."""
    y, x = _warped(rng, side, diameter, rng.choice([0, 0.02, 0.05, 0.09]))
    shape = rng.choice(
        ["round", "oval", "lobed", "polygon", "rod"], p=[0.2, 0.35, 0.15, 0.15, 0.15]
    )
    longest = {"round": 1.1, "rod": rng.uniform(2.5, 7)}.get(shape, rng.uniform(1.3, 2.4))
    spread, closest = rng.choice([0.06, 0.15, 0.3, 0.55]), rng.uniform(0.72, 1.1)
    clustered, occluding = rng.choice([0, 0.3, 0.9]), rng.random() < 0.25
    wanted = int(np.clip(log_uniform(rng, 0.1, 1.8) * (side / diameter) ** 2, 3, 400))
    labels, nearest = np.zeros((side, side), np.int32), np.ones((side, side), np.float32)
    placed: list[np.ndarray] = []
    covered, angle = 0, 0.0
    for _ in range(2 * wanted + 6):
        radius = max(diameter / 2 * np.exp(spread * np.clip(rng.normal(), -2, 2)), 1.3)
        aspect = longest ** rng.uniform(0.4 if shape == "rod" else 0, 1)
        radius /= aspect**0.3
        centre = rng.uniform(0, side, 2)
        if placed and rng.random() < clustered:
            other, turn = placed[rng.integers(len(placed))], rng.uniform(0, 2 * np.pi)
            step = (radius + other[2]) * closest * rng.uniform(1, aspect**0.7)
            centre, angle = other[:2] + step * np.array([np.sin(turn), np.cos(turn)]), other[3]
            angle += rng.normal(0, 0.4)
        else:
            angle = rng.uniform(0, np.pi)
        if centre.min() < 0 or centre.max() >= side or labels[int(centre[0]), int(centre[1])]:
            continue
        reach = 1.4 * radius * aspect + 0.2 * diameter
        box = tuple(slice(max(int(c - reach), 0), int(c + reach) + 2) for c in centre)
        along, across = _rotated(y[box] - centre[0], x[box] - centre[1], angle)
        gauge = _gauge(rng, shape, along / radius, across / radius, aspect)
        inside = gauge < 1
        if not inside.any() or (labels[box][inside] > 0).mean() > 1.15 - closest:
            continue
        placed.append(np.array([*centre, radius, angle]))
        won = inside if occluding else gauge < nearest[box]
        labels[box][won], nearest[box][won] = len(placed), gauge[won]
        covered += 1
        if covered == wanted:
            break
    return labels


def _gauge(
    rng: Generator, shape: str, along: np.ndarray, across: np.ndarray, aspect: float
) -> np.ndarray:
    """0 at the middle of a shape and 1 on its outline."""
    if shape == "rod":
        across = across + rng.normal(0, 0.12) * along**2 / aspect
        return np.hypot(np.maximum(abs(along) - aspect + 1, 0), across)
    along = along / aspect
    if shape == "polygon":
        count = rng.choice([3, 4, 4, 5, 6, 7])
        normals = (np.arange(count) + rng.normal(0, 0.1 * rng.integers(2), count)) / count
        sides = [_rotated(along, across, 2 * np.pi * turn)[0] for turn in normals]
        return np.maximum(np.max(sides, 0) / 0.88, np.hypot(along, across) / 1.35)
    roughness, turn = {"round": 0, "oval": 0.025, "lobed": 0.09}[shape], np.arctan2(along, across)
    waves = sum(rng.normal(0, roughness) * np.cos(k * turn + rng.uniform(0, 7)) for k in (2, 3, 5))
    return np.hypot(along, across) / np.clip(1 + waves, 0.6, 1.35)


def tiled(rng: Generator, side: int, diameter: float) -> np.ndarray:
    """Cells that fill the plane: from a honeycomb to long, winding ones of very unequal sizes."""
    y, x = _warped(rng, side, diameter, rng.choice([0, 0.03, 0.07, 0.13]))
    along, across = _rotated(y - side / 2, x - side / 2, rng.uniform(0, np.pi))
    stretch = 1 if rng.random() < 0.55 else rng.uniform(1, 1.8)
    pixels = np.stack([along / stretch, across * stretch], -1)
    unequal = rng.random() < 0.5
    pitch = diameter * (0.7 if unequal else 0.95)
    count = int(abs(pixels).max() / pitch / 0.87) + 2
    rows, columns = np.mgrid[-count : count + 1, -count : count + 1]
    centres = np.stack([0.87 * rows, columns + rows % 2 / 2], -1).reshape(-1, 2)
    centres = pitch * (centres + rng.normal(0, rng.uniform(0.08, 0.45), centres.shape))
    owner = np.arange(len(centres))
    if unequal:  # large cells swallow the small ones around them, and long ones a row
        tree = KDTree(centres)
        for k in rng.choice(len(centres), int(len(centres) * rng.uniform(0.05, 0.3))):
            squeeze = rng.uniform(1, 3)
            reach = pitch * min(0.8 + rng.exponential(0.6), 3.5)
            near = np.array(tree.query_ball_point(centres[k], reach))
            down, right = (centres[near] - centres[k]).T
            long, short = _rotated(down, right, rng.uniform(0, np.pi))
            owner[near[np.hypot(long, squeeze**0.7 * short) < reach]] = k
    labels = owner[KDTree(centres).query(pixels)[1]] + 1
    if unequal:
        labels = _rounded(labels, pitch * rng.uniform(0.05, 0.25))
    if rng.random() < 0.2:  # a tissue that ends within the picture
        present = random_field(rng, side, max(diameter, 14)) > rng.uniform(-0.8, 0.5)
        share = np.bincount(labels.ravel(), present.ravel()) / np.bincount(labels.ravel()).clip(1)
        labels = labels * (share > 0.5)[labels]
    return labels.astype(np.int32)


def _rounded(labels: np.ndarray, width: float) -> np.ndarray:
    """Each pixel goes to the label that is commonest around it."""
    result, best = labels.copy(), np.zeros(labels.shape, np.float32)
    if width < 1:
        return result
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if box is not None:
            box = tuple(
                slice(max(s.start - int(width) - 1, 0), s.stop + int(width) + 1) for s in box
            )
            share = ndimage.gaussian_filter((labels[box] == label).astype("f4"), width, truncate=2)
            won = share > best[box]
            result[box][won], best[box][won] = label, share[won]
    return result


def _warped(rng: Generator, side: int, diameter: float, amount: float) -> np.ndarray:
    """The pixels' coordinates, moved by this share of the diameter."""
    grid = np.mgrid[:side, :side].astype("f4")
    if amount:
        width = diameter * amount * rng.uniform(2, 5) + 0.1 * diameter
        grid += amount * diameter * np.stack([random_field(rng, side, width) for _ in range(2)])
    return grid


def _rotated(y: np.ndarray, x: np.ndarray, angle: float) -> tuple[np.ndarray, np.ndarray]:
    cos, sin = float(np.cos(angle)), float(np.sin(angle))
    return cos * y + sin * x, cos * x - sin * y
