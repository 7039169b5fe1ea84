"""The one check that a tensor passes before a kernel is given its address."""

from __future__ import annotations

import torch
from torch import Tensor


def is_plain(*tensors: Tensor) -> bool:
    """Whether none is of a subclass, such as a fake tensor, which may have no memory to read."""
    return all(type(x) in (Tensor, torch.nn.Parameter) for x in tensors)


def materialised(values: Tensor) -> Tensor:
    """The same values, in memory. Autograd's zeros have none, and a lazy negation the opposite."""
    if values._is_zerotensor():
        return torch.zeros(values.shape, dtype=values.dtype, device=values.device)
    return values.resolve_neg() if values.is_neg() else values


def address(values: Tensor, dtype: torch.dtype, device: str = "cpu") -> int:
    """Where the values lie. The caller must keep the tensor for as long as a kernel may run."""
    if values.dtype != dtype or values.device.type != device or values.layout != torch.strided:
        raise TypeError(
            f"A kernel for dense {dtype} on {device} was given {values.dtype} on {values.device}, "
            f'laid out as {values.layout}. Convert the tensor, or pass backend="torch".'
        )
    last = sum((n - 1) * step for n, step in zip(values.shape, values.stride(), strict=True))
    needed = (values.storage_offset() + last + 1) * values.element_size()
    if values.is_neg() or values.untyped_storage().nbytes() < needed or not values.data_ptr():
        raise ValueError(
            f"A tensor of shape {tuple(values.shape)} does not hold its values in memory. Its "
            'storage may have been freed. For a tensor subclass, pass backend="torch".'
        )
    return values.data_ptr()
