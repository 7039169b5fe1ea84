"""``Output``: one product of a solution. A new result is its mathematics and one of these."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dms_torch.pipeline.series import Window


class Solved(NamedTuple):
    """A window of a series, and what a plan made of it.

    Attributes:
        solution: the model's, as a batch.
        frames: which of the series' these are.
        is_whole: whether the window holds those frames from border to border.
    """

    window: Window
    solution: Any
    plan: Any
    frames: range
    is_whole: bool


class Output(NamedTuple):
    """``compute`` gives ``(frames, channels, *size)``, for the whole window.

    Attributes:
        dtype: NumPy's name for it. ``None`` for the input's floats.
        channels: ``None`` for the input's.
        needs_frame: whether it cannot be computed block by block.
        needs_contours: whether it reads the edges. They can take longer to find than the image.
    """

    name: str
    compute: Callable[[Solved], Tensor]
    dtype: str | None = None
    channels: int | None = None
    needs_frame: bool = False
    needs_contours: bool = True


def _image(solved: Solved) -> Tensor:
    return solved.solution.image


def _removed(solved: Solved) -> Tensor:
    """The input minus the result, and 0 where nothing was measured."""
    (noisy, measured, _), image = solved.window, solved.solution.image
    return noisy - image if measured is None else (noisy - image).where(measured, 0)


def _contours_by_field(solved: Solved) -> Tensor:
    return solved.solution.contours


def _contours(solved: Solved) -> Tensor:
    return solved.solution.contours.any(1, keepdim=True)


def _boundaries(solved: Solved) -> Tensor:
    return solved.solution.boundaries


def _in_bytes(shares: Callable[[Solved], Tensor], solved: Solved) -> Tensor:
    return (255 * shares(solved).float()).round().to(torch.uint8)


def in_bytes(output: Output) -> Output:
    """A map of values from 0 to 1, as an 8-bit picture."""
    return output._replace(compute=partial(_in_bytes, output.compute), dtype="uint8")


IMAGE = Output("image", _image, needs_contours=False)
REMOVED = Output("removed", _removed, needs_contours=False)
CONTOURS = Output("contours", _contours, "bool", 1)
CONTOURS_BY_CHANNEL = Output("contours", _contours_by_field, "bool")
BOUNDARIES = Output("boundaries", _boundaries, channels=1)
