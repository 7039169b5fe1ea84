"""What the readers of microscope makers' formats share."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dms_torch.io.layout import Box, Layout
from dms_torch.io.lazy import Planes, Stored
from dms_torch.io.scene import Scene

PlaneReader = Callable[[dict[str, int], Box], np.ndarray]
"""Given an index for each of the maker's outer axes, and a box of the inner ones."""


def scenes_of(
    path: Path,
    plane: PlaneReader,
    outer: dict[str, int],
    inner: Layout,
    dtype: Any,
    piece: Sequence[int] | None = None,
    name: str = "",
    **details: Any,
) -> Iterator[Scene]:
    """One scene for each position, tile, view and so on: any axis but time, channel and depth."""
    kept = [axis for axis in outer if axis in ("T", "C", "Z", "Y")]
    others = [axis for axis in outer if axis not in kept]
    layout = Layout.of([*((x, outer[x]) for x in kept), *zip(*inner, strict=True)])
    unit = (*[1] * len(kept), *(piece or inner.shape))
    for indices in itertools.product(*(range(outer[axis]) for axis in others)):
        fixed = dict(zip(others, indices, strict=True))
        source = Planes(partial(_plane, plane, fixed, kept), layout.shape, dtype, len(kept))
        label = " ".join([name, *(f"{x}={k}" for x, k in fixed.items() if outer[x] > 1)]).strip()
        pixels = Stored(path, source, layout, dtype, unit)
        yield Scene.of(
            pixels, name=label, particulars={"the maker's other metadata": ""}, **details
        )


def _plane(
    plane: PlaneReader, fixed: dict[str, int], kept: list[str], indices: tuple[int, ...], box: Box
) -> np.ndarray:
    return plane(fixed | dict(zip(kept, indices, strict=True)), box)
