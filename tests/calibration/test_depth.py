from dataclasses import replace

import numpy as np
import pytest
import tifffile

import smre_gpu
from benchmarks.common import psnr
from benchmarks.imperfect import depth_microscope, in_depth, lone_points, psf_at, true_microscope
from smre_gpu.physics.depth import DepthBlur
from smre_gpu.psf import measure_fwhm
from smre_gpu.psf.depth import DepthPsf
from smre_gpu.simulate import simulate
from smre_gpu.solvers.convolution import filter_image
from tests.support import distance, record, warns


def write(path, recording):
    metadata = {"axes": "ZYX", "unit": "um", "spacing": 0.15}
    tifffile.imwrite(
        path, recording.image.astype("u2"), imagej=True, resolution=(50, 50), metadata=metadata
    )


def spots(rng, planes=20, side=72):
    truth = simulate("spots", (planes, side, side), psf_at(0, planes), peak=40).truth
    truth *= np.pad(np.ones((side - 24,) * 2), 12)
    return truth, in_depth(truth, rng)


def test_beads_at_many_depths_size_points_at_every_depth(smre, rng):
    write("beads.tif", in_depth(lone_points(rng, (40, 200, 200), 50, 20_000), rng))
    said = smre("calibrate", "beads.tif", "--beads", "-o", "m.json")
    assert "a PSF that changes with depth" in said
    for plane, psf in smre_gpu.Microscope.load("m.json").channels[0].depths:
        assert measure_fwhm(psf.values) == pytest.approx(measure_fwhm(psf_at(plane, 40)), rel=0.05)
    stack = in_depth(lone_points(rng, (40, 160, 160), 45, 4000), rng)
    table = smre_gpu.measure(stack, microscope="m.json").table
    for layer in (table["z"] // 10 == k for k in range(4)):
        assert np.median(table["fwhm_nm"][layer]) < 35
        assert np.median(table["photons"][layer]) == pytest.approx(4000, rel=0.07)
    write("cell.tif", stack)
    smre(
        "deconvolve",
        "cell.tif",
        "--microscope",
        "m.json",
        "--crop",
        "y=0:48,x=0:48",
        "-o",
        "out.tif",
    )
    assert "varied with depth" in record("out.json")["methods"][0]
    assert "consistent with the data" in smre("check", "cell.tif", "out.tif")


def test_beads_that_do_not_change_give_one_psf(rng):
    microscope = depth_microscope(rng, (32, 160, 160), 30, widest=3)
    assert not microscope.channels[0].depths
    assert any("no change of the PSF" in note for note in microscope.notes)


@pytest.mark.parametrize("options", [{}, {"regularizer": "curvature", "strength": 0.3}], ids=str)
def test_it_beats_any_single_psf(rng, options):
    truth, stack = spots(rng, side=56)
    result = smre_gpu.deconvolve(stack, microscope=true_microscope(20), **options)
    assert result.consistent
    assert smre_gpu.check(stack, result).consistent
    singles = (smre_gpu.deconvolve(stack, psf_at(z, 20), **options) for z in (0, 6, 12))
    assert psnr(result.image, truth) > max(psnr(own.image, truth) for own in singles)


def test_tiles_crops_and_other_steps_keep_their_depths(rng):
    stack, microscope = spots(rng, 48, 40)[1], true_microscope(48)
    whole = smre_gpu.deconvolve(stack, microscope=microscope)
    tiled = smre_gpu.deconvolve(stack, microscope=microscope, memory="27MB")
    assert "tiles" in [note.code for note in tiled.notes]
    assert distance(tiled.image, whole.image) < 0.02
    deep = smre_gpu.deconvolve(stack, microscope=microscope, crop="z=30:48")
    shallow = smre_gpu.deconvolve(replace(stack, image=stack.image[30:]), microscope=microscope)
    right, wrong = (distance(own.image[7:], whole.image[37:]) for own in (deep, shallow))
    assert right < wrong / 3
    coarse = replace(stack, image=stack.image[:24:2], spacing={**stack.spacing, "Z": 0.3})
    wanted = 20 * measure_fwhm(psf_at(22, 48))[-1]
    assert (
        f"{wanted:.0f} nm in the last" in smre_gpu.deconvolve(coarse, microscope=microscope).methods
    )


def test_beyond_the_beads_and_in_a_plane_it_says_which_psf_was_used(rng):
    stack = spots(rng, 24, 40)[1]
    assert warns(
        smre_gpu.deconvolve(stack, microscope=true_microscope(8, widest=3.5)),
        "no further than plane 7",
    )
    plane = smre_gpu.deconvolve(stack.image[2], microscope=true_microscope(24))
    assert "depth unknown" in [note.code for note in plane.notes]


def test_its_fourier_bound_holds(rng):
    psfs = [psf_at(z, 12, profile="gaussian") for z in (0, 5, 11)]
    blur = DepthBlur(DepthPsf.of(psfs, (0, 5, 11), np.arange(12)), (12, 24, 24))
    x = rng.normal(size=blur.shape)
    root = blur.fourier_bound(x) ** -0.5
    for _ in range(30):
        x = filter_image(
            blur.adjoint(blur.apply(filter_image(x, root, blur.shape))), root, blur.shape
        )
        x /= (largest := np.linalg.norm(x))
    assert 0.4 < largest <= 1
