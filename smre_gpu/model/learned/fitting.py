"""The learned estimate: propose, then constrain."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from smre_gpu import progress
from smre_gpu.backend.arrays import Array, three_axes
from smre_gpu.model.learned.projection import Projection
from smre_gpu.model.learned.proposal import Proposer
from smre_gpu.model.observation import Fit, Observation
from smre_gpu.model.scales import Scales
from smre_gpu.model.settings import Settings
from smre_gpu.operators.convolution import Convolution
from smre_gpu.psf.arrays import Psf
from smre_gpu.solvers.driver import Callback, Progress, Solution
from smre_gpu.statistics.region import Region

_PROPOSING = 0.9
"""Of the usual time."""


class LearnedModel:
    """A batch of images on a device, with the network and the grid that they are restored on."""

    def __init__(
        self,
        observation: Observation,
        proposer: Proposer,
        psf: Psf | None,
        scales: Scales,
        settings: Settings,
    ) -> None:
        self._proposer, self._scales, self._settings = proposer, scales, settings
        self._grid = proposer.grid(observation.data.shape[1:])
        self._seen = observation.on(self._grid)
        self._blur = None if psf is None else Convolution(psf, self._grid.shape)

    def propose(self) -> Array | None:
        """`None` where the network has diverged."""
        with progress.portion(0, _PROPOSING), np.errstate(over="ignore", invalid="ignore"):
            proposals = self._proposer.propose(self._seen)
            return proposals if math.isfinite(float(proposals.sum())) else None

    def constrain(
        self,
        proposals: Array,
        region: Region,
        callback: Callback | None,
        narrower: Callable[[], Psf | None],
    ) -> list[Fit]:
        """For each proposal, the nearest image in the region.

        `narrower` gives the PSF that the data support, if they show that this one is too wide.
        """
        grid, settings, fitted = self._grid, self._settings, self._fitted(proposals, self._seen)
        project = Projection(
            grid, self._blur, self._scales, settings, callback, lambda: narrower() is not None
        )
        fits = []
        for k, violation in enumerate(region.violation(grid.crop(fitted))):
            one = slice(k, k + 1)
            if violation <= settings.tol:
                specimen = grid.crop(proposals)[k]
                fits.append(accepted(specimen, grid.crop(fitted)[k], violation, callback))
                continue
            seen, own = self._seen[one], region.of_image(k)
            fit = project(proposals[one], fitted[one], seen, own)
            if fit.solution.stop_reason == "empty region" and (psf := narrower()) is not None:
                # Asked to undo more blur than there is, the network breaks lines into spikes.
                milder = replace(self._proposer, psf=psf.reshape(three_axes(psf.shape, 1)))
                proposal = milder.propose(seen)
                fit = project(proposal, self._fitted(proposal, seen), seen, own)
            fits.append(fit)
        return fits

    def _fitted(self, specimens: Array, seen: Observation) -> Array:
        return seen.expected(specimens if self._blur is None else self._blur.apply(specimens))


def accepted(specimen: Array, fitted: Array, violation: float, callback: Callback | None) -> Fit:
    """An image that passes as it is, and so is the exact answer."""
    check = Progress(0, 0.0, float(violation))
    if callback is not None:
        callback(check)
    solution = Solution(None, True, "converged", 0, np.zeros(1), np.array([violation]), (check,))
    return Fit(specimen, fitted, solution)
