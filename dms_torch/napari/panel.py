"""The dock widget: its controls, and what each of them starts."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import napari
from napari.layers import Image, Labels
from napari.utils.notifications import show_info
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import (
    QCheckBox,
    QComboBox,
    QDoubleSpinBox,
    QFileDialog,
    QFormLayout,
    QProgressBar,
    QPushButton,
    QScrollArea,
    QWidget,
)

from dms_torch.napari.controls import FactorSlider, LayerBox, NoiseReport, row
from dms_torch.napari.layers import Settings, Source, source_of, view_of
from dms_torch.napari.runner import Runner, Work, notifying
from dms_torch.napari.showing import Preview, add_results, add_table
from dms_torch.segmentation import hints

MODELS = {"D-MS: sharp contours": "dms", "Network: cleanest image": "unrolled"}
AXES = {  # whether it is a volume, and a movie
    "2-D: each slice": (False, False),
    "3-D: the last three axes": (True, False),
    "Movie: the first axis is time": (False, True),
    "Movie of volumes": (True, True),
}
MARKS = {"is measured": "measured", "is to be filled": "missing", "is where to work": "within"}
KINDS = {"any kind": None} | {kind: kind for kind in hints.KINDS}
SETTLE_MILLISECONDS = 80
"""A preview waits for the sliders and the view to rest this long."""
_PLAN_FILES = "Plans (*.safetensors);;All files (*)"


class Panel(QScrollArea):
    """Denoise or segment a layer, adjust the result, and save or load its plan.

    Attributes:
        fitted: the plan in hand, a ``work.Fitted``.
        tuned: the layer that it last denoised, with its ``Source``: what the sliders preview.
        busy_with: the layer that is being denoised.
    """

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        self.viewer, self.preview = napari_viewer, Preview(napari_viewer)
        self.runner, self.previewer = Runner(self), Runner(self)
        self.fitted: Any = None
        self.tuned: tuple[Any, Source] | None = None
        self.busy_with: Any = None
        self._make_controls()
        self._lay_out()
        self._connect()
        self._enable()

    def _make_controls(self) -> None:
        layers = self.viewer.layers
        self.image = LayerBox(layers, (Image,))
        self.image.layer = layers.selection.active
        self.model, self.axes = QComboBox(), QComboBox()
        self.model.addItems(MODELS)
        self.axes.addItems(AXES)
        self.axes.setToolTip("In 3-D the spacing is the layer's scale.")
        self.blur_layer, self.blur_width = LayerBox(layers, (Image,), "Gaussian"), QDoubleSpinBox()
        self.blur_layer.setToolTip("The blur to undo: a Gaussian, or a layer that holds the PSF.")
        self.blur_width.setToolTip("The Gaussian's σ")
        self.blur_width.setSingleStep(0.1)
        self.blur_width.setSuffix(" px")
        self.blur_width.setSpecialValueText("none")
        self.mask_layer = LayerBox(layers, (Labels, Image), "none")
        self.marks = QComboBox()
        self.marks.addItems(MARKS)
        self.marks.setToolTip("What is not zero in the mask")
        self.extras = {"removed": QCheckBox("what was removed"), "regions": QCheckBox("regions")}
        self.kind, self.diameter = QComboBox(), QDoubleSpinBox()
        self.kind.addItems(KINDS)
        self.kind.setToolTip("Things on a background, cells within walls, or grains")
        self.diameter.setToolTip("A usual object's width")
        self.diameter.setRange(0, 9999)
        self.diameter.setDecimals(0)
        self.diameter.setSuffix(" px")
        self.diameter.setSpecialValueText("any size")
        self.beta = FactorSlider("A larger β gives smoother regions.")
        self.lam = FactorSlider("A larger λ gives fewer contours.")
        self.bar, self.noise = QProgressBar(), NoiseReport()
        self.buttons = {
            "denoise": self._button("Denoise", "Find the noise, tune, and denoise", self.denoise),
            "segment": self._button("Segment", "Denoise, and find the objects", self.segment),
            "cancel": self._button("Cancel", "Stop the work", self.runner.cancel),
            "apply": self._button("Apply plan", "Denoise with the plan and sliders", self.apply),
            "save": self._button("Save…", "For dms-torch denoise --plan", self._ask_to_save),
            "load": self._button("Load…", "A plan that was saved", self._ask_to_load),
        }

    def _button(self, text: str, tip: str, action: Callable[[], None]) -> QPushButton:
        def pressed() -> None:
            with notifying():
                action()

        button = QPushButton(text)
        button.setToolTip(tip)
        button.clicked.connect(pressed)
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
        form.addRow("β", self.beta)
        form.addRow("λ", self.lam)
        form.addRow(row(buttons["apply"], buttons["save"], buttons["load"]))
        form.addRow(self.noise)
        self.setWidget(content)
        self.setWidgetResizable(True)
        self.setMinimumWidth(content.sizeHint().width() + 60)

    def _connect(self) -> None:
        self.settling = QTimer(self)
        self.settling.setSingleShot(True)
        self.settling.timeout.connect(self._start_preview)
        for control in (self.beta, self.lam):
            control.slider.valueChanged.connect(self._moved)
        camera, dims = self.viewer.camera.events, self.viewer.dims.events
        for event in (camera.center, camera.zoom, dims.point, dims.order, dims.ndisplay):
            event.connect(self._moved)
        self.viewer.layers.events.removed.connect(self._layer_removed)
        self.blur_layer.currentIndexChanged.connect(self._enable)
        self.runner.progressed.connect(self._show_progress)
        self.runner.ended.connect(self._ended)

    @property
    def factors(self) -> tuple[float, float]:
        return self.beta.factor, self.lam.factor

    def denoise(self) -> None:
        """Fit a plan to each slice, volume or movie of the chosen layer, and apply it."""
        self._run(self._fitting(), (1, 1))

    def segment(self) -> None:
        """The same, and find the objects."""
        (layer, source), fitting = self._chosen(), self._fitting()
        kind, diameter = KINDS[self.kind.currentText()], self.diameter.value() or None
        if source.is_lazy:
            raise ValueError(
                "Objects are measured in memory, but this layer is lazy or multiscale. "
                "Add a part of it as a NumPy array, or run dms-torch segment on its file."
            )

        def job(work: Any, report: Callable[..., None]) -> Any:
            fitted = fitting(work, source, report)
            return fitted, *work.segmented(fitted, source, kind, diameter, report)

        def show(result: Any) -> None:
            fitted, results, table, summary = result
            self._show(layer, source, fitted, results)
            add_table(self.viewer.layers[-1], table)
            show_info(summary)

        self._start(job, show, layer)

    def apply(self) -> None:
        """Apply the plan in hand, as the sliders have it, to the chosen layer."""
        fitted = self.fitted
        self._run(lambda *_: fitted, self.factors)

    def save(self, path: str) -> None:
        fitted, factors = self.fitted, self.factors
        self._start(lambda *_: fitted.plan(factors).save(path), lambda _: show_info("Plan saved."))

    def load(self, path: str) -> None:
        self._start(lambda work, _: work.loaded(path), partial(self._hold, tuned=None))

    def _ask_to_save(self) -> None:
        if path := QFileDialog.getSaveFileName(self, "Save", "plan.safetensors", _PLAN_FILES)[0]:
            self.save(path)

    def _ask_to_load(self) -> None:
        if path := QFileDialog.getOpenFileName(self, "Load", "", _PLAN_FILES)[0]:
            self.load(path)

    def _chosen(self) -> tuple[Any, Source]:
        if (layer := self.image.layer) is None:
            raise ValueError("There is no image. Open one, or try File > Open Sample > dms-torch.")
        return layer, source_of(layer, self.mask_layer.layer, MARKS[self.marks.currentText()])

    def _fitting(self) -> Callable[..., Any]:
        """The work that finds a plan, as the controls now stand."""
        bead, view = self.blur_layer.layer, view_of(self._chosen()[0], self.viewer.dims)
        blur = self.blur_width.value() or None if bead is None else source_of(bead)
        settings = Settings(MODELS[self.model.currentText()], *AXES[self.axes.currentText()], blur)
        return lambda work, source, report: work.fitted_to(source, settings, view, report)

    def _run(self, find_plan: Callable[..., Any], factors: tuple[float, float]) -> None:
        layer, source = self._chosen()
        wanted = [name for name, box in self.extras.items() if box.isChecked()]
        if len(source.levels) > 1 and "regions" in wanted:
            raise ValueError(
                "Regions need a whole frame in memory, but this layer is multiscale. "
                'Untick "regions", or add a part of it as a NumPy array.'
            )

        def job(work: Any, report: Callable[..., None]) -> Any:
            fitted = work.for_levels(find_plan(work, source, report), source, report)
            plans = [fitted.plan(factors, level) for level in range(len(fitted.plans))]
            fitted = fitted._replace(plans=plans)
            return fitted, work.results(fitted, source, wanted, report)

        self._start(job, lambda result: self._show(layer, source, *result), layer)

    def _show(self, layer: Any, source: Source, fitted: Any, results: dict[str, Any]) -> None:
        self._hold(fitted._replace(fit=None), (layer, source))
        add_results(self.viewer, layer, results, fitted.plans[0].noise.sigma)

    def _start(self, work: Work, then: Callable[[Any], None], layer: Any = None) -> None:
        self.previewer.cancel()
        self.runner.start(work, then)
        self.busy_with = layer
        self._enable()

    def _hold(self, fitted: Any, tuned: tuple[Any, Source] | None) -> None:
        """Take a new plan, from whose values the sliders now start."""
        self.fitted, self.tuned = fitted, tuned
        self.noise.describe(fitted.words, fitted.plot)
        for control in (self.beta, self.lam):
            control.slider.setValue(0)
        self._start_preview()
        self._enable()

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
                lambda work, report: work.preview(fitted, factors, source, view, report),
                partial(self.preview.show, layer, view),
            )

    def _layer_removed(self, event: Any) -> None:
        if event.value is self.busy_with:
            self.runner.cancel()
            show_info("Denoising was cancelled, since its layer was deleted.")
        if self.tuned and event.value is self.tuned[0]:
            self.tuned = None
            self.previewer.cancel()
            self._moved()

    def _show_progress(self, activity: str, done: int, total: int) -> None:
        self.bar.setRange(0, max(total, 1))
        self.bar.setValue(done)
        self.bar.setFormat(f"{activity} {done + 1} of {total}" if total > 1 else f"{activity}…")

    def _ended(self) -> None:
        self.busy_with = None
        self._enable()

    def _enable(self) -> None:
        idle, planned = self.runner.task is None, self.fitted is not None
        usable = {"cancel": not idle, "apply": idle and planned, "save": idle and planned}
        for name, button in self.buttons.items():
            button.setEnabled(usable.get(name, idle))
        for control in (self.beta, self.lam):
            control.setEnabled(idle and planned and self.fitted.plans[0].model == "dms")
        self.blur_width.setEnabled(self.blur_layer.currentIndex() <= 0)
        self.bar.setVisible(not idle)
