"""How a TIFF's pages lie along time, depth and channels, by the file's own account."""

from __future__ import annotations

import itertools
import json
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from dms_torch.io.layout import Axes
from dms_torch.io.units import SECONDS, calibration

_OME_FILE = re.compile(rb"<(?:\w+:)?UUID\b[^>]*?(?:/>|>[^<]*</(?:\w+:)?UUID>)")


class Account(NamedTuple):
    """The axes of a run of pages, and the fields of its scene. ``kind`` says who wrote it."""

    kind: str
    axes: Axes
    details: dict[str, Any]

    @property
    def frames(self) -> int:
        return math.prod(size for _, size in self.axes)


def kind_of(description: bytes) -> str:
    """Which convention lays out the pages in this description, if any."""
    if description.startswith((b"ImageJ=", b"SCIFIO=")):
        return "imagej"
    if description.startswith(b"{") and b'"shape":' in description:
        return "shaped"
    return "ome" if description.rstrip().endswith(b"OME>") else ""


def named_axes(letters: Sequence[str], sizes: Sequence[int]) -> Axes:
    named = (
        (x if x in ("T", "C", "Z") else "Q", int(n)) for x, n in zip(letters, sizes, strict=True)
    )
    return tuple(axis for axis in named if axis[1] != 1)


def account_of(tiff: Any, page: Any, description: bytes, pixel: Sequence[float]) -> Account:
    """That of any file but OME's. ``pixel`` is a pixel's height and width by the tags."""
    kind = kind_of(description)
    if kind == "imagej":
        return _imagej(tiff.imagej_metadata or {}, page, pixel)
    if kind == "shaped":
        return _shaped(description, page)
    if not (tiff.is_stk or tiff.is_lsm or tiff.is_fluoview):
        return Account("", (), {})
    series, details = tiff.series[0], {}
    outer = len(series.shape) - page.ndim
    if tiff.is_stk and (stk := tiff.stk_metadata).get("SpatialCalibration"):
        step = np.ravel(stk.get("ZDistance", 0))[0]
        lengths = step, stk.get("YCalibration"), stk.get("XCalibration")
        details = calibration(lengths, stk.get("CalibrationUnits"))
    elif tiff.is_lsm:
        details = calibration([1e6 * tiff.lsm_metadata[f"VoxelSize{x}"] for x in "ZYX"], "µm")
    return Account("vendor", named_axes(series.axes[:outer], series.shape[:outer]), details)


def _imagej(fields: dict[str, Any], page: Any, pixel: Sequence[float]) -> Account:
    order = str(fields.get("order", "czt")).upper()[::-1]
    sizes = {
        x: fields.get(key, 1)
        for x, key in zip("TZC", ("frames", "slices", "channels"), strict=True)
    }
    uncounted = fields.get("images", 1) != math.prod(sizes.values()) or page.planarconfig == 2
    if sizes["C"] == page.samplesperpixel and uncounted:
        sizes["C"] = 1  # the channels are inside each page
    order = order if sorted(order) == ["C", "T", "Z"] else "TZC"
    axes = named_axes(order, [sizes[x] for x in order]) or named_axes(
        "Q", [fields.get("images", 1)]
    )
    details: dict[str, Any] = {}
    if unit := fields.get("unit"):
        units = [str(fields.get(key, unit)) for key in ("zunit", "yunit", "unit")]
        # ImageJ leaves out a spacing of 1.
        details = calibration((fields.get("spacing", int(sizes["Z"] > 1)), *pixel), units)
    if isinstance(step := fields.get("finterval"), int | float) and step > 0:
        details["interval"] = step * SECONDS.get(fields.get("tunit", "s"), 1)
    return Account("imagej", axes, details)


def _shaped(description: bytes, page: Any) -> Account:
    try:
        fields = json.loads(description)
        shape = [int(size) for size in fields["shape"]]
    except (ValueError, TypeError, KeyError):
        return Account("", (), {})
    letters = str(fields.get("axes", "")).upper()
    named = len(letters) == len(shape)
    letters = letters if named else "Q" * len(shape)
    inner = page.size // page.imagedepth
    outer = next((k for k in range(len(shape)) if math.prod(shape[k:]) == inner), None)
    if outer is None:
        return Account("", (), {})
    axes = named_axes(letters[:outer], shape[:outer])
    last = letters[-3:] in ("YXC", "YXS") if named else None
    return Account("shaped", axes, {"channels_last": last} if named else {})


