"""What real detectors and optics do to an image, each beside a healthy twin."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage, signal

from benchmarks.common import psnr
from benchmarks.invention import lattice, spots_at
from smre_gpu import Optics, Recording, deconvolve
from smre_gpu.psf import from_beads, from_fwhm
from smre_gpu.psf.confocal import focus_widths
from smre_gpu.simulate import simulate
from tests.support import distance, warns

PSF = from_fwhm(3.5)
DRAWN = simulate("filaments", (160, 160), PSF, peak=50, seed=11)


def camera(photons, rng, gain=2.0):
    return np.rint(100 + gain * photons + rng.normal(0, 3, photons.shape))


def test_the_healthy_twins_draw_no_warning(rng):
    assert deconvolve(DRAWN.raw, PSF).warnings == ()
    assert deconvolve(DRAWN.raw).warnings == ()
    assert deconvolve(camera(DRAWN.raw, rng), PSF).warnings == ()


@pytest.mark.parametrize("axis", [0, 1])
def test_lines_smeared_by_a_slow_amplifier(axis):
    smeared = signal.lfilter([0.35], [1, -0.65], 20.0 * DRAWN.raw, axis=axis)
    assert warns(deconvolve(np.rint(smeared), PSF, max_iter=5), "correlated")


@pytest.mark.parametrize("shape", [(1, 160), (160, 1)])
def test_an_offset_for_each_column_or_row(shape, rng):
    striped = camera(DRAWN.raw, rng) + np.rint(rng.normal(0, 5, shape))
    assert warns(deconvolve(striped, PSF, max_iter=5), "stripes")


def test_the_dark_level_given_as_background_is_not_counted_twice(rng):
    raw = camera(DRAWN.raw, rng)
    plain, given = (deconvolve(raw, PSF, background=level).image for level in (0, 100))
    assert distance(given - given.mean(), plain - plain.mean()) < 0.1


@pytest.mark.parametrize("offset", [0, 4, 10])
def test_a_camera_is_not_taken_for_a_counter(offset, rng):
    raw = np.maximum(np.rint(offset + 2 * DRAWN.raw + rng.normal(0, 1, (160, 160))), 0)
    result = deconvolve(raw, PSF, max_iter=5)
    assert result.validity != "exact" or result.noise.gain == pytest.approx(2, rel=0.25)
    assert not warns(result, "RESCue")


@pytest.mark.parametrize("lines", [4, 8])
def test_averaged_counts_are_not_blamed_on_the_psf(lines, rng):
    result = deconvolve(rng.poisson(0.08 * lines * DRAWN.expected) // lines, PSF)
    assert result.consistent or warns(result, "averag")
    assert not warns(result, "too wide")


def test_the_command_names_a_detectors_fault_once(smre, rng):
    tifffile.imwrite("a.tif", np.rint(rng.poisson(0.08 * 8 * DRAWN.expected) / 8).astype("u1"))
    output = smre("deconvolve", "a.tif", "--fwhm", "16px", "-o", "out.tif")
    assert "not consistent with the photon counts" in output
    assert output.count("averaged") == 1


@pytest.mark.parametrize(("plane", "share"), [(0, 0.3), (5, 0.6)])
def test_a_dim_plane_is_named(plane, share, rng):
    psf = from_fwhm((2.5, 3, 3))
    expected = simulate("filaments", (10, 64, 64), psf, seed=2).expected
    assert not warns(deconvolve(rng.poisson(expected), psf, max_iter=5), "plane")
    expected[plane] *= share
    assert warns(deconvolve(rng.poisson(expected), psf, max_iter=5), f"plane {plane} has")


def test_a_scale_bar_does_not_set_the_psf():
    marked = DRAWN.raw.astype(np.uint8)
    marked[140:145, 100:150] = 255
    widths = [deconvolve(raw, max_iter=5).fwhm[-1] for raw in (marked, DRAWN.raw)]
    assert widths[0] == pytest.approx(widths[1], rel=0.1)


def test_clipped_beads_are_refused(smre, rng):
    places = lattice(200, 40, rng)
    beads = signal.fftconvolve(spots_at((200, 200), places, np.full(len(places), 2e4), 0.4), PSF)
    counts = rng.poisson(np.maximum(beads, 0) + 1)
    assert not from_beads(counts).saturated
    tifffile.imwrite("beads.tif", np.minimum(counts, 255).astype(np.uint8))
    assert "saturat" in smre("psf", "--beads", "beads.tif", "-o", "psf.tif", status=1)


def test_pixels_wider_than_the_psf_are_named(rng):
    truth = 300 * np.exp(ndimage.gaussian_filter(rng.normal(size=(128, 128)), 0.8))
    assert warns(deconvolve(rng.poisson(truth), fwhm=0.75, max_iter=5), "sampling")


def test_a_wide_focus_is_undone_only_where_the_optics_support_it():
    optics = Optics("confocal", 1.4, 1.518, 488, 520)
    psf = from_fwhm(focus_widths(optics)[0] / 0.02, profile="gaussian")
    drawn = simulate("mixed", (192, 192), psf, seed=4)
    stated = Recording("", drawn.raw, "YX", {"Y": 0.02, "X": 0.02}, optics=(optics,))
    bare, told = deconvolve(drawn.raw), deconvolve(stated)
    scores = (psnr(r.image, drawn.truth) for r in (bare, told, deconvolve(drawn.raw, psf)))
    blind, informed, known = np.subtract([*scores], psnr(drawn.raw, drawn.truth))
    assert bare.fwhm[-1] <= 4.5 < 7 < bare.fwhm_estimate.value
    assert warns(bare, "`fwhm`")
    assert not told.warnings
    assert 0.3 < blind < 0.9 * known < informed


def test_transmitted_light_keeps_its_range(smre, rng):
    bright_field = rng.poisson(400 - 3 * DRAWN.expected)
    metadata = {"axes": "CYX", "Channel": {"Name": ["GFP", "T-PMT"]}}
    both = np.stack([DRAWN.raw, bright_field]).astype(np.uint16)
    tifffile.imwrite("two.ome.tif", both, metadata=metadata)
    assert "transmitted" in smre("deconvolve", "two.ome.tif", "-o", "out.tif")
    assert tifffile.imread("out.tif")[1].max() <= bright_field.max()
