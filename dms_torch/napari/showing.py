"""Putting results into the viewer, beside the layer that they came from."""

from __future__ import annotations

from typing import Any

from napari.layers import Layer

from dms_torch.napari.controls import PREVIEW
from dms_torch.napari.layers import View, look_of, placement_of

REMOVED_SIGMAS = 3
"""What was removed is shown from this many σ below zero to as many above."""
CONTOUR_COLOURS = {None: "transparent", 0: "transparent", 1: "#ff9500"}


def add_results(viewer: Any, layer: Any, results: dict[str, list[Any]], sigma: float) -> None:
    """What was removed lies hidden over the denoised image, and the labels on top."""
    limit = REMOVED_SIGMAS * sigma or 1
    for name in ("denoised", "removed", "regions", "objects", "contours"):
        if levels := results.get(name):
            settings = placement_of(layer) | {"multiscale": len(levels) > 1}
            if name == "removed":
                settings |= {"contrast_limits": (-limit, limit), "visible": False}
            data = levels if len(levels) > 1 else levels[0]
            viewer.add_layer(_layer(layer, name, data, settings))


def add_table(layer: Any, table: dict[str, Any]) -> None:
    """napari shows a label's row under the pointer, if no two rows have the same label."""
    one_frame = len(set(table["frame"].tolist())) == 1
    layer.features = {"index": table["label"], **table} if one_frame else table


class Preview:
    """Two layers over the part of an image that is in view."""

    def __init__(self, viewer: Any) -> None:
        self.viewer = viewer
        self.layers: dict[str, Any] = {}

    def show(self, layer: Any, view: View, results: dict[str, Any]) -> None:
        placement = placement_of(layer, view)
        for name, data in results.items():
            if name in self.layers and (shown := self.layers[name]) in self.viewer.layers:
                shown.data = data
                shown.scale, shown.translate = placement["scale"], placement["translate"]
            else:
                settings = placement | {"name": f"{name} (preview)", "metadata": {PREVIEW: True}}
                self.layers[name] = self.viewer.add_layer(_layer(layer, name, data, settings))
        # Otherwise they would add to it, and contours that the sliders remove would stay in sight.
        self.layers["denoised"].blending = "translucent_no_depth"

    def clear(self) -> None:
        layers, self.layers = self.layers, {}
        for layer in layers.values():
            if layer in self.viewer.layers:
                self.viewer.layers.remove(layer)


def _layer(source: Any, name: str, data: Any, settings: dict[str, Any]) -> Layer:
    own: dict[str, Any] = {
        "denoised": look_of(source),
        "removed": {"rgb": source.rgb},
        "contours": {"colormap": CONTOUR_COLOURS, "opacity": 1},
        "regions": {"opacity": 0.3},
        "objects": {"opacity": 0.4},
    }[name]
    kind = "image" if "rgb" in own else "labels"
    return Layer.create(data, {"name": f"{source.name} {name}", **own, **settings}, kind)
