"""From the arrays that people have to a floating-point batch, and back."""

from __future__ import annotations

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dms_torch import checks

_MOST_COLOUR_CHANNELS = 4


class Arrangement(NamedTuple):
    """How the caller arranged an image."""

    ndim: int
    channel_axis: int | None

    def restore(self, image: Tensor) -> Tensor:
        """Arrange a ``(B, C, H, W)`` batch as the input was."""
        image = image[(0,) * (4 - self.ndim)]
        return image if self.channel_axis is None else image.movedim(-3, self.channel_axis)

    def unbatch(self, values: Any) -> Any:
        """Drop the batch axis, unless the input had one."""
        return values if self.ndim == 4 or values is None else values[0]


def as_batch(noisy: Any, channel_axis: int | None) -> tuple[Tensor, Arrangement]:
    """A finite floating-point ``(B, C, H, W)`` tensor in the input's units. It may share memory."""
    values = _as_floats(noisy)
    shape = tuple(values.shape)
    if not 2 <= values.ndim <= 4:
        raise ValueError(
            f"noisy has shape {shape}. Pass (H, W), (C, H, W) or (B, C, H, W); "
            "a 1-D signal goes in as one row, signal[None]."
        )
    if channel_axis is not None:
        if not isinstance(channel_axis, Integral):
            raise TypeError(f"channel_axis is {channel_axis!r}. Pass an axis, such as -1.")
        if values.ndim == 2 or not -values.ndim <= channel_axis < values.ndim:
            raise ValueError(
                f"noisy has shape {shape}, which has no channel axis {channel_axis}. "
                "For a grey image leave channel_axis out."
            )
        values = values.movedim(int(channel_axis), -3)
    elif values.ndim > 2 and 0 < shape[-1] <= _MOST_COLOUR_CHANNELS < shape[-3]:
        raise ValueError(
            f"noisy has shape {shape}, which reads as {shape[-3]} channels. "
            "For a colour image pass channel_axis=-1."
        )
    batch = values[(None,) * (4 - values.ndim)].contiguous()
    checks.check_batch(batch)
    checks.check_finite(batch)
    return batch, Arrangement(values.ndim, channel_axis)


def _as_floats(noisy: Any) -> Tensor:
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
        raise TypeError(
            "noisy is a masked array. Fill the masked part with a constant: .filled(0)."
        )
    array = np.asarray(noisy)
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"noisy is a {type(noisy).__name__} of dtype {array.dtype}. Pass a tensor or an array "
            "of real numbers; read_image reads one from a file."
        )
    size = min(array.itemsize, 8) if array.dtype.kind == "f" else 4 if array.itemsize <= 2 else 8
    # torch takes no negative strides, no foreign byte order and no read-only memory.
    array = np.require(array, f"=f{size}", ["C", "W", "A"])
    return torch.from_numpy(array.copy() if min(array.strides, default=0) < 0 else array)
