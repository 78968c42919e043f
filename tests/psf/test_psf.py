import numpy as np
import pytest
import tifffile
from scipy import signal, special

from smre_gpu import InputError, Optics
from smre_gpu.psf import StedOptics, from_beads, from_fwhm, from_optics, measure_fwhm
from smre_gpu.psf.arrays import alike_in_shape
from smre_gpu.psf.confocal import with_depth_of
from smre_gpu.psf.measured import conditioned, resampled
from tests.support import PSF, SHARED, distance, needs_shared, record


def integrated_gaussian(shape, centre, widths):
    edges = (
        (np.arange(n + 1) - 0.5 - c) * np.sqrt(8 * np.log(2)) / w
        for n, c, w in zip(shape, centre, widths, strict=True)
    )
    return np.prod(np.broadcast_arrays(*np.ix_(*(np.diff(special.ndtr(e)) for e in edges))), axis=0)


@pytest.mark.parametrize("widths", [(0.8,), (1.3, 4), (2, 3, 3)])
def test_gaussian_is_integrated_over_the_voxel(widths):
    psf = from_fwhm(widths, profile="gaussian")
    assert distance(psf, integrated_gaussian(psf.shape, np.array(psf.shape) // 2, widths)) < 1e-3


@pytest.mark.parametrize(
    ("profile", "at_one_width"), [("gaussian", 1 / 16), ("mixed", 21 / 160), ("lorentzian", 1 / 5)]
)
def test_profiles_have_their_width_and_tails(profile, at_one_width):
    psf = from_fwhm((600, 120, 120), (50, 10, 10), profile=profile)
    z, y, x = np.array(psf.shape) // 2
    assert measure_fwhm(psf) == pytest.approx((12, 12, 12), rel=0.01)
    assert psf[z, y, x + 12] / psf[z, y, x] == pytest.approx(at_one_width, rel=0.02)


def test_undepleted_optics_give_the_airy_width():
    psf = from_optics(
        StedOptics(saturation=0, pinhole=0, emission=640, numerical_aperture=0.5), (20, 20)
    )
    airy_squared = 0.37 * 640 / 0.5
    assert 20 * measure_fwhm(psf)[0] == pytest.approx(airy_squared, rel=0.03)


def test_depletion_follows_the_square_root_law():
    def width(**optics):
        return measure_fwhm(from_optics(StedOptics(**{"halo": 0} | optics), (5, 5)))[0]

    gains = [width(saturation=s) ** -2 - width(saturation=0) ** -2 for s in (20, 80)]
    assert gains[1] / gains[0] == pytest.approx(4, rel=0.1)
    assert width(gate=2) < width(gate=0) < width(halo=1)


def test_axial_depletion_trades_lateral_for_axial_width():
    flat, axial = (
        measure_fwhm(from_optics(StedOptics(axial_share=s), (50, 20, 20))) for s in (0, 0.7)
    )
    assert axial[0] < 0.4 * flat[0]
    assert axial[1] > 1.2 * flat[1]


@pytest.mark.parametrize(
    ("shape", "widths", "count"), [((200, 200), (3.2, 4.1), 40), ((24, 120, 120), (3.5, 3, 3), 20)]
)
def test_beads_give_their_width_within_five_percent(shape, widths, count, rng):
    centres = rng.uniform(0, shape, (count, len(shape)))
    centres[1] = centres[0] + 1.5  # a clump
    light = sum(
        rng.uniform(10_000, 20_000) * integrated_gaussian(shape, centre, widths)
        for centre in centres
    )
    measured = from_beads(rng.poisson(light + 2) + 100)
    exact = from_fwhm(widths, profile="gaussian")
    assert measured.fwhm == pytest.approx(measure_fwhm(exact), rel=0.03)
    assert measured.fwhm == pytest.approx(widths, rel=0.05)
    assert np.abs(measured.positions[:, None] - centres).max(axis=2).min(axis=1).max() < 0.3


def test_no_beads_is_an_error(rng):
    with pytest.raises(InputError, match="no bead"):
        from_beads(rng.poisson(20, (60, 60)))


@needs_shared
@pytest.mark.parametrize(
    ("name", "lateral"), [("sted/qdots_a.tif", (3, 7)), ("stacks/confocal_beads.tif", (6, 14))]
)
def test_real_beads_give_a_centred_psf(smre, name, lateral):
    assert "FWHM" in smre("psf", "--beads", SHARED / name, "-o", "psf.tif")
    psf = tifffile.imread("psf.tif")
    assert (
        np.abs(np.array(np.unravel_index(psf.argmax(), psf.shape)) - np.array(psf.shape) // 2).max()
        <= 1
    )
    assert all(lateral[0] < width < lateral[1] for width in measure_fwhm(psf)[-2:])


def test_sound_psfs_are_left_alone(rng):
    lopsided = from_fwhm(4) * np.linspace(0.5, 1.5, 29)
    for psf in (
        PSF,
        from_fwhm(6, profile="lorentzian")[15:-15, 15:-15],
        lopsided,
        PSF[:-1, :-1],
        np.ones((3, 3)),
    ):
        kept, notes = conditioned(psf)
        assert notes == []
        np.testing.assert_allclose(kept, psf / psf.sum())


def test_resampling_keeps_width_and_centre():
    coarse = resampled(from_fwhm(9, profile="gaussian"), (3, 3))
    np.testing.assert_allclose(coarse, PSF[1:-1, 1:-1], atol=1e-4)


@pytest.mark.parametrize(
    ("psf", "pixels_per_um", "said"),
    [
        (np.pad(PSF * 1e5, ((9, 1), (2, 6))) + 100, 50, ("offset of 100", "recentred")),
        (from_fwhm(6, profile="gaussian"), 100, ("resampled",)),
        (from_fwhm((2, 3, 3), profile="gaussian"), 50, ("focal plane",)),
    ],
)
def test_psf_files_are_made_to_fit_and_it_is_said(smre, raw, psf, pixels_per_um, said):
    tifffile.imwrite(
        "odd.tif",
        psf.astype("f4"),
        imagej=True,
        resolution=(pixels_per_um,) * 2,
        metadata={"unit": "um", "axes": "ZYX"[-psf.ndim :]},
    )
    smre("deconvolve", "raw.tif", "--psf", "psf.tif", "-o", "right.tif")
    printed = smre("deconvolve", "raw.tif", "--psf", "odd.tif", "-o", "out.tif")
    assert distance(tifffile.imread("out.tif"), tifffile.imread("right.tif")) < 0.01
    assert all(
        word in printed and word in str(record("out.json")["results"][0]["notes"]) for word in said
    )


def test_psf_command_writes_what_fwhm_uses(smre, raw):
    smre("psf", "--fwhm", "60nm", "--pixel-size", "20nm", "-o", "made.tif")
    np.testing.assert_allclose(tifffile.imread("made.tif"), from_fwhm(3), rtol=1e-6)
    assert "--overwrite" in smre("psf", "--fwhm", "3px", "-o", "made.tif", status=2)
    assert "--pixel-size" in smre("psf", "--fwhm", "60nm", "-o", "other.tif", status=2)
    assert "(60 nm)" in smre("psf", "--sted", "--pixel-size", "20nm", "-o", "sted.tif")


def bead_stack(psf, planes, depth, rng):
    points = np.zeros((planes + 20, 90, 90))
    points[depth + 10, (22, 22, 66, 66), (22, 66, 22, 66)] = 30_000
    return rng.poisson(2 + np.maximum(signal.fftconvolve(points, psf, "same"), 0)[10:-10])


@pytest.mark.parametrize(("planes", "depth"), [(9, 1), (5, 2)])
def test_beads_near_the_end_of_a_stack_call_for_more_planes(planes, depth, rng):
    with pytest.raises(InputError, match="record more planes"):
        from_beads(bead_stack(from_fwhm((4, 4, 4)), planes, depth, rng))


def test_beads_in_two_colours_give_a_psf_for_each(smre, rng):
    stacks = [bead_stack(from_fwhm((2, k, k), profile="gaussian"), 11, 5, rng) for k in (3, 5)]
    both = np.stack(stacks, 1).astype("u2")
    tifffile.imwrite("beads.tif", both, imagej=True, metadata={"axes": "ZCYX"})
    assert "FWHM of channel 1" in smre("psf", "--beads", "beads.tif", "-o", "psf.tif")
    widths = [measure_fwhm(psf)[-1] for psf in tifffile.imread("psf.tif").swapaxes(0, 1)]
    assert widths == pytest.approx([3, 5], rel=0.08)


@pytest.mark.parametrize("share", [0, 0.7])
def test_a_sted_stacks_psf_gets_the_shape_of_diffraction_along_z(share):
    true = from_optics(StedOptics(axial_share=share, halo=0.2), (60, 20, 20))
    widths = measure_fwhm(true)
    plain = from_fwhm(widths, profile=0.3)
    stated = Optics("sted", 1.4, 1.518, 640, 680, 775, axial_share=share)
    shaped = with_depth_of(stated, {"Z": 0.06, "X": 0.02}, plain, widths)
    assert measure_fwhm(shaped) == pytest.approx(widths, rel=0.08)
    true, plain, shaped = (psf.sum((1, 2)) for psf in alike_in_shape([true, plain, shaped]))
    assert np.abs(shaped - true).sum() < 0.6 * np.abs(plain - true).sum()
