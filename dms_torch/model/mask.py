"""Missing pixels: which were measured, and a first guess at the others."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from dms_torch.checks import as_array, is_free_to_read
from dms_torch.model.lattice import PLANE, Lattice, pad_axes, pad_axis

NEIGHBOUR_WEIGHT = 0.25
"""In a first guess, a diagonal neighbour counts this much against one that shares a side."""


def as_mask(mask: Any) -> Tensor:
    """Return a boolean tensor that is true where a pixel was measured."""
    if not isinstance(mask, Tensor):
        array = as_array(mask, "mask")
        if array.dtype.kind not in "biuf":
            raise TypeError(f"mask is a {type(mask).__name__}. Pass an array of booleans.")
        mask = torch.from_numpy(array.astype(bool if array.dtype == bool else np.float32))
    if mask.dtype == torch.bool:
        return mask
    if is_free_to_read(mask) and not ((mask == 0) | (mask == 1)).all():
        raise ValueError(
            "mask holds values other than 0 and 1. Pass booleans, such as mask > 0, "
            "that are true where a pixel was measured."
        )
    return mask != 0


def mask_for(mask: Tensor, noisy: Tensor) -> Tensor:
    """Give a mask the axes and the device of a batch. It may serve all images, or all channels."""
    size = tuple(noisy.shape[2:])
    if not mask_suits(mask.shape, noisy.shape):
        raise ValueError(
            f"mask has shape {tuple(mask.shape)}, but noisy has {tuple(noisy.shape)}. Pass "
            f"{size} for all images, {(noisy.shape[0], 1, *size)} for each, or the shape of noisy."
        )
    return mask[(None,) * (noisy.ndim - mask.ndim)].to(noisy.device)


def mask_suits(shape: Sequence[int], batch: Sequence[int]) -> bool:
    """Whether it broadcasts to a batch, and has no axis that may be of images or of channels."""
    if len(shape) == len(batch) - 1 and shape[0] == batch[0] > 1:
        return False
    shape = (1,) * (len(batch) - len(shape)) + tuple(shape)
    return shape[2:] == tuple(batch[2:]) and shape[0] in (1, batch[0]) and shape[1] in (1, batch[1])


def check_measured(mask: Tensor) -> None:
    """Require a measured pixel in each image and channel. This waits for the device."""
    if not mask.flatten(2).any(2).all():
        raise ValueError(
            "mask leaves an image or a channel with no measured pixel. "
            "It must be true where a pixel was measured, and false where it is missing."
        )


def fill(noisy: Tensor, mask: Tensor, lattice: Lattice = PLANE) -> Tensor:
    """Replace each missing value of a batch, NaN too, by a mean of the nearest measured ones.

    It is linear in the measured values. A plane that has none becomes zero.

    >>> from dms_torch.model.mask import fill
    >>> row = torch.tensor([[[[1.0, torch.nan, 3.0]]]])
    >>> fill(row, row.isfinite())
    tensor([[[[1., 2., 3.]]]])
    """
    known, weights = torch.where(mask, noisy, 0), mask.to(noisy.dtype)
    return known.addcmul(1 - weights, _local_mean(known, weights, lattice))


def _local_mean(sums: Tensor, weights: Tensor, lattice: Lattice) -> Tensor:
    """Where no neighbour has any weight, the mean comes from a lattice half as fine."""
    total, weight, size = _spread(sums, lattice), _spread(weights, lattice), sums.shape[2:]
    unreached = 1 - weight.sign()
    if max(size) > 1 and not (is_free_to_read(weight) and unreached.max() == 0):
        coarse = _local_mean(_halved(sums, lattice), _halved(weights, lattice), lattice)
        mode = "bilinear" if lattice.ndim == 2 else "trilinear"
        finer = interpolate(coarse, scale_factor=2.0, mode=mode)
        finer = pad_axes(finer, [(0, -(length % 2)) for length in size])
        total = total.addcmul(finer, unreached)
    return total / (weight + unreached)


def _spread(values: Tensor, lattice: Lattice) -> Tensor:
    for axis, step in zip(lattice.axes, lattice.steps, strict=True):
        padded, length = pad_axis(values, axis, 1, 1), values.shape[axis]
        sides = padded.narrow(axis, 0, length) + padded.narrow(axis, 2, length)
        values = values.add(sides, alpha=NEIGHBOUR_WEIGHT / step**2)
    return values


def _halved(values: Tensor, lattice: Lattice) -> Tensor:
    for axis in lattice.axes:
        pairs = pad_axis(values, axis, 0, values.shape[axis] % 2).unflatten(axis, (-1, 2))
        values = pairs.select(axis, 0) + pairs.select(axis, 1)
    return values
