"""Operators made of others, and the check of an adjoint."""

import numpy as np
import pytest

from smre_gpu import InputError
from smre_gpu import solvers as s


def test_combinations_act_as_their_matrices_do(rng):
    a, b, c = rng.normal(size=(4, 3)), rng.normal(size=(3, 5)), rng.normal(size=(4, 5))
    combined = np.float64(2) * s.Matrix(a) @ s.Matrix(b) - s.Matrix(c) / 4 + -s.Matrix(c)
    dense, x, y = 2 * a @ b - 1.25 * c, rng.normal(size=5), rng.normal(size=4)
    np.testing.assert_allclose(combined.apply(x), dense @ x)
    np.testing.assert_allclose(combined.adjoint(y), dense.T @ y)
    found = s.solve(s.ADMM(s.Problem([s.Term(s.SquaredDistance(y), combined)], 0 * x))).x
    np.testing.assert_allclose(dense @ found, y, atol=1e-4)


def test_a_scaled_operator_keeps_its_spectrum():
    plain = s.Differences((6, 8), boundary="periodic")
    assert (3 * plain).squared_norm(np.zeros(0)) == pytest.approx(9 * 8)


def test_shapes_that_do_not_fit_are_refused():
    with pytest.raises(InputError, match="cannot be added"):
        s.Identity((3,)) + s.Identity((4,))
    with pytest.raises(InputError, match="cannot be added"):
        (s.Identity((3, 3)) + s.Differences((3, 3))).apply(np.ones((3, 3)))
    with pytest.raises(InputError, match="cannot follow"):
        (s.Identity((4,)) @ s.Identity((3,))).apply(np.ones(3))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_wrong_adjoint_is_found(dtype, rng):
    class Careless(s.Convolution):
        def adjoint(self, y):
            return self.apply(y)

    kernel, like = np.array([[0, 0, 0], [0.24, 0.5, 0.26], [0, 0, 0]]), np.zeros(0, dtype)
    for sound in (s.Convolution(kernel, (200, 200)), s.FourierSamples(rng.random((9, 8)) < 0.5)):
        assert s.check_adjoint(sound, like) < 1e-5
    with pytest.raises(InputError, match="adjoint of Careless"):
        s.check_adjoint(Careless(kernel, (200, 200)), like)
