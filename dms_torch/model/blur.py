"""A blur ``H``: a convolution, applied by FFT on a domain that reaches beyond the image.

The pixels just outside a real image are blurred into it, so they are unknowns like any other. With
room for them, no measured pixel sees the FFT wrap around.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dms_torch.checks import as_array, warn
from dms_torch.model.lattice import PLANE, Lattice, pad_axes

GAUSSIAN_REACH = 4.0
"""A Gaussian is cut off this many σ from its centre."""
GAP = 16
"""Pixels between the margins of opposite borders, which an FFT would otherwise join."""


def as_kernel(blur: Any, lattice: Lattice = PLANE) -> Tensor:
    """Check a blur, and return it as ``(1 or C, *size)``, each kernel summing to 1.

    A number is a Gaussian's σ in pixels of the finest axis. A tuple of numbers is its σ along each
    axis, in that axis's own pixels. A kernel's centre is at ``size // 2``.

    >>> from dms_torch.model.blur import as_kernel
    >>> as_kernel([[1, 3]]).tolist(), as_kernel(1.0).shape
    ([[[0.25, 0.75]]], torch.Size([1, 9, 9]))
    >>> as_kernel((0, 2)).shape
    torch.Size([1, 1, 17])
    """
    kernel = _as_real(blur)
    if kernel.ndim == 0 or (kernel.ndim == 1 and isinstance(blur, tuple)):
        return _gaussian(kernel, lattice)
    if kernel.ndim not in (lattice.ndim, lattice.ndim + 1) or kernel.numel() == 0:
        raise ValueError(
            f"blur has shape {tuple(kernel.shape)}. Pass a kernel with {lattice.ndim} axes, "
            "one for each channel along a first axis, or a Gaussian's σ in pixels: "
            "a number, or a tuple with one for each axis."
        )
    if not kernel.isfinite().all():
        raise ValueError("blur holds NaN or infinity. Replace them with 0, as nan_to_num does.")
    kernel = kernel.reshape(-1, *kernel.shape[-lattice.ndim :])
    sums = kernel.sum(lattice.axes, keepdim=True)
    if (sums.abs() <= 1e-6 * kernel.abs().sum(lattice.axes, keepdim=True)).any():
        raise ValueError(
            "blur sums to zero, so it loses the image's brightness and cannot be normalised. "
            "Pass the image of a point of light."
        )
    # A result of this function comes through it again, and has had its warning.
    checked = isinstance(blur, Tensor) and blur.shape == kernel.shape
    if not (checked and ((sums - 1).abs() < 1e-12).all()):
        _warn_of_raw_bead(kernel / sums)
    return kernel / sums


def _warn_of_raw_bead(kernels: Tensor) -> None:
    from dms_torch.model.beads import raw_bead_sign  # SciPy's filters are slow to import

    try:
        values = kernels.numpy(force=True)
    except RuntimeError:  # inside `torch.func`, a tensor cannot be read
        return
    if sign := next(filter(None, map(raw_bead_sign, values)), None):
        warn(
            f"blur looks like the raw image of a bead: {sign}. It is used as given. "
            "Pass it through prepare_psf first.",
            UserWarning,
        )


def check_kernel_fits(kernel: Tensor, shape: Sequence[int]) -> None:
    """Require a result of ``as_kernel`` to suit a batch of this shape.

    A thin stack is often shallower than its blur, so along Z only the bright core has to fit.
    """
    (_, channels, *size), taps = shape, list(kernel.shape[1:])
    if kernel.shape[0] not in (1, channels):
        raise ValueError(
            f"blur has {kernel.shape[0]} kernels, but noisy has {channels} channel(s). "
            "Pass one kernel, or one for each channel along its first axis."
        )
    if len(size) == 3 and taps[0] > size[0]:
        peaks = kernel.abs().amax((0, 2, 3))
        taps[0] = int((peaks >= peaks.max() / 2).count_nonzero())
    if any(count > length for count, length in zip(taps, size, strict=True)):
        raise ValueError(
            f"blur has a kernel of size {tuple(kernel.shape[1:])}, which is larger than the image, "
            f"{tuple(size)}. Crop the kernel around its centre, or pass a smaller σ."
        )


def _as_real(blur: Any) -> Tensor:
    if isinstance(blur, Tensor) and not blur.is_complex():
        return blur.cpu().double()
    if not isinstance(blur, Tensor | bool | np.bool_):
        array = as_array(blur, "blur")
        if array.dtype.kind in "biuf":
            return torch.from_numpy(array.astype(np.float64))
    raise TypeError(
        f"blur is a {type(blur).__name__}. Pass an array of real numbers, "
        "or a Gaussian's σ in pixels."
    )


def _gaussian(widths: Tensor, lattice: Lattice) -> Tensor:
    given: Any = widths.tolist()
    sigmas = given if widths.ndim else [given / step for step in lattice.steps]
    shown = f"({', '.join(f'{x:g}' for x in given)})" if widths.ndim else f"{given:g}"
    if len(sigmas) != lattice.ndim:
        raise ValueError(
            f"blur is {shown}, but the image has {lattice.ndim} axes. Pass one width for each: "
            "(Y, X), or (Z, Y, X) for a volume, which has a spacing."
        )
    # Beyond this a mistake of units would fill the memory before any image could refuse it.
    widest = 2 ** (27 / lattice.ndim) / (2 * GAUSSIAN_REACH)
    if not (all(0 <= sigma <= widest for sigma in sigmas) and any(sigmas)):
        raise ValueError(
            f"blur is {shown}. A Gaussian's σ is in pixels, above 0 and at most {widest:.0f}. "
            "For no blur pass None."
        )
    kernel = np.ones(())
    for sigma in sigmas:
        radius = round(GAUSSIAN_REACH * sigma)
        distances = np.arange(-radius, radius + 1) / (sigma or 1)
        kernel = np.multiply.outer(kernel, np.exp(-(distances**2) / 2))
    return torch.from_numpy(kernel / kernel.sum())[None]


class Blur(NamedTuple):
    """``H`` on the extended domain. ``extend`` takes an image there, and ``crop`` brings it back.

    >>> from dms_torch.model.blur import Blur, as_kernel
    >>> point = torch.tensor([[[[0.0, 0, 1, 0, 0]]]])
    >>> blur = Blur.around(point, as_kernel([[1, 2, 5]]))
    >>> (8 * blur.crop(blur.forward(blur.extend(point)))).round().int().tolist()
    [[[[0, 1, 2, 5, 0]]]]
    """

    spectrum: Tensor
    margins: tuple[tuple[int, int], ...] = ()

    @classmethod
    def around(cls, image: Tensor, kernel: Tensor, gap: int = GAP) -> Blur:
        """For ``(B, C, *size)`` images like ``image``, and a result of ``as_kernel``."""
        axes = tuple(range(1 - kernel.ndim, 0))
        margins, room = [], []
        for axis in axes:
            size, taps = int(image.shape[axis]), int(kernel.shape[axis])  # tensors, if traced
            spare = _fast_length(size + taps - 1 + min(gap, size // 3)) - (size + taps - 1)
            margins.append(((taps - 1) // 2 + spare // 2, taps // 2 + spare - spare // 2))
            room.append((0, size + spare - 1))
        placed = pad_axes(kernel.to(image.dtype).to(image.device), room)
        centred = placed.roll([-(kernel.shape[axis] // 2) for axis in axes], axes)
        return cls(torch.fft.rfftn(centred, dim=axes), tuple(margins))

    def extend(self, image: Tensor, mode: str = "replicate") -> Tensor:
        """Continue an image over the margins, or with ``mode="constant"`` put zeros there."""
        return pad_axes(image, self.margins, mode)

    def crop(self, values: Tensor) -> Tensor:
        for axis, (before, after) in enumerate(self.margins, -len(self.margins)):
            values = values.narrow(axis, before, values.shape[axis] - before - after)
        return values

    @property
    def power(self) -> Tensor:
        """The spectrum of ``HᵀH``."""
        return self.spectrum.real.square() + self.spectrum.imag.square()

    def forward(self, image: Tensor) -> Tensor:
        """``Hu``"""
        return self.filter(image, self.spectrum)

    def adjoint(self, image: Tensor) -> Tensor:
        """``Hᵀv``"""
        return self.filter(image, self.spectrum.conj())

    def solve(self, image: Tensor, damping: Tensor | float) -> Tensor:
        """``(HᵀH + damping)⁻¹v``, for a number, one for each image, or a spectrum."""
        return self.filter(image, 1 / (self.power + damping))

    def filter(self, image: Tensor, response: Tensor | float) -> Tensor:
        """Multiply the spectrum of an extended image by ``response``."""
        axes = tuple(range(1 - self.spectrum.ndim, 0))
        product = torch.fft.rfftn(image, dim=axes) * response
        return torch.fft.irfftn(product, image.shape[axes[0] :], dim=axes)


def laplacian_spectrum(image: Tensor, lattice: Lattice = PLANE) -> Tensor:
    """The spectrum of ``DᵀD`` with periodic borders, which bounds that with real ones."""
    total = image.new_zeros(())
    for axis, step in zip(lattice.axes, lattice.steps, strict=True):
        size = image.shape[axis]
        count = size // 2 + 1 if axis == -1 else size
        angles = torch.arange(count, dtype=image.dtype, device=image.device) * (math.pi / size)
        total = total[..., None] + (angles.sin() / step).square()
    return total


def _fast_length(length: int, factors: Sequence[int] = (2, 3, 5)) -> int:
    """The first even length from ``length`` on that has only small factors, or 1."""
    while True:
        rest = length
        for factor in factors:
            while rest % factor == 0:
                rest //= factor
        if rest == 1 and (length % 2 == 0 or length == 1):
            return length
        length += 1
