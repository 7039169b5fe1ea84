"""``Series``: frames with named axes, wherever they are kept, to be read a window at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dms_torch import checks
from dms_torch.io.layout import Box, whole
from dms_torch.io.lazy import Lazy
from dms_torch.model.lattice import Lattice, as_lattice
from dms_torch.model.mask import as_mask, check_measured
from dms_torch.pipeline.arrangement import Arrangement, arrangement_of
from dms_torch.pipeline.arrays import as_floats, as_sliceable


class Window(NamedTuple):
    """A part of a series, read and checked: ``(frames, C, *size)``, in the input's units.

    Attributes:
        noisy: floats, finite wherever they are ``measured``. They may share the input's memory.
        measured: false in the mask's holes, and outside ``within``. ``None`` if all is true.
        within: where to work. ``None`` for everywhere.
    """

    noisy: Tensor
    measured: Tensor | None = None
    within: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Series:
    """The ``frames`` of an array, a file's channel or a layer. Nothing is read until asked for.

    Attributes:
        array: anything that can be sliced, as the caller arranged it.
        masks: the ``"mask"`` and the ``"within"``, of those that were given, with their axes.
        device: where to put what is read. By default a tensor stays where it is.
    """

    array: Any
    arrangement: Arrangement
    spacing: tuple[float, ...] | None
    masks: dict[str, tuple[Any, Arrangement]]
    frames: range
    device: torch.device | None = None

    @classmethod
    def of(
        cls,
        array: Any,
        letters: str,
        spacing: Sequence[float] | None = None,
        mask: Any = None,
        within: Any = None,
        device: torch.device | None = None,
    ) -> Series:
        """From a letter for each axis."""
        arrangement = Arrangement(letters, tuple(array.shape))
        if not all(length > 0 for length in array.shape):
            raise ValueError(
                f"noisy is empty, or of unknown size: its shape is {arrangement.shape}. Pass some "
                "pixels. A dask array learns its shape from compute_chunk_sizes()."
            )
        masks = {}
        for name, marks in {"mask": mask, "within": within}.items():
            if marks is not None:
                marks = as_sliceable(marks, name)
                masks[name] = marks, arrangement.of_mask(marks.shape, name)
        spacing = (1, 1, 1) if spacing is None and "Z" in letters else spacing
        steps = None if spacing is None else as_lattice(spacing).steps
        return cls(array, arrangement, steps, masks, range(arrangement.batch_shape[0]), device)

    @classmethod
    def from_arguments(
        cls,
        array: Any,
        axes: str | None = None,
        channel_axis: int | None = None,
        spacing: Sequence[float] | None = None,
        mask: Any = None,
        within: Any = None,
    ) -> Series:
        """From those of ``denoise``."""
        array = as_sliceable(array)
        spatial = None if spacing is None else as_lattice(spacing).ndim
        letters = arrangement_of(array.shape, channel_axis, spatial, axes).letters
        return cls.of(array, letters, spacing, mask, within)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.frames), *self.arrangement.batch_shape[1:]

    @property
    def lattice(self) -> Lattice:
        return as_lattice(self.spacing)

    @property
    def is_movie(self) -> bool:
        return "T" in self.arrangement.letters

    @property
    def clip_length(self) -> int:
        """How many consecutive frames help each other: a movie's, or else one."""
        return math.prod(self.arrangement.lengths("T"))

    @property
    def frame_numbers(self) -> np.ndarray:
        """As a batch of single pixels, which ``arrangement.restore`` puts in their places."""
        return np.arange(len(self.frames)).reshape(-1, *[1] * (len(self.shape) - 1))

    def clip(self, frame: int) -> Series:
        """The movie that a frame is in, or else that frame alone."""
        start = frame - frame % self.clip_length
        return replace(self, frames=self.frames[start : start + self.clip_length])

    def clips(self) -> Iterator[Series]:
        return map(self.clip, range(0, len(self.frames), self.clip_length))

    @property
    def values(self) -> Lazy:
        """The frames as a batch of floats that is read when it is sliced."""
        return _Field(self, "noisy", np.dtype("f4"))

    @property
    def measured(self) -> Lazy | None:
        """The same for ``Window.measured``."""
        return _Field(self, "measured", np.dtype(bool)) if self.masks else None

    def read(self, box: Box | None = None) -> Window:
        """A box of the batch, or all of it."""
        box = box or whole(self.shape)
        noisy = as_floats(self._part(self.array, self.arrangement, box))
        if self.device is not None:
            narrow = self.device.type == "mps" and noisy.dtype == torch.float64
            noisy = (noisy.float() if narrow else noisy).to(self.device)
        marks = {name: self._marks(name, box, noisy) for name in self.masks}
        mask, within = marks.get("mask"), marks.get("within")
        measured = within if mask is None else mask if within is None else mask & within
        checks.check_finite(noisy, mask=measured)
        return Window(noisy.contiguous(), measured, within)

    def check_masks(self) -> None:
        """Refuse a mask that leaves a frame with nothing, and a ``within`` that selects nothing.

        This reads them whole.
        """
        for name, (marks, own) in self.masks.items():
            marks = as_mask(own.batch(_taken(marks, whole(own.shape))))
            if name == "mask":
                check_measured(marks)
            elif not marks.any():
                raise ValueError("within selects no pixel. It must be true where to work.")

    def _marks(self, name: str, box: Box, noisy: Tensor) -> Tensor | None:
        marks = as_mask(self._part(*self.masks[name], box))
        return None if marks.all() else marks.to(noisy.device).expand(len(noisy), *marks.shape[1:])

    def _part(self, array: Any, own: Arrangement, box: Box) -> Any:
        """Read the frames in runs along the last of their axes."""
        grid, frames = self.arrangement.frame_grid, self.frames[box[0]]
        parts: list[Any] = []
        while frames:
            *outer, first = map(int, np.unravel_index(frames[0], grid))
            count = min(len(frames), grid[-1] - first)
            along = [*(slice(k, k + 1) for k in outer), slice(first, first + count)]
            index = _index(own, along, box)
            part = own.batch(_taken(array, index))
            parts.append(part if len(frames) == count and not parts else _repeated(part, count))
            frames = frames[count:]
        if len(parts) == 1:
            return parts[0]
        return torch.cat(parts) if isinstance(parts[0], Tensor) else np.concatenate(parts)


