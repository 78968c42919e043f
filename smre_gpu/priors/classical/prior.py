"""A penalty as a prior. It proposes nothing: one solve finds the image inside the region."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smre_gpu.core.arrays import Shape
from smre_gpu.core.regularizers import Steered
from smre_gpu.physics.model import ImagingModel
from smre_gpu.physics.observation import Fit, Observation
from smre_gpu.priors.base import Doubt, Prior
from smre_gpu.priors.classical.penalised import Penalised, fit_penalised, grid_for
from smre_gpu.psf.arrays import lateral_width
from smre_gpu.solvers.driver import Callback
from smre_gpu.statistics.region import Region

_SOLVER_ARRAYS = 29
"""The traced peak of a solve without its differences, in arrays of the grid's size."""
_PENALTIES = {
    "tv": "total variation",
    "l2": "squared intensity",
    "quadratic": "squared gradient",
    "steered": "direction-dependent curvature",
    "hessian": "Hessian",
    "huber": "Huber",
}


@dataclass(frozen=True, eq=False)
class ClassicalPrior(Prior):
    def fit(
        self,
        observed: Observation,
        region: Region,
        callback: Callback | None,
        doubt: Callable[[], Doubt],
    ) -> list[Fit]:
        in_noise_units = self.scales.unit**self.options.penalty.degree
        strength = self.strength * in_noise_units if self.strength else 1.0
        problem = Penalised(observed, self.scales, self.options)
        return fit_penalised(problem, region, strength, callback)

    def peak_bytes(self, model: ImagingModel, shape: Shape, on_gpu: bool) -> int:
        options = self.options
        differences = (0, len(shape), 3 * (len(shape) - 1))[options.penalty.order]
        steering = 3 * differences + 1 if isinstance(options.penalty, Steered) else 0
        voxels = math.prod(grid_for(shape, model.psf, options).shape)
        arrays = _SOLVER_ARRAYS + max(differences, 3) + steering
        return arrays * voxels * np.dtype(options.dtype).itemsize

    def margins(self, model: ImagingModel) -> list[int]:
        smoothing = max(24.0, 0 if model.psf is None else 6 * lateral_width(model.psf))
        if self.options.estimate == "conservative":
            smoothing *= 2.5  # It runs taut, and so far, between the few windows that hold it.
        spacing = self.options.spacing or (1.0,) * len(model.shape)
        return [
            blur + max(math.ceil(smoothing * min(spacing) / step), self._reach_of_windows)
            for blur, step in zip(model.reach, spacing, strict=True)
        ]

    def methods(self) -> list[str]:
        options = self.options
        penalty = _PENALTIES.get(options.regularizer.name, options.regularizer.name)
        if options.estimate != "sharp":
            return [f"The result is the smoothest image ({penalty} penalty) that fits the data."]
        chosen = "as given" if options.strength else "chosen by cross-validation"
        if options.smoothing != 1:
            chosen = f"{options.smoothing:g} times that {chosen}"
        return [
            f"The image was reconstructed by maximising the likelihood of the data less a "
            f"{penalty} penalty, whose weight of {self.strength:.3g} was {chosen}."
        ]
