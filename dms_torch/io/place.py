"""Where an image lies: in a scanner, on a stage, on a map or on the sky."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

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
    def of(cls, space: str, steps: Sequence[Sequence[float]], origin: Sequence[float]) -> Place:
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
    def is_default(self) -> bool:
        """Whether it is what software writes that was told no place: unturned, and at 0."""
        return not self.affine[:3, 3].any() and np.count_nonzero(self.affine[:3] > 0) == 3
