"""The dock widget: pick a layer and press one button."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import napari
from qtpy import QtCore, QtGui, QtWidgets

import smre_gpu
from smre_gpu.core.recording import Recording
from smre_gpu.napari.reader import SOURCE_KEY
from smre_gpu.napari.work import (
    Answer,
    Objects,
    calibrate,
    for_the_widget,
    measure,
    recording_of,
    restore,
)

_POLL_MILLISECONDS = 50


class RestoreWidget(QtWidgets.QWidget):  # type: ignore[misc]
    def __init__(self, napari_viewer: "napari.Viewer") -> None:
        super().__init__()
        self._viewer, self._cancelled, self._share = napari_viewer, threading.Event(), 0.0
        self._running: tuple[Any, Future[Answer | Objects | str]] | None = None
        self._layers: list[Any] = []
        self._offered_for: Any = None
        self.layer = QtWidgets.QComboBox()
        self.depth = QtWidgets.QCheckBox("The third-last axis is z")
        self.across_time = QtWidgets.QCheckBox("Frames help each other")
        self.across_time.setToolTip("For dim movies. Each frame is still held to its own photons.")
        self.steady = QtWidgets.QCheckBox("Undo drift")
        self.steady.setToolTip(
            "Brings the frames of a movie, and the planes of a stack, into register"
        )
        self.fwhm = QtWidgets.QLineEdit(placeholderText="estimated from the image")
        self.fwhm.setToolTip("Such as 60nm, 3px, or 60nm,600nm for lateral and axial")
        self.microscope = QtWidgets.QLineEdit(placeholderText="none")
        self.microscope.setToolTip("A file of PSFs and gains, or a result's .json record")
        self.browse = QtWidgets.QPushButton("Open microscope…")
        self.calibrate = QtWidgets.QPushButton("Calibrate on selected layers…")
        self.button, self.bar = QtWidgets.QPushButton("Restore"), QtWidgets.QProgressBar()
        self.measure, self.sizes = QtWidgets.QPushButton("Measure objects"), QtWidgets.QLabel()
        self.status = QtWidgets.QPlainTextEdit(readOnly=True)
        form = QtWidgets.QFormLayout(self)
        form.addRow("Layer", self.layer)
        form.addRow("PSF width", self.fwhm)
        form.addRow("Microscope", self.microscope)
        for control in (
            self.browse,
            self.calibrate,
            self.depth,
            self.across_time,
            self.steady,
            self.button,
            self.measure,
            self.bar,
            self.status,
            self.sizes,
        ):
            form.addRow(control)
        self._timer = QtCore.QTimer(self, interval=_POLL_MILLISECONDS)
        self._timer.timeout.connect(self._poll)
        self.button.clicked.connect(lambda: self._press(measuring=False))
        self.measure.clicked.connect(lambda: self._press(measuring=True))
        self.browse.clicked.connect(lambda: self._ask(QtWidgets.QFileDialog.getOpenFileName))
        self.calibrate.clicked.connect(self._calibrate)
        self.layer.currentIndexChanged.connect(self._offer_depth)
        self.destroyed.connect(self._cancelled.set)
        for event in (napari_viewer.layers.events.inserted, napari_viewer.layers.events.removed):
            event.connect(self._list_layers)
        self._list_layers()

    def _list_layers(self, _: object = None) -> None:
        chosen, self._layers = self._chosen(), []
        self.layer.blockSignals(True)
        self.layer.clear()
        self._layers = [
            k for k in self._viewer.layers if isinstance(k, napari.layers.Image) and not k.rgb
        ]
        for layer in self._layers:
            self.layer.addItem(layer.name)
            layer.events.name.connect(self._list_layers)
        if chosen in self._layers:
            self.layer.setCurrentIndex(self._layers.index(chosen))
        self.layer.blockSignals(False)
        self._offer_depth()

    def _chosen(self) -> Any:
        index = self.layer.currentIndex()
        return self._layers[index] if index >= 0 and self._layers else None

    def _offer_depth(self, _: object = None) -> None:
        """The box is set anew only for another layer, so that the user's own choice stays."""
        layer = self._chosen()
        if layer is not None and layer is self._offered_for:
            return
        self._offered_for = layer
        stacked = layer is not None and layer.ndim > 2
        self.depth.setEnabled(stacked)
        self.depth.setChecked(stacked and _looks_deep(layer))

    def _ask(self, dialog: Callable[..., tuple[str, str]]) -> str:
        """The microscope file that the user picks, if any."""
        path, _ = dialog(self, "Microscope", self.microscope.text(), "Microscope (*.json)")
        if path:
            self.microscope.setText(path)
        return path

    def _reader_of(self, layer: Any) -> Callable[[], Recording]:
        """Its pixels may be slow to read, so that is left to the worker's thread."""
        deep = self.depth.isChecked() if layer is self._chosen() else _looks_deep(layer)
        spatial = min(layer.ndim, 2 + deep)
        described = list(layer.scale), layer.units, layer.axis_labels, spatial, dict(layer.metadata)
        return partial(recording_of, _pixels(layer), *described)

    def _calibrate(self) -> None:
        selected = [layer for layer in self._layers if layer in self._viewer.layers.selection]
        if not selected:
            self.status.setPlainText("Select the raw images in the list of layers first.")
        elif path := self._ask(QtWidgets.QFileDialog.getSaveFileName):
            readers = [self._reader_of(layer) for layer in selected]

            def work() -> str:
                return calibrate([read() for read in readers], path, self._note_progress)

            self._start(selected[0], work, "Calibrating…")

    def _press(self, measuring: bool) -> None:
        if self._running is not None:
            self._cancelled.set()
            return
        layer = self._chosen()
        if layer is None:
            self.status.setPlainText("Open an image first.")
            return
        read, scale, shape = self._reader_of(layer), list(layer.scale), _pixels(layer).shape
        fwhm, pooled = self.fwhm.text(), self.across_time.isChecked()
        rest = (
            self.microscope.text().strip(),
            self.steady.isChecked(),
            layer.metadata.get(SOURCE_KEY),
        )

        def work() -> Answer | Objects:
            if measuring:
                return measure(read(), shape, scale, fwhm, self._note_progress, *rest)
            return restore(read(), scale, fwhm, self._note_progress, pooled, *rest)

        self._start(layer, work, "Measuring…" if measuring else "Restoring…")

    def _start(self, layer: Any, work: Callable[[], Answer | Objects | str], doing: str) -> None:
        self._cancelled.clear()
        self._share, pool = 0.0, ThreadPoolExecutor(1, thread_name_prefix="smre-napari")
        self._running = layer, pool.submit(work)
        pool.shutdown(wait=False)
        self.button.setText("Cancel")
        self.status.setPlainText(doing)
        for other in (self.measure, self.calibrate):
            other.setEnabled(False)
        self._timer.start()

    def _note_progress(self, share: float) -> None:
        """This runs on the worker's thread, so it touches no control."""
        if self._cancelled.is_set():
            raise CancelledError
        self._share = share

    def _poll(self) -> None:
        self.bar.setValue(round(100 * self._share))
        if self._running is None or not self._running[1].done():
            return
        (layer, future), self._running = self._running, None
        self._timer.stop()
        self.button.setText("Restore")
        for other in (self.measure, self.calibrate):
            other.setEnabled(True)
        try:
            self._show(layer, future.result())
        except CancelledError:
            self.bar.setValue(0)
            self.status.setPlainText("Cancelled.")
        except (smre_gpu.InputError, OSError, MemoryError) as error:
            self.status.setPlainText(
                "It could not be done: "
                f"{for_the_widget(str(error)) or 'there is too little memory'}."
            )
        except Exception as error:
            self.status.setPlainText(
                f"Unexpected {type(error).__name__}: {error}. Please report this."
            )

    def _show(self, layer: Any, answer: Answer | Objects | str) -> None:
        if isinstance(answer, str):
            self.status.setPlainText(answer)
            return
        names = "scale", "translate", "rotate", "shear", "affine", "units", "axis_labels"
        placed = {name: getattr(layer, name) for name in names}
        if isinstance(answer, Objects):
            self._show_objects(f"{layer.name} objects", answer, placed)
            return
        shape = _pixels(layer).shape
        looks = {"colormap": layer.colormap, "blending": layer.blending, "rgb": False}
        self._viewer.add_image(
            answer.restored.reshape(shape), name=f"{layer.name} restored", **looks, **placed
        )
        colors = {None: "#ffc832", 0: "transparent"}
        marks = self._viewer.add_labels(
            answer.evidence.reshape(shape), name=f"{layer.name} evidence", colormap=colors, **placed
        )
        marks.contour, marks.opacity = 1, 0.5
        self.status.setPlainText(answer.text)

    def _show_objects(self, name: str, found: Objects, placed: dict[str, Any]) -> None:
        looks = {"face_color": "transparent", "border_color": found.colors or "white", "size": 9}
        self._viewer.add_points(found.positions, name=name, features=found.table, **looks, **placed)
        picture = QtGui.QPixmap()
        picture.loadFromData(found.histogram)
        self.sizes.setPixmap(picture)
        self.status.setPlainText(found.text)


def _pixels(layer: Any) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def _looks_deep(layer: Any) -> bool:
    label = str(layer.axis_labels[-3]).lower() if layer.ndim > 2 else "t"
    return label not in ("t", "time", "c", "channel")
