"""MRC and CCP4 maps. The header and its extension are kept, with the statistics renewed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dms_torch.io.conversion import Report, nearest_dtype
from dms_torch.io.errors import damaged, require, unsupported
from dms_torch.io.layout import Layout, blocks
from dms_torch.io.lazy import gzipped_if_named, open_plain, stored_raw, write_raw
from dms_torch.io.scene import Scene
from dms_torch.io.units import UNIT_NAMES, calibration, in_unit

_MODES = {"int8": 0, "int16": 1, "uint16": 6, "float16": 12, "float32": 2}
_LONGEST_EXTENSION = 1 << 28
_IMOD = 1146047817
"""With this stamp at byte 152, the next word's lowest bit says whether bytes are signed."""


def read(path: Path) -> list[Scene]:
    mrcfile = require("mrcfile", "formats")
    with open_plain(path) as file:
        header = _header(mrcfile, file.read(1024))
        extension = file.read(min(int(header["nsymbt"]), _LONGEST_EXTENSION))
    if len(extension) != header["nsymbt"]:
        raise damaged("its extended header runs past the end of the file")
    if (dtype := _dtype(header)) is None:
        raise unsupported(f"MRC mode {header['mode']}", "Save it as real numbers of 8 bits or more")
    pixels = stored_raw(path, 1024 + len(extension), _layout(header), dtype)
    cell = [header["cella"][x] / (header[f"m{x}"] or math.inf) for x in "xyz"]
    order = [int(header[name]) - 1 for name in ("maps", "mapr", "mapc")]
    lengths = [cell[k] for k in (order if sorted(order) == [0, 1, 2] else (2, 1, 0))]
    extras = {"mrc": (header, extension)}
    return [
        Scene.of(
            pixels,
            extras=extras | {"drawing": extras},
            particulars={"origin and the rest of the header": "MRC"},
            **calibration(lengths, "Å"),
        )
    ]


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
    stamp, flags = np.frombuffer(header.tobytes(), order + "i4", 2, 152)
    if header["mode"] == 0 and stamp == _IMOD and not flags & 1:
        return np.dtype(np.uint8)
    names = (name for name, mode in _MODES.items() if mode == header["mode"])
    return next((np.dtype(name).newbyteorder(order) for name in names), None)


def _layout(header: np.ndarray) -> Layout:
    """The space group tells a stack of images (0) from a volume, and from a stack of volumes."""
    sections, height, width, depth = (int(header[name]) for name in ("nz", "ny", "nx", "mz"))
    if header["ispg"] > 400 and depth > 0 and sections % depth == 0:
        return Layout("TZYX", (sections // depth, depth, height, width))
    return Layout("ZYX" if header["ispg"] else "QYX", (sections, height, width))


def write(file: BinaryIO, scenes: Sequence[Scene], target: Path, report: Report) -> None:
    (scene,) = scenes
    header, extension = scene.extras.get("mrc", (None, b""))
    if header is None or _layout(header).folded != scene.pixels.shape:
        if header is not None:
            report("the source's header is of another shape, so only its voxel size is kept")
        header, extension = _new_header(scene), b""
    header, dtype = header.copy(), _dtype(header)
    if dtype is None or dtype.name != scene.pixels.dtype.name:
        dtype = nearest_dtype(scene.pixels.dtype, tuple(_MODES), "MRC", report)
        header["mode"], dtype = (
            _MODES[dtype.name],
            dtype.newbyteorder(header.dtype["mode"].byteorder),
        )
    header["dmin"], header["dmax"], header["dmean"], header["rms"] = _statistics(scene.pixels)
    with gzipped_if_named(file, target) as stream:
        stream.write(header.tobytes() + extension)
        write_raw(stream, scene.pixels, Layout("TCZYX", scene.pixels.shape), dtype)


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


def _statistics(pixels: Any) -> tuple[float, float, float, float]:
    """The least, the greatest, the mean and the standard deviation."""
    parts = []
    for box in blocks(pixels.shape):
        values = np.asarray(pixels[box], np.float64)
        parts.append((values.min(), values.max(), values.mean(), values.var(), values.size))
    least, greatest, means, variances, sizes = np.array(parts).T
    mean = np.average(means, weights=sizes)
    spread = np.average(variances + (means - mean) ** 2, weights=sizes)
    return least.min(), greatest.max(), mean, math.sqrt(spread)
