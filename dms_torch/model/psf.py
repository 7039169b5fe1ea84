"""From the image of a bead to a kernel: background off, centred, resampled and cropped."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage

from dms_torch import checks
from dms_torch.model import beads

EMPTY_RIM = 1e-3
"""A rim with less than this share of the light is cropped."""
LANCZOS_LOBES = 4
MIN_SHIFT, MIN_RESCALING = 0.05, 0.01
"""In pixels, and as a share of the pixel size. Less is not worth an interpolation."""
MAX_RESCALING = 30
"""Pixel sizes further apart than this factor are a mistake of units."""
MIN_CONTRAST = 70
"""The peak over the noise. A dimmer bead's rings are lost, which costs 1 dB or more."""
MAX_FILLED_SIDE = 40
"""A computed kernel of any shape may fill a box this wide. A wider one is a picture."""

Say = Callable[[str], None]


class Prepared(NamedTuple):
    """``kernels`` is ``(C, *size)``, each summing to 1. The ``notes`` say what was done."""

    kernels: np.ndarray
    notes: list[str]


def prepare_psf(
    bead: Any, pixel_size: Any = None, to: Any = None, *, channel_axis: int | None = None
) -> Any:
    """Turn a measured point spread function into a kernel for ``blur``.

    The flat background and the noise around the bead are taken off. The bead is centred to a
    fraction of a pixel, resampled, cropped to where it has light, and normalised to sum to 1.

    Args:
        bead: an array or a tensor, ``(H, W)`` or ``(Z, Y, X)``. It may be in FFT order.
        pixel_size: the bead's, as one number or one for each axis.
        to: the pixel size of the image to deblur, in the same unit.
        channel_axis: the axis that holds a bead for each channel. It comes first in the result.

    Raises:
        ValueError: nothing stands out from the noise.

    Warns:
        UserWarning: several beads were averaged, or the bead is dim or saturated.

    >>> from dms_torch.model.psf import prepare_psf
    >>> y, x = np.indices((41, 41))
    >>> bead = 100 + 3000 * np.exp(-((y - 15) ** 2 + (x - 22) ** 2) / 18)
    >>> kernel = prepare_psf(bead, pixel_size=0.05, to=0.1)
    >>> kernel.shape, int(kernel.argmax()) == kernel.size // 2
    ((11, 11), True)
    """
    is_tensor = isinstance(bead, torch.Tensor)
    values = checks.as_array(bead.detach().cpu().double() if is_tensor else bead, "bead")
    values = values[None] if channel_axis is None else np.moveaxis(values, channel_axis, 0)
    kernels, _ = prepare_kernels(
        values, pixel_size, to, warn=lambda text: checks.warn(text, UserWarning)
    )
    kernels = (kernels[0] if channel_axis is None else kernels).astype(np.float32)
    return torch.from_numpy(kernels).to(bead.device) if is_tensor else kernels


def prepare_kernels(
    images: np.ndarray,
    pixel_size: Any = None,
    to: Any = None,
    image_size: Sequence[int] | None = None,
    warn: Say | None = None,
) -> Prepared:
    """``prepare_psf`` of ``(C, *size)``, cropped to fit an image of ``image_size``.

    For an image of two axes, a stack gives its slice in focus. A kernel that needs nothing comes
    back as it is, with no note. ``warn`` is told the notes that cast doubt on the measurement.
    """
    if images.dtype.kind not in "biuf" or images.ndim not in (3, 4) or not images.size:
        raise ValueError(
            f"The PSF has dtype {images.dtype} and shape {images.shape[1:]}. "
            "Pass real numbers as (H, W) or (Z, Y, X), and name any axis of channels."
        )
    if not np.isfinite(images).all():
        raise ValueError("The PSF holds NaN or infinity. Replace them with its background.")
    notes: list[str] = []
    kernels = []
    for channel, image in enumerate(images.astype(np.float64)):
        subject = f"The PSF of channel {channel}" if len(images) > 1 else "The PSF"
        done: list[str] = []
        doubts: list[str] = []
        try:
            kernels.append(_prepare(image, pixel_size, to, image_size, done.append, doubts.append))
        except _Unusable as error:
            raise ValueError(f"{subject} {error}.") from None
        notes += [f"{subject} {text}." for text in doubts + done]
        for text in doubts if warn else ():
            warn(f"{subject} {text}.")  # type: ignore[misc]
    size = np.max([kernel.shape for kernel in kernels], axis=0)
    return Prepared(np.stack([_padded(kernel, size) for kernel in kernels]), notes)


class _Unusable(Exception):
    """Its text follows the PSF's name."""


