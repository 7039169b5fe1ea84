"""OME-Zarr's account of an image: reading it, and making empty stores with a new one."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dms_torch.io.errors import ImageFileError, damaged, unsupported
from dms_torch.io.formats.npy import axis_letter
from dms_torch.io.layout import Layout
from dms_torch.io.place import STAGE, Place
from dms_torch.io.scene import Scene
from dms_torch.io.units import SECONDS, UNIT_NAMES, calibration, in_unit

_CHUNK_VALUES = 1 << 20
_SMALLEST_LEVEL = 256
"""A new pyramid halves the image until its longer side is at most this."""


def account_of(multiscale: dict[str, Any], ndim: int) -> tuple[str, dict[str, Any]]:
    """The letters of the finest level's axes, and the fields of its scene."""
    finest = multiscale["datasets"][0]
    moves = [*finest.get("coordinateTransformations", ())]
    if systems := multiscale.get("coordinateSystems"):  # from 0.6 on
        output = moves[0].get("output") if moves else None
        wanted = output.get("name") if isinstance(output, dict) else output
        given = next((x for x in systems if x["name"] == wanted), systems[0])["axes"]
    else:  # before 0.4 the axes were bare names, and before 0.3 they were always these five
        given = multiscale.get("axes", "tczyx")
        moves += multiscale.get("coordinateTransformations", ())
    axes = [x if isinstance(x, dict) else {"name": x} for x in given]
    if len(axes) != ndim:
        raise damaged(f"it names {len(axes)} axes, and its array has {ndim}")
    letters = _letters(axes)
    scale, offset = _moved(moves, np.ones(ndim), np.zeros(ndim))
    units: dict[str, Any] = {x: axis.get("unit") for x, axis in zip(letters, axes, strict=True)}
    steps, starts = (dict(zip(letters, x.tolist(), strict=True)) for x in (scale, offset))
    details = calibration([steps.get(x) for x in "ZYX"], [units.get(x) for x in "ZYX"])
    if units.get("T") in SECONDS:
        details["interval"] = steps["T"] * SECONDS[units["T"]]
        starts["T"] *= SECONDS[units["T"]]
    lengths, origin = (
        [in_unit(along.get(x, default), units.get(x), "µm") for x in "ZYX"]
        for along, default in ((steps, 1), (starts, 0))
    )
    starts |= {x: in_unit(starts.get(x, 0), units.get(x), details.get("unit")) for x in "ZYX"}
    place = Place.of(STAGE, np.diag(lengths)[:, ::-1], origin[::-1])
    return letters, details | {"extras": {"place": place, "translation": starts}}


def _letters(axes: list[dict[str, str]]) -> str:
    """Names are free, so an axis of space that is not called z, y or x goes by its position."""
    kinds = {"time": "T", "channel": "C"}
    letters = [kinds.get(x.get("type", "")) or axis_letter(x["name"]) for x in axes]
    space = [k for k, axis in enumerate(axes) if axis.get("type") == "space"][-3:]
    missing = [x for x in "ZYX"[-len(space) :] if x not in (letters[k] for k in space)]
    for k in space:
        letters[k] = letters[k] if letters[k] in "ZYX" else missing.pop(0)
    if not ("Y" in letters and "X" in letters):
        letters[-2:] = "YX"
    return "".join(letters)


def _moved(moves: Any, scale: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    for move in moves:
        if move["type"] == "sequence":
            scale, offset = _moved(move["transformations"], scale, offset)
        elif move["type"] in ("scale", "translation", "identity") and "path" not in move:
            factor = move.get("scale", 1)
            scale, offset = scale * factor, offset * factor + move.get("translation", 0)
        else:
            mend = "Save it with a scale and a translation, as OME-Zarr 0.5 has them"
            raise unsupported(f"its pixels are placed by a {move['type']!r} transformation", mend)
    return scale, offset


def create(zarr: Any, folder: Path, scenes: Sequence[Scene]) -> list[tuple[Any, Layout]]:
    """Each scene's empty levels. Several are numbered groups, as bioformats2raw lays them out."""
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
        origins.append((tuple(levels), layout))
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
    start = np.array([scene.extras.get("translation", {}).get(x, 0) for x in letters])
    datasets = []
    for level in range(levels):
        scale = finest * [2**level if x in "YX" else 1 for x in letters]
        moves = {"scale": scale, "translation": start + (scale - finest) / 2}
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
