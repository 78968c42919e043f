"""The test has the last word over the network."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import ndimage

import smre_gpu
from smre_gpu import Gaussian, deconvolve
from smre_gpu.priors.learned import projection, rescaling
from smre_gpu.priors.learned.proposal import Proposer
from smre_gpu.priors.scales import measure_scales
from smre_gpu.psf import from_fwhm
from smre_gpu.simulate import simulate
from tests.reference import differences, window_matrix
from tests.support import PSF, SHARED, distance, needs_shared, scene


def propose_instead(monkeypatch, change):
    propose = Proposer.propose
    monkeypatch.setattr(Proposer, "propose", lambda *given: change(propose(*given)))


@pytest.mark.parametrize("solver", ["admm", "papc"])
def test_constrained_step_matches_cvxpy(monkeypatch, solver, rng):
    shape, psf, sides, z = (16, 16), from_fwhm(2, profile="gaussian"), (1, 2, 4), 3.0
    truth = 8 + 60 * ndimage.gaussian_filter(rng.random(shape) ** 8, 0.8, mode="wrap")
    data = rng.normal(ndimage.convolve(truth, psf, mode="wrap"))
    proposal = 0.9 * ndimage.gaussian_filter(truth, 1.5, mode="wrap")
    propose_instead(monkeypatch, lambda x: proposal[None].copy() if x.shape[1:] == shape else x)
    monkeypatch.setattr(rescaling, "_ROUNDS", 0)
    options = {"windows": sides, "threshold": z, "boundary": "periodic", "dtype": "float64"}
    result = deconvolve(data, psf, noise=Gaussian(1), solver=solver, tol=1e-5, **options)

    basis = np.eye(data.size).reshape(-1, *shape)
    blur = np.array([ndimage.convolve(b, psf, mode="wrap").ravel() for b in basis]).T

    def mean(image, side, passes):
        sums = np.array([image, np.ones(shape)])
        for _ in range(passes):
            sums = ndimage.uniform_filter(sums, (1, side, side), mode="constant")
        return sums[0] / sums[1]

    around = mean(data, 3, 3)
    level = measure_scales(data[None], 0, False, 1).level
    freedom = (proposal + projection.DATA_FREEDOM * around) / level + projection.LEAST_FREEDOM
    floor = projection.FLOOR * np.minimum(proposal, 1 / mean(1 / (proposal + 1e-4 * level), 9, 2))
    x = cp.Variable(data.size)
    change, residual = x - proposal.ravel(), blur @ x - data.ravel()
    cost = cp.sum_squares(change / np.sqrt(freedom.ravel()))
    cost += projection.SMOOTHNESS * sum(
        cp.sum_squares(d @ change) for d in differences(shape, 1, True)
    )
    region = [cp.abs(window_matrix(shape, side) @ residual) <= z * side for side in sides]
    cp.Problem(cp.Minimize(cost), [*region, x >= floor.ravel()]).solve(cp.CLARABEL)
    assert distance(proposal, x.value.reshape(shape)) > 0.05
    assert distance(result.image.ravel(), x.value) < 1e-3


@pytest.mark.parametrize("psf", [PSF, None])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_correction_is_round_and_has_no_edge(monkeypatch, psf, sign, rng):
    radius = np.hypot(*np.indices((96, 96)) - 47.5)
    raw = rng.poisson(10 + sign * 5 * np.exp(-(radius**2) / 150))
    propose_instead(monkeypatch, lambda x: 0 * x + 10)
    result = smre_gpu.denoise(raw) if psf is None else deconvolve(raw, psf)
    change = sign * (result.image - 10)
    assert result.consistent
    assert change.max() > 2
    assert np.abs(np.diff(change, 2)).max() < 0.05 * change.max()


def test_a_correction_digs_no_hole_beside_an_emitter(monkeypatch, rng):
    points = np.zeros((96, 96))
    points[48, 48] = 3000
    light = ndimage.convolve(points, PSF)
    light[50:] *= 0.5
    propose_instead(monkeypatch, lambda x: np.where(x > 30, x, 5))
    assert deconvolve(rng.poisson(5 + light), PSF).image.min() > 3


@pytest.mark.parametrize("solver", ["admm", "papc"])
def test_planted_spot_goes_and_erased_spot_returns(monkeypatch, solver, rng):
    truth = np.full((64, 64), 5.0)
    truth[16, 16] += 2000
    raw = rng.poisson(ndimage.convolve(truth, PSF))

    def move_the_spot(x):
        return np.roll(x, (28, 28), axis=(1, 2))

    propose_instead(monkeypatch, move_the_spot)
    result = deconvolve(raw, PSF, solver=solver)
    true_place, false_place = (
        (result.image[k - 6 : k + 7, k - 6 : k + 7] - 5).sum() for k in (16, 44)
    )
    assert result.consistent
    assert true_place == pytest.approx(2000, rel=0.2)
    assert abs(false_place) < 200


@pytest.mark.parametrize(
    ("sigma", "photons", "psf"),
    [(0.7, 3000, PSF), (0, 3000, PSF), (0, 20_000, PSF), (0, 20_000, from_fwhm(3.5))],
)
def test_bright_spots_get_no_rings_and_the_background_no_texture(sigma, photons, psf, rng):
    points = np.zeros((96, 96))
    points[(24, 24, 70), (24, 70, 46)] = photons
    raw = rng.poisson(10 + ndimage.convolve(ndimage.gaussian_filter(points, sigma), psf))
    result = deconvolve(raw, psf)
    image, radius = result.image, ndimage.distance_transform_edt(points == 0)
    assert result.consistent
    assert image[radius > 12].std() < 0.25 * raw[radius > 12].std()
    assert min(image[np.rint(radius) == r].mean() for r in range(1, 13)) > 8.5


def test_blinking_spots_are_named_as_places(rng):
    expected = scene("cells", (192, 192), 30).expected.copy()
    places = (40, 50), (120, 150), (160, 30)
    for row, column in places:
        expected[row, column - 3 : column + 4] += 300 * np.exp(-(np.arange(-3, 4) ** 2) / 3.2)
    result = deconvolve(rng.poisson(expected), PSF)
    assert (result.converged, result.consistent, result.diagnosis.cause) == (True, False, "local")
    gaps = np.linalg.norm(np.array(result.diagnosis.places)[:, None] - places, axis=-1)
    assert max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) < 8


@pytest.mark.parametrize(("width", "peak"), [(3, 0.1), (3, 50_000), (14, 30)])
def test_far_ends_of_the_range_gain_and_keep_their_light(width, peak):
    psf = from_fwhm(width, profile="gaussian")
    drawn = simulate("cells", (128, 128), psf, peak=peak, seed=4)
    result = deconvolve(drawn.raw, psf, noise=smre_gpu.Poisson())
    assert result.consistent
    assert distance(result.image, drawn.truth) < distance(drawn.raw, drawn.truth)
    assert result.fitted.sum() == pytest.approx(drawn.raw.sum(), rel=0.01)


def test_a_tiny_image_gets_a_classical_regularizer_and_says_so(rng):
    result = deconvolve(rng.poisson(9, (5, 40)), PSF)
    assert result.regularizer.name == "curvature"
    assert any("learned prior needs" in note for note in result.notes)


def test_a_psf_that_is_mostly_haze_gets_a_classical_regularizer():
    haze = np.outer(*[np.hanning(31)] * 2)
    psf = 0.95 * haze / haze.sum()
    psf[15, 15] += 0.05
    result = deconvolve(simulate("spots", (48, 48), psf, peak=200, seed=1).raw, psf)
    assert result.regularizer.name == "curvature"
    assert any("does not know" in note for note in result.notes)


def test_a_proposal_that_cannot_be_mended_is_not_shown(monkeypatch):
    drawn = scene("cells", (64, 64), 200)
    propose_instead(monkeypatch, lambda x: x[:, ::-1].copy())
    monkeypatch.setattr(projection, "_ROUNDS", 0)
    monkeypatch.setattr("smre_gpu.calibration.psf.PsfSurvey.rules_out_psf", lambda *_: False)
    result = deconvolve(drawn.raw, PSF)
    assert (result.regularizer.name, result.consistent) == ("curvature", True)
    assert distance(result.image, drawn.truth) < distance(drawn.raw, drawn.truth)


@pytest.mark.parametrize("factor", [0.1, 10, 100])
@pytest.mark.parametrize(("name", "peak"), [("cells", 20), ("filaments", 60)])
def test_a_strength_smooths_about_as_it_does_for_steered(name, peak, factor):
    raw = scene(name, (96, 96), peak).raw
    strength = factor * deconvolve(raw, PSF, regularizer="steered").strength
    learned, steered = (
        np.std(np.diff(deconvolve(raw, PSF, regularizer=prior, strength=strength).image))
        for prior in ("learned", "steered")
    )
    assert 2 / 3 < learned / steered < 3 / 2


@pytest.mark.parametrize("peak", [2000, 1e6])
def test_hardly_any_noise_does_not_unsettle_the_network(peak, rng):
    drawn = scene("spots", (64, 64), peak)
    result = deconvolve(rng.normal(drawn.expected), PSF, noise=Gaussian(1), max_iter=200)
    assert distance(result.image, drawn.truth) < 0.3 * distance(drawn.expected, drawn.truth)


def test_a_proposal_that_is_not_finite_is_not_shown(monkeypatch):
    propose_instead(monkeypatch, lambda x: x * np.nan)
    result = deconvolve(scene().raw, PSF)
    assert result.regularizer.name == "curvature"
    assert np.isfinite(result.image).all()


@pytest.mark.parametrize("regularizer", ["learned", "hessian"])
def test_smoothing_is_a_factor_on_the_default_strength(regularizer):
    raw = scene("cells", (96, 96), 20).raw
    results = [deconvolve(raw, PSF, regularizer=regularizer, smoothing=k) for k in (0.3, 1, 3)]
    roughness = [np.std(np.diff(result.image)) for result in results]
    assert roughness == sorted(set(roughness), reverse=True)
    assert [r.strength / results[1].strength for r in results] == pytest.approx([0.3, 1, 3])
    assert "3 times" in results[2].methods


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"smoothing": 0}, "positive"),
        ({"smoothing": 2, "strength": 1}, "only one"),
        ({"smoothing": 2, "estimate": "conservative"}, "no effect"),
    ],
)
def test_a_smoothing_that_cannot_be_used_is_refused(options, cause):
    with pytest.raises(smre_gpu.InputError, match=cause):
        deconvolve(scene().raw, PSF, **options)


@pytest.mark.parametrize(("side", "sigma", "peak"), [(160, 0.6, 60_000), (256, 1.8, 1e6)])
def test_a_bright_bead_changes_nothing_far_from_it(side, sigma, peak, rng):
    raw, bead = scene("filaments", (side, side), 30).raw, np.zeros((side, side))
    bead[40, 30] = 1
    bead = ndimage.convolve(ndimage.gaussian_filter(bead, sigma), PSF)
    clean, beside = (deconvolve(raw + rng.poisson(k * bead / bead.max()), PSF) for k in (0, peak))
    assert (beside.validity, beside.flicker, beside.warnings) == ("exact", None, ())
    assert distance(beside.image[:, side // 2 :], clean.image[:, side // 2 :]) < 0.01


def test_a_suspect_model_gets_little_work(monkeypatch):
    raw, iterations = scene("cells", (256, 256), 200).raw, {}
    propose_instead(monkeypatch, lambda x: x[:, ::-1].copy())
    monkeypatch.setattr("smre_gpu.pipeline.plan._MOST_FAILED", 1)
    for doubt in ("none", "suspect"):
        monkeypatch.setattr("smre_gpu.calibration.causes.GeneralCause.doubt", doubt)
        iterations[doubt] = deconvolve(raw, PSF).iterations
    assert 0 < iterations["suspect"] <= 70 < iterations["none"]


@needs_shared
def test_a_place_that_only_a_hole_would_meet_is_named_and_left_alone():
    """Beside this synapse the image is darker than the PSF's halo allows."""
    recording = smre_gpu.read(SHARED / "references" / "synapses_two_colour.tif")[0]
    result = deconvolve(recording, channel=1, fwhm="66nm", profile=0.3, crosstalk=0)
    assert result.converged
    assert result.diagnosis.cause == "local"
    beside = np.squeeze(result.image)[345:365, 335:350]
    assert 0 < beside.min() < beside.max() < 3
