"""A path serves wherever Python takes an image."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

import smre_gpu
from smre_gpu import InputError
from tests.io.writers import write_obf
from tests.support import PSF, record


@pytest.mark.parametrize("kind", [str, Path])
def test_a_path_gives_what_the_command_gives(smre, raw, kind):
    tifffile.imwrite("glow.tif", np.full(raw.shape, 0.5, "f4"))
    smre("deconvolve", "raw.tif", "--psf", "psf.tif", "--background", "glow.tif", "-o", "a.tif")
    result = smre_gpu.deconvolve(kind("raw.tif"), kind("psf.tif"), background=kind("glow.tif"))
    np.testing.assert_allclose(result.image, tifffile.imread("a.tif"), atol=1e-4)
    result.save("b.tif")
    assert record("b.json")["input"] == record("a.json")["input"]


def test_every_function_takes_one(smre, raw):
    (recording,), labels = smre_gpu.read("raw.tif"), 1 + (np.indices(raw.shape)[1] > 28)
    tifffile.imwrite("labels.tif", labels.astype("u1"))
    smre_gpu.deconvolve(recording, PSF).save("restored.tif")
    for call in (
        lambda image: smre_gpu.denoise(image).image,
        lambda image: smre_gpu.evidence(image).map,
        lambda image: smre_gpu.resolution(image),
        lambda image: smre_gpu.line_profile(image, (20, 2), (20, 50), psf=PSF).table["raw"],
    ):
        np.testing.assert_array_equal(call("raw.tif"), call(recording))
    assert smre_gpu.check("raw.tif", "restored.tif", PSF).consistent
    np.testing.assert_equal(
        smre_gpu.measure("raw.tif", PSF, regions="labels.tif").table,
        smre_gpu.measure(recording, PSF, regions=labels).table,
    )


def test_axes_name_those_of_the_file(smre, raw):
    tifffile.imwrite("a.tif", np.stack([[raw] * 2] * 5).swapaxes(0, 1), photometric="minisblack")
    result = smre_gpu.denoise("a.tif", axes="CTYX")
    assert (result.axes, result.image.shape) == ("TCYX", (5, 2, *raw.shape))


def test_a_file_of_several_images_or_none_is_named(smre, raw):
    write_obf("a.obf", {"confocal": raw, "STED": raw})
    with pytest.raises(InputError, match=r"a\.obf: .*0 confocal, 1 STED.*read\(path\)\[0\]"):
        smre_gpu.deconvolve("a.obf")
    with pytest.raises(InputError, match=r"gone\.tif: cannot open"):
        smre_gpu.measure("gone.tif")
