"""The dock widget: pick a layer and press one button."""

import threading
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any

import napari
from qtpy import QtCore, QtWidgets

import smre_gpu
from smre_gpu.napari.work import Answer, Request, restore

_POLL_MILLISECONDS = 50


class RestoreWidget(QtWidgets.QWidget):  # type: ignore[misc]
    def __init__(self, napari_viewer: "napari.Viewer") -> None:
        super().__init__()
        self._viewer, self._cancelled, self._share = napari_viewer, threading.Event(), 0.0
        self._running: tuple[Any, Future[Answer]] | None = None
        self.layer = QtWidgets.QComboBox()
        self.depth = QtWidgets.QCheckBox("The third-last axis is z")
        self.fwhm = QtWidgets.QLineEdit(placeholderText="estimated from the image")
        self.fwhm.setToolTip(
            "Lateral, or lateral and axial with a space between, in the units of the layer's scale"
        )
        self.button, self.bar = QtWidgets.QPushButton("Restore"), QtWidgets.QProgressBar()
        self.status = QtWidgets.QPlainTextEdit(readOnly=True)
        form = QtWidgets.QFormLayout(self)
        form.addRow("Layer", self.layer)
        form.addRow("PSF width", self.fwhm)
        for control in (self.depth, self.button, self.bar, self.status):
            form.addRow(control)
        self._timer = QtCore.QTimer(self, interval=_POLL_MILLISECONDS)
        self._timer.timeout.connect(self._poll)
        self.button.clicked.connect(self._press)
        self.layer.currentIndexChanged.connect(self._offer_depth)
        self.destroyed.connect(self._cancelled.set)
        for event in (napari_viewer.layers.events.inserted, napari_viewer.layers.events.removed):
            event.connect(self._list_layers)
        self._list_layers()

    def _list_layers(self, _: object = None) -> None:
        chosen, self._layers = self._chosen(), []
        self.layer.clear()
        self._layers = [
            k for k in self._viewer.layers if isinstance(k, napari.layers.Image) and not k.rgb
        ]
        for layer in self._layers:
            self.layer.addItem(layer.name)
            layer.events.name.connect(self._list_layers)
        if chosen in self._layers:
            self.layer.setCurrentIndex(self._layers.index(chosen))

    def _chosen(self) -> Any:
        index = self.layer.currentIndex()
        return self._layers[index] if index >= 0 and self._layers else None

    def _offer_depth(self, _: object = None) -> None:
        layer = self._chosen()
        stacked = layer is not None and layer.ndim > 2
        self.depth.setEnabled(stacked)
        self.depth.setChecked(
            stacked and str(layer.axis_labels[-3]).lower() not in ("t", "time", "c", "channel")
        )

    def _press(self) -> None:
        if self._running is not None:
            self._cancelled.set()
            return
        try:
            layer, widths = self._chosen(), [float(part) for part in self.fwhm.text().split()]
        except ValueError:
            self.status.setPlainText(
                "The PSF width takes one or two numbers with a decimal point, such as 0.06 0.5."
            )
            return
        if layer is None:
            self.status.setPlainText("Open an image first.")
            return
        data = layer.data[0] if layer.multiscale else layer.data
        request = Request(
            data, list(layer.scale), min(layer.ndim, 2 + self.depth.isChecked()), widths
        )
        self._cancelled.clear()
        self._share, pool = 0.0, ThreadPoolExecutor(1, thread_name_prefix="smre-napari")
        self._running = layer, pool.submit(restore, request, self._note_progress)
        pool.shutdown(wait=False)
        self.button.setText("Cancel")
        self.status.setPlainText("Restoring…")
        self._timer.start()

    def _note_progress(self, share: float) -> None:
        """On the worker's thread, so it touches no control."""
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
        try:
            self._show(layer, future.result())
        except CancelledError:
            self.bar.setValue(0)
            self.status.setPlainText("Cancelled.")
        except (smre_gpu.InputError, MemoryError) as error:
            self.status.setPlainText(
                f"It could not be restored: {str(error) or 'there is too little memory'}."
            )

    def _show(self, layer: Any, answer: Answer) -> None:
        names = "scale", "translate", "rotate", "shear", "affine", "units", "axis_labels"
        placed = {name: getattr(layer, name) for name in names}
        looks = {"colormap": layer.colormap, "blending": layer.blending, "rgb": False}
        self._viewer.add_image(answer.restored, name=f"{layer.name} restored", **looks, **placed)
        colors = {None: "#ffc832", 0: "transparent"}
        marks = self._viewer.add_labels(
            answer.evidence, name=f"{layer.name} evidence", colormap=colors, **placed
        )
        marks.contour, marks.opacity = 1, 0.5
        self.status.setPlainText(answer.text)
