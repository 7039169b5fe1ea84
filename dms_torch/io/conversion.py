"""Fitting a picture to what a format can hold, and saying what that costs."""

from __future__ import annotations

import io
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dms_torch.io.picture import ImageFileError, Picture, from_interleaved


class Capacity(NamedTuple):
    """What a format can hold. No ``dtypes`` or no ``channels`` means any."""

    name: str
    dtypes: tuple[str, ...] = ()
    channels: tuple[int, ...] = ()
    holds: frozenset[str] = frozenset()
    longest_side: float = math.inf


def quantise(values: np.ndarray, dtype: np.dtype, peak: int | None = None) -> np.ndarray:
    """Convert to ``dtype`` in the same units. Integers are rounded and clipped, never wrapped."""
    if dtype.kind == "b":
        return values >= 0.5
    if dtype.kind == "f":
        return np.clip(values, np.finfo(dtype).min, np.finfo(dtype).max).astype(dtype, copy=False)
    low, high = int(np.iinfo(dtype).min), peak or int(np.iinfo(dtype).max)
    if values.dtype.kind != "f":
        own = np.iinfo(values.dtype if values.dtype.kind != "b" else np.uint8)
        return np.clip(values, max(low, own.min), min(high, own.max)).astype(dtype)
    exact = np.float32 if dtype.itemsize <= 2 and values.itemsize <= 4 else np.float64
    # The largest 64-bit integers round up as floats, and would then overflow.
    ceiling = float(high) if float(high) <= high else np.nextafter(float(high), 0)
    return np.clip(np.rint(values.astype(exact, copy=False)), low, ceiling).astype(dtype)


def check_shape(picture: Picture, capacity: Capacity) -> None:
    """Refuse frames, channels or a size that the format has no place for."""
    name, holds = capacity.name, capacity.holds
    frames, channels = picture.pixels.shape[:2]
    if frames > 1 and "frames" not in holds:
        raise ImageFileError(f"{name} holds one frame, not {frames}. Write a .tif or a .npy")
    if max(picture.pixels.shape[2:]) > capacity.longest_side:
        raise ImageFileError(
            f"{name} holds no side over {capacity.longest_side} pixels. Write a .png"
        )
    if capacity.channels and channels not in capacity.channels and not picture.cmyk:
        raise ImageFileError(f"{name} cannot hold {channels} channels. Write a .tif or a .npy")


def fit(picture: Picture, capacity: Capacity, report: Callable[[str], None]) -> Picture:
    """Convert what the format cannot hold, calling ``report`` for each loss, or refuse."""
    name, holds = capacity.name, capacity.holds
    check_shape(picture, capacity)
    if picture.alpha is not None and capacity.dtypes:
        picture = _with_plain_alpha(picture, picture.alpha, name, report)
    if picture.alpha is not None and "alpha" not in holds:
        report(f"{name} holds no alpha channel, so that is left out")
        picture = replace(picture, alpha=None)
    if picture.cmyk and "cmyk" not in holds:
        report(f"{name} holds no CMYK, so the colours are converted to 8-bit RGB")
        picture = to_rgb(to_depth(picture, np.dtype("uint8"), name))
    if capacity.dtypes and (dtype := picture.pixels.dtype).name not in capacity.dtypes:
        target = np.dtype("uint8" if dtype.kind == "b" else capacity.dtypes[-1])
        picture = to_depth(picture, target, name)
        if dtype.kind != "b":
            bits = 8 * target.itemsize
            report(f"{name} cannot hold {dtype} values, so they are reduced to {bits} bits")
    states_peak = "peak" in holds or (name == "TIFF" and "tiff" in picture.extras)
    if not states_peak and picture.peak and picture.peak != np.iinfo(picture.pixels.dtype).max:
        report(
            f"{name} cannot say that white is {picture.peak}, so the same values will look darker"
        )
    if picture.icc_profile and "profile" not in holds:
        report(f"{name} holds no colour profile, so that is left out")
    return picture


def _with_plain_alpha(
    picture: Picture, alpha: np.ndarray, name: str, report: Callable[[str], None]
) -> Picture:
    """One plane, not multiplied in: all that formats other than TIFF know."""
    if alpha.shape[1] > 1:
        report(f"{name} holds no second alpha channel, so that is left out")
    pixels, alpha = picture.pixels, alpha[:, :1]
    if picture.premultiplied:
        opacity = np.where(alpha > 0, alpha / white_of(picture), 1)
        pixels = quantise(pixels / opacity, pixels.dtype, picture.peak)
    return replace(picture, pixels=pixels, alpha=alpha, premultiplied=False)


def white_of(picture: Picture) -> float:
    """The value that a viewer shows as white."""
    dtype = picture.pixels.dtype
    return picture.peak or (np.iinfo(dtype).max if dtype.kind in "iu" else 1)


def to_depth(picture: Picture, dtype: np.dtype, name: str) -> Picture:
    """Convert to an unsigned ``dtype``, with white staying white. ``name`` is for the error."""
    pixels = picture.pixels
    low, high = pixels.min(), pixels.max()
    scale = np.iinfo(dtype).max / white_of(picture)
    if pixels.dtype.kind in "iu" and pixels.dtype.name not in ("uint8", "uint16"):
        fits, scale = low >= 0 and high <= np.iinfo(dtype).max, 1  # counts have no white
    else:
        fits = pixels.dtype.kind != "f" or (low > -1 and high < 2)  # noise overshoots [0, 1]
    if not fits:
        raise ImageFileError(
            f"{name} cannot hold {pixels.dtype} values from {low:g} to {high:g}. "
            "Write a .tif or a .npy, or scale them to [0, 1], or round them to uint8 or uint16"
        )

    def convert(planes: np.ndarray) -> np.ndarray:
        return quantise(planes.astype(np.float32) * scale, dtype)

    alpha = None if picture.alpha is None else convert(picture.alpha)
    return replace(picture, pixels=convert(pixels), alpha=alpha, peak=None)


def to_rgb(picture: Picture) -> Picture:
    """Convert one frame of 8-bit CMYK, through its colour profile if it has one."""
    from PIL import ImageCms

    from dms_torch.io.formats.pillow import as_pillow

    inks = as_pillow(replace(picture, alpha=None))
    try:
        profiles = io.BytesIO(picture.icc_profile or b""), ImageCms.createProfile("sRGB")
        rgb = ImageCms.profileToProfile(inks, *profiles, outputMode="RGB")
    except ImageCms.PyCMSError:  # no usable profile
        rgb = inks.convert("RGB")
    pixels = from_interleaved(np.array(rgb)[None]).pixels
    return replace(picture, pixels=pixels, cmyk=False, icc_profile=None)
