"""A new account of a TIFF's pages, for scenes that bring none that is still true."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import tifffile

from dms_torch.io.conversion import Report
from dms_torch.io.formats.tiff_stacks import named_axes
from dms_torch.io.layout import Layout
from dms_torch.io.scene import Scene
from dms_torch.io.units import UNIT_NAMES

_OME_TYPES = ("bool", "int8", "int16", "int32", "uint8", "uint16", "uint32", "float32", "float64")


def describe(
    scenes: Sequence[Scene], kind: str, report: Report
) -> tuple[list[Scene], list[bytes | None]]:
    """A new account, as a description for each scene's first page. It may reorder the frames."""
    first, layouts = scenes[0], [_layout(scene) for scene in scenes]
    letters, shape = layouts[0]
    if kind == "imagej" and len(scenes) == 1 and re.fullmatch("T?Z?C?YXS?", letters):
        unit, depth = (
            {"µm": "um", "Å": "\\u00C5"}.get(first.unit or "", first.unit),
            (first.spacing or [0])[0],
        )
        fields = {"unit": unit, "spacing": depth, "finterval": first.interval}
        known: dict[str, Any] = {key: value for key, value in fields.items() if value}
        text = tifffile.imagej_description(shape, axes=letters, rgb="S" in letters, **known)
        return [first], [text.encode()]
    calibrated = any(x.spacing or x.interval or x.channel_names or x.name for x in scenes)
    if (kind == "ome" or calibrated) and all(x.pixels.dtype.name in _OME_TYPES for x in scenes):
        return _describe_as_ome(scenes)
    if kind == "ome" or calibrated:
        report(f"OME-TIFF holds no {first.pixels.dtype}, so there is no OME-XML, size or name")
    accounts = [{"shape": shape, "axes": letters} for letters, shape in layouts]
    return list(scenes), [json.dumps(account).encode() for account in accounts]


def _layout(scene: Scene) -> Layout:
    samples = scene.samples + scene.alphas
    page = [*zip("YX", scene.pixels.shape[3:], strict=True), *[("S", samples)] * (samples > 1)]
    return Layout.of([*scene.axes, *page])


def _describe_as_ome(scenes: Sequence[Scene]) -> tuple[list[Scene], list[bytes | None]]:
    # A fixed identifier keeps runs alike, and tells nothing of the machine.
    xml, ordered = tifffile.OmeXml(UUID="0" * 32, Creator="dms-torch"), []
    for scene in scenes:
        times, _, depth, height, width = scene.pixels.shape
        letters = Layout.of(scene.axes).letters
        if "Q" in letters or len(set(letters)) < len(letters):
            scene = replace(scene, axes=named_axes("TCZ", (times, scene.groups, depth)))
        fields: dict[str, Any] = {"Name": scene.name} if scene.name else {}
        for axis, length in zip("ZYX", scene.spacing or (), strict=False):
            if length:
                unit = scene.unit if scene.unit in UNIT_NAMES else "pixel"
                fields |= {f"PhysicalSize{axis}": length, f"PhysicalSize{axis}Unit": unit}
        if scene.interval:
            fields["TimeIncrement"] = scene.interval
        if len(scene.channel_names) == scene.groups:
            fields["Channel"] = {"Name": list(scene.channel_names)}
        letters, shape = _layout(scene)
        stored = (times * scene.groups * depth, 1, 1, height, width, scene.samples + scene.alphas)
        xml.addimage(scene.pixels.dtype, shape, stored, axes=letters, **fields)
        ordered.append(scene)
    text = re.sub(r' UUID="urn:uuid:0+"', "", xml.tostring(declaration=True), count=1)
    return ordered, [text.encode(), *[None] * (len(scenes) - 1)]
