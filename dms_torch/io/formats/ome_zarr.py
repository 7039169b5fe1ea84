"""OME-Zarr 0.4 to 0.6, and plain Zarr arrays.

An output is a copy of its source's tree without the images' chunks, which are then written anew.
So it keeps every attribute, codec and label image.
"""

from __future__ import annotations

import base64
import itertools
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dms_torch.io.conversion import Report
from dms_torch.io.errors import ImageFileError, damaged, require
from dms_torch.io.formats import is_zarr
from dms_torch.io.formats.npy import NODATA_NAMES, named_layout
from dms_torch.io.formats.ome_zarr_layout import account_of, create
from dms_torch.io.layout import Box, Layout, blocks
from dms_torch.io.lazy import Stored
from dms_torch.io.pyramid import Reduced
from dms_torch.io.scene import Scene
from dms_torch.progress import progress_bar

_METADATA = ("zarr.json", ".zarray", ".zattrs")
_COORDINATES = ("coordinates", "bounds")


class _Origin(NamedTuple):
    """Where a scene's levels lie, finest first, and how many scenes the store has."""

    root: Path
    levels: tuple[str, ...]
    layout: Layout
    scenes: int = 0


def library() -> Any:
    zarr = require("zarr", "large")
    return zarr if int(zarr.__version__.partition(".")[0]) >= 3 else require("zarr.abc", "large")


def read(path: Path) -> list[Scene]:
    zarr = library()
    if not is_zarr(path):
        raise ImageFileError("it has no zarr.json, .zgroup or .zarray, so it is not a whole Zarr")
    root = zarr.open(path.absolute(), mode="r")
    scenes = list(_scenes(path, root))
    for scene in scenes:
        scene.extras["zarr"] = scene.extras["zarr"]._replace(scenes=len(scenes))
        moved = any(scene.extras.get("translation", {}).values())
        drawing = {name: scene.extras[name] for name in ("place", "translation") if moved}
        drawing["ome_zarr"] = "0.4" if root.metadata.zarr_format == 2 else "0.5"
        scene.extras["drawing"] = drawing
    return scenes


def _scenes(path: Path, node: Any) -> Iterator[Scene]:
    """Each image under a node. Labels, a plate's tables and xarray's coordinates are not images."""
    attributes = dict(node.attrs)
    ome = attributes.get("ome", attributes)
    if hasattr(node, "shape"):
        if (node.dtype.kind in "iuf" and node.ndim >= 2) or not node.path:
            names = getattr(node.metadata, "dimension_names", None)
            yield _plain(path, node, names or attributes.get("_ARRAY_DIMENSIONS") or ())
    elif "multiscales" in ome:
        yield from _multiscales(path, node, ome)
    else:
        members = sorted(node.members(), key=lambda pair: (len(pair[0]), pair[0]))
        holders = node, *(child for _, child in members)
        named = " ".join(str(x.attrs.get(key, "")) for x in holders for key in _COORDINATES)
        for name, child in members:
            if name not in ("labels", "tables", *named.split()):
                yield from _scenes(path, child)


def _plain(path: Path, array: Any, names: Sequence[str | None]) -> Scene:
    layout, extras = named_layout(array.shape, names)
    return _scene(path, [array], layout, name=array.path, extras=extras)


def _multiscales(path: Path, group: Any, ome: dict[str, Any]) -> Iterator[Scene]:
    """Each entry is an image. Those that share their finest level are pyramids of one image."""
    entries: dict[str, list[Any]] = {}
    for entry in ome["multiscales"]:
        entries.setdefault(entry["datasets"][0]["path"], []).append(entry)
    coarse = {x["path"] for entry in ome["multiscales"] for x in entry["datasets"][1:]}
    labels = tuple(str(x.get("label", "")) for x in ome.get("omero", {}).get("channels", ()))
    for first, *others in (same for finest, same in entries.items() if finest not in coarse):
        names = dict.fromkeys(x["path"] for each in (first, *others) for x in each["datasets"])
        if missing := [name for name in names if name not in group]:
            raise damaged(f"level {missing[0]!r} of its pyramid is missing")
        levels = [group[name] for name in names]
        letters, details = account_of(first, levels[0].ndim)
        layout = Layout(letters, levels[0].shape)
        fitting = any(labels) and (len(entries) == 1 or len(labels) == layout.folded[1])
        details["channel_names"] = labels if fitting else ()
        name = str(first.get("name") or group.path).strip("/")
        yield _scene(path, levels, layout, name=name, **details)


def _scene(path: Path, levels: list[Any], layout: Layout, **details: Any) -> Scene:
    pixels = Stored(path, levels[0], layout, levels[0].dtype, levels[0].chunks)
    origin = _Origin(path.absolute(), tuple(level.path for level in levels), layout)
    particulars = (
        {"pyramid, labels and attributes": "Zarr"} if levels[0].path or levels[0].attrs else {}
    )
    details["nodata"] = _nodata(levels[0])
    details["extras"]["zarr"] = origin
    return Scene.of(pixels, particulars=particulars, **details)


