"""What a model is fitted to, and what comes of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from smre_gpu.backend import movie_steps
from smre_gpu.backend.devices import backend_of
from smre_gpu.core.arrays import Array, Box
from smre_gpu.physics.model import ImagingModel
from smre_gpu.psf.arrays import Psf
from smre_gpu.solvers.convolution import Grid
from smre_gpu.solvers.driver import Callback, Progress, Solution


@dataclass(frozen=True)
class Gated:
    """The photons of some images, weighted by their arrival times."""

    data: Array
    """Always in noise units."""
    psf: Psf
    share: float
    background_share: float
    """What they hold of the specimen's photons, and of the background's."""


@dataclass(frozen=True)
class Observation:
    """Images on a device, with the model that explains them. Fits take them in noise units."""

    data: Array
    """NaN where not measured."""
    model: ImagingModel
    """Its background is a number or, as its gain, an array like `data`."""
    pooled: Array = None
    """Like `data`, and always in noise units: its mean with the neighbouring frames of a movie,
    where they show the same. It guides the prior, and the test never sees it."""
    frames: Array = None
    """How many frames each pixel of `pooled` is worth."""
    plain_mean: Array = None
    """The mean of the same frames as they were recorded. Aligning them also aligns some of their
    noise, so only this can tell whether a movie is empty."""
    plain_count: Array = None
    """How many frames that is, as one number for each image."""
    milder_psf: Psf | None = None
    """It guides the prior too, where the model's PSF is known to be too wide."""
    gated: Gated | None = None
    """And so do these, where there are arrival times."""

    @property
    def background(self) -> Array:
        return self.model.background

    @property
    def poisson(self) -> bool:
        return self.model.poisson

    def mapped(
        self, change: Callable[[Array], Array], model: ImagingModel | None = None
    ) -> "Observation":
        """With one change made to each of its arrays, and to its model's unless one is given."""
        names = "data", "pooled", "frames", "plain_mean", "plain_count"
        arrays = {name: change(a) for name in names if np.ndim(a := getattr(self, name))}
        if self.gated is not None:
            arrays["gated"] = replace(self.gated, data=change(self.gated.data))
        return replace(self, model=model or self.model.mapped(change), **arrays)

    def for_the_network(self) -> "Observation":
        """On a grid. Pooled frames become one image, exposed for longer where they agree."""
        data, model = self.data, self.model
        if self.milder_psf is not None:
            model = model.with_psf(self.milder_psf, model.shape)
        if (gated := self.gated) is not None:
            step = backend_of(data).movies.pointwise
            data = step(movie_steps.with_gaps, gated.data, data)
            model = model.with_psf(gated.psf, model.shape)
            model = model.with_arrays(gated.background_share * self.background, model.gain)
        if self.pooled is not None:
            step = backend_of(data).movies.pointwise
            factor = self.frames if self.poisson else step(movie_steps.root, self.frames, 1.0, 0.0)
            data = step(movie_steps.with_gaps, step(movie_steps.product, self.pooled, factor), data)
            lit = np.ndim(self.background) or self.background
            gain = factor if model.gain is None else model.gain * factor
            model = model.with_arrays(self.background * factor if lit else 0.0, gain)
        return Observation(data, model)

    def on(self, grid: Grid) -> "Observation":
        return self.mapped(
            lambda a: grid.embed(a, math.nan) if a is self.data else grid.extend(a),
            self.model.on(grid),
        )

    def cut(self, images: slice, box: Box) -> "Observation":
        part = self[images]
        tile = replace(part, plain_count=None).mapped(
            lambda a: a[(..., *box)], part.model.for_tile(box)[0]
        )
        return replace(tile, plain_count=part.plain_count)

    def __getitem__(self, index: Array) -> "Observation":
        return self.mapped(lambda array: array[index])


@dataclass(frozen=True)
class Fit:
    """One restored image, on the device and in the units of its observation."""

    specimen: Array
    fitted: Array
    solution: Solution
    """Of the solve that held it inside the confidence region. Its `x` is not kept."""


def accepted(specimen: Array, fitted: Array, violation: float, callback: Callback | None) -> Fit:
    """An image that passes as it is, and so is the exact answer."""
    check = Progress(0, 0.0, float(violation))
    if callback is not None:
        callback(check)
    solution = Solution(None, True, "converged", 0, np.zeros(1), np.array([violation]), (check,))
    return Fit(specimen, fitted, solution)
