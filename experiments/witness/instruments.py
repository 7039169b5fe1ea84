"""Noise of every kind and strength on those scenes, down to almost none."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from dms_torch import Camera, Microscope
from dms_torch.noise.simulation import parts
from dms_torch.noise.simulation.parts import Simulated, chance, log_uniform, pick, uniform
from experiments.witness.scenes import Scenes


def example(scenes: Scenes) -> Simulated:
    """A noisy image ``(C, H, W)``, and its truth."""
    side = pick({32: 1, 48: 2, 64: 3, 80: 2, 112: 3, 144: 2, 176: 1})
    kind = pick({"grey": 84, "camera": 9, "daylight": 6, "colour": 7, "stains": 5, "scan": 8})
    if kind == "scan":
        return _filtered_counts(scenes.grey_scene(max(side, 64), in_a_body=0.8))
    if kind == "camera":
        return Camera.random()(scenes.photograph(max(side, 80), soft=chance(0.8)))
    if kind == "daylight":
        return _camera_in_daylight(scenes)
    if kind == "colour":
        clean = scenes.photograph(side, soft=chance(0.2))
    else:
        clean = torch.cat([scenes.grey_scene(side) for _ in range(1 if kind == "grey" else 2)])
        clean = torch.lerp(clean, clean.mean(0), uniform(0, 1))
    if chance(0.22):
        return replace(Microscope.random(), row_sigma=0, column_sigma=0)(clean)
    return _any_instrument(clean)


def _camera_in_daylight(scenes: Scenes) -> Simulated:
    """Faint noise, most of whose fine grain the camera and JPEG have removed."""
    camera = replace(
        Camera.random(),
        photons=log_uniform(500, 10_000),
        luma_reduction=uniform(0.6, 1),
        chroma_radius=log_uniform(1, 4),
        jpeg_quality=round(uniform(85, 98)),
    )
    return camera(scenes.photograph(pick({112: 1, 144: 1}), soft=True))


def _filtered_counts(clean: Tensor) -> Simulated:
    """Few photons, then a smoothing filter, as in emission tomography. The noise is blotchy."""
    clean = parts.blur(clean, log_uniform(0.7, 3))
    photons, width = log_uniform(0.3, 100), uniform(0.4, 1.4)
    counts = torch.poisson(photons * clean.clamp_min(0)) / photons
    return Simulated(parts.blur(counts, width), parts.blur(clean, width))


def _any_instrument(clean: Tensor) -> Simulated:
    spread = max(float(clean.std()), 0.03)
    sigma = spread * (log_uniform(0.02, 3) if chance(0.8) else log_uniform(0.002, 0.05))
    noise = _correlated(_mixed(torch.randn_like(clean)))
    kind = pick({"even": 8, "shot": 5, "speckle": 2, "magnitude": 2, "counts": 2})
    relative = clean / clean.mean().clamp_min(1e-3)
    if kind == "even":
        noisy = clean + sigma * noise
    elif kind == "shot":
        noisy = clean + sigma * noise * (relative + log_uniform(0.001, 1)).sqrt()
    elif kind == "speckle":
        share = min(sigma / spread, uniform(0.2, 0.7))
        noisy = clean * (share * noise - share**2 / 2).exp()
    elif kind == "magnitude":  # of a complex signal, as in MRI
        noisy = torch.hypot(clean + sigma * noise, sigma * noise.flip(-1, -2))
        clean = (clean.square() + sigma**2 * (1 + 0.57 * (-clean / sigma).exp())).sqrt()
    else:
        gain = sigma**2 / float(clean.mean().clamp_min(1e-3))
        noisy = gain * parts.amplified(torch.poisson(clean / gain), uniform(0, 1) * chance(0.5))
    if chance(0.1):  # a reconstruction that is masked outside the body
        noisy, clean = noisy * (clean > 0), clean * (clean > 0)
    if chance(0.2):
        step = sigma * log_uniform(0.1, 1.5)
        noisy = step * (noisy / step).round()
    return Simulated(noisy, clean)


def _mixed(white: Tensor) -> Tensor:
    """Channels may share some of their noise, and differ in its level."""
    if len(white) == 1 or chance(0.4):
        return white
    white = torch.lerp(white, torch.randn_like(white[:1]), uniform(0, 0.85))
    return white * (chance(0.4) * 0.5 * torch.randn(len(white), 1, 1)).exp()


def _correlated(white: Tensor) -> Tensor:
    """Of deviation 1."""

    def averaged(width: int) -> Tensor:
        rows = sum(white.roll(k, -1) for k in range(width))
        return sum(torch.as_tensor(rows).roll(k, -2) for k in range(width)) + 0 * white

    def reconstructed() -> Tensor:
        """The ramp filter of tomography, then its window."""
        width = log_uniform(0.5, 1.5)
        return parts.blur(white, width) - uniform(0.5, 1) * parts.blur(white, 2.5 * width)

    noise = pick({
        lambda: white: 50,
        lambda: parts.blur(white, log_uniform(0.35, 1.6)): 18,
        lambda: averaged(pick({2: 2, 3: 1})): 8,
        lambda: parts.mix_with_neighbours(white, uniform(0, 0.5), uniform(0, 0.5)): 8,
        lambda: parts.low_pass(white, uniform(0.2, 0.5), log_uniform(4, 24), chance(0.5)): 10,
        reconstructed: 6,
    })()  # fmt: skip
    return noise / math.sqrt(noise.square().mean())
