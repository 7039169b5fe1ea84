"""Clean scenes of every kind, from smooth and empty to sharp and full of texture."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor

from dms_torch.noise.simulation.parts import blur, chance, log_uniform, pick, uniform


class Scenes:
    """Pictures to crop, and generators. Every scene is ``(C, side, side)``, in [0, 1]."""

    def __init__(self, data: Path, every: int = 1) -> None:
        def read(mode: str, *patterns: str) -> list[Image.Image]:
            paths = [path for pattern in patterns for path in sorted(data.glob(pattern))]
            return [Image.open(path).convert(mode) for path in paths]

        # The last photographs are held aside, to choose settings on.
        self.colour = read("RGB", "BSDS500/data/images/train/*.jpg")[:-40:every]
        self.grey = [image.convert("F") for image in self.colour]
        labelled = (f"labelled/{x}/images/dev_*.png" for x in ("Nuclei", "Bubbles", "Grains"))
        self.micrographs = read("F", "microscopy/*.png", *labelled)[::every]

    def photograph(self, side: int, soft: bool) -> Tensor:
        """In colour. A camera of many pixels sees a ``soft`` scene."""
        shrink = log_uniform(0.3, 1.5) if soft else log_uniform(0.8, 5)
        return _crop(self.colour, side, shrink)

    def grey_scene(self, side: int, in_a_body: float = 0.27) -> Tensor:
        make = pick({
            lambda: _crop(self.grey, side, log_uniform(1, 7)): 30,
            lambda: _crop(self.grey, side, log_uniform(0.3, 1)): 6,
            lambda: _crop(self.micrographs, side, log_uniform(2, 8)): 14,
            lambda: blur(_crop(self.micrographs, side, log_uniform(0.7, 3)), uniform(1, 2.5)): 10,
            lambda: _tissue(side): 12,
            lambda: _spots(side): 12,
            lambda: _pieces(side): 8,
            lambda: _texture(side): 5,
            lambda: _periodic(side): 11,
            lambda: _fibres(side): 6,
            lambda: 1 + log_uniform(0.003, 0.3) * _field(side, side / 5): 6,
        })  # fmt: skip
        scene = make()
        scene = blur(scene, log_uniform(0.4, 2)) if chance(0.12) else scene
        scene = scene.clamp_min(0) / scene.max().clamp_min(1e-6)
        scene = 1 - scene if chance(0.1) else scene
        scene = scene ** log_uniform(0.6, 2.5) if chance(0.25) else scene
        return scene * _body(side) if chance(in_a_body) else scene


def _crop(images: list[Image.Image], side: int, shrink: float) -> Tensor:
    image = images[int(uniform(0, len(images))) % len(images)]
    extent = min(side * shrink, *image.size)
    left, top = (uniform(0, size - extent) for size in image.size)
    kinds = Image.Resampling
    filters = {kinds.BOX: 2 * (extent > 1.5 * side), kinds.BICUBIC: 1, kinds.LANCZOS: 1}
    image = image.resize((side, side), pick(filters), (left, top, left + extent, top + extent))
    scene = torch.from_numpy(np.atleast_3d(np.array(image, np.float32))).permute(2, 0, 1) / 255
    return (scene.mT if chance(0.5) else scene).clamp(0, 1).contiguous()


def _field(side: int, width: float, slope: float = 0.0) -> Tensor:
    """Gaussian, of deviation 1: smooth over ``width`` pixels, and falling as a power beyond."""
    frequency = torch.hypot(torch.fft.fftfreq(side)[:, None], torch.fft.rfftfreq(side))
    gains = (-2 * (math.pi * width * frequency).square()).clamp_min(-30).exp()
    gains = gains * (frequency + 1 / side) ** -slope
    gains[0, 0] = 0
    field = torch.fft.irfft2(gains * torch.randn(gains.shape, dtype=torch.cfloat), (side, side))
    return (field / field.std())[None]


def _body(side: int) -> Tensor:
    """The outline of a head or a phantom, in empty space."""
    axis = torch.linspace(-1, 1, side)
    radius = torch.hypot(axis[:, None] / uniform(0.45, 1), axis / uniform(0.45, 1))
    radius = radius + uniform(0, 0.06) * _field(side, side / 12)
    return ((1 - radius) * side / log_uniform(1, 10)).clamp(0, 1)


def _tissue(side: int) -> Tensor:
    """Folds of a few tissues, a few pixels wide, as in a slice of a brain."""
    field = _field(side, log_uniform(0.7, 4), uniform(0, 1))
    scene, softness = torch.full_like(field, uniform(0, 1)), log_uniform(0.03, 0.6)
    last = float(scene[0, 0, 0])
    for threshold in sorted(uniform(-1.6, 1.6) for _ in range(pick({1: 1, 2: 2, 3: 2}))):
        step = uniform(0, 1) - last
        scene, last = scene + step * ((field - threshold) / softness).sigmoid(), last + step
    shading = uniform(0, 0.3) * _field(side, uniform(0.4, 1.5), uniform(0.8, 1.6))
    return (scene + uniform(0, 0.5)) * shading.exp()


def _spots(side: int) -> Tensor:
    """From a few stars on an even sky to cells that crowd the frame."""
    width = log_uniform(0.35, 2.5)
    density = log_uniform(0.001, 0.4) / max(1, width**2)
    points = (torch.rand(1, side, side) < density) * (
        uniform(0.4, 1.5) * torch.randn(1, side, side)
    ).exp()
    spots = blur(points, width)
    ground = log_uniform(0.1, 5) * (spots.std() + 1e-3)
    return (spots + ground) * (chance(0.6) * uniform(0, 0.7) * _field(side, side / 14)).exp()


def _pieces(side: int) -> Tensor:
    """Smooth pieces with sharp borders, as in a depth map or a drawing."""
    scene, sharpness = torch.zeros(1, side, side), log_uniform(0.5, 30)
    for _ in range(pick({1: 1, 2: 2, 4: 2})):
        width = log_uniform(2, side / 5)
        inside = (sharpness * width * (_field(side, width) - uniform(0, 1.5))).clamp(0, 1)
        shade = uniform(0.1, 1) + log_uniform(0.001, 0.1) * _field(side, side / 6)
        scene = torch.lerp(scene, shade, inside)
    return scene


def _texture(side: int) -> Tensor:
    """Rough at every scale, as gravel or cloud is."""
    field = _field(side, uniform(0, 0.7), uniform(0.9, 1.8))
    return (uniform(0.1, 0.9) * (field.abs() if chance(0.4) else field)).exp()


def _periodic(side: int) -> Tensor:
    """A few waves, as in fringes, weaves, striated muscle and atomic lattices. They may bend."""
    bend = chance(0.6) * log_uniform(0.1, 3)
    rows, columns = (
        x + bend * _field(side, side / 8) for x in (torch.arange(side)[:, None], torch.arange(side))
    )
    frequency, angle = 2 * math.pi / log_uniform(2.5, 14), chance(0.75) * uniform(0, math.pi)
    count, waves = pick({1: 3, 2: 3, 3: 3, 5: 1}), torch.zeros(1, side, side)
    regular = chance(0.5)
    for k in range(count):
        turn, stretch = (0, 1) if regular else (uniform(-0.4, 0.4), log_uniform(0.7, 1.3))
        direction = angle + k * math.pi / count + turn
        phase = stretch * frequency * (rows * math.sin(direction) + columns * math.cos(direction))
        waves += uniform(0.5, 1) * (phase + uniform(0, 2 * math.pi)).cos() / count**0.5
    scene = pick({lambda: 2 + waves: 3, waves.exp: 2, (3 * waves).sigmoid: 1})()
    return scene * (chance(0.6) * uniform(0, 0.5) * _field(side, log_uniform(3, side / 4))).exp()


def _fibres(side: int) -> Tensor:
    """Thin lines that cross, from a few to a felt, as of a cytoskeleton or of paper."""
    length, spread = log_uniform(10, 100), pick({math.pi: 2, 0.3: 1})
    count = math.ceil(log_uniform(0.03, 1) * side**2 / length)
    layers = [Image.new("F", (2 * side, 2 * side)) for _ in range(6)]
    angle = uniform(0, math.pi)
    for k, (x, y, turn, shade) in enumerate(torch.rand(count, 4).tolist()):
        dx, dy = (length * f(angle + spread * turn) for f in (math.cos, math.sin))
        ends = 2 * side * x - dx, 2 * side * y - dy, 2 * side * x + dx, 2 * side * y + dy
        ImageDraw.Draw(layers[k % len(layers)]).line(ends, 0.3 + shade)
    lines = torch.from_numpy(np.sum([np.array(x.reduce(2)) for x in layers], 0))[None]
    return blur(lines, log_uniform(0.3, 1.3)) + log_uniform(0.002, 0.3)
