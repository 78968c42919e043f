"""The learned estimate: propose, then constrain."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from smre_gpu import progress
from smre_gpu.backend.arrays import Array, namespace, three_axes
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


def fit_learned(
    observation: Observation,
    region: Region,
    proposer: Proposer,
    psf: Psf | None,
    scales: Scales,
    settings: Settings,
    callback: Callback | None,
    narrower: Callable[[], Psf | None],
) -> list[Fit]:
    """`narrower` gives the PSF that the data support, if they show that `psf` is too wide."""
    xp, grid = namespace(observation.data), proposer.grid(region.shape)
    seen = observation.on(grid)
    with progress.portion(0, _PROPOSING):
        proposals = proposer.propose(seen)
    blur = None if psf is None else Convolution(psf, grid.shape)
    fitted = seen.expected(proposals if blur is None else blur.apply(proposals))
    project = Projection(grid, blur, scales, settings, callback, lambda: narrower() is not None)
    fits = []
    for k, violation in enumerate(region.violation(grid.crop(fitted))):
        one = slice(k, k + 1)
        if violation > settings.tol:
            own = region.on(xp.ascontiguousarray(region.data[one]))
            fit = project(proposals[one], fitted[one], seen[one], own)
            rejected = fit.solution.stop_reason == "empty region"
            if rejected and blur is not None and (supported := narrower()) is not None:
                # Asked to undo more blur than there is, the network breaks lines into spikes.
                milder = replace(proposer, psf=supported.reshape(three_axes(supported.shape, 1)))
                proposal = milder.propose(seen[one])
                fit = project(proposal, seen[one].expected(blur.apply(proposal)), seen[one], own)
            fits.append(fit)
        else:
            fits.append(
                accepted(grid.crop(proposals)[k], grid.crop(fitted)[k], violation, callback)
            )
    return fits


def accepted(specimen: Array, fitted: Array, violation: float, callback: Callback | None) -> Fit:
    """An image that passes as it is, and so is the exact answer."""
    check = Progress(0, 0.0, float(violation))
    if callback is not None:
        callback(check)
    solution = Solution(None, True, "converged", 0, np.zeros(1), np.array([violation]), (check,))
    return Fit(specimen, fitted, solution)
