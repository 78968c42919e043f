"""ROI files, against the masks of the ImageJ that saved them."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

from smre_gpu import Recording
from smre_gpu.io.rois import read_rois

pytestmark = pytest.mark.slow

SHAPES = """
random("seed", 3);
function r(n) { return floor(n * random()); }
function outline(type, n, whole) {
    xs = newArray(n); ys = newArray(n);
    for (i = 0; i < n; i++) {
        xs[i] = 110 * random - 10; ys[i] = 90 * random - 5;
        if (whole) { xs[i] = round(xs[i]); ys[i] = round(ys[i]); }
    }
    makeSelection(type, xs, ys);
}
newImage("a", "8-bit black", 96, 80, 1);
for (k = 0; k < 130; k++) {
    kind = k % 13;
    x = r(60) - 8; y = r(50) - 8; w = 12 + r(40); h = 12 + r(40);
    if (kind == 0) makeRectangle(x, y, w, h);
    if (kind == 1) makeOval(x, y, w, h);
    if (kind == 2) outline("polygon", 6, true);
    if (kind == 3) outline("freehand", 9, false);
    if (kind == 4) makeRectangle(x + random, y + random, w + random, h + random);
    if (kind == 5) makeOval(x + random, y + random, w + random, h + random);
    if (kind == 6) makeEllipse(x + 10, y + 10, x + w, y + h + 0.3, 0.5);
    if (kind == 7) makeRotatedRectangle(x + 10, y + 10, x + w, y + h, 9);
    if (kind == 8) { makeOval(x, y, w + 9, h); setKeyDown("alt"); makeOval(x + 9, y + 4, 7, 5); }
    if (kind == 9) { makeOval(x + 9, y + 9, w, h); run("Make Inverse"); }
    if (kind == 10) { outline("polygon", 5, 1); run("Fit Spline"); }
    if (kind == 11) makeRectangle(x, y, w, h, 9);
    if (kind == 12) { makeOval(x + 9, y + 9, w, h); run("Enlarge...", "enlarge=2"); }
    setKeyDown("none");
    Roi.setName("kind " + kind + " " + k);
    roiManager("add");
}
roiManager("save", here + "RoiSet.zip");
roiManager("reset");
roiManager("open", here + "RoiSet.zip");
newImage("masks", "8-bit black", 96, 80, 130);
for (k = 0; k < 130; k++) { roiManager("select", k); setSlice(k + 1); setColor(255); fill(); }
run("Select None");
saveAs("Tiff", here + "masks.tif");
"""


def test_outlines_are_imagejs_own_masks(imagej):
    said = imagej(SHAPES)
    rois, masks = read_rois(Path("RoiSet.zip")), tifffile.imread("masks.tif") > 0
    assert len(rois) == 130, said
    wrong = {r.name: int(np.sum(r.mask(m.shape) != m)) for r, m in zip(rois, masks, strict=True)}
    assert {name: count for name, count in wrong.items() if count} == {}


def test_slices_frames_and_lines_are_as_drawn(imagej):
    imagej("""
        newImage("h", "8-bit black", 40, 30, 2, 4, 3);
        Stack.setPosition(2, 3, 2);
        makeLine(3, 5, 30, 5, 4); Roi.setPosition(2, 3, 2); roiManager("add");
        newImage("s", "8-bit black", 40, 30, 4);
        setSlice(3);
        makeSelection("polyline", newArray(2, 9, 20), newArray(4, 9, 4));
        Roi.setPosition(3); roiManager("add");
        roiManager("save", here + "RoiSet.zip");
    """)
    straight, bent = read_rois(Path("RoiSet.zip"))
    assert straight.position_in(Recording("", np.zeros((3, 2, 4, 30, 40)), "TCZYX")) == (1, 2)
    assert (straight.points.tolist(), straight.width) == ([[5, 3], [5, 30]], 4)
    assert bent.position_in(Recording("", np.zeros((4, 30, 40)), "ZYX")) == (None, 2)
    assert bent.position_in(Recording("", np.zeros((4, 30, 40)), "TYX")) == (2, None)
    assert bent.points.tolist() == [[4, 2], [9, 9], [4, 20]]
