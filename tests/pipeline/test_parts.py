"""Choosing channels, time points and a box."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

from smre_gpu import InputError, Recording, deconvolve, read
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Pixels
from smre_gpu.pipeline.arguments import understood
from smre_gpu.pipeline.deconvolve import run
from tests.pipeline.support import movie, write
from tests.support import PSF, distance, record

EACH = {"fwhm": ["3px", "2.5px", "2px"], "background": [0, 0.2, 0.1], "profile": "gaussian"}


@cache
def whole():
    return deconvolve(movie(8, 3), axes="TCYX", **EACH).image


def some_of(count):
    return st.lists(st.integers(0, count - 1), min_size=1, max_size=3, unique=True)


@settings(max_examples=12)
@given(some_of(3), some_of(8))
def test_choosing_and_reordering_changes_no_result(channels, times):
    part = deconvolve(movie(8, 3), axes="TCYX", channel=channels, time=times, **EACH).image
    assert distance(part.ravel(), whole()[np.ix_(times, channels)].ravel()) < 1e-5


@pytest.mark.parametrize(
    "each",
    [["--fwhm", "3px", "--fwhm", "2px"], ["--fwhm", "3px", "--background", 0, "--background", 0.5]],
)
def test_channels_out_of_order_keep_their_own_psf_and_background(smre, each):
    write("a.tif", movie(1)[0], "CYX")
    swapped = (
        "deconvolve",
        "a.tif",
        *each,
        "--profile=gaussian",
        "--channel",
        1,
        "--channel",
        0,
        "-o",
        "swapped.tif",
    )
    smre("deconvolve", "a.tif", *each, "--profile=gaussian", "-o", "plain.tif")
    assert "went to channels 0, 1" in smre(*swapped)
    np.testing.assert_array_equal(
        tifffile.imread("swapped.tif")[::-1], tifffile.imread("plain.tif")
    )
    assert "rejected" not in smre("check", "a.tif", "swapped.tif")

    # An earlier release gave the wrong image for this command, so its result is not taken as done.
    earlier = record("swapped.json")
    del earlier["settings"]["crop"]
    Path("swapped.json").write_text(json.dumps(earlier))
    assert "--overwrite" in smre(*swapped, status=1)


@pytest.mark.parametrize("widths", [("auto", "3px"), ("3px", "auto")])
@pytest.mark.parametrize("channels", [(), (1,), (1, 0)])
def test_a_run_with_some_widths_given_can_be_checked(smre, widths, channels):
    write("a.tif", movie(1, shape=(40, 40))[0], "CYX")
    options = [f"--fwhm={width}" for width in widths] + [f"--channel={k}" for k in channels]
    smre("deconvolve", "a.tif", *options, "--profile=gaussian", "-o", "out.tif")
    assert smre("check", "a.tif", "out.tif").count("consistent") == (len(channels) or 2)


def test_a_part_has_its_own_name_place_and_record(smre):
    frames = movie(5, 1, (48, 56))[:, 0]
    write("a.tif", frames, "TYX", finterval=2)
    options = "--fwhm", "3px", "--crop", "y=8:40,x=16:99", "--time", "1:5:2", "-o", "out"
    smre("deconvolve", "a.tif", *options)
    name = "out/a_y8-40_x16-99_t1-5-2.tif"
    (part,) = read(name)
    assert (part.shape, part.interval) == ((2, 32, 40), 4)
    assert part.position == pytest.approx({"Y": 0.16, "X": 0.32})
    wanted = deconvolve(frames[:, 8:40, 16:], axes="TYX", fwhm="3px", pixel_size="20nm").image
    assert distance(part.image, wanted[1::2]) < 1e-5
    assert [result["time"] for result in record(name.replace(".tif", ".json"))["results"]] == [1, 3]
    assert "skipped" in smre("deconvolve", "a.tif", *options)
    assert smre("check", "a.tif", name).count("consistent") == 2


def test_a_part_of_a_long_movie_reads_little_of_it():
    frame, boxes = movie(1, 1, (48, 56))[0, 0], []

    def reader(box):
        boxes.append(box)
        return frame[None][(slice(None), *box[1:])]

    _, request = understood(frame, psf=PSF, crop="x=8:40", time="500:502")
    run(Recording("", Pixels((1000, 48, 56), frame.dtype, reader), "TYX"), request)
    assert all(8 <= x.start < x.stop <= 40 for _, _, x in boxes)
    assert len({t.start for t, _, _ in boxes}) < 100


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"crop": "y=5"}, None),
        ({"crop": "q=0:4"}, "name z, y or x"),
        ({"crop": "y=0:4,y=1:2"}, "once each"),
        ({"crop": "y=9:3"}, "is empty"),
        ({"crop": "y=-3:9"}, "cannot read"),
        ({"crop": "y=0:9:2"}, "skips pixels"),
        ({"crop": "y=24:30"}, "outside the image"),
        ({"crop": "z=0:2"}, "axes are TCYX"),
        ({"time": "2:"}, "no such time point"),
        ({"time": 1.5}, "`time` takes"),
    ],
)
def test_a_part_that_is_not_there_is_refused(given, cause):
    recording = Recording("", movie(2), "TCYX")
    if cause is None:
        assert Options.of(**given).part.of_recording(recording).shape == (2, 2, 1, 32)
        return
    with pytest.raises(InputError, match=cause):
        Options.of(**given).part.of_recording(recording)