def _prepare(
    image: np.ndarray,
    pixel_size: Any,
    to: Any,
    image_size: Sequence[int] | None,
    say: Say,
    doubt: Say,
) -> np.ndarray:
    if beads.is_in_fft_order(image):
        image = np.fft.fftshift(image)
        say("was in FFT order, and its corner is moved to the centre")
    level, noise = beads.measure_background(image)
    if abs(level) * image.size > EMPTY_RIM * abs(image.sum()):
        say(f"lay on a background of {level:.4g}, which is subtracted")
    else:
        level = 0
    light = beads.without_hot_pixels(image - level, noise) if noise else image - level
    if not (centres := beads.find_beads(light, noise)):
        raise _Unusable(
            "shows only noise, or no light: nothing stands out from its background. "
            "Pass the image of a bright bead, or a Gaussian's width"
        )
    if noise and (count := int((image == image.max()).sum())) > 4 and np.ptp(image) > 50:
        doubt(f"is saturated in {count} pixels, so it is too wide. Record it with less light")
    focus: Any = ...
    if image.ndim == 3 and image_size is not None and len(image_size) == 2:
        focus = round(centres[0][0])
        if len(image) > 1:
            say(f"is a stack, of which slice {focus}, in focus, is taken")
        light = light[focus]
        centres = beads.find_beads(light, noise) or [centres[0][1:]]
    ratios = _ratios(pixel_size, to, light.ndim, say)
    seen = beads.smoothed(light, 1.0)[0] if noise else light
    spot = beads.is_spot(seen, centres[0])
    computed = not (spot or level) and noise < 0.01 * light.max()  # a camera's shake, say
    in_doubt = (noise and not computed) or (not spot and min(seen.shape[-2:]) > MAX_FILLED_SIDE)
    if in_doubt and beads.is_picture(seen, spot and len(centres) == 1):
        raise _Unusable(
            "is a picture, and no point of light on a flat background. "
            "Pass the image of a bead, or a Gaussian's width"
        )
    if computed:
        light, noise = image[focus], 0.0
    if spot and noise and seen[tuple(centres[0].round().astype(int))] < 0.7 * seen.max():
        raise _Unusable("shows beads that touch. Pass the image of one that stands alone")
    if noise and not spot:
        doubt("is not a symmetric spot. If it shows beads that touch, pass one that stands alone")
    if not noise and not spot:
        kernel = _around(light, _kernel_origin(light, say), ratios)
    elif len(centres) > 1:
        kernel, noise = _averaged(light, noise, centres, ratios, doubt)
    else:
        shift = centres[0] - np.array(light.shape) // 2
        if moved := np.abs(shift).max() > MIN_SHIFT:
            say(f"was off centre by {_listed(shift.round(1) + 0.0)} pixels, and is centred")
        kernel = _around(light, centres[0] - shift * (not moved), ratios)
    if noise:
        noise /= math.sqrt(np.maximum(ratios, 1).prod())
        if (contrast := kernel.max() / noise) < MIN_CONTRAST:
            doubt(
                f"is dim, with a peak of {contrast:.0f} times its noise. Record it with more light"
            )
        kernel = beads.above_noise(kernel, noise)
    elif image.min() >= 0:  # interpolation rings
        kernel = np.maximum(kernel, 0)
    if kernel.sum() <= 1e-6 * np.abs(kernel).sum():
        raise _Unusable("sums to zero or less. Pass the image of a point of light")
    kernel = _cropped(kernel, image_size, say)
    return kernel / kernel.sum()


def _ratios(pixel_size: Any, to: Any, ndim: int, say: Say) -> np.ndarray:
    """How many of the bead's pixels make one of the image's, along each axis."""
    if pixel_size is None and to is None:
        return np.ones(ndim)
    sizes = []
    for name, given in (("pixel_size", pixel_size), ("to", to)):
        steps = np.atleast_1d(given)
        if steps.dtype.kind not in "iuf" or steps.shape not in ((1,), (ndim,), (3,)):
            raise ValueError(
                f"{name} is {given!r}. Pass both pixel_size and to, each as a number or as {ndim}."
            )
        if not ((steps > 0) & np.isfinite(steps)).all():
            raise ValueError(f"{name} is {given!r}. Every size must be positive and finite.")
        sizes.append(np.broadcast_to(steps[-ndim:], ndim))
    ratios = sizes[1] / sizes[0]
    own, wanted = map(_listed, sizes)
    if np.abs(np.log(ratios)).max() > math.log(MAX_RESCALING):
        raise _Unusable(f"has pixels of {own}, and the image of {wanted}. Check their units")
    ratios[np.abs(ratios - 1) < MIN_RESCALING] = 1
    if (ratios != 1).any():
        say(f"is resampled from pixels of {own} to the image's, of {wanted}")
    return ratios


