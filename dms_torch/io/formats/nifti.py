"""NIfTI-1 and NIfTI-2. Values stay as stored, and the header keeps their scale factor."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dms_torch.io.conversion import Report, nearest_dtype
from dms_torch.io.errors import ImageFileError, damaged, require
from dms_torch.io.layout import Layout
from dms_torch.io.lazy import gzipped_if_named, open_plain, stored_raw, write_raw
from dms_torch.io.place import PATIENT, Place, place_of
from dms_torch.io.scene import Scene
from dms_torch.io.units import SECONDS, UNIT_NAMES, calibration, in_unit

_UNITS = {"meter": "m", "mm": "mm", "micron": "µm"}
_DTYPES = (
    "uint8",
    "int8",
    "uint16",
    "int16",
    "uint32",
    "int32",
    "uint64",
    "int64",
    "float32",
    "float64",
)


def read(path: Path) -> list[Scene]:
    nibabel = require("nibabel", "formats")
    with open_plain(path) as file:
        kind = nibabel.Nifti2Header if file.read(8)[4:7] == b"n+2" else nibabel.Nifti1Header
        file.seek(0)
        header = kind.from_fileobj(file, check=False)
    if header["sizeof_hdr"] != kind.sizeof_hdr or not 1 <= header["dim"][0] <= 7:
        raise damaged("its header contradicts itself")
    layout, dtype = _layout(header), header.get_data_dtype()
    offset = header.get_data_offset() or header.single_vox_offset
    pixels = stored_raw(path, offset, layout, np.uint8 if dtype.names else dtype)
    codes, units = nibabel.nifti1.unit_codes.label, int(header["xyzt_units"])
    space, time = codes.get(units % 8), codes.get(units - units % 8)
    details = calibration(header["pixdim"][3:0:-1], _UNITS.get(space))
    if pixels.shape[0] > 1 and header["pixdim"][4] > 0 and time in SECONDS:
        details["interval"] = float(header["pixdim"][4]) * SECONDS[time]
    particulars = {"affine and the rest of the header": "NIfTI"}
    slope, intercept = float(header["scl_slope"]), np.nan_to_num(header["scl_inter"])
    if slope and np.isfinite(slope) and (slope, intercept) != (1, 0):
        particulars[f"scale factor (true value = {slope:g} × stored + {intercept:g})"] = "NIfTI"
    drawn = header.copy()
    for name in ("scl_slope", "scl_inter", "cal_min", "cal_max", "intent_code"):
        drawn[name] = name == "scl_slope"
    place = _place(header, _UNITS.get(space))
    extras = {"nifti": header, "drawing": {"nifti": drawn} | place} | place
    return [Scene.of(pixels, extras=extras, particulars=particulars, **details)]


def _place(header: Any, unit: str | None) -> dict[str, Place]:
    if not (header["sform_code"] or header["qform_code"]):
        return {}
    try:
        *steps, origin = header.get_best_affine()[:3].T * in_unit(1, unit, "mm")
    except Exception:  # nibabel has several errors for a malformed qform, which spoils no pixel
        return {}
    return {"place": Place.of(PATIENT, steps[::-1], origin)}


def _layout(header: Any) -> Layout:
    """The first axis runs fastest. The fifth holds the components of a vector."""
    colours = len(header.get_data_dtype().names or "S")
    return Layout.of(
        [*reversed(list(zip("XYZTCCC", header.get_data_shape(), strict=False))), ("S", colours)]
    )


def write(file: BinaryIO, scenes: Sequence[Scene], target: Path, report: Report) -> None:
    (scene,) = scenes
    header = scene.extras["nifti"].copy() if "nifti" in scene.extras else _new_header(scene)
    dtype = nearest_dtype(scene.pixels.dtype, _DTYPES, "NIfTI", report)
    times, channels, *size = scene.pixels.shape
    if dtype == np.uint8 and channels == scene.samples and channels in (3, 4):
        header.set_data_dtype("RGB" if channels == 3 else "RGBA")
        channels = 1
    else:
        header.set_data_dtype(dtype)
    if _layout(header).folded != scene.pixels.shape:
        shape, zooms = (*size[::-1], times, channels), header["pixdim"].copy()
        if max(shape) > np.iinfo(header["dim"].dtype).max:
            raise ImageFileError("NIfTI holds no axis so long. Write a .tif or a .zarr")
        header.set_data_shape(shape[: 5 if channels > 1 else 4 if times > 1 else 3])
        header["pixdim"] = zooms
    header["vox_offset"] = 0  # nibabel then puts the pixels right after the extensions
    with gzipped_if_named(file, target) as stream:
        header.write_to(stream)
        stream.write(bytes(header.get_data_offset() - stream.tell()))
        write_raw(stream, scene.pixels, _layout(header), dtype.newbyteorder(header.endianness))


def _new_header(scene: Scene) -> Any:
    header = require("nibabel", "formats").Nifti1Header()
    known = scene.unit in UNIT_NAMES
    unit = scene.unit if scene.unit in _UNITS.values() else "µm" if known else None
    lengths = scene.spacing or (1, 1, 1)
    zooms = [in_unit(length or lengths[2], scene.unit, unit) for length in lengths[::-1]]
    header.set_sform(np.diag([*zooms, 1]), "aligned")
    if (place := place_of(scene.extras)) is not None and place.space == PATIENT and unit == "mm":
        header.set_sform(place.affine[:, [2, 1, 0, 3]], "scanner")
    header["pixdim"][1:5] = *zooms, scene.interval or 1
    names = {symbol: name for name, symbol in _UNITS.items()}
    header.set_xyzt_units(names.get(unit or ""), "sec" if scene.interval else None)
    return header
