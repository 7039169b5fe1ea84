"""Sub-pixel outlines and surfaces of labelled objects, by marching squares and cubes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage
from skimage import measure

from dms_torch.segmentation.basins import neighbours
from dms_torch.segmentation.tiles import widened

OUTLINE_SMOOTHING, SURFACE_SMOOTHING = 1.5, 1.0
"""In vertices, and in voxels: enough to take out the grid's steps."""
FLANK = 3, 6, 9
"""The side that leads to a corner runs through the vertices this far from it."""
MIN_TURN, MAX_BEND = 0.9, 0.11
"""A corner turns by so many radians, and its sides by this share of that. A circle's is 0.25."""
MAX_CORNER_SHIFT = 1.6
"""In pixels. A corner that is rounded by more is truly round."""
MAX_BLUR_SHIFT = 0.2
"""In pixels. The correction for blur is of first order, and fails for a spot that is all blur."""


def outlines_of(labels: np.ndarray, coverage: np.ndarray) -> dict[int, list[np.ndarray]]:
    """Closed polygons in (y, x) for each label. Those of holes run the other way round."""
    outlines, last = {}, np.array(labels.shape) - 0.5
    for label, field, corner in _fields(labels, coverage):
        rings = measure.find_contours(field, 0, positive_orientation="high")
        blur = _blur_variance(field, sum(map(ring_length, rings)))
        rings = [_unblurred(*_with_corners(_smoothed(ring[:-1])), blur) for ring in rings]
        rings = [(_closed(ring) + corner).clip(-0.5, last) for ring in rings]
        outlines[label] = sorted(rings, key=signed_area, reverse=True)
    return outlines


def surface_areas(labels: np.ndarray, coverage: np.ndarray, steps: Sequence[float]) -> list[float]:
    areas = []
    for _, field, _ in _fields(labels, coverage):
        field = np.pad(field, 2, constant_values=-0.5)
        once = ndimage.gaussian_filter(field, SURFACE_SMOOTHING)
        smooth = 2 * once - ndimage.gaussian_filter(once, SURFACE_SMOOTHING)
        too_thin = (smooth > 0).sum() < 0.8 * (field > 0).sum()
        mesh = measure.marching_cubes(field if too_thin else smooth, 0, spacing=tuple(steps))
        areas.append(float(measure.mesh_surface_area(*mesh[:2])))
    return areas


def signed_area(ring: np.ndarray) -> float:
    """Positive for an outline, and negative for a hole."""
    y, x = (ring - ring[0]).T
    return float((y[:-1] * x[1:] - y[1:] * x[:-1]).sum() / 2)


def ring_length(ring: np.ndarray) -> float:
    return float(np.hypot(*np.diff(ring, axis=0).T).sum())


def _fields(
    labels: np.ndarray, coverage: np.ndarray
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each label, a field that is positive on it and 0 on its border, and that field's corner."""
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if box is not None:
            box = widened(box, 1, labels.shape)
            margin = abs(coverage[box] / np.float32(255) - 0.5)
            field = np.pad(np.where(labels[box] == label, margin, -margin), 1, constant_values=-0.5)
            yield label, field, np.array([part.start - 1 for part in box])


def _smoothed(ring: np.ndarray) -> np.ndarray:
    """Smoothing what the first pass removed, and adding it back, keeps the area."""
    width = min(OUTLINE_SMOOTHING, len(ring) / 16)
    once = ndimage.gaussian_filter1d(ring, width, 0, mode="wrap")
    return 2 * once - ndimage.gaussian_filter1d(once, width, 0, mode="wrap")


def _with_corners(ring: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Extend straight sides until they meet: the grid and the smoothing cut each corner.

    Returns the vertices as ``y + ix``, and which of them belong to no corner.
    """
    count, (near, middle, far) = len(ring), FLANK
    points, free = ring[:, 0] + 1j * ring[:, 1], np.ones(count, bool)
    if count < 5 * far:
        return points, free
    wrapped = np.concatenate([points[-far:], points, points[:far]])

    def side(start: int, stop: int) -> np.ndarray:
        return wrapped[far + stop :][:count] - wrapped[far + start :][:count]

    def angle(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return abs(np.angle(first * second.conj()))

    before, after = side(-far, -near), side(near, far)
    turn = angle(before, after)
    bend = angle(side(-far, -middle), side(-middle, -near))
    bend += angle(side(near, middle), side(middle, far))
    straight = np.flatnonzero((turn > MIN_TURN) & (turn < 2.5) & (bend < 2 * MAX_BEND * turn))
    for k in straight[(bend[straight] / turn[straight]).argsort()]:
        span = np.arange(k - near, k + near + 1) % count
        start, stop, normal = points[span[0]], points[span[-1]], after[k].conj()
        tip = start + before[k] * ((stop - start) * normal).imag / (before[k] * normal).imag
        if free[span].all() and abs(tip - points[k]) < MAX_CORNER_SHIFT:
            points[span] = np.interp(
                np.arange(2 * near + 1), (0, near, 2 * near), (start, tip, stop)
            )
            free[span] = False
    return points, free


def _blur_variance(field: np.ndarray, length: float) -> float:
    """Of the Gaussian that would give a step the slope that ``field`` has along its border."""
    rise = sum(
        abs(field[here] - field[there])[(field[here] > 0) != (field[there] > 0)].sum()
        for here, there in neighbours(2)
    )
    return float(length / rise) ** 2 / (2 * np.pi)


def _unblurred(points: np.ndarray, free: np.ndarray, variance: float) -> np.ndarray:
    """A blur of variance s² draws the half-way level inwards by s²/2 times its curvature."""
    sides = np.diff(points, prepend=points[-1], append=points[0])
    turns = np.angle(sides[1:] * sides[:-1].conj()) * free
    chords = sides[1:] + sides[:-1]
    turns, lengths = ndimage.gaussian_filter1d([turns, abs(chords) / 2], FLANK[0], mode="wrap")
    shift = (variance / 2 * turns / (lengths + 1e-9)).clip(-MAX_BLUR_SHIFT, MAX_BLUR_SHIFT)
    points = points - 1j * np.exp(1j * np.angle(chords)) * shift
    return np.stack([points.real, points.imag], 1)


def _closed(ring: np.ndarray) -> np.ndarray:
    return np.concatenate([ring, ring[:1]])
