"""``regions``: from contours, which have gaps, to labelled areas and volumes.

The denoised image is cut into the basins of its slope, whose rims include every contour and carry
on where a contour fades. Basins then merge, the faintest border first, until only real ones remain.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from dms_torch import checks

CLOSED_SHARE = 0.3
"""A border stands if this share of it is contour. Less closes wider gaps, and more stray ends."""
FAINT_STEP = 3.5
"""So does one this many times as steep as both its sides. Less finds fainter, and false, ones."""
NECK = 0.08
"""So does one shorter than this share of the smaller region's side: it is only a gap."""
SLOPE_SMOOTHING = 1.0
"""In pixels. More gives fewer basins to merge, and loses narrow ones."""


class _Links(NamedTuple):
    """From each pixel to the next along one axis."""

    here: tuple[slice, ...]
    there: tuple[slice, ...]
    jump: np.ndarray
    contour: np.ndarray
    crest: np.ndarray


def regions(out: Any, min_size: int | None = None) -> Tensor:
    """Label the areas, or volumes, that the contours enclose.

    A gap in a contour is closed along the steepest line of the denoised image. A step too faint to
    be a contour also parts two regions, if it is much steeper than the shading on both its sides.

    Args:
        out: what ``denoise`` or a plan returned, with either model.
        min_size: regions of fewer pixels join the neighbour most like them. By default 16 in an
            image and 64 in a volume.

    Returns:
        int32 labels from 1, in the order of their first pixels: ``(H, W)`` or ``(Z, Y, X)``, after
        the batch axis if ``out`` has one. Every pixel has one, the background's too, and all the
        channels share them. ``labels.numpy()`` suits scikit-image's ``regionprops``.

    >>> noisy = cells((96, 96), count=7).image + 0.05 * torch.randn(1, 96, 96)
    >>> labels = regions(denoise(noisy))
    >>> labels.shape, int(labels.max())
    (torch.Size([96, 96]), 7)
    """
    if not all(isinstance(getattr(out, name, None), Tensor) for name in ("image", "edges")):
        raise TypeError(
            f"regions got a {type(out).__name__}. Pass the whole result of denoise(noisy) or "
            "plan(noisy): it needs both the image and the edges, in memory."
        )
    images, edges, batched = _as_batches(out)
    ndim = edges.shape[1]
    min_size = 4**ndim if min_size is None else checks.check_count(min_size, "min_size")
    contours = (edges > 0.5).any(2).cpu().numpy()
    labels = [_label(*pair, min_size) for pair in zip(images, contours, strict=True)]
    result = torch.from_numpy(np.stack(labels)).to(edges.device)
    return result if batched else result[0]


def _as_batches(out: Any) -> tuple[Tensor, Tensor, bool]:
    """``(B, C, *size)`` images and their edges, however the caller had arranged them."""
    image, edges = out.image.detach(), out.edges
    # The network has one edge field, so a second axis longer than that holds the directions.
    batched = out.iterations.ndim == 1 if hasattr(out, "iterations") else edges.shape[1] > 1
    if not batched:
        image, edges = image[None], edges[None]
    size = (len(edges), *edges.shape[3:])
    if image.shape == size:
        return image[:, None], edges, batched
    axes = (1, *reversed(range(image.ndim)))
    channels = next(k for k in axes if (*image.shape[:k], *image.shape[k + 1 :]) == size)
    return image.movedim(channels, 1), edges, batched


def _label(image: Tensor, contours: np.ndarray, min_size: int) -> np.ndarray:
    image = image.to(checks.work_dtype(image))
    values = ((image - image.amin()) / ((image.amax() - image.amin()) or 1)).float().cpu().numpy()
    links = [_links(values, contour, axis) for axis, contour in enumerate(contours)]
    slope, shading = np.zeros((2, *values.shape[1:]), np.float32)
    for link in links:
        for end in (link.here, link.there):
            slope[end] += link.jump
            shading[end] += link.jump * ~link.contour / (2 * len(links))
    basins = _basins(ndimage.gaussian_filter(slope, SLOPE_SMOOTHING), links)
    return (_merged(basins, links, [shading, *values], min_size) + 1).astype(np.int32)[basins]


