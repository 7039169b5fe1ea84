"""OME-Zarr 0.4 and 0.5, and plain Zarr arrays.

An output is a copy of its source's tree without the images' chunks, which are then written anew.
So it keeps every attribute, codec and label image.
"""

from __future__ import annotations

import base64
import itertools
import math
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dms_torch.io.conversion import Report
from dms_torch.io.errors import ImageFileError, damaged, require
from dms_torch.io.formats import is_zarr
from dms_torch.io.formats.npy import guess_layout
from dms_torch.io.layout import Box, Layout, blocks
from dms_torch.io.lazy import Stored
from dms_torch.io.pyramid import Reduced
from dms_torch.io.scene import Scene
from dms_torch.io.units import SECONDS, UNIT_NAMES, calibration
from dms_torch.progress import progress_bar

_METADATA = ("zarr.json", ".zarray", ".zattrs")
_COORDINATES = ("coordinates", "bounds")
_NODATA = ("_FillValue", "missing_value", "nodata")
_CHUNK_VALUES = 1 << 20
_SMALLEST_LEVEL = 256
"""A new pyramid halves the image until its longer side is at most this."""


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
        scene.extras["drawing"] = {"ome_zarr": "0.4" if root.metadata.zarr_format == 2 else "0.5"}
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
        yield _multiscale(path, node, ome)
    else:
        members = sorted(node.members(), key=lambda pair: (len(pair[0]), pair[0]))
        holders = node, *(child for _, child in members)
        named = " ".join(str(x.attrs.get(key, "")) for x in holders for key in _COORDINATES)
        for name, child in members:
            if name not in ("labels", "tables", *named.split()):
                yield from _scenes(path, child)


def _plain(path: Path, array: Any, names: Sequence[str | None]) -> Scene:
    letters = "".join(_letter({"name": name or ""}) for name in names)
    named = letters.count("Y") == letters.count("X") == 1 and len(letters) == array.ndim
    layout = Layout(letters, array.shape) if named else guess_layout(array.shape)
    scene = _scene(path, [array], layout, name=array.path)
    scene.extras.update({} if named else {"guessed": layout})
    return scene


def _letter(axis: dict[str, str]) -> str:
    name = {"time": "t", "channel": "c"}.get(axis.get("type", axis["name"]), axis["name"]).upper()
    return name if name in ("T", "C", "Z", "Y", "X") else "Q"


def _multiscale(path: Path, group: Any, ome: dict[str, Any]) -> Scene:
    first = ome["multiscales"][0]
    names = dict.fromkeys(x["path"] for each in ome["multiscales"] for x in each["datasets"])
    if missing := [name for name in names if name not in group]:
        raise damaged(f"level {missing[0]!r} of its pyramid is missing")
    levels = [group[name] for name in names]
    # Before 0.4 the axes were bare names, and before 0.3 they were always these five.
    axes = [x if isinstance(x, dict) else {"name": x} for x in first.get("axes", "tczyx")]
    letters = "".join(map(_letter, axes))
    if len(letters) != levels[0].ndim:
        raise damaged(f"it names {len(letters)} axes, and its array has {levels[0].ndim}")
    if "Y" not in letters or "X" not in letters:  # names are free, but space comes last
        space = sum(axis.get("type") == "space" for axis in axes)
        letters = letters[:-space] + "ZYX"[-space:]
    scale = np.ones(len(axes))
    for holder in (first["datasets"][0], first):
        for step in holder.get("coordinateTransformations", ()):
            scale *= step.get("scale", 1)
    steps = {
        x: (k, axis.get("unit")) for x, k, axis in zip(letters, scale.tolist(), axes, strict=True)
    }
    details = calibration(*zip(*(steps.get(x, (None, None)) for x in "ZYX"), strict=True))
    step, unit = steps.get("T", (0, None))
    if unit in SECONDS:
        details["interval"] = step * SECONDS[unit]
    labels = tuple(str(x.get("label", "")) for x in ome.get("omero", {}).get("channels", ()))
    details["channel_names"] = labels if any(labels) else ()
    name = str(first.get("name") or group.path).strip("/")
    return _scene(path, levels, Layout(letters, levels[0].shape), name=name, **details)


def _scene(path: Path, levels: list[Any], layout: Layout, **details: Any) -> Scene:
    pixels = Stored(path, levels[0], layout, levels[0].dtype, levels[0].chunks)
    origin = _Origin(path.absolute(), tuple(level.path for level in levels), layout)
    particulars = (
        {"pyramid, labels and attributes": "Zarr"} if levels[0].path or levels[0].attrs else {}
    )
    details["nodata"] = _nodata(levels[0])
    return Scene.of(pixels, extras={"zarr": origin}, particulars=particulars, **details)


