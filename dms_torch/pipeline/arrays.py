"""From the arrays that people have to a floating-point batch, and back."""

from __future__ import annotations

import os
from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from dms_torch import checks
from dms_torch.model.mask import as_mask, check_measured, mask_for, mask_suits

_MOST_COLOUR_CHANNELS = 4


class Arrangement(NamedTuple):
    """How the caller arranged an array of ``ndim`` axes, of which ``spatial`` are in space."""

    ndim: int
    channel_axis: int | None
    spatial: int = 2

    @property
    def order(self) -> list[int]:
        """The caller's axes in the order of a batch's: images, channels, then space."""
        axes = list(range(self.ndim))
        if self.channel_axis is not None:
            channels = axes.pop(self.channel_axis)
            axes.insert(len(axes) - self.spatial, channels)
        return axes

    def batch_shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        """The input's shape as ``(B, C, *size)``."""
        return (1,) * (self.spatial + 2 - self.ndim) + tuple(shape[k] for k in self.order)

    def batch(self, values: Any) -> Any:
        """Arrange an array like the input, or of its size in space alone, as ``(B, C, *size)``."""
        values = _permuted(values, self.order) if values.ndim == self.ndim else values
        return values[(None,) * (self.spatial + 2 - values.ndim)]

    def restore(self, image: Any) -> Any:
        """Arrange a batch as the input was."""
        image = image[(0,) * (self.spatial + 2 - self.ndim)]
        return _permuted(image, [self.order.index(axis) for axis in range(self.ndim)])

    def read(self, array: Any, where: Sequence[slice]) -> Any:
        """A part of the batch, from anything that can be sliced. An axis of length 1 serves all."""
        index = where[-len(array.shape) :]
        if len(index) == self.ndim:
            index = [index[k] for k in np.argsort(self.order)]
        pairs = zip(index, array.shape, strict=True)
        part = array[tuple(x if length > 1 else slice(None) for x, length in pairs)]
        return self.batch(part if isinstance(part, Tensor) else np.asanyarray(part))

    def sliceable_mask(self, mask: Any, shape: Sequence[int]) -> Any:
        """Check the shape of a mask that ``read`` is to take parts of."""
        mask = as_sliceable(mask)
        self.check_mask(mask.shape, shape)
        return mask

    def mask_suits(self, mask: Sequence[int], shape: Sequence[int]) -> bool:
        """Whether a mask of the first shape serves an input of the second."""
        own = self.batch_shape(mask) if len(mask) == self.ndim else mask
        return mask_suits(own, self.batch_shape(shape))

    def check_mask(self, mask: Sequence[int], shape: Sequence[int]) -> None:
        """Refuse one that does not, in the caller's own shapes."""
        if not self.mask_suits(mask, shape):
            channels, size = self.order[-self.spatial - 1 :][0], self.batch_shape(shape)[2:]
            grey = (*shape[:channels], 1, *shape[channels + 1 :])
            shapes = tuple(shape), grey if self.ndim == self.spatial + 2 else size, size
            raise ValueError(
                f"mask has shape {tuple(mask)}, but noisy has {tuple(shape)}. "
                f"Pass {' or '.join(map(str, dict.fromkeys(shapes)))}."
            )

    def unbatch(self, values: Any) -> Any:
        """Drop the batch axis, unless the input had one."""
        return values if self.ndim == self.spatial + 2 or values is None else values[0]

    def mask(self, mask: Any, batch: Tensor) -> Tensor | None:
        """A mask of the input's shape, or of its size in space alone, to broadcast to ``batch``."""
        if mask is None:
            return None
        mask = as_mask(mask)
        self.check_mask(mask.shape, self.restore(batch).shape)
        mask = mask_for(self.batch(mask) if mask.ndim == self.ndim else mask, batch)
        return None if mask.all() else mask


def _permuted(values: Any, order: list[int]) -> Any:
    return values.permute(order) if isinstance(values, Tensor) else values.transpose(order)


def as_sliceable(values: Any) -> Any:
    """With a NumPy dtype and a shape. What has those already is not read."""
    if isinstance(values, Tensor):
        return (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)
    if isinstance(values, str | os.PathLike):
        raise TypeError(f"{values} is a path, not an array. Open it first, as with zarr.open.")
    return values if hasattr(values, "shape") else np.asarray(values)


