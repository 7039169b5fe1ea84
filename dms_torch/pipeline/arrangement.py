"""What each axis of the caller's array is, the way to a batch, and the way back."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

from torch import Tensor

LETTERS = "BTCZYX"
"""In the order of a batch's axes: separate images, time, channels, depth, rows and columns."""
MAX_COLOUR_CHANNELS = 4


class Arrangement(NamedTuple):
    """A letter and a length for each axis. A file or a layer may have ``B`` more than once.

    A batch is ``(frames, C, *size)``. Its frames run through the ``B`` axes and then through ``T``.

    >>> from dms_torch.pipeline.arrangement import Arrangement
    >>> Arrangement("YXCTB", (30, 40, 3, 5, 2)).batch_shape
    (10, 3, 30, 40)
    """

    letters: str
    shape: tuple[int, ...]

    @property
    def order(self) -> list[int]:
        """The caller's axes in the order of a batch's."""
        return sorted(range(len(self.shape)), key=lambda axis: LETTERS.index(self.letters[axis]))

    def lengths(self, letters: str) -> tuple[int, ...]:
        """Of the axes that have these letters, in the order of a batch's."""
        return tuple(self.shape[axis] for axis in self.order if self.letters[axis] in letters)

    @property
    def size(self) -> tuple[int, ...]:
        return self.lengths("ZYX")

    @property
    def frame_grid(self) -> tuple[int, ...]:
        """The axes that a batch's first one runs through. There is at least one."""
        return self.lengths("BT") or (1,)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return math.prod(self.frame_grid), math.prod(self.lengths("C")), *self.size

    def sorted(self, values: Any) -> Any:
        """An array like the input, or a part of it, as ``(*frame_grid, C, *size)``."""
        values, frame_axes = _permuted(values, self.order), len(self.lengths("BT"))
        values = values if "C" in self.letters else values[(slice(None),) * frame_axes + (None,)]
        return values if frame_axes else values[None]

    def batch(self, values: Any) -> Any:
        """An array like the input, or a part of it, as ``(frames, C, *size)``."""
        values = self.sorted(values)
        return values.reshape(-1, *values.shape[-len(self.size) - 1 :])

    def unbatch(self, values: Any) -> Any:
        """Give anything that has an entry for each frame the input's ``B`` and ``T`` axes."""
        if values is None or len(frame_axes := self.lengths("BT")) == 1:
            return values
        return values.reshape(*frame_axes, *values.shape[1:]) if frame_axes else values[0]

    def restore(self, images: Any) -> Any:
        """Arrange a batch, or what ``unbatch`` made of one, as the input was."""
        frame_axes = len(self.lengths("BT"))
        if images.ndim != frame_axes + 1 + len(self.size):
            images = self.unbatch(images)
        images = images if "C" in self.letters else images[(slice(None),) * frame_axes + (0,)]
        return _permuted(images, [self.order.index(axis) for axis in range(len(self.shape))])

    def of_mask(self, shape: Sequence[int], name: str = "mask") -> Arrangement:
        """That of a mask for the input, whose axes of length 1 serve all frames or channels."""
        shape, (frames, channels, *_) = tuple(shape), self.batch_shape
        if len(shape) == len(self.shape):
            own = Arrangement(self.letters, shape)
            pairs = zip(shape, self.shape, strict=True)
            suits = all(length in (1, full) for length, full in pairs)
        else:  # one for all frames
            space = LETTERS[-len(self.size) :]
            own = Arrangement(("B" * len(shape) + "C" + space)[-len(shape) :], shape)
            ambiguous = len(shape) == len(space) + 1 and shape[0] == frames > 1
            suits = len(shape) >= len(space) and not ambiguous
            suits = suits and own.batch_shape[:2] in ((1, 1), (1, channels))
        if suits and own.size == self.size:
            return own
        grey = tuple(1 if x == "C" else n for x, n in zip(self.letters, self.shape, strict=True))
        shapes = self.shape, grey if self.lengths("BT") else self.size, self.size
        raise ValueError(
            f"{name} has shape {shape}, but noisy has {self.shape}. "
            f"Pass {' or '.join(map(str, dict.fromkeys(shapes)))}."
        )


def _permuted(values: Any, order: list[int]) -> Any:
    return values.permute(order) if isinstance(values, Tensor) else values.transpose(order)


def arrangement_of(
    shape: Sequence[int], channel_axis: int | None, spatial: int | None, axes: str | None = None
) -> Arrangement:
    """From the arguments of ``denoise``. ``spatial`` is how many numbers ``spacing`` has."""
    shape = tuple(shape)
    if isinstance(channel_axis, bool) or not isinstance(channel_axis, Integral | None):
        raise TypeError(f"channel_axis is {channel_axis!r}. Pass an axis, such as -1.")
    if axes is None:
        return Arrangement(_usual_letters(shape, channel_axis, spatial or 2), shape)
    if not isinstance(axes, str):
        raise TypeError(f'axes is {axes!r}. Pass a letter for each axis, such as "TYX".')
    if fault := _fault_of(axes.upper(), len(shape), channel_axis, spatial):
        raise ValueError(f'noisy has shape {shape} and axes is "{axes}": {fault}.')
    return Arrangement(axes.upper(), shape)


def _fault_of(letters: str, ndim: int, channel_axis: int | None, spatial: int | None) -> str:
    if unknown := [x for x in letters if x not in LETTERS]:
        return f"{unknown[0]} is unknown. Choose from {', '.join(LETTERS)}"
    if repeated := [x for x in letters if letters.count(x) > 1]:
        return f"{repeated[0]} is there twice"
    if len(letters) != ndim:
        return f"that is {len(letters)} letters for {ndim} axes"
    if not {"Y", "X"} <= set(letters):
        return "it needs both Y and X"
    if spatial not in (None, 2 + ("Z" in letters)):
        wanted = "three, (z, y, x)" if "Z" in letters else "two, or Z among the axes"
        return f"spacing has {spatial} numbers, and needs {wanted}"
    if channel_axis is not None and letters[channel_axis:][:1] != "C":
        return f"channel_axis is {channel_axis}, which is not C there. Leave it out"
    return ""


def _usual_letters(shape: tuple[int, ...], channel_axis: int | None, spatial: int) -> str:
    size = "H, W" if spatial == 2 else "Z, Y, X"
    if not spatial <= len(shape) <= spatial + 2:
        other = "a 1-D signal goes in as one row, signal[None], and volumes need spacing=(z, y, x)"
        raise ValueError(
            f"noisy has shape {shape}. Pass ({size}), (C, {size}) or (B, C, {size}), or name its "
            f"axes; {other if spatial == 2 else 'for images leave spacing out'}."
        )
    letters = list(("BC" + LETTERS[-spatial:])[-len(shape) :])
    if channel_axis is not None:
        if len(shape) == spatial or not -len(shape) <= channel_axis < len(shape):
            raise ValueError(
                f"noisy has shape {shape}, which has no channel axis {channel_axis}. "
                "For a grey image leave channel_axis out."
            )
        letters.remove("C")
        letters.insert(channel_axis % len(shape), "C")
    elif len(shape) > spatial and 0 < shape[-1] <= MAX_COLOUR_CHANNELS < shape[-spatial - 1]:
        raise ValueError(
            f"noisy has shape {shape}, which reads as {shape[-spatial - 1]} channels. "
            "For a colour image pass channel_axis=-1."
        )
    return "".join(letters)