def _nodata(array: Any) -> float | None:
    """As xarray states it. To other writers a fill value, but for NaN, is just a common value."""
    for value in map(array.attrs.get, _NODATA):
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
    else:
        if any(origins):
            report("the source's other attributes and labels no longer fit, and are left out")
        if any(scene.nodata is not None for scene in scenes):
            report("OME-Zarr has no place for the no-data value, which is left out")
        origins = _create(zarr, folder, scenes)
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
    return same and array.dtype.name == scene.pixels.dtype.name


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


def _create(zarr: Any, folder: Path, scenes: Sequence[Scene]) -> list[Any]:
    """Empty pyramids. Several scenes are numbered groups, as bioformats2raw lays them out."""
    version = scenes[0].extras.get("ome_zarr", "0.5")
    if version not in ("0.4", "0.5"):
        raise ImageFileError(f'the OME-Zarr version is {version!r}. Ask for "0.4" or "0.5"')

    def wrapped(attributes: dict[str, Any]) -> dict[str, Any]:
        return attributes if version == "0.4" else {"ome": {"version": version, **attributes}}

    root = zarr.open_group(folder, mode="w", zarr_format=2 if version == "0.4" else 3)
    if len(scenes) > 1:
        root.attrs.update(wrapped({"bioformats2raw.layout": 3}))
    origins = []
    for number, scene in enumerate(scenes):
        group = root.create_group(str(number)) if len(scenes) > 1 else root
        layout = Layout.of(
            [(x, n) for x, n in zip("TCZYX", scene.pixels.shape, strict=True) if n > 1 or x in "YX"]
        )
        names = {"dimension_names": list(layout.letters.lower())} if version == "0.5" else {}
        keys = {"name": "default" if version == "0.5" else "v2", "separator": "/"}
        count = 1 + max(0, math.ceil(math.log2(max(layout.shape[-2:]) / _SMALLEST_LEVEL)))
        levels = []
        for level in range(count):
            shape = (
                *layout.shape[:-2],
                *(math.ceil(size / 2**level) for size in layout.shape[-2:]),
            )
            chunks = _chunks(layout.letters, shape)
            array = group.create_array(
                str(level),
                shape=shape,
                chunks=chunks,
                dtype=scene.pixels.dtype,
                chunk_key_encoding=keys,
                **names,
            )
            levels.append(array.path)
        group.attrs.update(wrapped(_attributes(scene, layout.letters, count, version)))
        origins.append(_Origin(folder, tuple(levels), layout))
    return origins


def _chunks(letters: str, shape: tuple[int, ...]) -> tuple[int, ...]:
    side = 256 if "Z" in letters else 1024
    longest = {"Z": _CHUNK_VALUES // side**2, "Y": side, "X": side}
    return tuple(min(size, longest.get(x, 1)) for x, size in zip(letters, shape, strict=True))


def _attributes(scene: Scene, letters: str, levels: int, version: str) -> dict[str, Any]:
    steps = dict(zip("ZYX", scene.spacing or (), strict=False)) | {"T": scene.interval}
    axes = []
    for letter in letters:
        kind = {"T": "time", "C": "channel"}.get(letter, "space")
        unit = steps.get(letter) and (
            "second" if letter == "T" else UNIT_NAMES.get(scene.unit or "")
        )
        axes.append({"name": letter.lower(), "type": kind} | ({"unit": unit} if unit else {}))
    finest = np.array([steps.get(x) or 1.0 for x in letters])
    datasets = []
    for level in range(levels):
        scale = finest * [2**level if x in "YX" else 1 for x in letters]
        moves = {"scale": scale, "translation": (scale - finest) / 2}
        transforms = [{"type": kind, kind: values.tolist()} for kind, values in moves.items()]
        datasets.append({"path": str(level), "coordinateTransformations": transforms})
    multiscale = {"name": scene.name, "axes": axes, "datasets": datasets, "type": "mean"}
    attributes: dict[str, Any] = {
        "multiscales": [multiscale | ({"version": version} if version == "0.4" else {})]
    }
    colours = ("FF0000", "00FF00", "0000FF") if scene.samples == 3 else ("FFFFFF",) * scene.samples
    if scene.channel_names or scene.samples == 3:
        dtype = scene.pixels.dtype
        low, high = (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else (0, 1)
        window = {"min": low, "max": high, "start": low, "end": scene.peak or high}
        pairs = itertools.product(scene.channel_names or [""] * scene.groups, colours)
        channels = [{"label": name, "color": colour, "window": window} for name, colour in pairs]
        attributes["omero"] = {"channels": channels}
    return attributes
