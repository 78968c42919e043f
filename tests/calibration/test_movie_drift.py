import json
from pathlib import Path

import numpy as np
import pytest
import tifffile

import smre_gpu
from benchmarks.imperfect import PSF, blurred, live_cell, points
from smre_gpu.calibration.scan.frames import find_movie_drift
from tests.support import record


def test_all_channels_stand_still_and_the_path_is_recorded(smre, rng):
    movie, path = live_cell(rng, 10, "spots", frames=8, vesicles=15, side=96)
    counts = np.stack([movie, rng.poisson(0.5, movie.shape)], axis=1).astype("u2")
    tifffile.imwrite("a.tif", counts, imagej=True, metadata={"axes": "TCYX"})
    smre("deconvolve", "a.tif", "--fwhm", "3.2px", "--correct", "drift", "-o", "out.tif")
    described = record("out.json")
    assert np.ptp(described["drift_px"] - path, axis=0).max() <= 2
    assert all("Frames were aligned" in text for text in described["methods"])
    first, *_, last = tifffile.imread("out.tif")[:, 0, 12:-12, 12:-12]
    spectrum = np.fft.fft2(first) * np.fft.fft2(last).conj()
    assert (
        np.fft.fftshift(np.fft.ifft2(spectrum).real)[35:38, 35:38].max()
        == np.fft.ifft2(spectrum).real.max()
    )
    assert "rejected" not in smre("check", "a.tif", "out.tif")


def test_a_stored_movie_that_was_never_steadied_still_passes_its_check(smre, rng):
    movie = live_cell(rng, 10, "spots", frames=4, vesicles=0, side=64)[0]
    tifffile.imwrite("a.tif", movie.astype("u2"), imagej=True, metadata={"axes": "TYX"})
    smre("deconvolve", "a.tif", "--fwhm", "3.2px", "-o", "out.tif")
    old = record("out.json")
    del old["drift_px"], old["crosstalk"]
    old["settings"]["correct"] = ["drift"]
    Path("out.json").write_text(json.dumps(old))
    assert "rejected" not in smre("check", "a.tif", "out.tif")


@pytest.mark.parametrize("flow", [None, 0.7])
@pytest.mark.parametrize("scene", ["cells", "filaments"])
def test_vesicles_in_a_still_cell_are_no_drift(rng, scene, flow):
    movie = live_cell(rng, 0, scene, flow=flow)[0]
    assert smre_gpu.denoise(movie, axes="TYX", correct="drift", time=0).drift is None


def test_objects_are_measured_in_the_steadied_frames(rng):
    movie = live_cell(rng, 8, "spots", 60, frames=4, vesicles=0, side=96)[0]
    table = smre_gpu.measure(movie, PSF, axes="TYX", correct="drift").table
    first, last = (np.c_[table["y"], table["x"]][table["time"] == k] for k in (0, 3))
    assert np.median(np.linalg.norm(first[:, None] - last, axis=2).min(axis=1)) < 1


def test_a_few_vesicles_on_their_own_are_no_drift(rng):
    for _ in range(8):
        places, speeds = rng.uniform(30, 98, (8, 2)), rng.normal(0, 1, (8, 2))
        movie = [blurred(points((128, 128), places + t * speeds, 1000), PSF) for t in range(10)]
        found = find_movie_drift(list(rng.poisson(np.add(movie, 0.2))))
        assert found is None or not found.offsets.any()


def test_a_blank_frame_lies_between_its_neighbours(rng):
    movie, path = live_cell(rng, 10, "filaments", 30, frames=11, vesicles=0)
    movie[3] = rng.poisson(0.3, movie[3].shape)
    found = find_movie_drift(list(movie))
    assert found.unplaced == 1
    assert np.ptp(found.offsets - path, axis=0).max() <= 2
