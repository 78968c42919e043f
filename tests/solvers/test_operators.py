import numpy as np
import pytest
from scipy import ndimage, signal

from smre_gpu import solvers as s
from smre_gpu.solvers.convolution import filter_image
from smre_gpu.solvers.fused import MeasuredSum
from smre_gpu.solvers.windows import WindowList
from tests.reference import differences, window_matrix

SHAPES = [(9,), (1,), (6, 7), (1, 8), (5, 1), (3, 4, 5), (2, 1, 6)]


def image_operators(shape, rng):
    kernel = rng.random((4, 3, 2)[: len(shape)])
    yield s.Identity(shape, -2)
    yield s.Convolution(kernel, shape)
    yield s.OpenConvolution(kernel, shape)
    yield s.FourierSamples(rng.random(shape) < 0.5)
    yield s.Masked(s.Convolution(kernel, shape), rng.random(shape) < 0.5)
    for side in (1, 2, 5):
        yield s.WindowSums(shape, side)
    for order in (1, 2):
        for boundary in ("open", "periodic"):
            yield s.Differences(shape, order, spacing=(3, 1, 2)[: len(shape)], boundary=boundary)
    for boundary in ("open", "periodic"):
        yield s.Differences(shape, 2, boundary=boundary, centred=True)


def assert_adjoint(operator, x, rng):
    mapped = operator.apply(x)
    y = rng.normal(size=mapped.shape) + (
        1j * rng.normal(size=mapped.shape) if np.iscomplexobj(mapped) else 0
    )
    assert np.vdot(mapped, y).real == pytest.approx(np.vdot(x, operator.adjoint(y)).real, abs=1e-9)


@pytest.mark.parametrize("shape", SHAPES)
def test_adjoints_norms_and_spectra(shape, rng):
    for operator in image_operators(shape, rng):
        x = rng.normal(size=operator.shape)
        assert_adjoint(operator, x, rng)
        basis = np.eye(x.size).reshape(-1, *x.shape)
        gram = np.array([operator.adjoint(operator.apply(e)).ravel() for e in basis])
        assert operator.squared_norm(x) >= np.linalg.eigvalsh(gram)[-1] - 1e-9
        if (bound := operator.fourier_bound(x)) is not None:
            gap = filter_image(basis, bound, operator.shape).reshape(x.size, -1) - gram
            assert np.linalg.eigvalsh(gap)[0] > -1e-9
            assert operator.fourier_gram(x) is None or np.abs(gap).max() < 1e-9


def test_adjoints_of_the_other_operators(rng):
    assert_adjoint(s.Matrix(rng.normal(size=(3, 5))), rng.normal(size=5), rng)
    frame = s.Curvelets((16, 32), 2)
    assert_adjoint(frame, frame.adjoint(rng.normal(size=(16, 32))) * (1 + 2j), rng)
    data = np.where(rng.random((2, 6, 7)) < 0.2, np.nan, 1)
    listed = WindowList(data, np.array([0, 8, 50]), np.array([[1, 2, 2], [1, 4, 4], [1, 1, 1]]))
    for operator in (listed, MeasuredSum(data)):
        assert_adjoint(operator, rng.normal(size=data.shape), rng)


def test_bound_on_the_measured_sum(rng):
    mask = rng.random((1, 5, 6)) < 0.6
    bound = MeasuredSum(np.where(mask, 1, np.nan)).fourier_bound(np.zeros(1))
    convolution = filter_image(np.eye(30).reshape(30, 5, 6), bound, (5, 6)).reshape(30, 30)
    assert np.linalg.eigvalsh(convolution - np.outer(mask, mask))[0] > -1e-9


@pytest.mark.parametrize("shape", [(9,), (6, 7), (5, 4, 5)])
def test_operators_are_what_they_say(shape, rng):
    x, kernel = rng.normal(size=shape), rng.random((4, 3, 2)[: len(shape)])
    np.testing.assert_allclose(
        s.Convolution(kernel, shape).apply(x), ndimage.convolve(x, kernel, mode="wrap")
    )
    valid = signal.convolve(x, kernel, "valid")
    np.testing.assert_allclose(s.OpenConvolution(kernel, valid.shape).apply(x), valid)
    np.testing.assert_allclose(
        s.WindowSums(shape, 3).apply(x).ravel(), window_matrix(shape, 3) @ x.ravel()
    )
    for order, periodic in ((1, False), (1, True), (2, False), (2, True)):
        found = s.Differences(shape, order, boundary="periodic" if periodic else "open").apply(x)
        expected = [d @ x.ravel() for d in differences(shape, order, periodic)]
        np.testing.assert_allclose(
            (found**2).sum(axis=0).ravel(), np.square(expected).sum(axis=0), atol=1e-12
        )


def test_differences_follow_the_voxel_shape():
    z, _, x = np.indices((3, 3, 3)) * np.reshape((300.0, 20, 20), (3, 1, 1, 1))
    gradient = s.Differences(z.shape, spacing=(300, 20, 20)).apply(z + x)
    np.testing.assert_allclose(gradient[:, 0, 0, 0], (20, 0, 20))


def test_window_sums_keep_their_digits_in_a_bright_float32_image():
    image = np.full((3, 4000), 60_000, np.float32)
    image[:, -2:] = 0.25
    assert s.WindowSums(image.shape, 2).apply(image)[0, -1] == 1
