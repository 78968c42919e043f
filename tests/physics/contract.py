"""What every imaging model must do, on any device, and each kind of model written out in NumPy."""

import numpy as np
from scipy import ndimage, signal

from smre_gpu import Binning, Bleaching, Crosstalk, Drift, Gaussian, ImagingModel, Poisson
from smre_gpu.core.arrays import to_host
from smre_gpu.psf.depth import DepthPsf
from smre_gpu.solvers import Operator, check_adjoint

SHAPE = 4, 12, 16
_RNG = np.random.default_rng(0)
PSF = _RNG.dirichlet(np.ones(60)).reshape(3, 4, 5)  # lopsided, with an even side
LEFT = np.array([1, 0.8, 0.6, 0.5])[:, None, None]
OFFSETS = np.array([(0, 0), (2, -1), (-3, 4), (1, 20)])
UNEVEN = 1 + _RNG.random(SHAPE[1:])

MIXING = np.eye(4) + 0.2 * _RNG.random((4, 4))
DEEP_PSF = _RNG.dirichlet(np.ones(60)).reshape(3, 4, 5)
_BY_DEPTH = DepthPsf.of([PSF, DEEP_PSF], (0.5, 2.5), np.arange(4))


class Mirror(Operator):
    """A researcher's own, which says nothing of tiles."""

    shape = SHAPE

    def apply(self, x):
        return x[..., ::-1].copy()

    adjoint = apply


def blurred(x):
    return signal.convolve(x, PSF, "valid")


def in_depth(blur):
    """The first and the last plane lie beyond the two depths."""
    shares = np.array([0, 0.25, 0.75, 1])[:, None, None]
    return lambda x: (1 - shares) * blur(x, PSF) + shares * blur(x, DEEP_PSF)


def drifted(x):
    return np.stack([ndimage.shift(*own, order=0) for own in zip(x, OFFSETS, strict=True)])


def binned(x):
    return sum(x[:, y::2, k::4] for y in range(2) for k in range(4))


def _of(*operators, **keywords):
    return lambda: ImagingModel.of(PSF, SHAPE, *operators, **keywords)


_ALL = Bleaching(SHAPE, LEFT), Drift(SHAPE, OFFSETS), Binning(SHAPE, (1, 2, 4))
KINDS = {
    "no blur": (lambda: ImagingModel.of(None, SHAPE), lambda x: x),
    "open": (_of(), blurred),
    "periodic": (_of(boundary="periodic"), lambda x: ndimage.convolve(x, PSF, mode="wrap")),
    "background": (_of(background=UNEVEN), lambda x: blurred(x) + UNEVEN),
    "camera": (_of(background=100, noise=Poisson(2.5, 100)), lambda x: blurred(x) + 100),
    "gaussian": (_of(noise=Gaussian(3)), blurred),
    "bleaching": (_of(_ALL[0]), lambda x: LEFT * blurred(x)),
    "drift": (_of(_ALL[1], background=1), lambda x: drifted(blurred(x)) + 1),
    "binning": (_of(_ALL[2]), lambda x: binned(blurred(x))),
    "crosstalk": (_of(Crosstalk(SHAPE, MIXING)), lambda x: np.tensordot(MIXING, blurred(x), 1)),
    "depth": (
        lambda: ImagingModel.of(_BY_DEPTH, SHAPE),
        in_depth(lambda x, psf: signal.convolve(x, psf, "valid")),
    ),
    "periodic depth": (
        lambda: ImagingModel.of(_BY_DEPTH, SHAPE, boundary="periodic"),
        in_depth(lambda x, psf: ndimage.convolve(x, psf, mode="wrap")),
    ),
    "all": (_of(*_ALL, background=2), lambda x: binned(drifted(LEFT * blurred(x))) + 2),
    "one's own": (_of(Mirror(), _ALL[0]), lambda x: LEFT * blurred(x)[..., ::-1]),
}
DRAWS = 100


def check_contract(kind, xp):
    make, written_out = KINDS[kind]
    model, rng = make(), np.random.default_rng(1)
    specimen = 20 * rng.random(model.shape)
    x, wanted = xp.asarray(specimen), written_out(specimen)
    expected = model.expected(x)
    assert isinstance(expected, xp.ndarray)
    np.testing.assert_allclose(to_host(expected), wanted, atol=1e-9)
    assert model.expected(x.astype("f4")).dtype == "f4"
    whole = np.rint(10 * specimen).astype("u1")
    np.testing.assert_allclose(
        to_host(model.expected(xp.asarray(whole))), written_out(1.0 * whole), atol=1e-9
    )
    batch = model.expected(xp.asarray(np.stack([0 * specimen, specimen])))
    np.testing.assert_allclose(to_host(batch)[1], wanted, atol=1e-9)
    assert check_adjoint(model, x) < 1e-12

    for spans in (
        [(0, 2), (0, 3), (0, 2)],
        [(1, 3), (2, 5), (1, 3)],
        [(2, 4), (3, None), (2, None)],
    ):
        box = tuple(slice(a, b or n) for (a, b), n in zip(spans, wanted.shape, strict=True))
        tile, seen = model.for_tile(box)
        np.testing.assert_allclose(to_host(tile.expected(x[seen])), wanted[box], atol=1e-9)
        assert check_adjoint(tile, x) < 1e-12
        assert tile.shape != model.shape or kind in ("periodic", "periodic depth", "one's own")

    assert isinstance(model.draw(x, 0), xp.ndarray)
    draws, noise = np.array([to_host(model.draw(x, rng)) for _ in range(DRAWS)]), model.noise
    variance = noise.gain * (wanted - noise.offset) if model.poisson else noise.sigma**2
    errors = (draws - wanted) / np.sqrt(variance)
    assert abs(errors.mean()) < 4 / np.sqrt(errors.size)
    assert np.abs(errors.mean(axis=0)).max() < 5 / np.sqrt(DRAWS)
    assert abs(errors.var() - 1) < 0.06
