"""The table of measures of labelled objects."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from skimage.measure import regionprops

from dms_torch.segmentation.basins import totals
from dms_torch.segmentation.outlines import outlines_of, ring_length, signed_area, surface_areas


def measures_of(
    labels: np.ndarray, coverage: np.ndarray, image: np.ndarray, steps: Sequence[float]
) -> dict[str, np.ndarray]:
    """Columns with a row for each label, for a ``(C, *size)`` image with pixels of these sides."""
    regions, ndim = regionprops(labels, spacing=tuple(steps)), labels.ndim
    numbers = np.array([region.label for region in regions], np.int32)
    pixels = totals(labels)[numbers]
    table = {"label": numbers}
    if ndim == 2:
        shapes = [[x * steps for x in rings] for rings in outlines_of(labels, coverage).values()]
        table["area"] = np.array([sum(map(signed_area, rings)) for rings in shapes])
        table["perimeter"] = np.array([sum(map(ring_length, rings)) for rings in shapes])
    else:
        table["volume"] = pixels * math.prod(steps)
        table["surface_area"] = np.array(surface_areas(labels, coverage, steps))

    centroids = np.reshape([region.centroid for region in regions], (-1, ndim))
    table |= {f"centroid_{x}": centroids[:, k] for k, x in enumerate("zyx"[-ndim:])}
    inertia = np.reshape([region.inertia_tensor_eigvals for region in regions], (-1, ndim))
    variances = (inertia.sum(1, keepdims=True) / (ndim - 1) - inertia).clip(0)
    axes = 2 * np.sqrt((ndim + 2) * variances)  # of the ellipse or ellipsoid with these moments
    table |= {"major_axis": axes.max(1), "minor_axis": axes.min(1)}

    for channel, values in enumerate(image):
        suffix, total = f"_{channel}" * (len(image) > 1), totals(labels, values)[numbers]
        table |= {f"mean_intensity{suffix}": total / pixels, f"total_intensity{suffix}": total}
    sides = [labels.take([0, -1], axis).ravel() for axis in range(ndim)]
    return table | {"touches_border": np.isin(numbers, np.concatenate(sides))}
