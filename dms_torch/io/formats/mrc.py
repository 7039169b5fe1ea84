"""MRC, CCP4 and DeltaVision. The header and its extension are kept, with new statistics."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dms_torch.io.conversion import Report, nearest_dtype
from dms_torch.io.errors import ImageFileError, damaged, require, unsupported
from dms_torch.io.layout import Layout, blocks
from dms_torch.io.lazy import gzipped_if_named, open_plain, stored_raw, write_raw
from dms_torch.io.place import STAGE, Place
from dms_torch.io.scene import Scene
from dms_torch.io.units import UNIT_NAMES, calibration, in_unit

_MODES = {"int8": 0, "int16": 1, "uint16": 6, "float16": 12, "float32": 2}
_LONGEST_EXTENSION = 1 << 28
_IMOD = 1146047817
"""With this stamp at byte 152, the next word's lowest bit says whether bytes are signed."""
_DELTAVISION = -16224
"""With this stamp at byte 96, the header goes on in another way, and lengths are in µm."""
_SECTION_ORDERS = ("CTZ", "TZC", "TCZ")
_CHANNEL_RANGES = (76, 136, 144, 152, 172)
"""Where DeltaVision has the least and the greatest value of each channel."""


def read(path: Path) -> list[Scene]:
    mrcfile = require("mrcfile", "formats")
    with open_plain(path) as file:
        header = _header(mrcfile, file.read(1024))
        extension = file.read(min(int(header["nsymbt"]), _LONGEST_EXTENSION))
    if len(extension) != header["nsymbt"]:
        raise damaged("its extended header runs past the end of the file")
    if (dtype := _dtype(header)) is None:
        raise unsupported(f"MRC mode {header['mode']}", "Save it as real numbers of 8 bits or more")
    offset, layout = 1024 + len(extension), _layout(header)
    if dtype == np.int8 and _is_silent_on_sign(header):
        plane = stored_raw(path, offset, layout, dtype)[0, 0, 0, :256, :256]
        if _roughness(plane.view(np.uint8)) < _roughness(plane):
            header["dmin"], header["dmax"], dtype = 0, 255, np.dtype(np.uint8)
    details = _light_details(header) if _is_deltavision(header) else _electron_details(header)
    extras = {"mrc": (header, extension)} | details.pop("extras", {})
    return [
        Scene.of(
            stored_raw(path, offset, layout, dtype),
            extras=extras | {"drawing": {"mrc": extras["mrc"]}},
            particulars={"origin and the rest of the header": "MRC"},
            **details,
        )
    ]


def _electron_details(header: np.ndarray) -> dict[str, Any]:
    cell = np.array([header["cella"][x] / (header[f"m{x}"] or math.inf) for x in "xyz"])
    order = [int(header[name]) - 1 for name in ("maps", "mapr", "mapc")]
    order = order if sorted(order) == [0, 1, 2] else [2, 1, 0]
    steps = np.diag(cell)[order]
    origin = np.array(header["origin"].item())
    if not origin.any():
        origin = (steps * [[header[f"n{x}start"]] for x in "zyx"]).sum(0)
    place = Place.of(STAGE, steps * in_unit(1, "Å", "µm"), origin * in_unit(1, "Å", "µm"))
    return {"extras": {"place": place}, **calibration(cell[order], "Å")}


def _light_details(header: np.ndarray) -> dict[str, Any]:
    count, *wavelengths = _words(header, "i2", 196, 6).tolist()
    names = tuple(f"{x} nm" for x in wavelengths[:count] if x > 0)
    named: dict[str, Any] = {"channel_names": names * (len(names) == _layout(header).folded[1])}
    named["extras"] = {"held": {"MRC": {"channel_names", "channels"}}}
    return named | calibration(header["cella"].item()[::-1], "µm")


def _words(header: np.ndarray, kind: str, offset: int, count: int) -> np.ndarray:
    """A view of a part of the header that the standard leaves free, or gives another meaning."""
    return np.frombuffer(header.data, header.dtype["mode"].byteorder + kind, count, offset)


def _is_deltavision(header: np.ndarray) -> bool:
    return bool(_words(header, "i2", 96, 1)[0] == _DELTAVISION)


def _is_silent_on_sign(header: np.ndarray) -> bool:
    """Whether it is older than the standard, and has neither a stamp nor statistics."""
    stated = header["nversion"] // 10 == 2014 or _words(header, "i4", 152, 1)[0] == _IMOD
    return not (stated or header["dmax"] > header["dmin"])


def _roughness(plane: np.ndarray) -> int:
    """Bytes that are read with the wrong sign jump wherever they cross 127."""
    return int(np.abs(np.diff(plane.astype(int))).sum())


def _header(mrcfile: Any, data: bytes) -> np.ndarray:
    """Many files have a wrong stamp for their byte order, so the numbers themselves decide."""
    if len(data) < 1024:
        raise damaged("it is shorter than its header")
    both = [
        np.frombuffer(data, mrcfile.dtypes.HEADER_DTYPE.newbyteorder(x)).reshape(()) for x in "<>"
    ]
    header = min(both, key=lambda x: sum(abs(int(x[name])) for name in ("nx", "ny", "nz", "mode")))
    sizes = [header[name] for name in ("nx", "ny", "nz")]
    if not 0 <= header["mode"] <= 101 or min(sizes) < 1 or header["nsymbt"] < 0:
        raise damaged("its header is not that of an MRC file")
    return header.copy()


