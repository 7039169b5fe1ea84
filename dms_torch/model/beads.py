"""What the image of a bead shows: its background, its noise, and where the beads lie."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

MIN_SIDE = 7
"""A narrower kernel has too few pixels to tell a background or noise from its own shape."""
DETECTION_SIGMAS = 6.0
"""Noise alone stays under this many standard deviations, even among a billion pixels."""
MIN_NOISE = 1e-4
"""As a share of the peak. Fainter ripples are the rings of a computed PSF."""
MIN_BEAD_HEIGHT = 0.2
"""As a share of the brightest. Rings and side lobes are fainter."""
MAX_SHADOW = 0.5
"""As a share of the peak. Noise dips less under the background, even around the faintest bead."""
RING_COST = 1.0
"""In standard deviations of the noise: how bright rings must be on average to count as light."""
MIN_SYMMETRY = 0.9
"""A bead's core correlates with its reflection by more than this. A shaken camera's does not."""


class Background(NamedTuple):
    """The flat level under a bead, and the standard deviation of its noise. Either may be 0."""

    level: float = 0.0
    noise: float = 0.0


def measure_background(image: np.ndarray) -> Background:
    """From the pixels farthest from the peak. The tail of a noise-free kernel is no background."""
    if min(image.shape[-2:]) < MIN_SIDE or np.ptp(image) == 0:
        return Background()
    peak = brightest(image)
    # A streak of light may run right through the far pixels.
    at_peak = np.zeros(image.shape, bool)
    at_peak[peak] = True
    bright = image > (image.max() + np.median(image)) / 2
    streak = ndimage.binary_propagation(at_peak, np.ones((3,) * image.ndim), bright)
    streak = ndimage.binary_dilation(streak.any(0) if image.ndim == 3 else streak, iterations=2)
    if image.ndim == 3:  # out of focus, a bead's light spreads over the whole field
        reach = len(image) // 6
        image = image[max(0, peak[0] - reach) : peak[0] + reach + 1]
    rows, columns = np.indices(image.shape[-2:])
    distance = np.hypot(rows - peak[-2], columns - peak[-1])
    half, tenth = np.quantile(distance, (0.5, 0.9))
    noise = _noise(image, (distance >= half) & ~streak)
    far = image[..., distance >= tenth]
    level = float(np.median(far))
    if noise:  # the median of whole numbers is too coarse
        return Background(float(far[np.abs(far - level) <= 5 * noise].mean()), noise)
    nearer = image[..., (distance >= half) & (distance < tenth)]
    flat = abs(np.median(nearer) - level) < min(0.5 * abs(level), 0.01 * (image.max() - level))
    # A camera's counts may be cropped too closely to show their noise.
    counts = image.min() > 0 and image.max() > 2 * level and (image == image.round()).all()
    return Background(level if flat or counts else 0.0)


def _noise(image: np.ndarray, far: np.ndarray) -> float:
    """0 unless the values zigzag along the rows, as noise does and a smooth tail does not."""
    curvature = np.diff(image, 2, axis=-1)
    turns = (curvature[..., 1:] * curvature[..., :-1])[..., far[:, 1:-2] & far[:, 2:-1]]
    if (turns < 0).sum() <= max((turns > 0).sum(), 0.1 * turns.size, 8):
        return 0.0
    sizes = np.abs(curvature[..., far[:, 1:-1]])
    usual = sizes[sizes <= 5 * np.quantile(sizes, 0.8)]  # not other beads
    noise = math.sqrt(np.mean(usual**2) / 6)
    return noise if noise > MIN_NOISE * np.ptp(image) else 0.0


def brightest(image: np.ndarray) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(image.argmax(), image.shape)))


def smoothed(image: np.ndarray, width: float) -> tuple[np.ndarray, float]:
    """Under a Gaussian of this σ, and the factor by which white noise then shrinks."""
    shrinkage = (2 * math.sqrt(math.pi) * width) ** (-sum(n > 1 for n in image.shape) / 2)
    widths = [width * (n > 1) for n in image.shape]
    return ndimage.gaussian_filter(image, widths, mode="constant"), shrinkage


def is_in_fft_order(image: np.ndarray) -> bool:
    """Whether the peak is in a corner, and its light goes on at the opposite borders."""
    peak = brightest(image)
    beside = (min(k, n - k) <= 2 for k, n in zip(peak, image.shape, strict=True))
    if min(image.shape[-2:]) < MIN_SIDE or not all(beside):
        return False
    plane = (image - np.median(image))[peak[:-2]]
    borders = *plane[[0, -1], peak[-1]], *plane[peak[-2], [0, -1]]
    return bool(min(borders) > 0.05 * plane.max() > plane[len(plane) // 2, plane.shape[1] // 2])


def without_hot_pixels(light: np.ndarray, noise: float) -> np.ndarray:
    """Each pixel that towers over all its neighbours, which no lens can make, gets their mean."""
    ring = np.ones((3, 3), bool)
    ring[1, 1] = False
    ring = ring[(None,) * (light.ndim - 2)]
    around = ndimage.maximum_filter(light, footprint=ring, mode="mirror")
    hot = light > DETECTION_SIGMAS * noise + 5 * np.maximum(around - 2 * noise, 0)
    return np.where(hot, ndimage.correlate(light, ring / 8, mode="mirror"), light)


def find_beads(light: np.ndarray, noise: float) -> list[np.ndarray]:
    """The sub-pixel centre of each bead, brightest first. ``light`` has no background."""
    seen, shrinkage = smoothed(light, 1.0) if noise else (light, 0.0)
    floor = DETECTION_SIGMAS * noise * shrinkage
    if seen.max() <= floor:
        return []
    labels, _ = ndimage.label(seen > max(floor, MIN_BEAD_HEIGHT * seen.max()))
    found = []
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        own = np.where(labels[box] == label, seen[box], 0)
        core = np.maximum(own - own.max() / 3, 0)
        centre = np.add(ndimage.center_of_mass(core), [side.start for side in box])
        found.append((own.max(), centre, max(own.shape[-2:])))
    found.sort(key=lambda bead: -bead[0])
    # What lies beside a brighter spot, or above or below it, is one of its lobes.
    centres: list[np.ndarray] = []
    for _, centre, _ in found:
        if all(math.dist(centre[-2:], other[-2:]) > 1.5 * found[0][2] for other in centres):
            centres.append(centre)
    return centres


def is_spot(light: np.ndarray, centre: np.ndarray) -> bool:
    """Whether the light near ``centre`` is a lens's smooth, symmetric spot, in its own plane."""
    plane = light[round(centre[0])] if light.ndim == 3 else light
    if min(plane.shape) < MIN_SIDE:
        return False
    labels, _ = ndimage.label(plane > 0.02 * plane.max(), np.ones((3, 3)))
    own = labels[round(centre[-2]), round(centre[-1])]
    spot = np.where(labels == own, plane, 0) * bool(own)
    reflected = ndimage.affine_transform(spot, -np.eye(2), 2 * centre[-2:], order=1)
    return bool((spot * reflected).sum() > MIN_SYMMETRY * (spot * spot).sum())


