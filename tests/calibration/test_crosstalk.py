from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import smre_gpu
from benchmarks.imperfect import PSF, blurred, controls, points, two_colours
from benchmarks.microscope import rows_at
from smre_gpu import InputError
from smre_gpu.psf import from_fwhm
from smre_gpu.simulate import simulate
from tests.support import SHARED, distance, needs_shared, record, warns

LEAKY = [[1, 0], [0.15, 1]]


def found_in(counts, **options):
    return smre_gpu.denoise(counts, axes="CYX", channel=0, **options).crosstalk


def write(path, counts):
    Path(path).parent.mkdir(exist_ok=True)
    tifffile.imwrite(path, counts.astype("u2"), imagej=True, metadata={"axes": "CYX"})


def near(image, places):
    """The sums of the squares of 5 pixels round each."""
    return np.array([image[y - 2 : y + 3, x - 2 : x + 3].sum() for y, x in places.astype(int)])


@pytest.mark.parametrize("leak", [0.06, 0.25])
def test_a_leak_gets_no_rows_and_partners_keep_theirs(rng, leak):
    one = two_colours(rng, leak, photons=2500)
    found = smre_gpu.measure(one.counts, PSF, axes="CYX")
    assert found.crosstalk == pytest.approx(np.array([[1, 0], [leak, 1]]), rel=0.1)
    assert rows_at(found, one.bright[one.partners :]).mean() < 0.1
    assert rows_at(found, one.dim[: one.partners]).mean() >= 0.9
    plain = smre_gpu.measure(one.counts, PSF, axes="CYX", crosstalk=0)
    assert rows_at(plain, one.bright[one.partners :]).mean() > 0.8


def test_a_partner_is_measured_without_the_leak(rng):
    places = 20 + 24 * np.indices((7, 7)).reshape(2, -1).T
    first = blurred(points((190, 190), places, 4000), PSF)
    counts = rng.poisson([first + 1, (0.15 + 0.1) * first + 1])
    table = smre_gpu.measure(counts, PSF, axes="CYX", channel=1, crosstalk=LEAKY).table
    assert np.median(table["photons"]) == pytest.approx(400, rel=0.08)
    assert np.mean((table["photons_low"] < 400) & (table["photons_high"] > 400)) > 0.75


def test_a_background_that_is_found_is_not_counted_again_with_the_leak(rng):
    first = 3 + blurred(points((160, 160), rng.uniform(10, 150, (30, 2)), 2000), PSF)
    counts = rng.poisson([first, 0.15 * first + 2])
    result = smre_gpu.deconvolve(counts, PSF, axes="CYX", crosstalk=LEAKY, background="auto")
    assert result.consistent
    assert result.fitted[1].mean() == pytest.approx(counts[1].mean(), rel=0.02)


def test_a_leak_is_not_drawn_and_the_result_says_so(rng):
    one = two_colours(rng, 0.2, partners=0)
    result = smre_gpu.deconvolve(one.counts, PSF, axes="CYX")
    plain = smre_gpu.deconvolve(one.counts, PSF, axes="CYX", crosstalk=0)
    ghosts = (np.median(near(own.image[1], one.bright)) for own in (result, plain))
    assert next(ghosts) < 0.2 * next(ghosts)
    assert result.consistent
    assert result.fitted.sum() == pytest.approx(one.counts.sum(), rel=0.01)
    assert "Bleed-through of" in result.channels[1].methods
    assert "Bleed-through" not in result.channels[0].methods
    assert smre_gpu.check(one.counts, result).consistent
    # Another program's result may have allowed for the leak, or not.
    for image, crosstalk, accepted in (
        (result.image, "auto", True),
        (plain.image, "auto", True),
        (result.image, 0, False),
        (plain.image, result.crosstalk, False),
    ):
        verdict = smre_gpu.check(one.counts, image, PSF, axes="CYX", crosstalk=crosstalk)
        assert verdict.consistent == accepted


def test_tiles_and_single_channels_give_the_same(rng):
    counts = two_colours(rng, 0.15, spots=80, side=300).counts
    whole = smre_gpu.deconvolve(counts, PSF, axes="CYX")
    tiled = smre_gpu.deconvolve(counts.T, PSF, axes="XYC", channel=1, memory="11MB")
    assert "tiles" in [note.code for note in tiled.notes]
    assert distance(tiled.image.T, whole.image[1]) < 0.01


def test_what_is_no_leak_is_left_alone(rng):
    spots = points((200, 200), rng.uniform(8, 192, (40, 2)), 8000)
    confocal, sted = blurred(spots, from_fwhm(9)), blurred(spots, PSF)
    for counts in (
        *(two_colours(rng, 0, partners).counts for partners in (0, 0.5, 1)),
        two_colours(rng, 0.5, ratio=0).counts,  # Beads of two colours.
        rng.poisson([confocal + 1, 0.2 * sted + 1]),
        [rng.poisson(sted + 1), rng.poisson(50 * sted + 50) / 50],  # A frame and its average.
    ):
        np.testing.assert_array_equal(found_in(np.array(counts)), np.eye(2))