def _dtype(header: np.ndarray) -> np.dtype | None:
    order = header.dtype["mode"].byteorder
    stamp, flags = _words(header, "i4", 152, 2)
    if _is_deltavision(header):
        unsigned = True
    elif stamp == _IMOD:
        unsigned = not flags & 1
    else:  # the standard has signed bytes, and much software has not
        unsigned = bool(header["dmin"] >= 0 and 127 < header["dmax"] <= 255)
    if header["mode"] == 0 and unsigned:
        return np.dtype(np.uint8)
    names = (name for name, mode in _MODES.items() if mode == header["mode"])
    return next((np.dtype(name).newbyteorder(order) for name in names), None)


def _layout(header: np.ndarray) -> Layout:
    """The space group tells a stack of images (0) from a volume, and from a stack of volumes."""
    sections, height, width, depth = (int(header[name]) for name in ("nz", "ny", "nx", "mz"))
    if _is_deltavision(header):
        times, order, channels = (int(_words(header, "i2", at, 1)[0]) for at in (180, 182, 196))
        sizes = {"T": max(times, 1), "C": max(channels, 1)}
        sizes["Z"], rest = divmod(sections, sizes["T"] * sizes["C"])
        if rest or not 0 <= order < len(_SECTION_ORDERS):
            raise damaged("its DeltaVision header does not account for its sections")
        outer = [(x, sizes[x]) for x in _SECTION_ORDERS[order]]
        return Layout.of([*outer, ("Y", height), ("X", width)])
    if header["ispg"] > 400 and depth > 0 and sections % depth == 0:
        return Layout("TZYX", (sections // depth, depth, height, width))
    return Layout("ZYX" if header["ispg"] else "QYX", (sections, height, width))


def write(file: BinaryIO, scenes: Sequence[Scene], target: Path, report: Report) -> None:
    (scene,) = scenes
    header, extension = scene.extras.get("mrc", (None, b""))
    if header is None or _layout(header).folded != scene.pixels.shape:
        if header is not None:
            report("the source's header is of another shape, so only its voxel size is kept")
        if scene.pixels.shape[1] > 1:
            raise ImageFileError("MRC holds one channel. Write a .tif or a .npy")
        header, extension = _new_header(scene), b""
        layout = Layout("TCZYX", scene.pixels.shape)
    else:
        layout = _layout(header)
    header, dtype = header.copy(), _dtype(header)
    if dtype is None or dtype.name != scene.pixels.dtype.name:
        dtype = nearest_dtype(scene.pixels.dtype, tuple(_MODES), "MRC", report)
        header["mode"] = _MODES[dtype.name]
        dtype = dtype.newbyteorder(header.dtype["mode"].byteorder)
    if _is_deltavision(header):
        for channel, offset in enumerate(_CHANNEL_RANGES[: scene.pixels.shape[1]]):
            count = 2 if channel else 3  # the first has its mean too
            _words(header, "f4", offset, count)[:] = _statistics(scene.pixels, channel)[:count]
    else:
        header["dmin"], header["dmax"], header["dmean"], header["rms"] = _statistics(scene.pixels)
    with gzipped_if_named(file, target) as stream:
        stream.write(header.tobytes() + extension)
        write_raw(stream, scene.pixels, layout, dtype)


def _new_header(scene: Scene) -> np.ndarray:
    header = np.zeros((), require("mrcfile", "formats").dtypes.HEADER_DTYPE.newbyteorder("<"))
    times, channels, depth, height, width = scene.pixels.shape
    volumes = times * channels
    stack = depth == 1 or not (scene.is_volume or volumes > 1)
    sampled = (width, height, 1 if stack else depth)
    lengths = scene.spacing[::-1] if scene.spacing and scene.unit in UNIT_NAMES else (0, 0, 0)
    cell = (
        n * in_unit(x or lengths[0], scene.unit, "Å") for n, x in zip(sampled, lengths, strict=True)
    )
    fields = {"nx": width, "ny": height, "nz": volumes * depth, "mapc": 1, "mapr": 2, "maps": 3}
    fields |= dict(zip(("mx", "my", "mz"), sampled, strict=True))
    fields |= {
        "cella": tuple(cell),
        "cellb": (90, 90, 90),
        "ispg": 0 if stack else 1 + 400 * (volumes > 1),
    }
    for name, value in (
        fields | {"nversion": 20141, "map": b"MAP ", "machst": (68, 68, 0, 0)}
    ).items():
        header[name] = value
    return header


def _statistics(pixels: Any, channel: int = 0) -> tuple[float, float, float, float]:
    """The least, the greatest, the mean and the standard deviation."""
    parts = []
    for time, *space in blocks((len(pixels), *pixels.shape[2:])):
        values = np.asarray(pixels[(time, channel, *space)], np.float64)
        parts.append((values.min(), values.max(), values.mean(), values.var(), values.size))
    least, greatest, means, variances, sizes = np.array(parts).T
    mean = np.average(means, weights=sizes)
    spread = np.average(variances + (means - mean) ** 2, weights=sizes)
    return least.min(), greatest.max(), mean, math.sqrt(spread)
