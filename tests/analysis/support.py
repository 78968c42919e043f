import csv
from pathlib import Path

import numpy as np
import tifffile

from benchmarks.spots import PSF, blurred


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