def test_a_chain_of_leaks_through_other_gains(rng):
    dyes = [blurred(points((256, 256), rng.uniform(8, 248, (40, 2)), 3000), PSF) for _ in range(3)]
    matrix, gains = np.array([[1, 0, 0], [0.2, 1, 0], [0, 0.1, 1]]), np.array([4, 2, 3])
    counts = gains[:, None, None] * rng.poisson(np.tensordot(matrix, dyes, 1) + 2) + 100
    assert found_in(counts) == pytest.approx(matrix * gains[:, None] / gains, rel=0.1)


def test_a_saturated_or_dark_counting_source_leaves_no_mark(rng):
    one = two_colours(rng, 0.15, partners=0, photons=8000, ratio=0.05)
    counts = np.array([np.minimum(one.counts[0] + rng.poisson(25, (200, 200)), 255), one.counts[1]])
    assert np.sum(counts[0] == 255) > 100
    result = smre_gpu.deconvolve(counts, PSF, axes="CYX", channel=1, crosstalk=LEAKY)
    assert result.consistent
    assert np.median(near(result.image, one.bright)) < 0.1 * 0.15 * 8000


def test_controls_in_any_order_add_to_a_microscope(smre, rng):
    matrix = np.array([[1, 0.04], [0.4, 1]])
    for name, counts in zip("ba", controls(rng, matrix), strict=True):
        write(f"controls/{name}.tif", counts)
    write("controls/unstained.tif", rng.poisson(0.2, (2, 160, 160)))
    write("cell.tif", two_colours(rng, 0.4).counts)
    smre("calibrate", "cell.tif", "--fwhm", "3.2px", "--profile", "mixed", "-o", "m.json")
    before = smre_gpu.Microscope.load("m.json")
    said = smre(
        "calibrate",
        "controls",
        "--controls",
        "--microscope",
        "m.json",
        "-o",
        "m.json",
        "--overwrite",
    )
    assert "unstained.tif: it shows no objects" in said
    after = smre_gpu.Microscope.load("m.json")
    assert [c.psf for c in after.channels] == [c.psf for c in before.channels]
    shares = [c.leaks[0].share for c in after.channels]
    assert shares == pytest.approx([0.04, 0.4], rel=0.08)
    write("cell.tif", rng.poisson(np.tensordot(matrix, two_colours(rng, 0).counts, 1)))
    smre("deconvolve", "cell.tif", "--microscope", "m.json", "--noise", "poisson", "-o", "out.tif")
    assert np.array(record("out.json")["crosstalk"]) == pytest.approx(matrix, rel=0.08)
    assert "single-stain controls" in record("out.json")["methods"][1]


def test_controls_settle_that_one_ratio_is_no_leak(rng):
    microscope = smre_gpu.calibrate(controls(rng, np.eye(2)), axes="CYX", controls=True)
    assert all(channel.psf is not None for channel in microscope.channels)
    twice_labelled = two_colours(rng, 0.2, ratio=0).counts
    np.testing.assert_array_equal(found_in(twice_labelled, microscope=microscope), np.eye(2))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda rng: [two_colours(rng, 0.1).counts], "no single stain"),
        (lambda rng: controls(rng, [[1, 0.9], [0.9, 1]]), "cannot be told apart"),
        (lambda rng: controls(rng, [[1, 1], [0.1, 0.4]]), "both brightest in channel 0"),
        (lambda rng: [rng.poisson(1, (2, 64, 64))], "no control shows"),
        (lambda rng: [controls(rng, np.eye(2))[0][:1]], "one channel"),
    ],
)
def test_bad_controls_are_refused(rng, make, cause):
    with pytest.raises(InputError, match=cause):
        smre_gpu.calibrate(make(rng), axes="CYX", controls=True)


def test_a_leak_that_the_image_rules_out_is_named(rng):
    counts = two_colours(rng, 0.15).counts
    swapped = smre_gpu.denoise(counts, axes="CYX", crosstalk=np.transpose(LEAKY))
    assert warns(swapped, "a row is the channel that records")
    microscope = smre_gpu.calibrate(controls(rng, [[1, 0], [0.3, 1]]), axes="CYX", controls=True)
    result = smre_gpu.denoise(counts, axes="CYX", microscope=microscope)
    assert warns(result, "the calibrated share was not used")
    assert result.crosstalk[1, 0] == pytest.approx(0.15, rel=0.1)
    assert warns(
        smre_gpu.denoise(counts[1], microscope=smre_gpu.Microscope(microscope.channels[1:])),
        "lacks that channel",
    )


