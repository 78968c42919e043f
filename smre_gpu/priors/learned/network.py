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
from smre_gpu.backend.network.kernels import NetworkKernels
from smre_gpu.priors.learned.optics import Optics
from smre_gpu.priors.learned.weights import Block, Stage, blur_biases, layers

CELL = 8
"""The network treats pixels alike that lie a multiple of this apart."""

# The network was trained with these, so none can change without training it again.
_DAMPINGS = (0.2, 0.02), (0.1, 0.005), (0.2, 0.015), (0.05, 0.002), (0.03, 0.0005)
_AROUND = ((1.0, 0.8, 3.0),)
_WIDE = (*_AROUND, (0.02, 2.5, 10.0))
_NEAR = ((1.0, 0.5, 1.0), *((0.02 * weight, z, xy) for weight, z, xy in _WIDE))
_LUCY_ITERATIONS = 3

_OUT_OF_REACH = 1e-3
"""A wide mean over the measured pixels has this weight about 17 pixels beyond the last of them."""

_BRIGHT = {True: 25.0, False: 5.0}
"""The local mean, in photons or sigmas, at which half of a refinement is taken."""


@dataclass(frozen=True)
class Exposure:
    """Data in photons or sigmas, whose noise variance is `shot * light + floor`."""

    light: Array
    """Above the background, and 0 where not measured."""
    measured: Array
    poisson: bool
    shot: Array
    floor: Array


def infer(exposure: Exposure, optics: Optics, refinements: int = 0) -> Array:
    """The specimen that the network expects, given the data.

    It is refined only where it is bright, since that stage draws faint spots a few percent high.
    """
    plain, refined = stages_of(exposure, optics, refinements)
    if not refinements:
        return plain
    (mean,) = optics.smoothed(plain, _AROUND)
    return optics.backend.network.pointwise(
        steps.where_bright, plain, refined, mean, _BRIGHT[exposure.poisson]
    )[0]


def stages_of(exposure: Exposure, optics: Optics, refinements: int) -> tuple[Array, Array]:
    """The specimen that the network expects after its usual stages, and after `refinements`."""
    kernels, light, measured = optics.backend.network, exposure.light, exposure.measured
    step, noise_model = kernels.pointwise, (exposure.floor, exposure.shot)
    x, ceiling, (level, noise, contrast) = _first_estimate(exposure, optics)
    setting, stages = layers(kernels)
    cells = kernels.to_cells(
        step(steps.setting_features, level, noise, contrast, measured, *noise_model)
    )
    hidden = [kernels.layer(cells, setting), None, None]
    del cells
    biases = blur_biases(optics.description(exposure.poisson))
    *usual, refiner = zip(stages, _DAMPINGS, biases, strict=True)
    passes = usual + [refiner] * refinements
    for number, (stage, dampings, (fine_bias, coarse_bias)) in enumerate(passes):
        progress.report((number + 0.5) / (len(passes) + 0.5))
        stage = replace(
            stage,
            enter=replace(stage.enter, bias=kernels.xp.asarray(fine_bias)),
            deeper=replace(stage.deeper, bias=kernels.xp.asarray(coarse_bias)),
        )
        (residual,) = step(
            steps.whitened_residual, optics.blurred(x), light, measured, level, *noise_model
        )
        hints = optics.sharpened(residual, *dampings)
        del residual
        gains = (1 / optics.noise_gain(damping) for damping in dampings)
        seen = x, level, contrast, *hints, exposure.floor, *gains
        cells = kernels.to_cells(step(steps.stage_features, *seen))
        keep = 1.0 if number < len(usual) else 0.5
        hidden[0] = kernels.layer(cells, stage.enter, base=hidden[0], keep=keep)
        del seen, cells
        _pass_through(stage, hidden, kernels)
        changes = kernels.from_cells(kernels.layer(hidden[0], stage.leave))
        (x,) = step(steps.stage_update, x, level, noise, contrast, *hints, *changes)
        kernels.xp.minimum(x, ceiling, out=x)
        del changes, hints
        if number == len(usual) - 1:
            plain = x
    return plain, x


def _first_estimate(exposure: Exposure, optics: Optics) -> tuple[Array, Array, Array]:
    """A few iterations of Richardson-Lucy, a ceiling for the specimen, and the local scales.

    Far from any measured pixel no data hold a stage back, and its values could grow without bound.
    """
    step, floor = optics.backend.network.pointwise, exposure.floor
    sums, counts = (optics.smoothed(a, _NEAR, _WIDE) for a in (exposure.light, exposure.measured))
    (x,), (mean,) = (
        step(steps.weighted_mean, *pair, floor) for pair in zip(sums, counts, strict=True)
    )
    ceiling = optics.backend.xp.where(counts[1] < _OUT_OF_REACH, mean, np.float32(np.inf))
    del sums, counts
    for _ in range(_LUCY_ITERATIONS):
        (misfit,) = step(
            steps.relative_misfit, optics.blurred(x), exposure.light, exposure.measured, floor
        )
        (x,) = step(steps.lucy_update, x, optics.blurred(misfit, adjoint=True))
    (spread,) = optics.smoothed(step(steps.root_deviation, x, mean)[0], _AROUND)
    return x, ceiling, step(steps.local_scales, mean, spread, floor, exposure.shot)


def _pass_through(stage: Stage, hidden: list[Array], kernels: NetworkKernels) -> None:
    """Down the three levels and up again. `hidden` is changed in place, to save memory."""

    def run(block: Block, level: int, gate: Array | None = None) -> None:
        if hidden[level].shape[1] > 1:
            hidden[level] = kernels.layer(hidden[level], block.across, base=hidden[level])
        hidden[level] = kernels.layer(hidden[level], block.within, gate, hidden[level])

    run(stage.fine, 0)
    hidden[1] = kernels.layer(hidden[0], stage.down, base=hidden[1], keep=0.5)
    run(stage.middle, 1)
    hidden[2] = kernels.layer(hidden[1], stage.deeper, base=hidden[2], keep=0.5)
    run(stage.coarse, 2)
    # Gates from a wide neighbourhood let a place be judged by the kind of scene around it.
    around = kernels.neighbourhood(hidden[2])
    gates = [kernels.layer(around, layer) for layer in stage.gates]
    del around
    kernels.add_coarse(hidden[1], kernels.layer(hidden[2], stage.rise, gates.pop()))
    run(stage.merge, 1, gates.pop())
    kernels.add_coarse(hidden[0], kernels.layer(hidden[1], stage.up))
    run(stage.finish, 0, gates.pop())
