"""Generated scenes with exact labels: objects on a background, cells within walls, and grains.

They imitate no one instrument. Each trait of a scene is drawn on its own, since variety carries
over to real images better than realism does.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import ndimage
from skimage.measure import label as connected
from skimage.segmentation import find_boundaries

from dms_torch.datasets import KINDS
from dms_torch.datasets.layouts import log_uniform, random_field, scattered, tiled


class Scene(NamedTuple):
    """``image`` is ``(1 or 3, H, W)``. ``labels`` is 0 on the background, and -1 where unknown."""

    image: np.ndarray
    labels: np.ndarray
    kind: str


def random_scene(rng: Generator, side: int, diameter: float, kind: str | None = None) -> Scene:
    """A scene whose objects are about ``diameter`` pixels across, with a contrast of about 1.

    Without a ``kind``, one in fifteen is empty.

    >>> scene = random_scene(np.random.default_rng(0), 64, diameter=16, kind="walls")
    >>> scene.labels.shape, bool(scene.labels.max() > 5)
    ((64, 64), True)
    """
    empty = kind is None and rng.random() < 1 / 15
    kind = kind or ("objects" if empty else str(rng.choice(KINDS, p=[0.55, 0.33, 0.12])))
    if empty:
        labels = np.zeros((side, side), np.int32)
    else:
        labels = (scattered if kind == "objects" else tiled)(rng, side, diameter)
    canvas = _Canvas(rng, connected(labels, connectivity=1), diameter)
    _paint_background(canvas)
    if not empty:
        {"objects": _paint_objects, "walls": _paint_walls, "grains": _paint_grains}[kind](canvas)
    return Scene(_through_optics(canvas), canvas.labels, kind)


def depths(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's distance from the nearest border, and the largest such in its object."""
    border = find_boundaries(labels)
    if not border.any():
        return (np.full(labels.shape, len(labels), np.float32),) * 2
    distance = ndimage.distance_transform_edt(~border).astype("f4") + 0.5
    deepest = np.zeros(labels.max() + 2, np.float32)
    np.maximum.at(deepest, labels.ravel(), distance.ravel())
    return distance, deepest[labels]


class _Canvas:
    """An image being painted, and the random ingredients that every kind of scene uses."""

    def __init__(self, rng: Generator, labels: np.ndarray, diameter: float) -> None:
        self.rng, self.labels, self.diameter, self.side = rng, labels, diameter, len(labels)
        self.inside = (labels > 0).astype("f4")
        self.distance, self.radius = depths(labels)
        self.depth = self.inside * self.distance / self.radius
        self.image = np.zeros((3 if self.chance(0.3) else 1, *labels.shape), np.float32)
        self.tint = np.ones(1)
        self.tint = self.colour(rng.choice([0.1, 0.4, 1]))

    def chance(self, probability: float) -> bool:
        return self.rng.random() < probability

    def sign(self, positive: float = 0.5) -> int:
        return 1 if self.chance(positive) else -1

    def colour(self, spread: float) -> np.ndarray:
        """The scene's tint, varied by this much."""
        if len(self.image) == 1:
            return np.ones(1)
        colour = self.tint + spread * self.rng.normal(size=3)
        return colour / np.sqrt(np.mean(colour**2))

    def add(self, layer: np.ndarray, colour_spread: float = 0.2) -> None:
        self.image += self.colour(colour_spread).astype("f4")[:, None, None] * layer

    def field(self, low: float, high: float, stretch: float = 1) -> np.ndarray:
        return random_field(self.rng, self.side, log_uniform(self.rng, low, high), stretch)

    def each(self, spread: float) -> np.ndarray:
        """One Gaussian value for each object."""
        return self.rng.normal(0, spread, self.labels.max() + 1).astype("f4")[self.labels]

    def texture(self, coarsest: float) -> np.ndarray:
        stretch = self.rng.uniform(1, 4) if self.chance(0.25) else 1
        return 0.7 * (self.field(0.5, 1.5) + self.field(0.7, max(coarsest, 0.8), stretch))

    def spots(self, radius: float, cover: float, hollow: bool = False) -> np.ndarray:
        """Round spots of height about 1, or small rings, over this share of the picture."""
        radius = max(radius, 0.7)
        seeds = self.rng.random(self.labels.shape) < cover / (np.pi * radius**2)
        if not seeds.any():
            return np.zeros_like(self.inside)
        away = ndimage.distance_transform_edt(~seeds) * np.exp(0.2 * self.field(radius, 3 * radius))
        shape = np.clip(radius + 0.5 - away, 0, 1)
        return shape - 0.8 * np.clip(0.6 * radius - away + 0.3, 0, 1) if hollow else shape

    def lit(self, height: np.ndarray) -> np.ndarray:
        """The slope of a relief towards a random light."""
        angle, (down, right) = self.rng.uniform(0, 2 * np.pi), np.gradient(height)
        return np.cos(angle) * down + np.sin(angle) * right


