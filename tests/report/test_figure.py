"""From a result to a paper: the figure, the methods paragraph, and what Fiji is told."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
import tifffile

import smre_gpu
from tests.support import PSF, PSF_3D, files_in, record, scene

STACK = np.stack([scene(name, (5, 40, 48)).raw for name in ("spots", "filaments")], 1)


@pytest.fixture(scope="module")
def result():
    return smre_gpu.deconvolve(STACK, PSF_3D, axes="ZCYX", pixel_size="20nm,200nm")


def pictures(figure):
    return {panel.get_title(): panel for panel in figure.axes if panel.images}


def test_panels_show_the_pixels_at_the_stated_range(result):
    panels = pictures(result.figure(projection=True, display="0:50"))
    for kind, values in (("raw", STACK), ("restored", result.image)):
        wanted = np.minimum(values.max(axis=0) / 50, 1)
        panel = panels[f"channel 1, {kind}"]
        np.testing.assert_allclose(panel.images[0].get_array(), wanted[1], atol=1e-6)
        assert panel.get_xlabel() == "display range 0 to 50"
        merged = panels[f"merged, {kind}"].images[0].get_array()
        np.testing.assert_allclose(merged, np.stack(wanted[[1, 0, 1]], 2), atol=1e-6)


def test_the_scale_bar_and_the_profile_are_in_real_lengths(result):
    figure = result.figure(plane=2, channel=0, line=(10, 5, 10, 45), inset="y=0:10,x=0:10")
    panel = pictures(figure)["channel 0, raw"]
    assert panel.texts[0].get_text() == "200 nm"
    assert 48 * 20 * np.ptp(panel.lines[0].get_xdata()) == pytest.approx(200)
    distances, values = figure.axes[-1].lines[0].get_data()
    assert distances[-1] == pytest.approx(0.8)
    np.testing.assert_allclose(values, STACK[2, 0, 10, 5:46])


def shown(figure, title):
    return pictures(figure)[title].images[0].get_array()


@pytest.mark.parametrize("channel", [0, None])
def test_an_inset_covers_nothing(result, channel):
    view = {"crop": "y=4:30", "inset": "y=10:20,x=5:17", "display": "0:500", "channel": channel}
    figure = result.figure(plane=2, **view)
    enlarged = shown(figure, "channel 0, raw, enlarged")
    np.testing.assert_allclose(500 * enlarged, STACK[2, 0, 10:20, 5:17], rtol=1e-5)
    figure.draw_without_rendering()
    boxes = [panel.get_window_extent() for panel in pictures(figure).values()]
    assert len(boxes) == (4 if channel == 0 else 12)
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))


@pytest.mark.parametrize(("side", "axis", "name"), [("xz", 1, "row"), ("YZ", 2, "column")])
def test_a_side_view_is_true_to_scale(result, side, axis, name):
    view = {"view": side, "channel": 0, "display": "0:500", "crop": "z=1:5,y=3:33,x=8:48"}
    part, first = STACK[1:5, 0, 3:33, 8:48], (3, 8)[axis - 1]
    brightest = part.sum(axis=(0, 3 - axis)).argmax()
    for own, wanted, caption in (
        ({}, part.take(brightest, axis), f"{name} {first + brightest} of"),
        ({"plane": 20}, part.take(20 - first, axis), f"{name} 20 of"),
        ({"projection": True}, part.max(axis), f"maximum projection of {name}s {first} to"),
    ):
        figure = result.figure(**view, **own)
        np.testing.assert_allclose(500 * shown(figure, "channel 0, raw"), wanted, rtol=1e-5)
        assert figure.get_supxlabel().startswith(f"{side.lower()} view, {caption}")
        assert pictures(figure)["channel 0, raw"].get_aspect() == pytest.approx(10)
    assert "not to scale" in result.figure(view=side, crop="y=0:9,x=0:9").get_supxlabel()


def test_a_line_keeps_its_place_in_a_crop(result):
    figure = result.figure(plane=2, channel=0, line=(10, 5, 10, 45), crop="y=7:20,x=2:48")
    np.testing.assert_allclose(figure.axes[-1].lines[0].get_ydata(), STACK[2, 0, 10, 5:46])


def test_each_channel_gets_its_colour(result):
    figure = result.figure(plane=2, display="0:500", colormap=["Red", "cyan"])
    merged = 500 * shown(figure, "merged, raw")
    np.testing.assert_allclose(merged, np.stack(STACK[2, [0, 1, 1]], 2), rtol=1e-5)
    panels = pictures(result.figure(colormap="inferno"))
    assert panels["channel 1, restored"].images[0].cmap.name == "inferno"
    assert panels["merged, raw"].get_xlabel() == "green: channel 0\nmagenta: channel 1"


@pytest.mark.parametrize(
    ("view", "cause"),
    [
        ({"plane": 5}, "no plane 5"),
        ({"channel": 2}, "no channel 2"),
        ({"time": 1}, "no time point"),
        ({"line": "0,0,99,0"}, "inside the image"),
        ({"display": "9:1"}, "lower value"),
        ({"plane": 1, "projection": True}, "not both"),
        ({"view": "xx"}, "choose from xy"),
        ({"view": "xz", "plane": 40}, "no row 40"),
        ({"crop": "z=0:2", "plane": 3}, "outside `crop`"),
        ({"crop": "y=0:9", "inset": "y=20:30"}, "outside `crop`"),
        ({"crop": "y=0:9", "line": "0,0,20,0"}, "inside `crop`"),
        ({"view": "xz", "inset": "y=0:9"}, "must name z or x"),
        ({"colormap": "fiery"}, "unknown `colormap`"),
        ({"colormap": ["red"] * 3}, "each of the 2"),
    ],
)
def test_a_view_that_cannot_be_had_is_refused(result, view, cause):
    with pytest.raises(smre_gpu.InputError, match=cause):
        result.figure(**view)


@pytest.mark.usefixtures("raw")
@pytest.mark.parametrize(
    ("suffix", "start"), [("pdf", b"%PDF"), ("svg", b"<?xm"), ("png", b"\x89PNG")]
)
def test_the_command_finds_the_raw_image_through_the_record(smre, suffix, start):
    Path("far/away").mkdir(parents=True)
    Path("raw.tif").rename("far/away/raw.tif")
    smre(
        "deconvolve", "far/away/raw.tif", "--fwhm", "60nm", "--profile", "mixed", "-o", "out/a.tif"
    )
    said = smre("figure", "out/a.tif", "-o", f"figure.{suffix}")
    assert Path(f"figure.{suffix}").read_bytes().startswith(start)
    for words in (
        "60 nm laterally (as given)",
        "50% Gaussian and 50% Lorentzian",
        "Poisson",
        "Aspelmeier",
        smre_gpu.__version__,
    ):
        assert words in said
    assert "--overwrite" in smre("figure", "out/a.tif", "-o", f"figure.{suffix}", status=2)


def test_another_image_under_the_raw_name_is_not_drawn(smre, raw):
    smre("deconvolve", "raw.tif", "--psf", "psf.tif", "-o", "a.tif")
    Path("raw.tif").rename("moved.tif")
    tifffile.imwrite("raw.tif", raw[::-1])
    assert "--raw" in smre("figure", "a.tif", "-o", "a.png", status=1)
    assert "a.png" not in files_in()
    assert "warning" not in smre("figure", "a.tif", "--raw", "moved.tif", "-o", "a.png")
    assert "no record" in smre("figure", "moved.tif", "-o", "b.png", status=1)


def test_the_methods_name_the_prior_and_the_limit_of_the_test():
    plain = smre_gpu.deconvolve(scene().raw, PSF, regularizer="tv", solver="papc").methods
    for words in ("total variation", "Shefi", "probability of 90%", "finer than the PSF"):
        assert words in plain
    assert "neural" not in plain


def test_the_methods_say_what_was_left_out_and_what_a_calibration_estimated():
    counts = scene().raw.copy()
    counts[20, 20] = 3000
    hot = smre_gpu.deconvolve(counts, PSF).methods
    assert "hot pixels were left out" in hot
    assert "everywhere, except at the hot pixels" in hot
    assert "Saturated" in smre_gpu.deconvolve(np.minimum(scene(peak=600).raw, 255), PSF).methods
    kept = smre_gpu.deconvolve(scene().raw, microscope=smre_gpu.calibrate([scene().raw])).methods
    assert "estimated by a neural network" in kept
    assert "Saturated" not in kept


def test_fiji_gets_a_composite_with_a_range_for_each_channel(result, tmp_path):
    result.save(tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        described = file.imagej_metadata
    assert described["mode"] == "composite"
    tops = np.array(described["Ranges"][1::2]) / result.image.max(axis=(0, 2, 3))
    assert np.all((tops > 0.5) & (tops <= 1))
    assert record(tmp_path / "a.json")["methods"] == result.methods.split("\n\n")


def test_a_gamma_is_applied_and_stated_and_channels_are_named(rng):
    counts = rng.poisson(5, (2, 32, 32))
    named = smre_gpu.Recording("", counts, "CYX", channel_names=("actin", "Homer"))
    figure = smre_gpu.denoise(named).figure(display="0:20", gamma=0.5, channel=1)
    np.testing.assert_allclose(figure.axes[0].images[0].get_array(), (counts[1] / 20) ** 0.5, 1e-6)
    assert (figure.axes[0].get_title(), figure.get_supxlabel()) == ("Homer, raw", "gamma 0.5")
    assert smre_gpu.denoise(counts[0]).figure(name="$a").axes[1].get_title() == "$a, restored"
    with pytest.raises(smre_gpu.InputError, match="gamma"):
        smre_gpu.denoise(counts[0]).figure(gamma=0)
