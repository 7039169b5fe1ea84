"""HDF5. An output is a copy of its source, with new values in the one dataset that was read."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from dms_torch.io.conversion import Report
from dms_torch.io.errors import choose_named, require, unsupported
from dms_torch.io.formats.npy import MAX_CHANNELS, NODATA_NAMES, named_layout
from dms_torch.io.layout import Box, Layout, blocks
from dms_torch.io.lazy import Handle, Lazy, Stored, copy_bytes
from dms_torch.io.scene import Scene
from dms_torch.io.units import UNIT_NAMES, calibration, in_unit
from dms_torch.progress import progress_bar

_VOXEL = "element_size_um"
"""Along Z, Y and X, as Fiji and ilastik write it."""


class _Origin(NamedTuple):
    path: Path
    name: str
    layout: Layout


def _open(path: Path | str, mode: str = "r") -> Any:
    h5py = require("h5py", "formats")
    with suppress(ImportError):
        import_module("hdf5plugin")  # detectors' own compression, if the user has it
    return h5py.File(path, mode)


def read(path: Path, dataset: str | None = None) -> list[Scene]:
    with _open(path) as file:
        if dataset is None or not hasattr(file.get(dataset), "dtype"):
            shapes = _images(file)
            if not shapes:
                return []
            dataset = choose_named(dataset, list(shapes), list(shapes.values()))
        return [_scene(path, file, file[dataset])]


def _images(file: Any) -> dict[str, tuple[int, ...]]:
    """The shapes of the likeliest kind of array that there is.

    Failing images, those are small matrices and narrow tables. Failing those, they are arrays that
    cannot be read, of which the user is then told why.
    """
    found = {}

    def visit(name: str, node: Any) -> None:
        if hasattr(node, "dtype") and node.dtype.kind in "biufc" and node.ndim >= 2:
            found[name] = node

    file.visititems(visit)
    if not found:  # a detector's master file has only links into others
        file.visit_links(lambda name: visit(name, file.get(name)))
    real = {name: x for name, x in found.items() if x.dtype.kind != "c" and x.ndim <= 5}
    images = {name: x for name, x in real.items() if sorted(x.shape)[-2] > MAX_CHANNELS}
    return {name: x.shape for name, x in (images or real or found).items()}


def _scene(path: Path, file: Any, array: Any) -> Scene:
    if array.file != file:
        mend = f"Open {array.file.filename}{array.name}"
        raise unsupported("that name is a link into another file", mend)
    storage, h5z = array.id.get_create_plist(), require("h5py.h5z", "formats")
    filters = [storage.get_filter(k)[0] for k in range(storage.get_nfilters())]
    if missing := [code for code in filters if not h5z.filter_avail(code)]:
        raise unsupported(f"compression filter {missing[0]}", "Run pip install hdf5plugin")
    layout, extras = named_layout(array.shape, _axis_names(array))
    source = _Array(path.absolute(), array)
    pixels = Stored(path, source, layout, array.dtype, array.chunks if filters else None)
    extras["hdf5"] = _Origin(path.absolute(), array.name, layout)
    marks = (np.ravel(array.attrs[name]) for name in NODATA_NAMES if name in array.attrs)
    details = {"nodata": next((x.item() for x in marks if _are_numbers(x, 1)), None)}
    if _are_numbers(voxel := np.ravel(array.attrs.get(_VOXEL, ())), 2, 3):
        details |= calibration([0, *voxel][-3:], "µm")
    plain = len(file) == 1 and array.parent == file and not file.attrs
    plain = plain and set(array.attrs) <= {_VOXEL, "DIMENSION_LABELS", *NODATA_NAMES}
    particulars = {} if plain else {"attributes and other datasets": "HDF5"}
    return Scene.of(pixels, extras=extras, particulars=particulars, **details)


def _are_numbers(values: np.ndarray, *counts: int) -> bool:
    return values.dtype.kind in "iuf" and len(values) in counts


def _axis_names(array: Any) -> list[str]:
    """By HDF5's labels or netCDF's scales, ilastik's tags, or an attribute such as NeXus's."""
    with suppress(ValueError, KeyError, TypeError, RuntimeError):  # attributes may hold anything
        if "axistags" in array.attrs:
            return [axis["key"] for axis in json.loads(array.attrs["axistags"])["axes"]]
        names = [x.label or (x[0].name.rpartition("/")[2] if len(x) else "") for x in array.dims]
        if not any(names):
            given = np.ravel(array.attrs.get("axes", array.parent.attrs.get("axes", ())))
            names = [x.decode() if isinstance(x, bytes) else str(x) for x in given]
        if len(names) == 1:
            names = re.split("[:, ]+", names[0]) if not names[0].isalpha() else list(names[0])
        return names
    return []


class _Array(Lazy):
    def __init__(self, path: Path, array: Any) -> None:
        self.file, self.name = Handle(partial(_open, path)), array.name
        self.shape, self.dtype = array.shape, array.dtype

    def read(self, box: Box) -> np.ndarray:
        with self.file as file:
            return file[self.name][box]


def write(file: BinaryIO, scenes: Sequence[Scene], target: Path, report: Report) -> None:
    origins: list[Any] = [scene.extras.get("hdf5") for scene in scenes]
    copied = len(scenes) == 1 and _copy_source(origins[0], scenes[0], file)
    if any(origins) and not copied:
        report("the source has gone or no longer fits, so its other contents are left out")
    file.flush()
    with _open(file.name, "r+" if copied else "w") as output:
        for number, (scene, origin) in enumerate(zip(scenes, origins, strict=True)):
            if copied:
                array, layout = output[origin.name], _layout(origin, scene)
                # What is written to a virtual or external dataset would land in the source's files.
                if (
                    array.is_virtual
                    or array.external
                    or array.dtype.name != scene.pixels.dtype.name
                ):
                    array = _replaced(output, array, scene.pixels.dtype)
            else:
                array, layout = _create(output, "image" + str(number) * (len(scenes) > 1), scene)
            for box in progress_bar(list(blocks(array.shape, array.chunks)), desc="Writing"):
                array[box] = layout.read_stored(scene.pixels, box)


def _layout(origin: _Origin, scene: Scene) -> Layout:
    """An array whose axes were guessed may have been guessed again."""
    return scene.extras.get("guessed", origin.layout)


def _copy_source(origin: _Origin | None, scene: Scene, file: BinaryIO) -> bool:
    """Copy all but the old pixels, if the source is still there and the scene still fits it."""
    if origin is None or not origin.path.is_file():
        return False
    with _open(origin.path) as source:
        array, layout = source.get(origin.name), _layout(origin, scene)
        if getattr(array, "shape", None) != layout.shape or layout.folded != scene.pixels.shape:
            return False
        size, start = origin.path.stat().st_size, array.id.get_offset()
        # An array that was never written has no offset, or a false one after a user block.
        skipped = array.id.get_storage_size() if start and not array.external else 0
    start = start if skipped else size
    with origin.path.open("rb") as stored:
        copy_bytes(stored, file, 0, start)
        file.seek(start + skipped)
        copy_bytes(stored, file, start + skipped, size)
    file.truncate(size)
    return True


def _replaced(file: Any, old: Any, dtype: np.dtype) -> Any:
    """An empty dataset in the place of an ``old`` one, under all its names."""
    names, h5py = list[str](), require("h5py", "formats")
    if h5py.h5o.get_info(old.id).rc > 1:  # as NeXus links its data
        file.visit_links(names.append)
    names = [x for x in names if isinstance(file.get(x, getlink=True), h5py.HardLink)]
    names = [x for x in names if file[x] == old] or [old.name]
    options = ("chunks", "compression", "compression_opts", "shuffle", "fletcher32", "maxshape")
    kept = {name: getattr(old, name) for name in options if old.chunks}
    if kept.get("compression") not in (None, "gzip", "lzf"):  # others may be for integers only
        kept |= {"compression": "gzip", "compression_opts": 1}
    new = file.create_dataset(None, old.shape, dtype, fillvalue=old.fillvalue, **kept)
    for name in (name for name in old.attrs if name != "DIMENSION_LIST"):
        own = dtype if name == "_FillValue" else old.attrs.get_id(name).dtype
        new.attrs.create(name, old.attrs[name], dtype=own)
    scales = [(k, scale) for k, axis in enumerate(old.dims) for scale in axis.values()]
    for k, scale in scales:
        old.dims[k].detach_scale(scale)
    for name in names:
        del file[name]
        file[name] = new
    for k, scale in scales:
        new.dims[k].attach_scale(scale)
    return new


def _create(file: Any, name: str, scene: Scene) -> tuple[Any, Layout]:
    axes = zip("TCZYX", scene.pixels.shape, strict=True)
    layout = Layout.of([(letter, size) for letter, size in axes if size > 1 or letter in "YX"])
    array = file.create_dataset(name, layout.shape, scene.pixels.dtype)
    for axis, letter in zip(array.dims, layout.letters, strict=True):
        axis.label = letter.lower() if letter != "Z" or scene.is_volume else ""
    if scene.spacing and scene.unit in UNIT_NAMES:
        array.attrs[_VOXEL] = [in_unit(x, scene.unit, "µm") for x in scene.spacing if x]
    if scene.nodata is not None:
        array.attrs["missing_value"] = scene.nodata
    return array, layout