def _nodata(array: Any) -> float | None:
    """As xarray states it. To other writers a fill value, but for NaN, is just a common value."""
    for value in map(array.attrs.get, NODATA_NAMES):
        if isinstance(value, int | float):
            return value
        if isinstance(value, str) and len(value) == 12 and value.endswith("="):  # a packed float
            return float(np.frombuffer(base64.b64decode(value), "<f8")[0])
    fill = array.fill_value
    if array.dtype.kind not in "iuf" or not fill:
        return None
    return float(fill) if np.isnan(fill) or "_ARRAY_DIMENSIONS" in array.attrs else None


def write(folder: Path, scenes: Sequence[Scene], target: Path, report: Report) -> None:
    zarr = library()
    origins: list[Any] = [scene.extras.get("zarr") for scene in scenes]
    if all(_fits(zarr, x, scene, origins) for x, scene in zip(origins, scenes, strict=True)):
        _copy_without_chunks(origins, folder)
        pairs = zip(scenes, origins, strict=True)
        floats = [x for scene, own in pairs if scene.pixels.dtype == "f4" for x in own.levels]
        if sum(_make_float32(zarr, folder / level) for level in floats):
            _consolidate_again(zarr, folder)
    else:
        if any(origins):
            report("the source's other attributes and labels no longer fit, and are left out")
        if any(scene.nodata is not None for scene in scenes):
            report("OME-Zarr has no place for the no-data value, which is left out")
        origins = [_Origin(folder, *made) for made in create(zarr, folder, scenes)]
    for scene, origin in zip(scenes, origins, strict=True):
        levels = [zarr.open_array(folder, path=name, mode="r+") for name in origin.levels]
        # An array whose axes were guessed may have been guessed again.
        layout = (
            scene.extras.get("guessed", origin.layout) if "zarr" in scene.extras else origin.layout
        )
        for box in _whole_chunks(levels[0]):
            levels[0][box] = layout.read_stored(scene.pixels, box)
        for finer, level in itertools.pairwise(levels):
            finer = finer if all(np.less_equal(level.shape, finer.shape)) else levels[0]
            reduced = Reduced(finer, level.shape, scene.nodata)
            for box in _whole_chunks(level):
                level[box] = reduced[box]


def _whole_chunks(array: Any) -> Iterator[Box]:
    return iter(
        progress_bar(list(blocks(array.shape, array.shards or array.chunks)), desc="Writing")
    )


def _fits(zarr: Any, origin: Any, scene: Scene, origins: list[Any]) -> bool:
    """Whether the scenes are all those of one store, which is still there, and are as they were."""
    if not all(origins) or {(x.root, x.scenes) for x in origins} != {(origin.root, len(origins))}:
        return False
    if not is_zarr(origin.root / origin.levels[0]):
        return False
    array = zarr.open_array(origin.root, path=origin.levels[0], mode="r")
    layout = scene.extras.get("guessed", origin.layout)
    same = layout.shape == array.shape and layout.folded == scene.pixels.shape
    return same and scene.pixels.dtype.name in (array.dtype.name, "float32")


def _make_float32(zarr: Any, folder: Path) -> bool:
    """Change the type of an array that has no chunks yet, and say whether it had another."""
    array = zarr.open_array(folder, mode="r")
    if array.dtype.name == "float32":
        return False
    old = array.metadata.zarr_format == 2
    more = {} if old else {"dimension_names": array.metadata.dimension_names}
    keys = {"name": "v2", "separator": array.metadata.dimension_separator} if old else None
    zarr.create_array(
        folder,
        shape=array.shape,
        dtype="float32",
        chunks=array.chunks,
        shards=array.shards,
        compressors=array.compressors,
        fill_value=float(array.fill_value or 0),
        attributes=dict(array.attrs),
        chunk_key_encoding=keys or array.metadata.chunk_key_encoding,
        zarr_format=array.metadata.zarr_format,
        overwrite=True,
        **more,
    )
    return True


def _consolidate_again(zarr: Any, folder: Path) -> None:
    """xarray reads the arrays' types from a summary at the root, if there is one."""
    root = zarr.open(folder, mode="r")
    if getattr(root.metadata, "consolidated_metadata", None):
        zarr.consolidate_metadata(folder)


def _copy_without_chunks(origins: list[Any], folder: Path) -> None:
    root = origins[0].root
    arrays = {root / level for origin in origins for level in origin.levels}

    def copy(source: Path, target: Path) -> None:  # not the permissions: a source may be read-only
        target.mkdir()
        for each in map(source.joinpath, _METADATA) if source in arrays else source.iterdir():
            if each.is_dir():
                copy(each, target / each.name)
            elif each.exists():
                shutil.copyfile(each, target / each.name)

    copy(root, folder)
