import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile
from roifile import ROI_TYPE, ImagejRoi

from benchmarks.spots import PSF, blurred
from smre_gpu.io.rois import roi_set


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text("utf-8-sig").splitlines()))


def spots(places, rng, side=96, photons=1500, width=0, level=1):
    light = blurred((side, side), np.array(places), photons, width, PSF)
    return rng.poisson(np.maximum(level + light, 0))


def save(name, pixels, axes="YX"):
    """With pixels of 20 nm."""
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    calibration = {"resolution": (50, 50), "metadata": {"unit": "um", "axes": axes}}
    tifffile.imwrite(name, np.asarray(pixels).astype("u2"), imagej=True, **calibration)


def box(top, left, bottom, right, **fields):
    return ImagejRoi(
        roitype=ROI_TYPE.RECT, top=top, left=left, bottom=bottom, right=right, **fields
    )


def polyline(*points, **fields):
    """The points are along y and x."""
    roi = ImagejRoi.frompoints(np.array(points, float)[:, ::-1], name="")
    return replace(roi, **{"roitype": ROI_TYPE.POLYLINE} | fields)


def write_rois(path, *rois):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(roi_set({f"roi{k}": roi for k, roi in enumerate(rois)}))
