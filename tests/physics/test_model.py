"""The imaging model on the CPU."""

import numpy as np
import pytest

import smre_gpu
from smre_gpu import Binning, Bleaching, Drift, ImagingModel, InputError, Poisson
from smre_gpu.physics import operators
from smre_gpu.solvers import Operator
from tests.physics.contract import KINDS, PSF, SHAPE, check_contract
from tests.support import PSF_3D, scene

PERIODIC = ImagingModel.of(PSF, SHAPE, boundary="periodic")


@pytest.mark.parametrize("kind", KINDS)
def test_contract(kind):
    check_contract(kind, np)


def test_every_operator_is_under_the_contract():
    own = {k for k in Operator.__subclasses__() if k.__module__ == operators.__name__}
    assert {Drift} < own <= {type(one) for make, _ in KINDS.values() for one in make().operators}


def test_a_result_is_what_its_model_expects_of_it(rng):
    left = np.exp(-0.15 * np.arange(8))[:, None, None]
    raw = rng.poisson(left * scene("mixed", (8, 48, 48)).expected + 3)
    result = smre_gpu.deconvolve(
        raw, PSF_3D, background=3, correct="bleaching", boundary="periodic", max_iter=5
    )
    model = result.provenance.channels[0].plan.model.imaging(0)
    assert model.gain.min() < 0.6
    np.testing.assert_allclose(model.expected(result.image), result.fitted, rtol=1e-4)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ImagingModel([]), "list of operators"),
        (lambda: ImagingModel.of(PSF, SHAPE, noise="auto"), "Poisson or Gaussian"),
        (lambda: ImagingModel.of(PSF, SHAPE[1:]), "3D kernel"),
        (lambda: Drift(SHAPE, [(0, 0.5)] * 4), "whole numbers"),
        (lambda: Drift(SHAPE, [(0, 1)]), "each plane"),
        (lambda: Binning(SHAPE, (1, 5, 1)), "do not divide"),
        (lambda: Binning(SHAPE, 2), "do not divide"),
        (lambda: Binning((4, 4), (2, 2)).apply(np.ones((2, 8))), "of shape"),
        (lambda: Bleaching((3, 3, 3), [1, 0.5, 0.25]), "need 3 axes"),
        (lambda: Bleaching(SHAPE, np.ones((3, 1, 1))), "broadcast"),
        (lambda: ImagingModel.of(PSF, SHAPE, boundary="wrap"), "choose from open"),
        (lambda: ImagingModel.of(PSF, SHAPE, background="auto"), "background must"),
        (lambda: ImagingModel.of(PSF, SHAPE, background=np.ones((5, 5))), "background must"),
        (lambda: ImagingModel.of(PSF, SHAPE).expected(np.ones(SHAPE)), "open edges"),
        (lambda: PERIODIC.expected(np.ones((4, 12, 17))), "specimen of shape"),
        (lambda: PERIODIC.adjoint(np.ones((4, 12, 17))), "image of shape"),
        (lambda: PERIODIC.for_tile(np.s_[:, ::2, :]), "no step"),
        (lambda: PERIODIC.for_tile(np.s_[:, 12:20, :]), "in each axis"),
        (lambda: ImagingModel.of(None, (4,), noise=Poisson(2, 100)).draw([40] * 4), "offset"),
    ],
)
def test_a_model_that_cannot_be_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_lists_any_scale_of_psf_and_open_slices_are_taken():
    model = ImagingModel.of([2, 4, 2], (3,), background=[0, 0.5, 0])
    np.testing.assert_allclose(model.expected([0, 0, 4, 0, 0]), [1, 2.5, 1])
    assert model.for_tile((slice(-2, None),))[1] == (slice(1, 5),)