def _paint_background(c: _Canvas) -> None:
    rng, outside = c.rng, 1 - c.inside * c.chance(0.7)
    if c.chance(0.55):
        c.add(outside * log_uniform(rng, 0.01, 0.2) * c.texture(0.25 * c.diameter), 0.8)
    if c.chance(0.3):  # haze, or the stroma of a tissue
        cloud = c.field(0.3 * c.diameter, c.diameter, rng.uniform(1, 3)) + 0.3 * c.texture(3)
        c.add(outside * log_uniform(rng, 0.03, 0.25) * np.tanh(cloud * rng.uniform(0.5, 2)), 1)
    if c.chance(0.2) and c.diameter > 12 and c.labels.any():  # dust
        dust = c.spots(rng.uniform(0.02, 0.07) * c.diameter, log_uniform(rng, 0.001, 0.02))
        c.add(c.sign() * rng.uniform(0.2, 0.8) * dust, 0.8)
    if c.chance(0.1):  # fibres and scratches
        lines = np.exp(-np.square(c.field(6, 20, 4) / 0.07)) * (c.field(8, 20) > 0.3)
        c.add(outside * c.sign() * rng.uniform(0.1, 0.4) * lines, 0.8)


def _paint_objects(c: _Canvas) -> None:
    rng = c.rng
    look = rng.choice(
        ["solid", "rimmed", "ring", "relief", "rough"], p=[0.5, 0.2, 0.17, 0.07, 0.06]
    )
    sign, strength = c.sign(0.55), np.exp(c.each(rng.choice([0.05, 0.2, 0.45])))
    dome = np.sqrt(1 - (1 - c.depth) ** 2)
    profile = [
        c.inside,
        dome,
        0.5 * (c.inside + dome),
        c.inside - rng.uniform(0.2, 0.8) * c.depth**2,
    ]
    body = strength * profile[rng.choice(4, p=[0.4, 0.2, 0.25, 0.15])]
    level = (
        1 if look == "solid" else rng.uniform(0.3, 1) if look == "rimmed" else rng.normal(0, 0.15)
    )
    if c.chance(0.5):  # a gap or a crease where two touch
        seam = find_boundaries(c.labels) & ndimage.binary_erosion(c.labels > 0, border_value=1)
        crease = ndimage.gaussian_filter(seam.astype("f4"), 0.5 + 0.03 * c.diameter)
        body *= 1 - rng.uniform(0.15, 0.9) * crease / max(crease.max(), 0.1)
    if c.chance(0.07):  # some bright and some dark
        body *= np.sign(c.each(1))
    c.add(sign * level * body, 0)
    if len(c.image) == 3 and c.chance(0.4):
        c.add(c.inside * c.each(rng.uniform(0.1, 0.6)), 3)
    if look in ("rimmed", "ring"):
        width = max(rng.uniform(0.03, 0.14) * c.diameter, 0.8)
        rim = c.inside * np.exp(-np.square((c.distance - 0.6 * width) / width))
        uneven = 1 + rng.uniform(0, 0.35) * c.field(0.15 * c.diameter, 0.5 * c.diameter)
        uneven += rng.choice([0, 0.8]) * c.lit(c.distance)
        c.add(c.sign(0.45) * rng.uniform(0.5, 1.2) * strength * rim * uneven.clip(0.1), 0.4)
    if look == "relief" or c.chance(0.2):
        relief = c.lit(ndimage.gaussian_filter(dome * c.radius, 0.8))
        c.add(relief * (0.7 if look == "relief" else rng.uniform(0.1, 0.4)))
    if c.chance(0.3):  # the halo of phase contrast, a glow, or a shadow
        width = max(rng.uniform(0.04, 0.25) * c.diameter, 1)
        halo = ndimage.gaussian_filter(c.inside, width)
        if c.chance(0.3):
            halo = ndimage.shift(halo, rng.normal(0, width, 2), order=0, mode="nearest")
        c.add(sign * c.sign(0.35) * rng.uniform(0.3, 1.3) * halo * (1 - c.inside))
    if look == "rough" or c.chance(0.7):
        amount = 0.5 if look == "rough" else log_uniform(rng, 0.03, 0.3)
        c.add(amount * c.inside * strength * c.texture(0.09 * c.diameter), 0.4)
    _paint_contents(c, 0.35)


def _paint_contents(c: _Canvas, probability: float) -> None:
    """Granules, vesicles and nuclei, which are not objects of their own."""
    rng, within = c.rng, c.inside * np.clip(c.distance - 1, 0, 1)
    if c.diameter < 10:
        return
    for _ in range(2):
        if c.chance(probability):
            radius, cover = rng.uniform(0.03, 0.11) * c.diameter, log_uniform(rng, 0.015, 0.3)
            spots = c.spots(radius, cover, hollow=radius > 1.6 and c.chance(0.4))
            share = np.clip(0.7 + c.each(rng.choice([0.1, 0.7])), 0, 1.2)
            c.add(c.sign() * rng.uniform(0.2, 0.9) * within * spots * share, 0.6)
    if c.chance(0.5 * probability):
        core = c.depth + 0.1 * c.field(0.1 * c.diameter, 0.3 * c.diameter) - rng.uniform(0.5, 0.8)
        core = within * np.clip(core * c.radius, 0, 1) * (c.each(1) > rng.uniform(-2, 1))
        c.add(c.sign() * rng.uniform(0.25, 0.8) * core * (1 + 0.2 * c.texture(1)), 1)


