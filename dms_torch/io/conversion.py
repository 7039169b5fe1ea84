"""Fitting a picture to what a format can hold, and saying what that costs."""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dms_torch.io.errors import ImageFileError
from dms_torch.io.layout import blocks
from dms_torch.io.raster import Raster, find_measured
from dms_torch.io.scene import Picture, Scene, from_interleaved

Report = Callable[[str], None]
"""Is told of each loss, in words."""

_FIELDS = {
    "alpha": "alpha channel",
    "icc_profile": "colour profile",
    "exif": "EXIF record",
    "xmp": "XMP packet",
    "lookup_table": "lookup table",
    "nodata": "no-data value",
    "mask": "mask",
    "dpi": "resolution",
    "spacing": "pixel size",
    "interval": "time step",
    "channel_names": "channel names",
}


class Capacity(NamedTuple):
    """What a format can hold. No ``dtypes`` or no ``channels`` means any.

    ``holds`` names fields of a picture, and may have ``"frames"`` and ``"scenes"``.
    """

    name: str
    dtypes: tuple[str, ...] = ()
    channels: tuple[int, ...] = ()
    holds: frozenset[str] = frozenset()
    longest_side: float = math.inf

    def holds_for(self, image: Raster) -> frozenset[str]:
        """A source of this format may hold more than a new file can, and says so in ``extras``."""
        return self.holds | image.extras.get("held", {}).get(self.name, set())

    @property
    def holds_float32(self) -> bool:
        return not self.dtypes or "float32" in self.dtypes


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


def nearest_dtype(dtype: np.dtype, held: Sequence[str], name: str, report: Report) -> np.dtype:
    """The first of those that a format holds which loses nothing, or else the last."""
    if dtype.name in held:
        return np.dtype(dtype.name)
    kindred = sorted(held, key=lambda x: (np.dtype(x).kind == "f") != (dtype.kind == "f"))
    if (exact := next((x for x in kindred if np.can_cast(dtype, x)), None)) is None:
        report(f"{name} cannot hold {dtype} values, so they are rounded to {held[-1]}")
    return np.dtype(exact or held[-1])


def value_range(scene: Scene) -> tuple[float, float]:
    """The least and the greatest value, without NaN, infinity and no-data."""
    least, greatest = math.inf, -math.inf
    for box in blocks(scene.pixels.shape):
        values = np.asarray(scene.pixels[box])
        if scene.nodata is not None or values.dtype.kind == "f":
            values = values[np.isfinite(values) & find_measured(values, scene.nodata, None)]
        if values.size:
            least, greatest = min(least, values.min().item()), max(greatest, values.max().item())
    return least, greatest


def check_finite(values: np.ndarray) -> None:
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise ImageFileError("the image holds NaN or infinity. Replace those values first")


def settle(
    values: np.ndarray, like: Raster, before: np.ndarray, mask: np.ndarray | None, fill: bool
) -> np.ndarray:
    """New ``values`` as they are stored in place of ``before``, a part of the pixels of ``like``.

    What had no measurement stays as it was unless ``fill``, and nothing else becomes no-data.
    """
    marked = like.nodata is not None and not math.isnan(like.nodata)
    holed = marked or mask is not None or (before.dtype.kind == "f" and np.isnan(before.max()))
    measured = find_measured(before, like.nodata, mask) if holed else np.True_
    keeping = holed and not fill and not measured.all()
    values = np.where(measured, values, values.dtype.type(0)) if keeping else values
    check_finite(values)
    peak = like.peak
    if like.lookup_table is not None and before.dtype == np.uint8:  # it may have few colours
        peak = peak or min(like.lookup_table.shape[1], 256) - 1
    pixels = (
        values
        if values.dtype == before.dtype and not peak
        else quantise(values, before.dtype, peak)
    )
    if marked and (hit := ~find_measured(pixels, like.nodata, None)).any():
        pixels = pixels.copy() if pixels is values else pixels
        pixels[hit] = _beside(pixels[hit], values[hit], peak)
    return np.where(measured, pixels, before) if keeping else pixels


def _beside(nodata: np.ndarray, wanted: np.ndarray, peak: int | None) -> np.ndarray:
    """The nearest value that is not the no-data value."""
    if nodata.dtype.kind == "b":
        return ~nodata
    if nodata.dtype.kind == "f":
        return np.nextafter(nodata, (nodata == 0).astype(nodata.dtype))
    limits = np.iinfo(nodata.dtype)
    down = ((wanted < nodata) & (nodata > limits.min)) | (nodata == (peak or limits.max))
    return np.where(down, nodata - 1, nodata + 1)