def _kernel_origin(light: np.ndarray, say: Say) -> np.ndarray:
    """An irregular kernel, such as a camera's shake, keeps its origin if its light surrounds it."""
    middle, weights = np.array(light.shape) // 2, np.abs(light)
    centroid = np.array(ndimage.center_of_mass(weights))
    bright = np.argwhere(weights > 0.05 * weights.max())
    shift = _listed((centroid - middle).round(1) + 0.0)
    if ((bright.min(0) > middle) | (bright.max(0) < middle)).any():
        say(f"was off centre by {shift} pixels, and is centred")
        return centroid.round()
    if np.abs(centroid - middle).max() >= 1:
        say(f"is no round spot and keeps its origin, so the result moves by {shift} pixels")
    return middle


def _averaged(
    light: np.ndarray, noise: float, centres: list[np.ndarray], ratios: np.ndarray, doubt: Say
) -> tuple[np.ndarray, float]:
    """The mean of the beads that have most room and the usual width, and the noise of that mean."""
    lateral = np.array(centres)[:, -2:]
    apart = np.abs(lateral[:, None] - lateral).max(2) + np.diag([np.inf] * len(lateral))
    to_border = np.minimum(lateral, np.array(light.shape[-2:]) - 1 - lateral).min(1)
    room = np.minimum(apart.min(1) / 2, to_border)
    reach = room[room >= 0.6 * room.max()].min()
    radii = np.array(light.shape) // 2
    radii[-2:] = max(reach, 1)
    radii = (radii / ratios).astype(int)
    spots = np.stack(
        [_resampled(light, centres[k], ratios, radii) for k in np.flatnonzero(room >= reach)]
    )
    # A clump of beads is wider than one.
    areas = np.array([spot.sum() / spot.max() for spot in spots])
    spots = spots[areas <= 1.25 * np.sort(areas)[(len(areas) - 1) // 2]]
    doubt(f"shows {len(centres)} beads, and is the mean of the {len(spots)} that stand alone")
    return spots.mean(0), noise / math.sqrt(len(spots))


def _around(light: np.ndarray, centre: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """All of the light, on the image's pixels, with ``centre`` at index ``size // 2``."""
    shape = np.array(light.shape)
    if (ratios == 1).all() and (centre == shape // 2).all():
        return light
    radii = np.maximum(centre, shape - 1 - centre) / ratios
    return _resampled(light, centre, ratios, np.ceil(radii).astype(int))


def _resampled(
    light: np.ndarray, centre: np.ndarray, ratios: np.ndarray, radii: np.ndarray
) -> np.ndarray:
    """Lanczos interpolation, widened for coarser pixels. It neither blurs the spot nor aliases."""
    for axis, (middle, ratio, radius) in enumerate(zip(centre, ratios, radii, strict=True)):
        places, width = middle + ratio * np.arange(-radius, radius + 1), max(ratio, 1)
        reach = math.ceil(LANCZOS_LOBES * width)
        taps = np.floor(places).astype(int)[:, None] + np.arange(1 - reach, reach + 1)
        distance = (taps - places[:, None]) / width
        weights = np.sinc(distance) * np.sinc(distance / LANCZOS_LOBES)
        weights *= np.abs(distance) < LANCZOS_LOBES
        weights /= weights.sum(1, keepdims=True)
        weights *= (taps >= 0) & (taps < light.shape[axis])
        rows = np.moveaxis(light, axis, -1)
        terms = (rows.take(k, -1, mode="clip") * w for k, w in zip(taps.T, weights.T, strict=True))
        light = np.moveaxis(np.asarray(sum(terms)), -1, axis)
    return light


def _cropped(kernel: np.ndarray, image_size: Sequence[int] | None, say: Say) -> np.ndarray:
    """Without a wide, empty rim, and no larger than the image."""
    weights, box = np.abs(kernel), []
    for axis, length in enumerate(kernel.shape):
        profile = np.moveaxis(weights, axis, 0).reshape(length, -1).sum(1)
        within = np.bincount(np.abs(np.arange(length) - length // 2), profile).cumsum()
        radius = int(np.argmax(within >= (1 - EMPTY_RIM) * within[-1]))
        if length <= max(4 * radius + 2, 2 * radius + 5):  # too little to gain
            radius = length
        if image_size is not None and min(length, 2 * radius + 1) > image_size[axis]:
            radius = (image_size[axis] - 1) // 2
        box.append(slice(max(0, length // 2 - radius), length // 2 + radius + 1))
    cropped = kernel[tuple(box)]
    if cropped.shape != kernel.shape:
        share = np.abs(cropped).sum() / weights.sum()
        say(f"is cropped to {_listed(cropped.shape)} pixels, which hold {share:.1%} of its light")
    return cropped


def _padded(kernel: np.ndarray, size: np.ndarray) -> np.ndarray:
    before = size // 2 - np.array(kernel.shape) // 2
    return np.pad(kernel, list(zip(before, size - kernel.shape - before, strict=True)))


def _listed(numbers: Any) -> str:
    return "(" + ", ".join(f"{number:.4g}" for number in numbers) + ")"
