"""The command, Python, napari and Dask give one answer."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile

import smre_gpu
from smre_gpu import InputError, deconvolve, read
from smre_gpu.napari import work
from smre_gpu.napari.reader import read_layers
from tests.io.writers import write_obf
from tests.pipeline.support import movie, write
from tests.support import PSF, PSF_3D, distance, record, scene, warns


def assert_same_files(first, second):
    (one,), (other,) = read(first), read(second)
    assert (one.axes, one.spacing, one.interval) == (other.axes, other.spacing, other.interval)
    assert distance(one.image, other.image) < 1e-4
    records = [record(Path(path).with_suffix(".json")) for path in (first, second)]
    assert records[0]["input"] == records[1]["input"]
    assert [r["warnings"] for r in records[0]["results"]] == [
        r["warnings"] for r in records[1]["results"]
    ]


def test_python_saves_what_the_command_writes_and_that_counts_as_done(smre):
    stacks = np.stack([scene("mixed", (5, 32, 40), seed=k).raw for k in range(2)], axis=1)
    write("a.tif", stacks, "ZCYX", spacing=0.2)
    smre("deconvolve", "a.tif", "--fwhm", "60nm,300nm", "-o", "command.tif")
    result = deconvolve(read("a.tif")[0], fwhm="60nm,300nm")
    assert (result.axes, result.image.shape) == ("CZYX", (2, 5, 32, 40))
    assert_same_files(result.save("python.tif"), "command.tif")
    assert "skipped" in smre("deconvolve", "a.tif", "--fwhm", "60nm,300nm", "-o", "python.tif")
    assert result.save("folder") == Path("folder/a.tif")


def test_the_widget_gives_the_commands_answer(smre):
    write_obf(Path("cell.obf"), {"STED": scene().raw})
    smre("deconvolve", "cell.obf", "--fwhm", "60nm", "-o", "out.tif")
    ((data, layer, _),) = read_layers("cell.obf")
    described = (layer[name] for name in ("scale", "units", "axis_labels"))
    recording = work.recording_of(data, *described, 2, layer["metadata"])
    for typed in ("60nm", "0.06"):
        answer = work.restore(recording, layer["scale"], typed, lambda share: None)
        assert distance(answer.restored, tifffile.imread("out.tif")) < 1e-4


def test_a_jpeg_is_void_everywhere(smre):
    tifffile.imwrite(
        "a.tif", scene().raw.astype("u1"), compression="jpeg", compressionargs={"level": 100}
    )
    (recording,) = read("a.tif")
    result = deconvolve(recording, PSF)
    assert (result.validity, warns(result, "JPEG")) == ("void", True)
    assert smre_gpu.check(recording, result).validity == "void"
    assert smre_gpu.evidence(recording).validity == "void"
    with pytest.raises(InputError, match="JPEG"):
        smre_gpu.resolution(recording)
    smre("deconvolve", "a.tif", "--fwhm", "3px", "-o", "out.tif")
    assert "the test does not hold" in smre("check", "a.tif", "out.tif")


def test_a_result_of_an_array_can_be_saved_and_checked(smre, raw):
    deconvolve(raw, PSF, background=np.full(raw.shape, 0.1), pixel_size="20nm").save("out.tif")
    assert read("out.tif")[0].spacing == {"X": 0.02, "Y": 0.02}
    assert "consistent" in smre("check", "raw.tif", "out.tif")


def test_saving_overwrites_nothing_but_its_like(smre, raw):
    (recording,) = read("raw.tif")
    result = deconvolve(recording, PSF)
    result.save("out.tif"), result.save("out.tif")
    with pytest.raises(InputError, match="exists"):
        deconvolve(recording, fwhm=4).save("out.tif")
    with pytest.raises(InputError, match="is an input"):
        result.save("raw.tif", overwrite=True)


def test_a_changed_recording_is_not_saved_as_its_files_result(smre, raw):
    (recording,) = read("raw.tif")
    deconvolve(replace(recording, image=raw[::-1]), fwhm="60nm").save("out.tif")
    assert "exists" in smre("deconvolve", "raw.tif", "--fwhm", "60nm", "-o", "out.tif", status=1)


def test_each_channel_has_a_result_of_its_own(smre):
    image = np.stack([scene().raw, 3 * scene("spots").raw], axis=-1)
    result = deconvolve(
        image, axes="YXC", fwhm=["3px", "2.5px"], background=[0, 1], profile="gaussian"
    )
    assert (result.image.shape, result.psf) == (image.shape, None)
    first, second = pickle.loads(pickle.dumps(result)).channels
    assert (first.noise.gain, second.noise.gain, second.background) == (1, 3, 1)
    alone = deconvolve(image[..., 1], fwhm="2.5px", background=1, profile="gaussian")
    np.testing.assert_array_equal(second.image, alone.image)
    np.testing.assert_array_equal(result.image[..., 1], alone.image)
    np.testing.assert_array_equal(tifffile.imread(second.save("second.tif")), alone.image)
    assert smre_gpu.check(image, result, axes="YXC", background=[0, 1]).consistent


def test_axes_in_any_order_take_their_psf_and_spacing_in_that_order():
    stack = scene("mixed", (6, 24, 32)).raw
    wanted = deconvolve(stack, PSF_3D, spacing=(5, 1, 1), regularizer="tv", strength=0.1)
    turned = stack.transpose(1, 2, 0), PSF_3D.transpose(1, 2, 0)
    result = deconvolve(*turned, axes="YXZ", spacing=(1, 1, 5), regularizer="tv", strength=0.1)
    assert distance(result.image.transpose(2, 0, 1), wanted.image) < 1e-5
    assert result.psf.shape == turned[1].shape


@pytest.mark.parametrize(
    "given",
    [
        {"fwhm": 3},
        {"fwhm": (3, 3)},
        {"fwhm": "3px"},
        {"fwhm": 60, "spacing": (20, 20)},
        {"fwhm": "60nm", "spacing": (0.02, 0.02)},
        {"fwhm": "60nm", "spacing": 20},
        {"fwhm": "60nm", "pixel_size": "20nm"},
    ],
)
def test_a_width_in_any_form(given):
    result = deconvolve(scene().raw, profile="gaussian", **given)
    assert distance(result.psf, PSF) < 1e-9


def test_a_width_with_a_unit_needs_a_pixel_size():
    with pytest.raises(InputError, match="pixel_size"):
        deconvolve(scene().raw, fwhm="60nm")


def test_unnamed_axes_that_may_be_channels():
    plane = scene().raw
    single = deconvolve(plane[..., None], PSF)
    np.testing.assert_array_equal(single.image[..., 0], deconvolve(plane, PSF).image)
    for axis in (0, -1):
        assert warns(deconvolve(np.stack([plane] * 2, axis), PSF, max_iter=5), "axes=")
    assert not warns(deconvolve(np.stack([plane] * 2), PSF, axes="CYX"), "axes=")
    assert not warns(deconvolve(movie(5)[:, 0], PSF), "axes=")


def test_a_result_shows_itself():
    page = deconvolve(movie(2), PSF, axes="TCYX")._repr_html_()
    assert page.count("<img") == 2
    assert "is consistent with the photon counts" in page
