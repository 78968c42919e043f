"""The imaging model through CuPy."""

import numpy as np
import pytest

import smre_gpu
from benchmarks import imperfect
from tests.physics.contract import KINDS, check_contract
from tests.support import distance

pytestmark = [pytest.mark.cuda, pytest.mark.gpu]


@pytest.mark.parametrize("kind", KINDS)
def test_contract(gpu, kind):
    check_contract(kind, gpu.xp)


def _leaking(rng):
    return (
        imperfect.two_colours(rng, 0.15, spots=20, side=96).counts,
        imperfect.PSF,
        {"axes": "CYX"},
    )


def _timed(rng):
    psfs = imperfect.psfs_of_bins("pulsed")
    return imperfect.timed_scene("spots", psfs, rng, side=64, dark=1)[1], psfs, {"axes": "HYX"}


def _deep(rng):
    stack = imperfect.in_depth(imperfect.lone_points(rng, (8, 48, 48), 3, 3000), rng)
    return stack, "auto", {"microscope": imperfect.true_microscope(8)}


@pytest.mark.parametrize(
    ("make", "code"), [(_leaking, "crosstalk"), (_timed, "gate"), (_deep, "psf origin")]
)
def test_a_restoration_under_a_fuller_model_matches_the_cpu(gpu, make, code):
    image, psf, options = make(np.random.default_rng(0))
    on_cpu, on_gpu = (smre_gpu.deconvolve(image, psf, device=k, **options) for k in ("cpu", "cuda"))
    assert on_gpu.device == "cuda:0"
    assert [note.severity for note in on_gpu.notes if note.code == code] == ["note"]
    assert distance(on_gpu.image, on_cpu.image) < 1e-4


def test_a_penalty_under_a_psf_by_depth_matches_the_cpu(gpu):
    image, psf, options = _deep(np.random.default_rng(0))
    options |= {"regularizer": "tv", "strength": 0.1, "max_iter": 12, "tol": 0}
    on_cpu, on_gpu = (smre_gpu.deconvolve(image, psf, device=k, **options) for k in ("cpu", "cuda"))
    assert distance(on_gpu.image, on_cpu.image) < 1e-3


def test_a_leaking_image_stays_on_the_gpu(gpu):
    image, psf, options = _leaking(np.random.default_rng(0))
    result = smre_gpu.deconvolve(gpu.xp.asarray(image), psf, **options)
    on_cpu = smre_gpu.deconvolve(image, psf, device="cpu", **options)
    assert result.crosstalk[1, 0] > 0.1
    assert distance(result.image.get(), on_cpu.image) < 1e-4
