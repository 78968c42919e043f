"""`smre check`."""

import tifffile

from tests.support import scene


def test_check_accepts_rejects_and_maps(smre, raw):
    truth = scene().truth.astype("f4")
    tifffile.imwrite("good.tif", truth / 9)
    assert "scaled by 9" in smre(
        "check", "raw.tif", "good.tif", "--psf", "psf.tif", "--fit-scale"
    ).replace("8.9", "9")
    truth[20, 30] += 2000
    tifffile.imwrite("bad.tif", truth)
    assert "too bright" in smre(
        "check", "raw.tif", "bad.tif", "--psf", "psf.tif", "-o", "map.tif", status=1
    )
    assert tifffile.imread("map.tif")[20, 30] > 1


def test_check_takes_its_settings_from_the_record(smre, raw, rng):
    tifffile.imwrite("lit.tif", (2 * (raw + rng.poisson(9, raw.shape)) + 50).astype("u2"))
    settings = "--psf", "psf.tif", "--gain", 2, "--offset", 50, "--background", 18
    smre("deconvolve", "lit.tif", *settings, "-o", "out.tif")
    assert "consistent" in smre("check", "lit.tif", "out.tif")
    assert "rejected" in smre("check", "lit.tif", "out.tif", "--background", 0, status=1)