def _links(values: np.ndarray, contour: np.ndarray, axis: int) -> _Links:
    here, there = ((*[slice(None)] * axis, part) for part in (slice(-1), slice(1, None)))
    steps = np.diff(values, axis=axis + 1)
    jump = np.linalg.norm(steps, axis=0)
    # A soft edge is several contours thick. Its crest is the steepest of those that rise together.
    together = sum(step[here] * step[there] for step in steps) > 0
    crest, rising = contour[here].copy(), jump[there] > jump[here]
    crest[here] &= ~(together & rising)
    crest[there] &= ~(together & ~rising)
    return _Links(here, there, jump, contour[here], crest)


def _basins(height: np.ndarray, links: list[_Links]) -> np.ndarray:
    """Each pixel drains to its lowest neighbour that lies beyond no crest."""
    pixels = np.arange(height.size).reshape(height.shape)
    drain, lowest = pixels.copy(), height.copy()
    for link in links:
        for source, target in ((link.here, link.there), (link.there, link.here)):
            # On a plateau all drain towards its first pixel.
            lower = np.less_equal if source is link.there else np.less
            better = lower(height[target], lowest[source]) & ~link.crest
            np.copyto(lowest[source], height[target], where=better)
            np.copyto(drain[source], pixels[target], where=better)
    return _groups(pixels.ravel(), drain.ravel(), height.size).reshape(height.shape)


def _merged(
    basins: np.ndarray, links: list[_Links], maps: list[np.ndarray], min_size: int
) -> np.ndarray:
    """The region of each basin. The ``maps`` are the shading, then the channels."""
    count = int(basins.max()) + 1
    region = np.arange(count)
    size, sums = np.bincount(basins.ravel()), [np.bincount(basins.ravel(), x.ravel()) for x in maps]
    parts = []
    for link in links:
        first, second = basins[link.here], basins[link.there]
        apart = first != second
        # The root keeps one stray pixel from making a whole border steep.
        parts.append([x[apart] for x in (first, second, np.sqrt(link.jump), link.contour)])
    first, second, *totals = map(np.concatenate, zip(*parts, strict=True))
    totals.append(np.ones(len(first)))
    while True:
        first, second, totals = _borders(first, second, totals, count)
        length = totals[2]
        jump, contour = np.square(totals[0] / length), totals[1] / length
        shading, *levels = (x / size for x in sums)
        sides = np.maximum(shading[first], shading[second])
        smaller = np.minimum(size[first], size[second])
        wide = length > NECK * smaller ** (1 - 1 / len(links))
        false = (contour < CLOSED_SHARE) & (jump <= FAINT_STEP * sides) & wide
        if not false.any():
            false = smaller < min_size
        if not false.any():
            return region
        # A short border may be flat by chance, so the contrast of the regions counts too.
        strength = jump * np.sqrt(sum((x[first] - x[second]) ** 2 for x in levels))
        group = _groups(*_faintest(first[false], second[false], strength[false], size), count)
        region, first, second, count = group[region], group[first], group[second], group.max() + 1
        size, *sums = (np.bincount(group, x) for x in (size, *sums))


def _borders(
    first: np.ndarray, second: np.ndarray, totals: list[np.ndarray], count: int
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Each pair of different regions once, with the sums of its ``totals``."""
    apart = first != second
    keys = np.minimum(first, second).astype(np.int64) * count + np.maximum(first, second)
    pairs, index = np.unique(keys[apart], return_inverse=True)
    return pairs // count, pairs % count, [np.bincount(index, x[apart]) for x in totals]


def _faintest(
    first: np.ndarray, second: np.ndarray, strength: np.ndarray, size: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The borders that are the faintest of the smaller region beside them.

    The larger one has no say, so it cannot reach through a gap for a piece of its neighbour.
    """
    faintest = np.full(len(size), np.inf)
    for side in (first, second):
        np.minimum.at(faintest, side, strength)
    chosen = strength == faintest[np.where(size[first] < size[second], first, second)]
    return first[chosen], second[chosen]


def _groups(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    """Number the groups that these pairs link, in the order of their first members."""
    graph = sparse.coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return connected_components(graph, directed=False)[1]
