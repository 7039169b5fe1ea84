"""Outlines of objects, as ImageJ's ROI zip and as GeoJSON for QuPath.

Both put the corner of the first pixel at (0, 0), and x before y.
"""

from __future__ import annotations

import json
import os
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from roifile import ROI_TYPE, ImagejRoi
from skimage.measure import points_in_poly

from dms_torch.io.atomic import atomic_file
from dms_torch.io.errors import ImageFileError

Outlines = Mapping[int, Sequence[np.ndarray]]
_MOVE, _LINE, _CLOSE = 0, 1, 4
"""The steps of a path, as Java numbers them."""


class _Shape(NamedTuple):
    t: int
    z: int
    label: int
    rings: list[np.ndarray]


def check_outlines_path(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in (".zip", ".geojson", ".json"):
        raise ImageFileError(
            f"{path} cannot hold outlines. Name a .zip for ImageJ, or a .geojson for QuPath."
        )


def write_outlines(
    path: str | os.PathLike[str], planes: Outlines | Mapping[tuple[int, int], Outlines]
) -> None:
    """Write what ``Segmentation.outlines`` gave, or a dict of such by their ``(t, z)``."""
    check_outlines_path(path)
    placed: Any = planes if any(isinstance(x, tuple) for x in planes) else {(0, 0): planes}
    shapes = [
        _Shape(int(t), int(z), int(label), [np.asarray(ring)[:, ::-1] + 0.5 for ring in rings])
        for (t, z), outlines in placed.items()
        for label, rings in outlines.items()
    ]
    with atomic_file(path) as file:
        if Path(path).suffix.lower() == ".zip":
            _write_rois(file, shapes, np.max(list(placed), 0) > 0)
        else:
            features = list(map(_feature, shapes))
            file.write(json.dumps({"type": "FeatureCollection", "features": features}).encode())


def _write_rois(file: BinaryIO, shapes: Sequence[_Shape], stacked: Sequence[bool]) -> None:
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for t, z, label, rings in shapes:
            roi = _roi(rings)
            place = [
                f"{x}{k + 1:04}-" for x, k, on in zip("tz", (t, z), stacked, strict=True) if on
            ]
            roi.name = f"{''.join(place)}{label:04}"
            if all(stacked):
                roi.t_position, roi.z_position = t + 1, z + 1
            elif any(stacked):  # a plain stack goes by `position`, and a hyperstack by the others
                roi.position, roi.t_position, roi.z_position = t + z + 1, t + 1, z + 1
            archive.writestr(f"{roi.name}.roi", roi.tobytes())


def _roi(rings: Sequence[np.ndarray]) -> ImagejRoi:
    """A polygon, or for an object with holes or in pieces a composite shape."""
    if len(rings) == 1:
        roi = ImagejRoi.frompoints(rings[0][:-1].astype(np.float32))
        roi.roitype = ROI_TYPE.POLYGON
        return roi
    path = []
    for ring in rings:
        steps = np.c_[[_MOVE] + [_LINE] * (len(ring) - 2), ring[:-1]]
        path += [*steps.ravel(), _CLOSE]
    points, roi = np.concatenate(rings), ImagejRoi()
    roi.roitype, roi.shape_roi_size = ROI_TYPE.RECT, len(path)
    roi.multi_coordinates = np.array(path, np.float32)
    roi.left, roi.top = np.floor(points.min(0)).astype(int).tolist()
    roi.right, roi.bottom = np.ceil(points.max(0)).astype(int).tolist()
    return roi


def _feature(shape: _Shape) -> dict[str, Any]:
    polygons = [[ring.round(3).tolist() for ring in x] for x in _polygons(shape.rings)]
    geometry: dict[str, Any] = {"type": "MultiPolygon", "coordinates": polygons}
    if len(polygons) == 1:
        geometry = {"type": "Polygon", "coordinates": polygons[0]}
    if shape.t or shape.z:
        geometry["plane"] = {"c": -1, "z": shape.z, "t": shape.t}
    properties = {"objectType": "annotation", "name": str(shape.label), "label": shape.label}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def _polygons(rings: Sequence[np.ndarray]) -> Iterator[list[np.ndarray]]:
    """Each outer ring with its holes, anticlockwise and clockwise as GeoJSON has them."""
    around = [
        {j for j, other in enumerate(rings) if j != k and points_in_poly(ring[:1], other)[0]}
        for k, ring in enumerate(rings)
    ]
    for k, ring in enumerate(rings):
        if len(around[k]) % 2 == 0:
            holes = [x for x, own in zip(rings, around, strict=True) if own == around[k] | {k}]
            yield [_turned(ring, 1), *(_turned(hole, -1) for hole in holes)]


def _turned(ring: np.ndarray, sign: int) -> np.ndarray:
    x, y = (ring - ring[0]).T
    return ring if sign * (x[:-1] * y[1:] - x[1:] * y[:-1]).sum() > 0 else ring[::-1]