def _index(own: Arrangement, frames: list[slice], box: Box) -> Box:
    """Slices of the frames' axes and a batch's box, as an index to the caller's array.

    An axis of length 1 serves all.
    """
    in_order = [slice(None)] * len(own.shape) + frames * bool(own.lengths("BT"))
    in_order += [box[1]] * ("C" in own.letters) + list(box[2:])
    places = dict(zip(own.order, in_order[-len(own.shape) :], strict=True))
    return tuple(places[k] if length > 1 else slice(None) for k, length in enumerate(own.shape))


def _taken(array: Any, index: Box) -> Any:
    """A part of an array, in memory. Some kinds can be converted whole, but not sliced."""
    if isinstance(array, Tensor):
        return array[index]
    entire = all(len(range(n)[x]) == n for x, n in zip(index, array.shape, strict=True))
    return np.asanyarray(array if entire and hasattr(array, "__array__") else array[index])


def _repeated(part: Any, count: int) -> Any:
    shape = count, *part.shape[1:]
    return part.expand(shape) if isinstance(part, Tensor) else np.broadcast_to(part, shape)


class _Field(Lazy):
    def __init__(self, series: Series, name: str, dtype: np.dtype) -> None:
        self.series, self.name, self.shape, self.dtype = series, name, series.shape, dtype

    def read(self, box: Box) -> Any:
        window = self.series.read(box)
        if (values := getattr(window, self.name)) is None:
            return torch.ones_like(window.noisy, dtype=torch.bool)
        return values.expand_as(window.noisy)