def above_noise(kernel: np.ndarray, noise: float) -> np.ndarray:
    """A centred bead's core as measured, and its faint wings as their mean around the axis.

    A lens puts a sixth of its light in rings, which no single pixel shows above the noise.
    """
    smooth, shrinkage = smoothed(kernel, 1.0)
    core = ndimage.binary_propagation(smooth == smooth.max(), mask=smooth > 4 * noise * shrinkage)
    offsets = np.indices(kernel.shape[-2:]) - np.array(kernel.shape[-2:])[:, None, None] // 2
    rings = np.hypot(*offsets).round().astype(int)
    # The background came from few pixels. Where many more agree with it, their mean is finer.
    outer = kernel[..., rings >= np.median(rings)]
    if (outer := outer[outer != 0]).size and abs(outer.mean()) < 7 * noise / math.sqrt(outer.size):
        kernel = np.where(kernel != 0, kernel - outer.mean(), 0)
    wings = np.zeros_like(kernel)
    for plane in np.ndindex(kernel.shape[:-2]):
        faint = ~core[plane]
        sums, counts = (
            np.bincount(rings[faint], x[faint], rings.max() + 1)
            for x in (kernel[plane], np.ones(rings.shape))
        )
        # As far out as more light is likelier than noise: each ring must earn its place.
        scores = ndimage.uniform_filter1d(sums, 3) * np.sqrt(3 / np.maximum(counts, 1)) / noise
        gains = np.where(counts > 0, scores.clip(None, 3) - RING_COST, 0).cumsum()
        reach = gains.argmax() if gains.max() > 0 else -1
        wings[plane] = np.where(rings <= reach, (sums / np.maximum(counts, 1))[rings], 0)
    return np.where(core, kernel, wings)


def is_picture(light: np.ndarray, one_spot: bool) -> bool:
    """Whether parts are far darker than the background, or much of the field is lit."""
    lit = np.abs(light) > MIN_BEAD_HEIGHT * light.max()
    return bool(light.min() < -MAX_SHADOW * light.max() or lit.mean() > (0.5 if one_spot else 0.2))


def raw_bead_sign(image: np.ndarray) -> str | None:
    """What plainly shows that a kernel is an unprepared image of a bead, if anything does."""
    if is_in_fft_order(image):
        return "its peak is in the corner, as for an FFT"
    level, _ = measure_background(image)
    if (share := level * image.size / image.sum()) > 0.1:
        return f"{min(share, 1):.0%} of its sum is a flat background"
    centre = np.array(brightest(image), float)
    if (shift := math.dist(centre, np.array(image.shape) // 2)) >= 2 and is_spot(image, centre):
        return f"its peak is {shift:.1f} pixels off centre, which will shift the result"
    return None
