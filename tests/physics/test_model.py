"""The imaging model on the CPU."""

import numpy as np
import pytest

import smre_gpu
from smre_gpu import Binning, Drift, ImagingModel, InputError
from smre_gpu.physics import operators
from smre_gpu.solvers import Operator
from tests.physics.contract import KINDS, PSF, SHAPE, check_contract
from tests.support import PSF_3D, scene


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
    ],
)
def test_a_model_that_cannot_be_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