def arrangement_of(shape: Sequence[int], channel_axis: int | None, spatial: int) -> Arrangement:
    """Check that an array of this shape can be read as images, or as volumes."""
    shape, size = tuple(shape), "H, W" if spatial == 2 else "Z, Y, X"
    if not spatial <= len(shape) <= spatial + 2:
        other = "a 1-D signal goes in as one row, signal[None], and volumes need spacing=(z, y, x)"
        raise ValueError(
            f"noisy has shape {shape}. Pass ({size}), (C, {size}) or (B, C, {size}); "
            f"{other if spatial == 2 else 'for images leave spacing out'}."
        )
    if channel_axis is not None:
        if isinstance(channel_axis, bool) or not isinstance(channel_axis, Integral):
            raise TypeError(f"channel_axis is {channel_axis!r}. Pass an axis, such as -1.")
        if len(shape) == spatial or not -len(shape) <= channel_axis < len(shape):
            raise ValueError(
                f"noisy has shape {shape}, which has no channel axis {channel_axis}. "
                "For a grey image leave channel_axis out."
            )
        return Arrangement(len(shape), int(channel_axis), spatial)
    if len(shape) > spatial and 0 < shape[-1] <= _MOST_COLOUR_CHANNELS < shape[-spatial - 1]:
        raise ValueError(
            f"noisy has shape {shape}, which reads as {shape[-spatial - 1]} channels. "
            "For a colour image pass channel_axis=-1."
        )
    return Arrangement(len(shape), None, spatial)


def as_batch(
    noisy: Any, channel_axis: int | None, spatial: int = 2, mask: Any = None
) -> tuple[Tensor, Tensor | None, Arrangement]:
    """A floating-point ``(B, C, *size)`` tensor in the input's units, and its mask, checked.

    It is finite wherever it was measured, and may share the input's memory.
    """
    values = as_floats(noisy)
    arrangement = arrangement_of(values.shape, channel_axis, spatial)
    batch = arrangement.batch(values).contiguous()
    checks.check_batch(batch, ndim=spatial)
    if (measured := arrangement.mask(mask, batch)) is not None:
        check_measured(measured)
    checks.check_finite(batch, mask=measured)
    return batch, measured, arrangement


def hint_at_slices(batch: Tensor, arrangement: Arrangement) -> None:
    """Warn if many channels, not named as such, change little from one to the next."""
    _, channels, *size = batch.shape
    unnamed = arrangement.channel_axis is None and arrangement.spatial == 2
    if not unnamed or channels <= _MOST_COLOUR_CHANNELS or min(size) < 8:
        return
    rows, columns = (min(16, side // 8) + 1 for side in size)
    coarse = adaptive_avg_pool2d(batch[0].detach().float(), (rows, columns))
    if coarse.diff(dim=0).square().mean() < coarse.var((1, 2)).mean() / 2:
        checks.warn(
            f"The {channels} channels look like slices. For a volume pass spacing=(z, y, x), which "
            f"is much cleaner; for true channels, channel_axis={arrangement.ndim - 3}.",
            UserWarning,
        )


def as_floats(noisy: Any) -> Tensor:
    """Integers take the narrowest floating-point type that holds them exactly."""
    if isinstance(noisy, Tensor):
        if noisy.is_complex():
            raise TypeError(
                f"noisy has dtype {noisy.dtype}. Pass real numbers, such as its .abs()."
            )
        noisy = noisy.as_subclass(Tensor)
        if noisy.is_floating_point():
            return noisy
        return noisy.to(torch.float32 if noisy.element_size() <= 2 else checks.sum_dtype(noisy))
    if np.ma.is_masked(noisy):
        raise TypeError("noisy is a masked array. Pass noisy.filled(0), with mask=~noisy.mask.")
    array = checks.as_array(noisy, "noisy")
    # torch takes no negative strides, no foreign byte order and no read-only memory.
    array = np.require(array, float_dtype(array.dtype, type(noisy).__name__), ["C", "W", "A"])
    return torch.from_numpy(array.copy() if min(array.strides, default=0) < 0 else array)


def float_dtype(dtype: np.dtype, holder: str = "ndarray") -> np.dtype:
    """That which ``as_floats`` gives to an array."""
    if dtype.kind not in "biuf":
        raise TypeError(
            f"noisy is a {holder} of dtype {dtype}. Pass a tensor or an array "
            "of real numbers; read_image reads one from a file."
        )
    size = min(dtype.itemsize, 8) if dtype.kind == "f" else 4 if dtype.itemsize <= 2 else 8
    return np.dtype(f"=f{size}")
