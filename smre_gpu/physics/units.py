"""Between an image's own units and the solver's: photons, or sigmas of Gaussian noise."""

from dataclasses import dataclass

import numpy as np

from smre_gpu.backend.devices import backend_of
from smre_gpu.core.arrays import Array, Shape
from smre_gpu.core.errors import InputError
from smre_gpu.core.noise import Gaussian, Noise, Poisson, units
from smre_gpu.physics.model import ImagingModel
from smre_gpu.psf.arrays import Psf

_LARGEST = {"float32": 1e12, "float64": 1e100}
"""Squares and sums of larger values would overflow."""


@dataclass(frozen=True)
class Units:
    noise: Noise
    dtype: str

    @property
    def poisson(self) -> bool:
        return isinstance(self.noise, Poisson)

    @property
    def scale(self) -> float:
        return units(self.noise)[0]

    @property
    def unit_noise(self) -> Noise:
        return Poisson() if self.poisson else Gaussian(1.0)

    def data(self, image: Array) -> Array:
        """A copy in noise units, with NaN for what was not measured."""
        pixels = backend_of(image).pixels
        data, largest = pixels.in_units(image, *units(self.noise), self.poisson, self.dtype)
        if largest > _LARGEST[self.dtype]:
            raise InputError(
                f"the image's values are too large for {self.noise}; correct the noise"
            )
        return data

    def background(self, background: Array) -> Array:
        """A negative offset stands for read noise, which acts like more background photons."""
        scale, origin = units(self.noise)
        converted = (background - min(origin, 0)) / scale
        if float(np.abs(converted).max()) > _LARGEST[self.dtype]:
            raise InputError(f"the background or the offset is far too large for {self.noise}")
        return converted.astype(self.dtype) if np.ndim(converted) else float(converted)

    def model(self, psf: Psf | None, shape: Shape, background: Array) -> ImagingModel:
        """For a `background` that is in noise units."""
        return ImagingModel.of(psf, shape, background=background, noise=self.unit_noise)

    def of_model(self, model: ImagingModel) -> ImagingModel:
        """From the image's units."""
        return ImagingModel(model.operators, self.background(model.background), self.unit_noise)

    def specimen(self, x: Array) -> Array:
        scale, origin = units(self.noise)
        return _scaled(x, scale, max(origin, 0))

    def fitted(self, values: Array) -> Array:
        return _scaled(values, *units(self.noise))


def _scaled(values: Array, scale: float, origin: float) -> Array:
    return values if (scale, origin) == (1, 0) else values * scale + origin
