"""Use the plugin in a real napari window, as a user would. It needs a display.

python -m tests.napari.in_a_viewer FOLDER
"""

import sys
import time
from pathlib import Path
from unittest import mock

import napari
import numpy as np
from qtpy import QtWidgets

import smre_gpu
from tests.io.writers import write_obf
from tests.support import scene


def run_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        QtWidgets.QApplication.processEvents()
        time.sleep(0.005)


def main(folder):
    raw = scene("filaments", (160, 200), 30).raw
    write_obf(folder / "cell.obf", {"STED": raw})
    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    (layer,) = viewer.open(folder / "cell.obf", plugin="smre-gpu")
    np.testing.assert_allclose(layer.scale, 0.02)
    _, widget = viewer.window.add_plugin_dock_widget("smre-gpu", "Restore")

    widget.button.click()
    run_until(lambda: widget.bar.value() > 0)  # so the window stays alive meanwhile
    assert widget.button.text() == "Cancel"
    widget.button.click()
    run_until(lambda: widget.button.text() == "Restore")
    assert (widget.status.toPlainText(), len(viewer.layers)) == ("Cancelled.", 1)

    widget.fwhm.setText("0.06")
    widget.button.click()
    run_until(lambda: widget.button.text() == "Restore")
    _, restored, evidence = viewer.layers
    wanted = smre_gpu.deconvolve(raw, fwhm=3, pixel_size="20nm").image
    np.testing.assert_allclose(restored.data, wanted, atol=1e-2)
    np.testing.assert_array_equal(evidence.data, smre_gpu.evidence(raw).map)
    np.testing.assert_allclose([restored.scale, evidence.scale], 0.02)

    widget.measure.click()
    run_until(lambda: widget.button.text() == "Restore")
    table = smre_gpu.measure(raw, fwhm=3, pixel_size="20nm").table
    np.testing.assert_allclose(viewer.layers[-1].data, np.c_[table["y"], table["x"]], atol=0.1)
    assert not widget.sizes.pixmap().isNull()

    kept = str(folder / "microscope.json")
    viewer.layers.selection.active = layer
    widget.fwhm.clear()
    with mock.patch.object(QtWidgets.QFileDialog, "getSaveFileName", return_value=(kept, "")):
        widget.calibrate.click()
    run_until(lambda: widget.button.text() == "Restore")
    widget.button.click()
    run_until(lambda: widget.button.text() == "Restore")
    assert "the calibration's estimate" in widget.status.toPlainText()
    wanted = smre_gpu.deconvolve(raw, microscope=kept).image
    np.testing.assert_allclose(viewer.layers[-2].data, wanted, atol=1e-2)

    widget.across_time.setChecked(True)
    widget.button.click()
    run_until(lambda: widget.button.text() == "Restore")
    assert "“Frames help each other” needs a movie" in widget.status.toPlainText()
    viewer.screenshot(str(folder / "window.png"), canvas_only=False, flash=False)
    viewer.close()
    print("the plugin works")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
