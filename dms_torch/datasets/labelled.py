"""Images whose objects people have labelled: ``NAME/images/*.png`` and ``NAME/labels/*.png``.

Labels have 16 bits: objects from 1, 65535 where nothing was labelled, and 0 for the background or,
where cells fill the picture, for the drawn wall.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

from dms_torch.datasets.scenes import Scene

UNLABELLED = 65535


def read_labelled(path: Path, kind: str) -> Scene:
    """The scene of one file in ``images``. A drawn wall is shared among the nearest cells."""
    image = np.array(Image.open(path), np.float32)
    labels = np.array(Image.open(path.parent.parent / "labels" / path.name), np.int32)
    if kind != "objects":
        wall = labels == 0
        free = wall | ((labels == UNLABELLED) & ndimage.binary_dilation(wall))
        nearest = ndimage.distance_transform_edt(free, return_distances=False, return_indices=True)
        labels = labels[tuple(nearest)]
    labels[labels == UNLABELLED] = -1
    return Scene(np.moveaxis(np.atleast_3d(image), -1, 0), labels, kind)
