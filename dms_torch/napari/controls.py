"""The panel's small widgets."""

from __future__ import annotations

from typing import Any

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import QComboBox, QHBoxLayout, QLabel, QSlider, QWidget

PREVIEW = "dms-torch preview"
"""The key in a layer's metadata that marks it as a preview."""
PLOT_WIDTH = 280


def row(*widgets: QWidget) -> QHBoxLayout:
    layout = QHBoxLayout()
    for widget in widgets:
        layout.addWidget(widget)
    return layout


def choice(options: dict[str, Any], tip: str = "") -> QComboBox:
    """Its ``currentData`` is the value of the chosen text."""
    box = QComboBox(toolTip=tip)
    for text, value in options.items():
        box.addItem(text, value)
    return box


class LayerBox(QComboBox):
    """A choice among the viewer's layers of some kinds, after any choice of ``nothing``."""

    def __init__(self, layers: Any, kinds: tuple[Any, ...], nothing: str = "") -> None:
        super().__init__()
        self.layers, self.kinds, self.nothing = layers, kinds, nothing
        self.choices: list[Any] = []
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        for event in (layers.events.inserted, layers.events.removed, layers.events.renamed):
            event.connect(self._refresh)
        self._refresh()

    @property
    def layer(self) -> Any:
        return self.choices[self.currentIndex()] if self.choices else None

    @layer.setter
    def layer(self, layer: Any) -> None:
        self.setCurrentIndex(self.choices.index(layer) if layer in self.choices else 0)

    def _refresh(self) -> None:
        chosen = self.layer
        layers = [x for x in self.layers if isinstance(x, self.kinds) and PREVIEW not in x.metadata]
        self.choices = [None] * bool(self.nothing) + layers
        self.clear()
        self.addItems([self.nothing if x is None else x.name for x in self.choices])
        self.layer = chosen


class FactorSlider(QSlider):
    """A factor from 1/16 to 16, on a logarithmic scale, and a ``label`` that shows it."""

    STEPS_AN_OCTAVE, OCTAVES = 4, 4

    def __init__(self, tip: str) -> None:
        reach = self.OCTAVES * self.STEPS_AN_OCTAVE
        super().__init__(Qt.Orientation.Horizontal, toolTip=tip, minimum=-reach, maximum=reach)
        self.label = QLabel("× 1", minimumWidth=50)
        self.valueChanged.connect(lambda: self.label.setText(f"× {self.factor:.2g}"))

    @property
    def factor(self) -> float:
        return 2 ** (self.value() / self.STEPS_AN_OCTAVE)


def pixmap_of(plot: np.ndarray, ratio: float) -> QPixmap:
    """An RGB picture at the panel's width, on a screen with this pixel ratio."""
    (height, width, _), pixels = plot.shape, plot.tobytes()
    image = QImage(pixels, width, height, 3 * width, QImage.Format.Format_RGB888)
    smoothly = Qt.TransformationMode.SmoothTransformation
    pixmap = QPixmap(image.scaledToWidth(round(PLOT_WIDTH * ratio), smoothly))
    pixmap.setDevicePixelRatio(ratio)
    return pixmap
