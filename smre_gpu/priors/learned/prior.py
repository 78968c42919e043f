"""The learned estimate: propose, then constrain."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smre_gpu.backend.cpu.stages import ring_bytes
from smre_gpu.core import progress
from smre_gpu.core.arrays import Shape, three_axes
from smre_gpu.physics.model import ImagingModel
from smre_gpu.physics.observation import Fit, Observation, accepted
from smre_gpu.priors.base import DivergedError, Doubt, Prior
from smre_gpu.priors.learned.projection import Projection
from smre_gpu.priors.learned.proposal import Proposer
from smre_gpu.priors.learned.weights import checksum
from smre_gpu.solvers.driver import Callback
from smre_gpu.statistics.region import Region

_PROPOSING_SHARE = 0.9
"""The share of a usual fit's time that goes to the proposal."""
_CPU_ARRAYS, _GPU_ARRAYS, _PROJECTION_ARRAYS = 10, 26, 32
"""Traced peaks, in arrays of the grid's size. The network's are in single precision."""
_NETWORK_REACH = 6, 40, 40
"""Past this many planes and pixels, a cut changes the proposal by well under 1%."""


@dataclass(frozen=True, eq=False)
class LearnedPrior(Prior):
    proposer: Proposer

    guesses = True

    def fit(
        self,
        observed: Observation,
        region: Region,
        callback: Callback | None,
        doubt: Callable[[], Doubt],
    ) -> list[Fit]:
        grid = self.proposer.grid(observed.model, observed.data.shape[1:])
        observed = observed.on(grid)
        with progress.portion(0, _PROPOSING_SHARE), np.errstate(over="ignore", invalid="ignore"):
            proposals = self.proposer.propose(observed.for_the_network())
            if observed.gated is not None:
                proposals = self.proposer.with_all_photons(
                    proposals / observed.gated.share, observed
                )
            if not math.isfinite(float(proposals.sum())):
                raise DivergedError
        fitted = observed.model.expected(proposals)
        project = Projection(grid, self.scales, self.options, callback, doubt)
        fits = []
        for k, violation in enumerate(region.violation(grid.crop(fitted))):
            if violation <= self.options.tol:
                images = grid.crop(proposals)[k], grid.crop(fitted)[k]
                fits.append(accepted(*images, violation, callback))
            else:
                one = slice(k, k + 1)
                fits.append(project(proposals[one], fitted[one], observed[one], region.of_image(k)))
        return fits

    def peak_bytes(self, model: ImagingModel, shape: Shape, on_gpu: bool) -> int:
        size, grid = np.dtype(self.options.dtype).itemsize, self.proposer.grid(model, shape).shape
        voxels = math.prod(grid)
        if on_gpu:
            network = 4 * _GPU_ARRAYS * voxels
        else:
            network = 4 * _CPU_ARRAYS * voxels + ring_bytes(three_axes(grid, 1))
        return max(network + 4 * size * voxels, _PROJECTION_ARRAYS * size * voxels)

    def margins(self, model: ImagingModel) -> list[int]:
        felt = [k * bins for k, bins in zip(_NETWORK_REACH, self.proposer.bins, strict=True)]
        return [
            max(blur + least // 2, least, blur + self._reach_of_windows)
            for blur, least in zip(model.reach, felt[-len(model.shape) :], strict=True)
        ]

    def methods(self) -> list[str]:
        sentences = [
            "The image was reconstructed by the program's neural network, which was trained only "
            "on simulated specimens."
        ]
        if self.options.smoothing != 1:
            sentences.append(
                f"Its smoothing was set to {self.options.smoothing:g} times the default."
            )
        elif self.proposer.smoothing is not None:
            sentences.append(f"Its smoothing was set to a strength of {self.strength:.3g}.")
        return sentences

    @property
    def period(self) -> Shape:
        return self.proposer.period

    @property
    def weights(self) -> str:
        return checksum()
