"""The dock widget: its controls, and what each of them starts."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import napari
from napari.layers import Image, Labels
from napari.utils.notifications import show_info
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import (
    QCheckBox,
    QDoubleSpinBox,
    QFileDialog,
    QFormLayout,
    QLabel,
    QProgressBar,
    QPushButton,
    QScrollArea,
    QWidget,
)

from dms_torch.napari.controls import FactorSlider, LayerBox, choice, pixmap_of, row
from dms_torch.napari.layers import Settings, Source, source_of, view_of
from dms_torch.napari.runner import Runner, notifying
from dms_torch.napari.showing import Preview, add_results
from dms_torch.segmentation.hints import KINDS

MODELS = {"D-MS: sharp contours": "dms", "Network: cleanest image": "unrolled"}
AXES = {  # whether it is a volume, and a movie
    "2-D: each slice": (False, False),
    "3-D: the last three axes": (True, False),
    "Movie: the first axis is time": (False, True),
    "Movie of volumes": (True, True),
}
MARKS = {"is measured": "measured", "is to be filled": "missing", "is where to work": "within"}
EXTRAS = {"removed": "what was removed", "regions": "regions"}
OBJECTS = {"any kind": None} | {kind: kind for kind in KINDS}
SETTLE_MILLISECONDS = 80
"""A preview waits for the sliders and the view to rest this long."""
_PLAN_NAME, _PLAN_FILES = "plan.safetensors", "Plans (*.safetensors);;All files (*)"


class Panel(QScrollArea):
    """Denoise or segment a layer, adjust the result, and save or load its plan.

    Attributes:
        fitted: the plan in hand, a ``work.Fitted``.
        tuned: the layer that it last denoised, with its ``Source``: what the sliders preview.
    """

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        self.viewer, self.preview = napari_viewer, Preview(napari_viewer)
        self.runner, self.previewer = Runner(self), Runner(self)
        self.fitted: Any = None
        self.tuned: tuple[Any, Source] | None = None
        self._make_controls()
        self._lay_out()
        self._connect()
        self._refresh()

    def _make_controls(self) -> None:
        layers = self.viewer.layers
        self.image = LayerBox(layers, (Image,))
        self.image.layer = layers.selection.active
        self.model = choice(MODELS)
        self.axes = choice(AXES, "In 3-D the spacing is the layer's scale.")
        self.blur_layer = LayerBox(layers, (Image,), "Gaussian")
        self.blur_layer.setToolTip("The blur to undo: a Gaussian, or a layer that holds the PSF.")
        pixels = partial(QDoubleSpinBox, suffix=" px")
        self.blur_width = pixels(specialValueText="none", singleStep=0.1)
        self.blur_width.setToolTip("The Gaussian's σ")
        self.mask_layer = LayerBox(layers, (Labels, Image), "none")
        self.marks = choice(MARKS, "What is not zero in the mask")
        self.extras = {name: QCheckBox(text) for name, text in EXTRAS.items()}
        self.kind = choice(OBJECTS, "Things on a background, cells within walls, or grains")
        self.diameter = pixels(specialValueText="any size", maximum=9999, decimals=0)
        self.diameter.setToolTip("A usual object's width")
        self.beta = FactorSlider("A larger β gives smoother regions.")
        self.lam = FactorSlider("A larger λ gives fewer contours.")
        self.bar, self.plot = QProgressBar(), QLabel(alignment=Qt.AlignmentFlag.AlignHCenter)
        self.words = QLabel(wordWrap=True, textFormat=Qt.TextFormat.PlainText)
        self.words.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.buttons = {
            "denoise": self._button("Denoise", "Find the noise, tune, and denoise", self.denoise),
            "segment": self._button("Segment", "Denoise, and find the objects", self.segment),
            "cancel": self._button("Cancel", "Stop the work", self.runner.cancel),
            "apply": self._button("Apply plan", "Denoise with the plan and sliders", self.apply),
            "save": self._button("Save…", "For dms-torch denoise --plan", self.save),
            "load": self._button("Load…", "A plan that was saved", self.load),
        }

    def _button(self, text: str, tip: str, action: Callable[[], None]) -> QPushButton:
        button, guarded = QPushButton(text, toolTip=tip), notifying()(action)
        button.clicked.connect(lambda: guarded())  # without the signal's argument
        return button

    def _lay_out(self) -> None:
        content, buttons = QWidget(), self.buttons
        form = QFormLayout(content)
        form.addRow("Image", self.image)
        form.addRow("Model", self.model)
        form.addRow("Axes", self.axes)
        form.addRow("Blur", row(self.blur_layer, self.blur_width))
        form.addRow("Mask", row(self.mask_layer, self.marks))
        form.addRow("Add", row(*self.extras.values()))
        form.addRow("Objects", row(self.kind, self.diameter))
        form.addRow(row(buttons["denoise"], buttons["segment"], buttons["cancel"]))
        form.addRow(self.bar)
        form.addRow("β", row(self.beta, self.beta.label))
        form.addRow("λ", row(self.lam, self.lam.label))
        form.addRow(row(buttons["apply"], buttons["save"], buttons["load"]))
        form.addRow(self.words)
        form.addRow(self.plot)
        self.setWidget(content)
        self.setWidgetResizable(True)
        self.setMinimumWidth(content.sizeHint().width() + 60)

    def _connect(self) -> None:
        self.settling = QTimer(self, singleShot=True)
        self.settling.timeout.connect(self._start_preview)
        for control in (self.beta, self.lam):
            control.valueChanged.connect(self._moved)
        camera, dims = self.viewer.camera.events, self.viewer.dims.events
        for event in (camera.center, camera.zoom, dims.point, dims.order, dims.ndisplay):
            event.connect(self._moved)
        self.viewer.layers.events.removed.connect(self._layer_removed)
        self.blur_layer.currentIndexChanged.connect(self._refresh)
        self.runner.changed.connect(self._refresh)

    @property
    def factors(self) -> tuple[float, float]:
        return self.beta.factor, self.lam.factor

    def denoise(self) -> None:
        """Fit a plan to each slice, volume or movie of the chosen layer, and apply it."""
        self._run(self._settings())

    def segment(self) -> None:
        """The same, and find the objects."""
        self._run(self._settings(), hints=(self.kind.currentData(), self.diameter.value() or None))

    def apply(self) -> None:
        """Apply the plan in hand, as the sliders have it, to the chosen layer."""
        self._run(self.fitted, self.factors)

    def save(self, path: str = "") -> None:
        fitted, factors = self.fitted, self.factors
        if path := path or QFileDialog.getSaveFileName(self, "Save", _PLAN_NAME, _PLAN_FILES)[0]:
            self.runner.start(
                lambda *_: fitted.adjusted(factors).plans[0].save(path),
                lambda _: show_info("Plan saved."),
            )

    def load(self, path: str = "") -> None:
        if path := path or QFileDialog.getOpenFileName(self, "Load", "", _PLAN_FILES)[0]:
            self.runner.start(lambda work, _: work.loaded(path), partial(self._hold, tuned=None))

    def _settings(self) -> Settings:
        bead = self.blur_layer.layer
        blur = self.blur_width.value() or None if bead is None else source_of(bead)
        return Settings(self.model.currentData(), *self.axes.currentData(), blur)

    def _run(self, how: Any, factors: tuple[float, float] = (1, 1), hints: Any = None) -> None:
        if (layer := self.image.layer) is None:
            raise ValueError("There is no image. Open one, or try File > Open Sample > dms-torch.")
        source = source_of(layer, self.mask_layer.layer, self.marks.currentData())
        view = view_of(layer, self.viewer.dims)
        wanted = [name for name, box in self.extras.items() if box.isChecked()]

        def show(outcome: Any) -> None:
            fitted, results, objects = outcome
            self._hold(fitted._replace(fit=None), (layer, source))
            add_results(self.viewer, layer, results, fitted.plans[0].noise.sigma, objects)

        self.previewer.cancel()
        request = how, factors, source, view, wanted, hints
        self.runner.start(lambda work, report: work.run(*request, report), show, layer)

    def _hold(self, fitted: Any, tuned: tuple[Any, Source] | None) -> None:
        """Take a new plan, from whose values the sliders now start."""
        self.fitted, self.tuned = fitted, tuned
        self.words.setText(fitted.words)
        self.plot.setPixmap(pixmap_of(fitted.plot, self.devicePixelRatioF()))
        for control in (self.beta, self.lam):
            control.setValue(0)
        self._start_preview()
        self._refresh()

    def _moved(self) -> None:
        self.settling.start(SETTLE_MILLISECONDS)

    def _start_preview(self) -> None:
        if self.tuned is None or self.factors == (1, 1):
            self.previewer.cancel()
            self.preview.clear()
        elif self.runner.task is None:
            (layer, source), fitted, factors = self.tuned, self.fitted, self.factors
            view = view_of(layer, self.viewer.dims)
            self.previewer.start(
                lambda work, _: work.preview(fitted.adjusted(factors), source, view),
                partial(self.preview.show, layer, view),
            )

    def _layer_removed(self, event: Any) -> None:
        if self.runner.task and event.value is self.runner.task.layer:
            self.runner.cancel()
            show_info("Denoising was cancelled, since its layer was deleted.")
        if self.tuned and event.value is self.tuned[0]:
            self.tuned = None
            self.previewer.cancel()
            self._moved()

    def _refresh(self) -> None:
        idle, planned = self.runner.task is None, self.fitted is not None
        usable = {"cancel": not idle, "apply": idle and planned, "save": idle and planned}
        for name, button in self.buttons.items():
            button.setEnabled(usable.get(name, idle))
        for control in (self.beta, self.lam):
            control.setEnabled(idle and planned and self.fitted.plans[0].model == "dms")
        self.blur_width.setEnabled(self.blur_layer.currentIndex() <= 0)
        self.bar.setVisible(not idle)
        if self.runner.task:
            activity, done, total = self.runner.task.progress
            self.bar.setRange(0, max(total, 1))
            self.bar.setValue(done)
            self.bar.setFormat(f"{activity} {done + 1} of {total}" if total > 1 else f"{activity}…")