def check_shape(scenes: Sequence[Scene], capacity: Capacity) -> None:
    """Refuse scenes, frames, channels or a size that the format has no place for."""
    name, holds = capacity.name, capacity.holds_for(scenes[0])
    if len(scenes) > 1 and "scenes" not in holds:
        raise ImageFileError(f"{name} holds one scene, not {len(scenes)}. Write a .tif or a .zarr")
    _, channels, _, height, width = scenes[0].pixels.shape
    if (frames := math.prod(size for _, size in scenes[0].axes)) > 1 and "frames" not in holds:
        raise ImageFileError(f"{name} holds one frame, not {frames}. Write a .tif or a .npy")
    if max(height, width) > capacity.longest_side:
        raise ImageFileError(
            f"{name} holds no side over {capacity.longest_side} pixels. Write a .tif"
        )
    any_count = scenes[0].cmyk or "channels" in holds
    if capacity.channels and channels not in capacity.channels and not any_count:
        raise ImageFileError(f"{name} cannot hold {channels} channels. Write a .tif or a .npy")


def report_losses(image: Raster, capacity: Capacity, report: Report) -> None:
    """Name all that the source had and the output will not."""
    name, holds = capacity.name, capacity.holds_for(image)
    values = {field: getattr(image, field) for field in _FIELDS}
    if image.nodata != image.nodata and "frames" in holds:  # NaN needs no declaring
        del values["nodata"]
    had = (field for field, x in values.items() if (x if isinstance(x, tuple) else x is not None))
    lost = [_FIELDS[field] for field in had if field not in holds]
    lost += [what for what, home in image.particulars.items() if home not in ("", name)]
    if lost:
        report(f"{name} has no place for these, which are left out: {', '.join(lost)}")
    if lost := [what for what, home in image.particulars.items() if not home]:
        report(f"these would be false or cannot be copied, and are left out: {', '.join(lost)}")
    states_peak = "peak" in holds or (name == "TIFF" and "tiff" in image.extras)
    if not states_peak and image.peak and image.peak != np.iinfo(image.pixels.dtype).max:
        report(f"{name} cannot say that white is {image.peak}, so the same values will look darker")


def fit(picture: Picture, capacity: Capacity, report: Report) -> Picture:
    """Convert one frame to what a format for photographs can hold, reporting each loss."""
    name, holds = capacity.name, capacity.holds
    if picture.alpha is not None:
        picture = _with_plain_alpha(picture, picture.alpha, name, report)
    if picture.cmyk and "cmyk" not in holds:
        report(f"{name} holds no CMYK, so the colours are converted to 8-bit RGB")
        picture = to_rgb(to_depth(picture, np.dtype("uint8"), name))
    if (dtype := picture.pixels.dtype).name not in capacity.dtypes:
        target = np.dtype("uint8" if dtype.kind == "b" else capacity.dtypes[-1])
        picture = to_depth(picture, target, name)
        if dtype.kind != "b":
            fewer = target.itemsize < dtype.itemsize
            how = f"reduced to {8 * target.itemsize} bits" if fewer else f"stored as {target}"
            report(f"{name} cannot hold {dtype} values, so they are {how}")
    if dtype != np.uint8 or picture.alpha is not None:  # a palette is for plain bytes
        capacity = capacity._replace(holds=holds - {"lookup_table"})
    report_losses(picture, capacity, report)
    gone: dict[str, Any] = dict.fromkeys({"alpha", "lookup_table"} - capacity.holds)
    return replace(picture, **gone)


def _with_plain_alpha(picture: Picture, alpha: np.ndarray, name: str, report: Report) -> Picture:
    """One plane, not multiplied in: all that formats other than TIFF know."""
    if alpha.shape[1] > 1:
        report(f"{name} holds no second alpha channel, so that is left out")
    pixels, alpha = picture.pixels, alpha[:, :1]
    if picture.premultiplied:
        opacity = np.where(alpha > 0, alpha / white_of(picture), 1)
        pixels = quantise(pixels / opacity, pixels.dtype, picture.peak)
    return replace(picture, pixels=pixels, alpha=alpha, premultiplied=False)


def white_of(picture: Raster) -> float:
    """The value that a viewer shows as white."""
    dtype = picture.pixels.dtype
    return picture.peak or (np.iinfo(dtype).max if dtype.kind in "iu" else 1)


def to_depth(picture: Picture, dtype: np.dtype, name: str) -> Picture:
    """Convert to an unsigned ``dtype``, with white staying white. ``name`` is for the error."""
    pixels, measured = picture.pixels, picture.measured
    if measured is not None and pixels.dtype.kind != "u":  # no-data is often far out of range
        pixels = np.where(measured, pixels, 0)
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
    from PIL import Image, ImageCms

    samples = replace(picture, alpha=None).interleaved()[0]
    inks = Image.frombytes("CMYK", samples.shape[1::-1], samples.tobytes())
    try:
        profiles = io.BytesIO(picture.icc_profile or b""), ImageCms.createProfile("sRGB")
        rgb = ImageCms.profileToProfile(inks, *profiles, outputMode="RGB")
    except ImageCms.PyCMSError:  # no usable profile
        rgb = inks.convert("RGB")
    pixels = from_interleaved(np.array(rgb)[None]).pixels
    return replace(picture, pixels=pixels, cmyk=False, icc_profile=None)