@pytest.mark.parametrize("text", ["1,0;0.15,1", "0 0/15% 0", "[[1, 0], [0.15, 1]]"])
def test_a_matrix_as_users_type_it(smre, rng, text):
    write("a.tif", two_colours(rng, 0.15, spots=10, side=64).counts)
    smre("deconvolve", "a.tif", "--fwhm", "3.2px", "--crosstalk", text, "-o", "out.tif")
    assert record("out.json")["crosstalk"] == LEAKY
    assert "consistent with the data" in smre("check", "a.tif", "out.tif")


@pytest.mark.parametrize(
    "wrong",
    [0.15, "1,0;15,1;1", [[1, 0], [-0.1, 1]], [[1, 15], [5, 1]], np.eye(3) + 0.1 * np.eye(3, k=1)],
)
def test_a_matrix_that_cannot_be_meant_is_refused(wrong):
    with pytest.raises(InputError, match="crosstalk"):
        found_in(np.ones((2, 16, 16)), crosstalk=wrong)


def test_a_study_shares_a_leak_that_one_image_cannot_prove(smre, rng):
    for k in range(6):
        write(f"in/{k}.tif", two_colours(rng, 0.15, 0, spots=10 if k else 2, side=96).counts)
    assert found_in(tifffile.imread("in/0.tif"))[1, 0] == 0
    smre("deconvolve", "in", "--fwhm", "3.2px", "--profile", "mixed", "-o", "out")
    smre("measure", "in", "--fwhm", "3.2px", "-o", "table.csv")
    for described in (record("out/0.json"), record("table.json")["images"][0]):
        assert described["crosstalk"][1][0] == pytest.approx(0.15, rel=0.1)


def test_a_leaked_filament_is_no_peak_of_a_line(rng):
    own, other = (blurred(np.eye(96)[[k] * 96] * 300, PSF) for k in (30, 60))
    counts = rng.poisson([other + 1, 0.3 * own + 0.15 * other + 1])
    for crosstalk, peaks in ((0, [30, 60]), (LEAKY, [30])):
        found = smre_gpu.line_profile(
            counts, (48, 0), (48, 95), width=9, psf=PSF, axes="CYX", channel=1, crosstalk=crosstalk
        )
        assert found.peaks["x"] == pytest.approx(peaks, abs=0.5)


def test_a_stack_and_a_movie_keep_their_leak_out(rng):
    psf = from_fwhm((2, 3.2, 3.2))
    first, second = (
        simulate(k, (6, 96, 96), psf, peak=p).expected
        for k, p in (("filaments", 200), ("spots", 20))
    )
    counts = rng.poisson([[first, second + 0.15 * first]] * 2)
    result = smre_gpu.deconvolve(counts, psf, axes="TCZYX", channel=1, across_time=True)
    assert result.crosstalk[1, 0] == pytest.approx(0.15, rel=0.1)
    assert result.image.mean() == pytest.approx(second.mean(), rel=0.1)


@needs_shared
def test_real_twins_have_no_leak_and_real_synapses_have_one():
    for path in (SHARED / "references").glob("*.tif"):
        if (recording := smre_gpu.read(path)[0]).count("C") == 2:
            matrix = smre_gpu.denoise(recording, channel=0).crosstalk
            assert (matrix.sum() > 2) == (path.stem == "synapses_two_colour"), path.name


def test_two_stains_of_one_structure_are_not_erased(rng):
    places, photons = rng.uniform(8, 152, (40, 2)), rng.uniform(800, 4000, 40)
    spots = [points((160, 160), places, k * photons) for k in (1, rng.lognormal(-1.6, 0.12, 40))]
    fibres = simulate("filaments", (160, 160), PSF, peak=1, seed=2).truth
    labels = [k * rng.poisson(n * fibres / fibres.max()) for k, n in ((8, 30), (4, 15))]
    for pair in (spots, labels):
        counts = rng.poisson([blurred(1.0 * own, PSF) + 0.2 for own in pair])
        np.testing.assert_array_equal(found_in(counts), np.eye(2))
    # A single stain is still known by its one ratio.
    assert found_in(two_colours(rng, 0.2, ratio=0, photons=4000).counts)[1, 0] > 0.18


def test_a_leak_beside_its_source_gets_no_rows(rng):
    one = two_colours(rng, 0, partners=0.2, photons=2500)
    source = blurred(points((200, 200), one.bright, 2500), PSF)
    leak = 0.2 * ndimage.shift(source, (0.4, -0.7)).clip(0)
    counts = np.array([rng.poisson(source + 0.2), one.counts[1] + rng.poisson(leak)])
    found = smre_gpu.measure(counts, PSF, axes="CYX")
    assert rows_at(found, one.bright[one.partners :]).mean() < 0.1
    assert rows_at(found, one.dim[: one.partners]).mean() > 0.85
