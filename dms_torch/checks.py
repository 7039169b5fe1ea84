"""Checks made once, at the door. Each error names the cause and the mend."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dms_torch.stored import stored


@stored
class NoiseWarning(UserWarning):
    """The image does not fit the noise model, or is too small to tell its noise."""


def warn(message: str, category: type[Warning] = NoiseWarning) -> None:
    """Warn at the caller's own line, however deep in the package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def as_array(values: Any, name: str) -> np.ndarray:
    """``np.asarray``, with an error that says which argument is ragged."""
    try:
        return np.asarray(values)
    except ValueError as error:
        if not isinstance(values, list | tuple):
            raise
        raise ValueError(
            f"{name} holds items of different shapes. Pass one array, or crop them to one shape."
        ) from error


def check_batch(noisy: Any, name: str = "noisy", ndim: int = 2) -> None:
    """Require a floating-point batch, not empty, of images or with ``ndim=3`` of volumes."""
    if not isinstance(noisy, Tensor):
        raise TypeError(
            f"{name} is a {type(noisy).__name__}, not a tensor. "
            "Convert it with torch.as_tensor, or call denoise(), which takes arrays."
        )
    if not noisy.is_floating_point():
        raise TypeError(
            f"{name} has dtype {noisy.dtype}, not a floating-point one. "
            "Convert it with .float() and scale it to [0, 1], or call denoise()."
        )
    if noisy.ndim != ndim + 2:
        size = "H, W" if ndim == 2 else "Z, Y, X"
        mend = (
            f"Add the missing axes: {name}[None] for (C, {size}), {name}[None, None] for ({size})."
        )
        if noisy.ndim > ndim + 2:
            mend = "Volumes, (B, C, Z, Y, X), go to denoise() or a solver, with spacing=(z, y, x)."
        raise ValueError(f"{name} has shape {tuple(noisy.shape)}, not (B, C, {size}). {mend}")
    if noisy.numel() == 0:
        raise ValueError(f"{name} is empty: its shape is {tuple(noisy.shape)}. Pass some pixels.")


def check_finite(values: Tensor, name: str = "noisy", mask: Tensor | None = None) -> None:
    """Refuse NaN and infinity, but where ``mask`` is false. This waits for the device."""
    values = values.detach() if mask is None else torch.where(mask, values.detach(), 0)
    if not all(math.isfinite(bound) for bound in torch.aminmax(values)):
        count = int((~torch.isfinite(values)).sum())
        raise ValueError(
            f"{name} is not finite: NaN or infinity in {count} of {values.numel()} values. "
            "To fill them from their neighbours, pass a mask that is false there, such as "
            f"mask=isfinite({name}), or --fill to the command."
        )


def is_free_to_read(values: Tensor) -> bool:
    """Whether looking at the values costs no device synchronisation and breaks no tracing."""
    if values.device.type != "cpu" or torch.compiler.is_compiling():
        return False
    return not torch._C._are_functorch_transforms_active()


def as_positive(value: Any, name: str, *, or_zero: bool = False) -> Tensor:
    """Return numbers as a floating-point tensor, having checked that they are positive.

    Tensors keep their gradients, and are only checked where that is free.
    """
    if isinstance(value, Tensor):
        numbers = value
    elif isinstance(value, int | float) and not isinstance(value, bool):
        numbers = torch.tensor(value, dtype=torch.float64, device="cpu")
    elif (array := as_array(value, name)).dtype.kind in "iuf":
        numbers = torch.from_numpy(array.astype(np.float64))
    else:
        raise TypeError(f"{name} is {value!r}. Pass a positive number, or one for each image.")
    if numbers.is_complex() or numbers.dtype == torch.bool:
        raise TypeError(f"{name} has dtype {numbers.dtype}. Pass real, positive numbers.")
    if not numbers.is_floating_point():
        numbers = numbers.to(torch.get_default_dtype())
    if is_free_to_read(numbers):
        check_positive(numbers, name, or_zero=or_zero)
    return numbers


def check_positive(numbers: Tensor, name: str, *, or_zero: bool = False) -> None:
    """Require positive, finite numbers. This reads the values, so it waits for the device."""
    numbers = numbers.detach()
    valid = torch.isfinite(numbers) & (numbers >= 0 if or_zero else numbers > 0)
    if not valid.all():
        raise ValueError(
            f"{name} must be positive and finite, but is {numbers[~valid][0].item():g}. "
            "Pass a number above zero."
        )


def per_image(numbers: Tensor, noisy: Tensor, name: str) -> Tensor:
    """Spread one number, or one for each image, to shape ``(B,)`` on the images' device."""
    batch = noisy.shape[0]
    if numbers.numel() != 1 and (numbers.shape[:1] != (batch,) or numbers.numel() != batch):
        raise ValueError(
            f"{name} has shape {tuple(numbers.shape)}, but the batch has {batch} image(s). "
            "Pass one number, or one for each image."
        )
    # Only a copy towards the host has to wait for its data.
    asynchronous = noisy.device.type == "cuda"
    moved = numbers.to(noisy.device, sum_dtype(noisy), non_blocking=asynchronous)
    return moved.reshape(-1).expand(batch)


def check_count(value: Any, name: str, minimum: int = 1) -> int:
    """Require a whole number of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} is {value!r}. Pass a whole number.")
    if int(value) < minimum:
        raise ValueError(f"{name} is {value}. Pass {minimum} or more.")
    return int(value)


def check_tolerance(tol: Any) -> float:
    """Require a finite tolerance that is not negative."""
    if not isinstance(tol, Real):
        raise TypeError(f"tol is {tol!r}. Pass a number.")
    if not 0 <= float(tol) < math.inf:
        raise ValueError(f"tol is {tol}. Pass a positive number, or 0 to run max_iter iterations.")
    return float(tol)


def check_choice(value: Any, name: str, choices: Collection[Any]) -> None:
    """Require one of ``choices``."""
    if value not in list(choices):
        raise ValueError(f"{name} is {value!r}. Choose from {', '.join(map(repr, choices))}.")


def work_dtype(values: Tensor) -> torch.dtype:
    """The precision of the iterations: half precision cannot hold their small steps."""
    return torch.float64 if values.dtype == torch.float64 else torch.float32


def sum_dtype(values: Tensor) -> torch.dtype:
    """The precision of sums over pixels: float64, except on Apple's GPUs, which lack it."""
    return torch.float32 if values.device.type == "mps" else torch.float64


def moved_by(function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """What ``Module._apply`` would make of a buffer, but in float32 on a GPU that lacks float64."""
    if values.dtype == torch.float64:
        probe = function(torch.empty(0, dtype=torch.float32, device=values.device))
        values = values.to(sum_dtype(probe))
    return function(values)