def _paint_walls(c: _Canvas) -> None:
    rng, sign = c.rng, c.sign(0.4)
    width = max(log_uniform(rng, 0.02, 0.13) * c.diameter, 0.6)
    distance = c.distance - 0.5
    if c.chance(0.4):  # rounded cells, with filled corners
        distance = ndimage.gaussian_filter(distance, 0.07 * c.diameter)
        distance = np.maximum(distance - 0.05 * c.diameter, 0)
    widths = width * np.exp(rng.uniform(0, 0.45) * c.field(0.15 * c.diameter, 0.6 * c.diameter))
    wall = np.exp(-(np.minimum(distance / widths, 4) ** rng.choice([1.5, 2, 3])))
    if width > 2 and c.chance(0.15):  # two membranes side by side
        wall -= rng.uniform(0.4, 0.9) * np.exp(-np.square(np.minimum(2.5 * distance / widths, 4)))
    uneven = 1 + rng.uniform(0.05, 0.45) * c.field(0.05 * c.diameter, 0.5 * c.diameter)
    c.add(sign * wall * uneven.clip(0.05, 1.6), 0)
    c.add(c.inside * (1 - wall) * c.each(log_uniform(rng, 0.02, 0.3)), 1)
    c.add(c.inside * rng.normal(0, 0.3))
    if c.chance(0.3):
        c.add(-sign * rng.uniform(0.1, 0.7) * c.depth)
    if c.chance(0.15):
        c.add(rng.uniform(0.1, 0.6) * c.lit(ndimage.gaussian_filter(np.minimum(distance, 2), 1)))
    if c.chance(0.8):
        amount = log_uniform(rng, 0.04, 0.3) * np.exp(c.each(0.3))
        c.add(amount * c.inside * c.texture(0.08 * c.diameter), 0.4)
    if c.diameter > 14 and c.chance(0.35):  # organelles, stained as the walls are
        room = c.inside * np.clip(c.distance - 1.5 * width - 1, 0, 1)
        blobs = c.spots(rng.uniform(0.15, 0.35) * c.diameter, rng.uniform(0.03, 0.15)) * room
        outline = blobs - ndimage.minimum_filter(blobs, 3)
        c.add(sign * rng.uniform(0.4, 0.9) * (blobs * (0.8 + 0.2 * c.texture(1)) + 0.3 * outline))
        vesicles = c.spots(rng.uniform(0.04, 0.1) * c.diameter, 0.5, hollow=c.diameter > 20)
        c.add(sign * rng.uniform(0.3, 0.7) * vesicles * room * (c.each(1) > 0.3))
    _paint_contents(c, 0.35)


def _paint_grains(c: _Canvas) -> None:
    rng = c.rng
    for _ in c.image:
        c.add(c.inside * c.each(0.45), 3)
    c.add(c.inside * 0.5 * c.sign())
    if c.chance(0.75):  # each grain has one of a few textures
        textures = np.stack([c.field(0.5, 1.5, log_uniform(rng, 1, 8)) for _ in range(4)])
        own = rng.integers(4, size=c.labels.max() + 1)[c.labels]
        amount = log_uniform(rng, 0.03, 0.25) * np.exp(c.each(0.4))
        c.add(c.inside * amount * np.take_along_axis(textures, own[None], 0)[0])
    if c.chance(0.5):
        c.add(c.inside * rng.uniform(0.02, 0.1) * c.field(0.1 * c.diameter, c.diameter), 1)
    if c.chance(0.45):  # etched borders
        etch = np.exp(-np.square(np.minimum(c.distance / rng.uniform(0.7, 1.8), 4)))
        c.add(c.sign(0.2) * rng.uniform(0.2, 1) * etch * (1 + 0.4 * c.field(2, 10)).clip(0))
    _paint_contents(c, 0.15)


def _through_optics(c: _Canvas) -> np.ndarray:
    rng, image = c.rng, c.image
    if c.chance(0.9):
        width = log_uniform(rng, 0.45, max(0.8, 0.08 * c.diameter))
        image = ndimage.gaussian_filter(image, (0, width, width))
        if c.chance(0.2):  # out of focus in places
            blurred = ndimage.gaussian_filter(image, (0, 1.3 * width, 1.3 * width))
            image = image + (blurred - image) * np.clip(0.5 + c.field(15, 30), 0, 1)
    if c.chance(0.5):
        image = image * np.exp(rng.uniform(0, 0.4) * c.field(20, 40))
    if c.chance(0.6):
        image = image + log_uniform(rng, 0.02, 0.4) * c.field(max(20, c.diameter), 100)
    if c.chance(0.1):
        image = np.minimum(image, np.quantile(image, rng.uniform(0.85, 0.99)) + 0.3)
    return image.astype("f4")
