"""The panel's small widgets."""

from __future__ import annotations

from typing import Any

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import QComboBox, QHBoxLayout, QLabel, QSlider, QVBoxLayout, QWidget

PREVIEW = "dms-torch preview"
"""The key in a layer's metadata that marks it as a preview."""
PLOT_WIDTH = 280


def row(*widgets: QWidget) -> QHBoxLayout:
    layout = QHBoxLayout()
    for widget in widgets:
        layout.addWidget(widget)
    return layout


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


class FactorSlider(QWidget):
    """A factor from 1/16 to 16, on a logarithmic scale."""

    STEPS_AN_OCTAVE, OCTAVES = 4, 4

    def __init__(self, tip: str) -> None:
        super().__init__()
        self.slider, self.label = QSlider(Qt.Orientation.Horizontal), QLabel("× 1")
        self.slider.setRange(*(sign * self.OCTAVES * self.STEPS_AN_OCTAVE for sign in (-1, 1)))
        self.slider.valueChanged.connect(self._show)
        self.label.setMinimumWidth(50)
        self.setToolTip(tip)
        layout = row(self.slider, self.label)
        layout.setContentsMargins(0, 0, 0, 0)
        self.setLayout(layout)

    @property
    def factor(self) -> float:
        return 2 ** (self.slider.value() / self.STEPS_AN_OCTAVE)

    def _show(self) -> None:
        self.label.setText(f"× {self.factor:.2g}")


class NoiseReport(QWidget):
    """The noise in words and as a plot."""

    def __init__(self) -> None:
        super().__init__()
        self.words, self.plot = QLabel(), QLabel()
        self.words.setWordWrap(True)
        self.words.setTextFormat(Qt.TextFormat.PlainText)
        self.words.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.words)
        layout.addWidget(self.plot, alignment=Qt.AlignmentFlag.AlignHCenter)

    def describe(self, words: str, plot: np.ndarray) -> None:
        height, width, _ = plot.shape
        pixels, ratio = plot.tobytes(), self.devicePixelRatioF()
        image = QImage(pixels, width, height, 3 * width, QImage.Format.Format_RGB888)
        smoothly = Qt.TransformationMode.SmoothTransformation
        pixmap = QPixmap(image.scaledToWidth(round(PLOT_WIDTH * ratio), smoothly))
        pixmap.setDevicePixelRatio(ratio)
        self.words.setText(words)
        self.plot.setPixmap(pixmap)
