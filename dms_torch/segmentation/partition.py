"""The regions that sharp contours enclose, exact to the pixel.

The image is cut into the basins of its slope, whose rims include every contour and carry on where
a contour fades. Basins then merge, the faintest border first, until only real ones remain.
Images are ``(C, *size)``, and contours ``(directions, *size)``: from each pixel to the next.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage
from skimage.morphology import local_minima

from dms_torch.segmentation.basins import Borders, components, flooded, neighbours, totals
from dms_torch.segmentation.tiles import Box

CLOSED_SHARE = 0.3
"""A border stands if this share of it is contour. Less closes wider gaps, and more stray ends."""
FAINT_STEP = 3.5
"""So does one this many times as steep as both its sides. Less finds fainter, and false, ones."""
NECK = 0.08
"""So does one shorter than this share of the smaller region's side: it is only a gap."""
SLOPE_SMOOTHING = 1.0
"""In pixels. More gives fewer basins to merge, and loses narrow ones."""
MIN_SHARP_SHARE = 0.8
"""Of the squared jumps, on the contours. An edge that is blurred by one pixel puts half there."""
HALO = 24


def is_sharp(image: np.ndarray, contours: np.ndarray) -> bool:
    """Whether the image is smooth but for steps one pixel wide, as in the Mumford-Shah model."""
    on_contours = everywhere = 0.0
    for axis, (jump, contour) in enumerate(_links(image, contours)):
        crest = contour & (jump >= ndimage.maximum_filter1d(jump, 3, axis))
        on_contours += float(np.square(jump[crest]).sum())
        everywhere += float(np.square(jump).sum())
    return on_contours >= MIN_SHARP_SHARE * everywhere


def enclosed_regions(image: np.ndarray, contours: np.ndarray, min_size: int) -> np.ndarray:
    """Labels from 0."""
    slope, shading = np.zeros((2, *image.shape[1:]), np.float32)
    for ends, (jump, contour) in zip(neighbours(slope.ndim), _links(image, contours), strict=True):
        for end in ends:
            slope[end] += jump
            shading[end] += jump * ~contour / (2 * slope.ndim)
    seeds = components(
        local_minima(ndimage.gaussian_filter(slope, SLOPE_SMOOTHING), connectivity=1)
    )
    basins = _flooded_within(slope, seeds, contours)
    return merged(basins, image, contours, min_size, shading)


def merged(
    labels: np.ndarray,
    image: np.ndarray,
    contours: np.ndarray,
    min_size: int,
    shading: np.ndarray | None = None,
) -> np.ndarray:
    """Small regions join their likest neighbour. Given the ``shading``, false borders go first."""
    links = _links(image, contours)

    def along(axis: int, _: Box, __: Box, apart: np.ndarray) -> list[np.ndarray]:
        # The root keeps one stray pixel from making a whole border steep.
        return [np.sqrt(links[axis][0][apart]), links[axis][1][apart]]

    borders, size = Borders.of(labels, along), totals(labels)
    sums = [totals(labels, x) for x in (shading, *image)]
    owner = np.arange(len(size))
    while True:
        first, second, (root, marked, length) = borders
        jump, smaller = np.square(root / length), np.minimum(size[first], size[second])
        slopes, *levels = (x / size.clip(1) for x in sums)
        false = (marked < CLOSED_SHARE * length) & (shading is not None)
        false &= jump <= FAINT_STEP * np.maximum(slopes[first], slopes[second])
        false &= length > NECK * smaller ** (1 - 1 / labels.ndim)
        if not false.any():
            false = smaller < min_size
        if not false.any():
            return owner.astype(np.int32)[labels]
        # A short border may be flat by chance, so the contrast of the regions counts too.
        strength = jump * np.sqrt(sum((x[first] - x[second]) ** 2 for x in levels))
        group = borders.merge_faintest(false, strength, size)
        owner, borders = group[owner], borders.regrouped(group)
        size, *sums = (np.bincount(group, x) for x in (size, *sums))


def _links(image: np.ndarray, contours: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each axis, the jump from a pixel to the next, and whether a contour lies there."""
    return [
        (np.linalg.norm(np.diff(image, axis=axis + 1), axis=0), contours[axis][here])
        for axis, (here, _) in enumerate(neighbours(len(contours)))
    ]


def _flooded_within(slope: np.ndarray, seeds: np.ndarray, contours: np.ndarray) -> np.ndarray:
    """A watershed that crosses no contour, on a grid that has the links between the pixels too."""
    pixels = (slice(None, None, 2),) * slope.ndim
    passable = np.zeros([2 * n for n in slope.shape], bool)
    passable[pixels] = True
    for axis, contour in enumerate(contours):
        passable[(*pixels[:axis], slice(1, None, 2), *pixels[axis + 1 :])] = ~contour
    height, markers = np.zeros(passable.shape, np.float32), np.zeros(passable.shape, np.int32)
    height[pixels], markers[pixels] = slope, seeds
    basins = flooded(height, markers, passable, 2 * HALO)
    unseeded = components(passable & (basins == 0))[pixels]  # too narrow to have a minimum
    return np.where(unseeded, unseeded + seeds.max(), basins[pixels])
