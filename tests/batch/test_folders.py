"""The results in one folder share their calibration and their algorithm."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

from benchmarks.common import expose, psnr
from benchmarks.guessing import soft_scene
from smre_gpu.psf import from_fwhm
from smre_gpu.simulate import simulate
from tests.support import files_in, record

PSF = from_fwhm(3.6)


def write(path, image, pixel=0.02):
    Path(path).parent.mkdir(exist_ok=True)
    sizes = {"resolution": (1 / pixel,) * 2, "metadata": {"unit": "um"}}
    tifffile.imwrite(path, image.astype("f4"), imagej=True, **sizes)


def sharp(seed, psf=PSF):
    return simulate("filaments", (128, 128), psf, peak=80, seed=seed)


def used(name):
    (channel,) = record(f"out/{name}.json")["microscope"]["channels"]
    return channel


def codes(name):
    return {note["code"] for note in record(f"out/{name}.json")["results"][0]["note_codes"]}


def test_soft_files_get_the_psf_of_the_sharpest_and_so_does_a_late_one(smre, rng):
    truths = [soft_scene("spots", 240, PSF, 80, rng, 128) for _ in range(4)]
    write("in/sharp.tif", sharp(0).raw)
    for k in range(3):
        write(f"in/{k}.tif", expose(truths[k], PSF, rng))
    said = smre("deconvolve", "in", "-o", "out")
    assert "4 images of one setting" in said
    assert "warning" not in said
    write("in/3.tif", raw := expose(truths[3], PSF, rng))
    assert "4 skipped" in smre("deconvolve", "in", "-o", "out")
    assert all(used(k) == used("sharp") for k in range(4))
    assert used(3)["fwhm_px"]["value"] == pytest.approx(3.6, rel=0.15)
    assert record("out/3.json")["results"][0]["fwhm"][0] == pytest.approx(3.6, rel=0.2)
    assert psnr(tifffile.imread("out/3.tif"), truths[3]) > psnr(raw, truths[3]) + 5
    assert "consistent" in smre("check", "in/3.tif", "out/3.tif")


def test_each_setting_has_its_own_and_a_lone_first_file_serves_later_ones(smre):
    write("in/a.tif", sharp(0).raw)
    smre("deconvolve", "in", "-o", "out")
    write("in/b.tif", sharp(1).raw)
    for name, seed in (("c", 2), ("d", 3)):
        write(f"in/{name}.tif", sharp(seed, from_fwhm(2.4)).raw, 0.04)
    smre("deconvolve", "in", "-o", "out")
    assert used("a") == used("b") != used("c") == used("d")
    assert used("c")["fwhm_px"]["value"] == pytest.approx(2.4, rel=0.2)


def test_one_gain_serves_all_but_a_file_that_contradicts_it(smre, rng):
    def analog(seed, gain):
        return gain * (sharp(seed).raw + rng.normal(0, 0.2, (128, 128))) + 100

    for seed, gain in enumerate((5, 5, 5, 20)):
        write(f"in/{seed}.tif", analog(seed, gain))
    assert "warning" not in smre("deconvolve", "in", "--fwhm", "72nm", "-o", "out")
    gains = [used(k)["noise"]["gain"] for k in range(4)]
    assert gains[0] == gains[1] == gains[2] == pytest.approx(5, rel=0.1)
    assert gains[3] == pytest.approx(20, rel=0.15)


def test_a_late_file_that_is_too_sharp_for_the_shared_psf_gets_its_own(smre):
    write("in/a.tif", sharp(0).raw)
    smre("deconvolve", "in", "-o", "out")
    drawn = simulate("spots", (128, 128), from_fwhm(1.7, profile=0), peak=400, seed=1)
    write("in/b.tif", drawn.raw)
    assert "--redo" in smre("deconvolve", "in", "-o", "out")
    assert psnr(tifffile.imread("out/b.tif"), drawn.truth) > psnr(drawn.raw, drawn.truth)
    write("in/c.tif", sharp(2).raw)
    smre("deconvolve", "in", "-o", "out")
    assert used("c") == used("a") != used("b")
    smre("deconvolve", "in", "-o", "out", "--redo")
    assert used("c") == used("a") == used("b")
    assert "does not belong" not in codes("b")


@pytest.mark.parametrize("change", [{"version": "1.1.0"}, {"networks": {"prior": "0" * 64}}])
def test_new_files_are_not_added_beside_results_of_another_algorithm(smre, change):
    for seed in range(2):
        write(f"in/{seed}.tif", sharp(seed).raw[:48, :48])
    command = "deconvolve", "in", "-o", "out"
    smre(*command)
    Path("out/0.json").write_text(json.dumps(record("out/0.json") | change))
    assert "2 skipped" in smre(*command)
    shutil.copy("in/1.tif", "in/2.tif")
    before = {name: Path("out", name).read_bytes() for name in files_in("out")}
    for extra in ([], ["--overwrite"], ["--watch"]):
        said = smre(*command, *extra, status=2)
        assert "--redo" in said
        assert "new folder" in said
    smre("deconvolve", "in/2.tif", "-o", "out", "--redo", status=2)
    assert before == {name: Path("out", name).read_bytes() for name in files_in("out")}
    assert "3 restored" in smre(*command, "--redo")
    np.testing.assert_array_equal(tifffile.imread("out/1.tif"), tifffile.imread("out/2.tif"))
