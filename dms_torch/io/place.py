"""Where an image lies: in a scanner, on a stage, on a map or on the sky."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

PATIENT = "patient"
"""Millimetres to the patient's right, front and head, as in NIfTI."""
MAP, STAGE = "map", "stage"
"""A GeoTIFF's own coordinates, and a microscope's in micrometres."""


class Place(NamedTuple):
    """``affine`` takes a pixel's ``(z, y, x, 1)`` to its centre's coordinates in a ``space``.

    A format puts this in a scene's ``extras["place"]``, and in those of its maps. It is ``None``
    there if the file states a place that is no affine.
    """

    space: str
    affine: np.ndarray

    @classmethod
    def of(cls, space: str, steps: Any, origin: Any) -> Place:
        """``steps`` has the vector from a pixel to the next along Z, along Y and along X."""
        affine = np.eye(4)
        affine[:3] = np.array([*steps, origin], float).T
        return cls(space, affine)

    @property
    def is_usable(self) -> bool:
        if not np.isfinite(self.affine).all():
            return False
        return bool(np.linalg.cond(self.affine[:3, :3]) < 1e12)

    @property
    def slice_step(self) -> float:
        """How far apart the planes are, across them: a tilted scanner's stack is sheared."""
        step, down, across = self.affine[:3, :3].T
        normal = np.cross(across, down)
        return float(abs((step * normal).sum()) / math.hypot(*normal))

    @property
    def is_default(self) -> bool:
        """Whether it is what software writes that was told no place: unturned, and at 0."""
        return not self.affine[:3, 3].any() and np.count_nonzero(self.affine[:3] > 0) == 3


def place_of(extras: dict[str, Any]) -> Place | None:
    """A scene's, unless its axes were renamed, so that the file's affine does not speak of them."""
    place, renamed = extras.get("place"), extras.get("renamed")
    moved = renamed is not None and renamed.own.groups[2:] != renamed.new.groups[2:]
    return place if place is not None and place.is_usable and not moved else None


class Unstackable(ValueError):
    """The plane with this ``number`` does not fit the others. The text follows its name."""

    def __init__(self, text: str, number: int) -> None:
        super().__init__(text)
        self.number = number


def stack_planes(planes: Sequence[Any], keep_direction: bool = False) -> tuple[np.ndarray, Place]:
    """The planes' numbers along ``(T, Z)``, by their places, and the place of their volume.

    Planes at one depth are times, in the order given. Depth rises along the planes' normal or, to
    ``keep_direction``, from the first plane towards the last.
    """
    if missing := [k for k, plane in enumerate(planes) if plane is None]:
        raise Unstackable("states no position, as the other slices do", missing[0])
    affines = np.array([plane.affine[:3] for plane in planes])
    turns, origins = affines[:, :, 1:3], affines[:, :, 3]
    usual = np.median(turns, 0)
    astray = np.abs(turns - usual).max((1, 2))
    if astray.max() > 0.01 * np.abs(usual).max():
        raise Unstackable(
            "has another orientation or pixel size than the rest", int(astray.argmax())
        )
    normal = np.cross(usual[:, 1], usual[:, 0])
    depths = (origins * normal).sum(1) / math.hypot(*normal)
    depths = -depths if keep_direction and depths[-1] < depths[0] else depths
    rising = np.argsort(depths)
    apart = np.diff(depths[rising]) > 0.01 * np.abs(usual).max()
    levels = [np.sort(level) for level in np.split(rising, np.flatnonzero(apart) + 1)]
    counts = np.array([len(level) for level in levels])
    if np.ptp(counts):
        odd = levels[np.abs(counts - np.median(counts)).argmax()]
        raise Unstackable(f"is one of {len(odd)} at its position, unlike the rest", int(odd[-1]))
    order = np.stack(levels, 1)
    affine = planes[order[0, 0]].affine.copy()
    if len(levels) > 1:
        affine[:3, 0] = (origins[order[0, -1]] - origins[order[0, 0]]) / (len(levels) - 1)
    return order, Place(planes[0].space, affine)
