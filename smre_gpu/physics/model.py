"""The equation that everything here inverts or tests: `counts = noise(A specimen + background)`."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from functools import reduce
from typing import get_args

import numpy as np

from smre_gpu.backend.devices import like_input
from smre_gpu.core import checks
from smre_gpu.core.arrays import Array, Box, Shape, stacked, three_axes, to_host
from smre_gpu.core.errors import InputError
from smre_gpu.core.noise import Gaussian, Noise, Poisson, units
from smre_gpu.core.options import Boundary
from smre_gpu.physics.depth import DepthBlur, OpenDepthBlur, on_grid
from smre_gpu.physics.operators import Bleaching, floats_of, like, part_of, spread_over
from smre_gpu.psf.arrays import Psf, normalized, trimmed
from smre_gpu.psf.depth import DepthPsf
from smre_gpu.solvers.convolution import Convolution, Grid, OpenConvolution
from smre_gpu.solvers.operators import Identity, Operator

_PERIODIC, _OPEN = Convolution | DepthBlur, OpenConvolution | OpenDepthBlur
_COUNTS = Poisson()
_ROUNDING = 1e-4
"""An FFT in single precision leaves less than this share of the peak where there is nothing."""


class ImagingModel(Operator):
    """How a specimen of `shape` becomes an image, on NumPy or CuPy arrays.

    As an `Operator` the model is its linear part, so any solver takes it.

    Parameters
    ----------
    operators : sequence of Operator
        They act in turn.
    background : ndarray
        It is added, with any offset of the detector.
    noise : Poisson or Gaussian
        The noise of the image.

    Examples
    --------
    >>> import numpy as np
    >>> model = ImagingModel.of(np.array([0.25, 0.5, 0.25]), (3,), background=1)
    >>> model.shape, model.expected(np.array([0.0, 0, 4, 0, 0])).round(6)
    ((5,), array([2., 3., 2.]))
    """

    def __init__(
        self, operators: Sequence[Operator], background: Array = 0.0, noise: Noise = _COUNTS
    ) -> None:
        if not (
            isinstance(operators, Sequence)
            and operators
            and all(isinstance(own, Operator) for own in operators)
        ):
            raise InputError("an imaging model takes a list of operators, in the order they act")
        if not isinstance(noise, Poisson | Gaussian):
            raise InputError(f"an imaging model takes Poisson or Gaussian noise, not {noise!r}")
        self.operators, self.noise = tuple(operators), noise
        self.shape, self.image_shape = tuple(operators[0].shape), operators[-1].image_shape
        self.background = spread_over(background, self.image_shape, "the background")
        self._cores: dict[float, Shape] = {}

    @classmethod
    def of(
        cls,
        psf: Psf | DepthPsf | None,
        image_shape: Shape,
        *operators: Operator,
        boundary: Boundary = "open",
        background: Array = 0.0,
        noise: Noise = _COUNTS,
    ) -> "ImagingModel":
        """Blur by a PSF, normalised to sum 1, to an image of this shape; then any `operators`.

        With open edges the specimen goes on past the frame, as far as the PSF reaches.
        """
        checks.one_of(get_args(Boundary))("boundary", boundary)
        if not (psf is None or isinstance(psf, DepthPsf)):
            psf = to_host(psf)
            psf = psf if math.isclose(psf.sum(), 1, rel_tol=1e-6) else normalized(psf)
        first = _blur(psf, image_shape, boundary)
        return cls([first, *operators], background, noise)

    def apply(self, x: Array) -> Array:
        name = "a specimen" + " (open edges make it larger)" * isinstance(self.operators[0], _OPEN)
        return self._linear.apply(floats_of(x, self.shape, name))

    def adjoint(self, y: Array) -> Array:
        return self._linear.adjoint(floats_of(y, self.image_shape, "an image"))

    def fourier_gram(self, like: Array) -> Array | None:
        return self._linear.fourier_gram(like)

    @property
    def _linear(self) -> Operator:
        return reduce(lambda done, then: then @ done, self.operators)

    def expected(self, x: Array) -> Array:
        """The mean of the images that the specimen `x` gives."""
        return self._with_background(self.apply(x))

    def draw(self, x: Array, seed: int | np.random.Generator | None = None) -> Array:
        """One random image of the specimen. A seed gives the same on every device."""
        rng, (scale, origin) = np.random.default_rng(seed), units(self.noise)
        mean = to_host(self.expected(x))
        if not self.poisson:
            return like_input(rng.normal(mean, scale), x)
        if mean.min() < origin - _ROUNDING * np.abs(mean).max():
            raise InputError(
                f"no photons give the mean {mean.min():.4g} under {self.noise}; the specimen must "
                "not be negative, and the background must hold the offset"
            )
        return like_input(scale * rng.poisson(np.maximum(mean - origin, 0) / scale) + origin, x)

    def for_tile(self, box: Box) -> tuple["ImagingModel", Box]:
        """The model of that box of the image, and the box of the specimen that it sees."""
        if self.image_shape is not None:
            box = _within(box, self.image_shape)
        background, operators = part_of(self.background, box), list[Operator]()
        for operator in reversed(self.operators):
            own, box = operator.for_tile(box)
            operators.insert(0, own)
        return ImagingModel(operators, background, self.noise), box

    # The priors' fused kernels take the model apart, as `gain * (psf * specimen) + background`.

    @property
    def poisson(self) -> bool:
        return isinstance(self.noise, Poisson)

    @property
    def psf(self) -> Psf | None:
        """Where it varies with depth, that of the middle plane."""
        first = self.operators[0]
        return first.kernel if isinstance(first, _PERIODIC | _OPEN) else None

    @property
    def depth_psf(self) -> DepthPsf | None:
        first = self.operators[0]
        return first.psf if isinstance(first, DepthBlur | OpenDepthBlur) else None

    @property
    def blur(self) -> Convolution | DepthBlur | None:
        """For a model that is `on` a grid."""
        first = self.operators[0]
        assert not isinstance(first, _OPEN), "it has open edges, and is on no grid"
        return first if isinstance(first, _PERIODIC) else None

    @property
    def gain(self) -> Array:
        """At most 1: what bleaching has left of the specimen. `None` stands for 1."""
        later = self.operators[1:]
        factors = [own.factors for own in later if isinstance(own, Bleaching)]
        assert len(factors) == len(later), "no prior's kernels take this operator"
        return reduce(lambda a, b: a * b, factors) if factors else None

    def core(self, outside: float) -> Shape:
        """The size along z, y and x of the PSF, less that share of its intensity."""
        if outside not in self._cores:
            psf = self.psf if self.depth_psf is None else self.depth_psf.psfs.mean(axis=0)
            shape = () if psf is None else trimmed(psf, outside).shape
            self._cores[outside] = three_axes(shape, 1)
        return self._cores[outside]

    @property
    def reach(self) -> list[int]:
        """How far along each axis the PSF takes all but 1% of a point's intensity."""
        return [k // 2 for k in self.core(0.01)[-len(self.shape) :]]

    def of_blurred(self, blurred: Array) -> Array:
        """What is `expected` of a specimen that is blurred already."""
        return self._with_background(blurred if self.gain is None else self.gain * blurred)

    def on(self, grid: Grid) -> "ImagingModel":
        """With the specimen and the image both on the grid, where the blur is one pair of FFTs."""
        psf = self.psf if self.depth_psf is None else on_grid(self.depth_psf, grid)
        return self.mapped(grid.extend).with_psf(psf, grid.shape)

    def with_psf(self, psf: Psf | DepthPsf | None, shape: Shape) -> "ImagingModel":
        """On a periodic grid of that shape."""
        first = _blur(psf, shape, "periodic")
        later = [] if self.gain is None else [Bleaching(shape, self.gain)]
        return ImagingModel([first, *later], self.background, self.noise)

    def with_arrays(self, background: Array, gain: Array) -> "ImagingModel":
        """For a batch, or on the way to a grid. So they need not fit the blur's shape."""
        later = [] if gain is None else [Bleaching(gain.shape[-len(self.shape) :], gain)]
        changed = copy(self)
        changed.operators, changed.background = (self.operators[0], *later), background
        return changed

    def mapped(self, change: Callable[[Array], Array]) -> "ImagingModel":
        """With one change made to each of its arrays that has an entry for every pixel."""
        return self.with_arrays(
            *(change(a) if np.ndim(a) else a for a in (self.background, self.gain))
        )

    def _with_background(self, image: Array) -> Array:
        lit = np.ndim(self.background) or self.background
        return image + like(self.background, image) if lit else image


def _blur(psf: Psf | DepthPsf | None, shape: Shape, boundary: Boundary) -> Operator:
    if isinstance(psf, DepthPsf):
        return (OpenDepthBlur if boundary == "open" else DepthBlur)(psf, shape)
    blur = OpenConvolution if boundary == "open" else Convolution
    return Identity(shape) if psf is None else blur(psf, shape)


def _within(box: Box, shape: Shape) -> Box:
    spans = [range(n)[span] for span, n in zip(box, shape, strict=False) if isinstance(span, slice)]
    if not (len(spans) == len(box) == len(shape) and all(own and own.step == 1 for own in spans)):
        raise InputError(f"a box has one slice, with no step, in each axis of {shape}, not {box}")
    return tuple(slice(own.start, own.stop) for own in spans)


def as_batch(models: Sequence[ImagingModel]) -> ImagingModel:
    """One model for a batch of images that differ only in their backgrounds and their bleaching."""
    arrays = zip(*((own.background, own.gain) for own in models), strict=True)
    return models[0].with_arrays(*(stacked(a) if np.ndim(a[0]) else a[0] for a in arrays))
