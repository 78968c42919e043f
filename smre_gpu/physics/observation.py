"""What a model is fitted to, and what comes of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from smre_gpu.backend import movie_steps
from smre_gpu.backend.devices import backend_of
from smre_gpu.core.arrays import Array, Box
from smre_gpu.solvers.convolution import Grid
from smre_gpu.solvers.driver import Callback, Progress, Solution


@dataclass(frozen=True)
class Observation:
    """Images on a device, in photons or sigmas: `gain * blurred specimen + background`."""

    data: Array
    """NaN where not measured."""
    background: Array
    """A number, or an array like `data`."""
    poisson: bool
    gain: Array = None
    """Like `data`, and at most 1: what bleaching has left of the specimen. `None` stands for 1."""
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

    def mapped(self, change: Callable[[Array], Array]) -> "Observation":
        """The observation with one change made to each of its arrays."""
        names = "data", "background", "gain", "pooled", "frames", "plain_mean", "plain_count"
        arrays = {name: getattr(self, name) for name in names}
        return replace(self, **{name: change(a) for name, a in arrays.items() if np.ndim(a)})

    def longer_exposure(self) -> "Observation":
        """The pooled frames, as one image that was exposed for longer where they agree."""
        step = backend_of(self.data).movies.pointwise
        factor = self.frames if self.poisson else step(movie_steps.root, self.frames, 1.0, 0.0)
        data = step(
            movie_steps.with_gaps, step(movie_steps.product, self.pooled, factor), self.data
        )
        background = (
            self.background * factor if np.ndim(self.background) or self.background else 0.0
        )
        gain = factor if self.gain is None else self.gain * factor
        return Observation(data, background, self.poisson, gain)

    def on(self, grid: Grid) -> "Observation":
        return self.mapped(lambda a: grid.embed(a, math.nan) if a is self.data else grid.extend(a))

    def cut(self, images: slice, box: Box) -> "Observation":
        counts = None if self.plain_count is None else self.plain_count[images]
        part = replace(self, plain_count=None).mapped(lambda array: array[(images, *box)])
        return replace(part, plain_count=counts)

    def __getitem__(self, index: int | slice) -> "Observation":
        return self.mapped(lambda array: array[index])

    def expected(self, blurred: Array) -> Array:
        blurred = blurred if self.gain is None else self.gain * blurred
        return blurred + self.background if np.ndim(self.background) or self.background else blurred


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