class OmeAccount:
    """Which image and which plane each page of this file is, by OME's XML."""

    def __init__(self, description: bytes, file_name: str, pages: int) -> None:
        root = ElementTree.fromstring(description.decode(errors="replace"))
        self.images = root.findall("{*}Image")
        files = {x.text: x.get("FileName") for x in root.iterfind(".//{*}TiffData/{*}UUID")}
        named = [uuid for uuid, name in files.items() if name == file_name or len(files) == 1]
        own = root.get("UUID") if root.get("UUID") in files else next(iter(named), None)
        self.in_set = len(files) > 1 or root.find("{*}BinaryOnly") is not None
        self.name_in_set = files.get(own) or file_name
        self.planes: dict[int, tuple[int, ...]] = {}
        for number, image in enumerate(self.images):
            for page, plane in _ome_planes(image, own, pages):
                self.planes.setdefault(page, (number, *plane))

    def account(self, pages: Sequence[int]) -> Account:
        """That of a run of one image's pages, which in a set may be a part of that image."""
        if pages[0] not in self.planes:
            return Account("", (), {})
        planes = np.array([self.planes[page] for page in pages])
        image, present = self.images[planes[0, 0]], [np.unique(x) for x in planes.T[1:]]
        axes: Axes = (("Q", len(pages)),)
        for order in itertools.permutations(range(3)):
            if math.prod(map(len, present)) == len(pages):
                grid = np.meshgrid(*(present[k] for k in order), indexing="ij")
                if all(
                    (x.ravel() == planes[:, 1 + k]).all() for x, k in zip(grid, order, strict=True)
                ):
                    axes = named_axes(["TCZ"[k] for k in order], grid[0].shape)
        (pixels,) = image.findall("{*}Pixels")
        details = calibration(
            [pixels.get(f"PhysicalSize{x}") for x in "ZYX"],
            [pixels.get(f"PhysicalSize{x}Unit", "µm") for x in "ZYX"],
        )
        if step := float(pixels.get("TimeIncrement", 0)):
            details["interval"] = step * SECONDS.get(pixels.get("TimeIncrementUnit", "s"), 1)
        names = [channel.get("Name", "") for channel in pixels.findall("{*}Channel")]
        if any(names) and present[1][-1] < len(names):
            details["channel_names"] = tuple(names[k] for k in present[1])
        return Account("ome", axes, details | {"name": image.get("Name", "")})


def _ome_planes(image: Any, own: str | None, pages: int) -> Iterator[tuple[int, tuple[int, ...]]]:
    """Each page of this file, with its time, channel and depth."""
    for pixels in image.findall("{*}Pixels")[:1]:
        order = pixels.get("DimensionOrder", "XYZCT")[:1:-1]
        sizes = {x: int(pixels.get(f"Size{x}", 1)) for x in order}
        for channel in pixels.findall("{*}Channel")[:1]:
            sizes["C"] = max(1, sizes["C"] // int(channel.get("SamplesPerPixel", 1)))
        shape = tuple(sizes.values())
        for data in pixels.findall("{*}TiffData") or [ElementTree.Element("")]:
            if (uuid := data.find("{*}UUID")) is not None and uuid.text != own:
                continue
            first = np.ravel_multi_index([int(data.get(f"First{x}", 0)) for x in order], shape)
            page = int(data.get("IFD", 0))
            count = int(data.get("PlaneCount", 1 if "IFD" in data.attrib else pages)) or pages
            for k in range(min(count, pages - page, math.prod(shape) - int(first))):
                plane = dict(zip(order, np.unravel_index(first + k, shape), strict=True))
                yield page + k, tuple(int(plane[x]) for x in "TCZ")


def without_file_names(description: bytes) -> bytes:
    """A file that names only itself need not, and under a new name would point to the old one."""
    return _OME_FILE.sub(b"", description)
