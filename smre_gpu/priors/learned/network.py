"""The network: four stages, each of which looks at the residual and then improves the specimen.

A fifth stage, which can be repeated, fits bright images more closely.
Images are periodic batches of volumes in single precision, with lateral sides that `CELL` divides.
`training/network.py` is the same in PyTorch.
"""

from dataclasses import dataclass, replace

import numpy as np

from smre_gpu import progress
from smre_gpu.arrays import Array
from smre_gpu.backend.network import steps
from smre_gpu.backend.network.kernels import Layer, Slab
from smre_gpu.priors.learned.optics import Optics
from smre_gpu.priors.learned.weights import Stage, blur_biases, layers

CELL = 8
"""The network treats pixels alike that lie a multiple of this apart."""

# The network was trained with these, so none can change without training it again.
_DAMPINGS = (0.2, 0.02), (0.1, 0.005), (0.2, 0.015), (0.05, 0.002), (0.03, 0.0005)
_AROUND = ((1.0, 0.8, 3.0),)
_WIDE = (*_AROUND, (0.02, 2.5, 10.0), (0.004, 8.0, 10.0))
_NEAR = ((1.0, 0.5, 1.0), *((0.02 * weight, z, xy) for weight, z, xy in _WIDE))
_LUCY_ITERATIONS = 3

_OUT_OF_REACH = 3e-4
"""A wide mean over the measured pixels has this weight about 22 pixels beyond the last of them."""


@dataclass(frozen=True)
class Exposure:
    """Data in photons or sigmas, whose noise variance is `shot * light + floor`."""

    light: Array
    """The light above the background, and 0 where it was not measured."""
    measured: Array
    poisson: bool
    shot: Array
    floor: Array


def infer(exposure: Exposure, optics: Optics, refinements: int = 0) -> Array:
    """The specimen that the network expects after its usual stages and `refinements` more."""
    run = _Run(exposure, optics)
    biases = blur_biases(optics.description(exposure.poisson))
    *usual, refiner = zip(layers(run.kernels)[1], _DAMPINGS, biases, strict=True)
    passes = usual + [refiner] * refinements
    for number, stage in enumerate(passes):
        progress.report((number + 0.5) / (len(passes) + 0.5))
        run.improve(*stage, keep=1.0 if number < len(usual) else 0.5)
    return run.x


