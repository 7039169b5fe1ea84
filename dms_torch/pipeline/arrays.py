"""From the arrays that people have to floating-point tensors."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dms_torch import checks


def as_sliceable(values: Any, name: str = "noisy") -> Any:
    """With a dtype and a shape. What has those already is not read."""
    if isinstance(values, str | os.PathLike):
        raise TypeError(
            f"{values} is a path, not an array. Open it first, as with read_image or zarr.open."
        )
    return values if hasattr(values, "shape") else checks.as_array(values, name)


def as_numpy(values: Any) -> Any:
    """A tensor as a NumPy array, and anything else as it is."""
    if isinstance(values, Tensor):
        return (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)
    return values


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
