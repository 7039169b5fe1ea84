"""Running a local operation on a large image tile by tile, with no seams."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import product

from torch import Tensor

from dms_torch.progress import progress_bar


def in_tiles(
    function: Callable[..., Sequence[Tensor]], images: Sequence[Tensor], tile: int, margin: int
) -> Sequence[Tensor]:
    """Equal ``function(*images)`` if no output pixel depends on an input over ``margin`` away.

    Each output's last two axes must be those of the images.
    """
    height, width = images[0].shape[-2:]
    if max(height, width) <= tile + 2 * margin:
        return function(*images)
    outputs: list[Tensor] = []
    corners = list(product(range(0, height, tile), range(0, width, tile)))
    for top, left in progress_bar(corners, desc="Denoising", unit=" tiles"):
        y, x = max(0, top - margin), max(0, left - margin)
        window = ..., slice(y, top + tile + margin), slice(x, left + tile + margin)
        parts = function(*(image[window] for image in images))
        outputs = outputs or [part.new_empty(*part.shape[:-2], height, width) for part in parts]
        for output, part in zip(outputs, parts, strict=True):
            inner = part[..., top - y : top - y + tile, left - x : left - x + tile]
            output[..., top : top + tile, left : left + tile] = inner
    return outputs
