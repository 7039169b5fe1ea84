"""Putting results into the viewer, beside the layer that they came from."""

from __future__ import annotations

from typing import Any

from napari.layers import Layer
from napari.utils.notifications import show_info

from dms_torch.napari.controls import PREVIEW
from dms_torch.napari.layers import View, placement_of

REMOVED_SIGMAS = 3
"""What was removed is shown from this many σ below zero to as many above."""
CONTOUR_COLOURS = {None: "transparent", 0: "transparent", 1: "#ff9500"}
_LOOK = "rgb", "colormap", "contrast_limits", "gamma", "blending", "rendering"


def add_results(
    viewer: Any, layer: Any, results: dict[str, list[Any]], sigma: float, objects: Any
) -> None:
    """The results lie in their order. What was removed is hidden."""
    limit = REMOVED_SIGMAS * sigma or 1
    for name, levels in results.items():
        settings = placement_of(layer) | {"multiscale": len(levels) > 1}
        if name == "removed":
            settings |= {"contrast_limits": (-limit, limit), "visible": False}
        if name == "objects":
            settings["features"], summary = objects
            show_info(summary)
        viewer.add_layer(_layer(layer, name, levels if len(levels) > 1 else levels[0], settings))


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
        "denoised": {name: getattr(source, name) for name in _LOOK},
        "removed": {"rgb": source.rgb},
        "contours": {"colormap": CONTOUR_COLOURS, "opacity": 1},
        "regions": {"opacity": 0.3},
        "objects": {"opacity": 0.4},
    }[name]
    kind = "image" if "rgb" in own else "labels"
    return Layer.create(data, {"name": f"{source.name} {name}", **own, **settings}, kind)