class _Run:
    """The specimen so far, and what each stage hands to the next.

    All of it is changed in place and slab by slab, since these arrays set a run's peak memory.
    """

    def __init__(self, exposure: Exposure, optics: Optics) -> None:
        self.exposure, self.optics, self.kernels = exposure, optics, optics.backend.network
        self.x, self.far, self.scales = _first_estimate(exposure, optics)
        self.slabs = self.kernels.slabs(self.x.shape)
        self.hidden: list[Array] = [None, None, None]
        """The features at a half, a quarter and an eighth of the resolution."""

    def improve(
        self, stage: Stage, dampings: tuple[float, float], biases: tuple[Array, Array], keep: float
    ) -> None:
        """`keep` is the share of the finest hidden level that this stage takes over."""
        fine_bias, coarse_bias = (self.kernels.xp.asarray(bias) for bias in biases)
        hints = self._hints(dampings)
        gains = [1 / self.optics.noise_gain(damping) for damping in dampings]
        self._enter(replace(stage.enter, bias=fine_bias), hints, gains, keep)
        around = self._descend(replace(stage, deeper=replace(stage.deeper, bias=coarse_bias)))
        self._ascend(stage, around)
        self._leave(stage.leave, hints)

    def _hints(self, dampings: tuple[float, float]) -> list[Array]:
        """The residual after two Wiener filters."""
        seen, level = self.exposure, self.scales[0]
        (residual,) = self.kernels.pointwise(
            steps.whitened_residual,
            self.optics.blurred(self.x),
            *(seen.light, seen.measured, level, seen.floor, seen.shot),
        )
        return self.optics.sharpened(residual, *dampings)

    def _enter(self, enter: Layer, hints: list[Array], gains: list[float], keep: float) -> None:
        kernels, seen, (level, noise, contrast) = self.kernels, self.exposure, self.scales
        first = self.hidden[0] is None
        if first:
            batch, depth, height, width = self.x.shape
            self.hidden[0] = kernels.zeros((batch, depth, height // 2, width // 2, enter.bias.size))
        for slab in self.slabs:
            fine = self.hidden[0][slab]
            if first:
                setting = level, noise, contrast, seen.measured, seen.floor, seen.shot
                cells = kernels.to_cells(self._step(steps.setting_features, slab, *setting))
                kernels.layer(cells, layers(kernels)[0], base=fine)
            features = self.x, level, contrast, *hints, seen.floor, *gains
            cells = kernels.to_cells(self._step(steps.stage_features, slab, *features))
            kernels.layer(cells, enter, base=fine, keep=keep)

    def _descend(self, stage: Stage) -> Array:
        """Down the three levels. It returns a summary of the wide neighbourhood of each place."""
        kernels, hidden = self.kernels, self.hidden
        hidden[0] = kernels.block(hidden[0], stage.fine)
        hidden[1] = kernels.layer(hidden[0], stage.down, base=hidden[1], keep=0.5)
        hidden[1] = kernels.block(hidden[1], stage.middle)
        hidden[2] = kernels.layer(hidden[1], stage.deeper, base=hidden[2], keep=0.5)
        hidden[2] = kernels.block(hidden[2], stage.coarse)
        return kernels.neighbourhood(hidden[2])

    def _ascend(self, stage: Stage, around: Array) -> None:
        """Gates from the neighbourhood let a place be judged by the kind of scene around it."""
        kernels, hidden = self.kernels, self.hidden
        of_fine, of_middle, of_coarse = stage.gates
        for slab in self.slabs:
            gate = kernels.layer(around[slab], of_coarse)
            kernels.add_coarse(hidden[1][slab], kernels.layer(hidden[2][slab], stage.rise, gate))
        hidden[1] = kernels.block(hidden[1], stage.merge, kernels.layer(around, of_middle))
        for slab in self.slabs:
            kernels.add_coarse(hidden[0][slab], kernels.layer(hidden[1][slab], stage.up))
        hidden[0] = kernels.block(hidden[0], stage.finish, kernels.layer(around, of_fine))

    def _leave(self, leave: Layer, hints: list[Array]) -> None:
        kernels, xp = self.kernels, self.kernels.xp
        for slab in self.slabs:
            changes = kernels.from_cells(kernels.layer(self.hidden[0][slab], leave))
            before = (a[slab] for a in (self.x, *self.scales, *hints))
            (x,) = kernels.pointwise(steps.stage_update, *before, *changes)
            # Far from any measured pixel no data hold a stage back, so it could grow without bound.
            ceiling = xp.where(self.far[slab], self.scales[0][slab] ** 2, x)
            xp.minimum(x, ceiling, out=self.x[slab])

    def _step(self, step: steps.Step, slab: Slab, *arguments: Array) -> Array:
        return self.kernels.pointwise(step, *(a[slab] if np.ndim(a) else a for a in arguments))


def _first_estimate(exposure: Exposure, optics: Optics) -> tuple[Array, Array, Array]:
    """A few iterations of Richardson-Lucy, the places far from any data, and the local scales."""
    step, floor = optics.backend.network.pointwise, exposure.floor
    sums, counts = (optics.smoothed(a, _NEAR, _WIDE) for a in (exposure.light, exposure.measured))
    (mean,) = step(steps.weighted_mean, sums[1], counts[1], 0.0, floor)
    # The specimen goes on past the data, and its light reaches in. Begun dark, it would stay so.
    (x,) = step(steps.weighted_mean, sums[0], counts[0], mean, floor)
    far = counts[1] < _OUT_OF_REACH
    del sums, counts
    for _ in range(_LUCY_ITERATIONS):
        (misfit,) = step(
            steps.relative_misfit, optics.blurred(x), exposure.light, exposure.measured, floor
        )
        (x,) = step(steps.lucy_update, x, optics.blurred(misfit, adjoint=True))
    (spread,) = optics.smoothed(step(steps.root_deviation, x, mean)[0], _AROUND)
    return x, far, step(steps.local_scales, mean, spread, floor, exposure.shot)
