"""Choosing the regulariser's strength by how well a fit to some photons predicts the others."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from smre_gpu.backend.base import Backend
from smre_gpu.core.arrays import Array, inner, to_host
from smre_gpu.core.options import Options
from smre_gpu.core.regularizers import Steered
from smre_gpu.physics.observation import Observation
from smre_gpu.priors.classical.penalised import Penalised, run_briefly
from smre_gpu.priors.classical.penalties import stiffness
from smre_gpu.priors.scales import Scales
from smre_gpu.psf.arrays import trimmed
from smre_gpu.solvers.driver import solve
from smre_gpu.statistics.blocks import fading, informative, split

TRAINING_SHARE = 0.8
"""More gives a fit like the final one, and leaves fewer photons to score it."""
_PIXELS = {2: 58_000, 3: 100_000}
"""By the number of axes. More steady the score, and each trial fits them all."""
_GROUPS = 2
"""The blocks are fitted in this many groups, side by side."""
_FACTOR = 3.0
"""Between the strengths tried. The score is flat enough for a parabola to do the rest."""
_MOST_MOVES = 7
"""So many moves from the first guess are enough, since it is never a thousand times off."""
_GUESS_BIAS = 2.0
"""The best linear filter smooths this much less than the best penalty."""
_TOLERATED_MISFIT = 1.7
"""Under a wrong model, more of it gives a smoother picture with fewer spikes."""
_FOR_STACKS = 1.5
"""More of a stack's noise lies at frequencies that the score cannot see."""
_FAINT_TAIL = 3e-3
"""This share of the PSF is cut off, which keeps the blocks' margins narrow."""
_WEAKEST_GAIN = 0.02
"""The score undoes the blur down to this share of a frequency's power."""


def choose_strength(
    sample: Observation,
    scales: Scales,
    options: Options,
    backend: Backend,
) -> float:
    """The strength, in noise units, for an image of which the host holds a sample."""
    trials = _Trials(sample, scales, options, backend)
    problem = trials.problem
    least = _least_strength(problem)
    guess = max(_first_guess(problem), _FACTOR * least)
    trials.run(guess, guess * _FACTOR)
    best, nearest = _minimise(trials.held_out_error, guess, least)
    # Where even the best fit misses its own photons, the PSF or the noise model is wrong, and
    # chasing the rest would only grow spikes. Smooth until the miss is somewhat larger.
    if (misfit := trials.misfit(nearest)) > 1.1 + 20 / math.sqrt(problem.data.size):
        best = nearest
        for _ in range(_MOST_MOVES):
            if trials.misfit(best * _FACTOR) > _TOLERATED_MISFIT * misfit:
                break
            best *= _FACTOR
    if len(problem.shape) == 3:
        best *= _FOR_STACKS
    return best * trials.share ** (options.penalty.degree - 1)


class _Trials:
    """Fits to some of a sample's photons, each made once for a strength."""

    def __init__(
        self,
        sample: Observation,
        scales: Scales,
        options: Options,
        backend: Backend,
    ) -> None:
        blocks, poisson = sample.data, sample.poisson
        chosen = informative(blocks, _PIXELS[blocks.ndim - 1])
        # A small image is split more than once, to steady the score.
        chosen = np.repeat(chosen, np.clip(_PIXELS[2] // (len(chosen) * blocks[0].size), 1, 4))
        training, held_out, share = split(blocks[chosen], poisson, TRAINING_SHARE)
        imaging, psf = sample[chosen].model, sample.model.psf
        if options.boundary == "open" and psf is not None:
            imaging = imaging.with_psf(trimmed(psf, _FAINT_TAIL), blocks.shape[1:])
        observed = Observation(training, imaging.with_arrays(imaging.background * share, None))
        observed = observed.mapped(lambda array: backend.asarray(array, options.dtype))
        variance = scales.variance * (share if poisson else 1)
        dimmed = replace(
            scales, level=scales.level * share, variance=variance, unit=scales.unit / share
        )
        problem_of = partial(Penalised, scales=dimmed, options=replace(options, solver="admm"))
        self.share, self.problem = share, problem_of(observed)
        # Always the same groups, so that the strength does not depend on the device or the threads.
        groups = np.array_split(np.arange(len(chosen)), min(len(chosen), _GROUPS))
        self._fits = [
            (
                problem_of(observed[rows[0] : rows[-1] + 1]),
                backend.asarray(held_out[rows], options.dtype),
            )
            for rows in groups
        ]
        self._emphasis = _emphasis(self.problem)
        flat = backend.xp.ones_like(_power(self.problem, self.problem.data))
        noise = float(np.nansum(training) if poisson else np.isfinite(training).sum())
        self._noise = max(noise * inner(self._emphasis, flat), 1e-30)
        self._errors: dict[float, Array] = {}

    def run(self, *strengths: float) -> None:
        if new := [strength for strength in strengths if strength not in self._errors]:
            jobs = [partial(_errors, *fit, self._emphasis, s) for s in new for fit in self._fits]
            errors = np.reshape(self.problem.backend.side_by_side(jobs), (len(new), -1, 2))
            self._errors.update(zip(new, errors.sum(axis=1), strict=True))

    def held_out_error(self, strength: float) -> float:
        self.run(strength)
        return float(self._errors[strength][0])

    def misfit(self, strength: float) -> float:
        """The error on its own photons, relative to their noise."""
        self.run(strength)
        return float(self._errors[strength][1] / self._noise)


def _errors(problem: Penalised, held_out: Array, emphasis: Array, strength: float) -> list[float]:
    """A fit's weighted squared distance from the held-out images, and from its own."""
    solver = problem.solver(strength, None)
    if isinstance(problem.options.penalty, Steered):
        run_briefly(
            solver, round(10 * problem.effort(strength) ** 1.3)
        )  # It starts from its pilot.
    else:
        solve(solver, tol=0.02, max_iter=60)
    fitted = problem.model.expected(solver.answer())
    targets = problem.grid.embed(held_out, math.nan), problem.data
    return [len(fitted) * inner(_power(problem, fitted - target), emphasis) for target in targets]


def _least_strength(problem: Penalised) -> float:
    """Less smoothing than this suits no specimen at this signal-to-noise ratio."""
    scales = problem.scales
    return (0.06 if len(problem.shape) == 2 else 0.02) / (
        scales.level**2 * stiffness(problem.options.penalty, scales)
    )


def _gain(problem: Penalised) -> Array:
    xp = problem.backend.xp
    return (
        xp.ones(1, problem.data.dtype)
        if problem.model.blur is None
        else problem.model.blur.fourier_gram(problem.data)
    )


def _emphasis(problem: Penalised) -> Array:
    """Weights that undo the blur where it can be undone, so the score follows the specimen's error.

    Plain prediction hardly sees fine detail, and so oversmooths point-like scenes.
    """
    gain = _gain(problem)
    return gain / (gain + _WEAKEST_GAIN) ** 2


def _power(problem: Penalised, image: Array) -> Array:
    xp = problem.backend.xp
    spectrum = problem.backend.rfft(xp.where(xp.isnan(image), 0, image), len(problem.grid.shape))
    return (xp.abs(spectrum) ** 2).mean(axis=0)


def _first_guess(problem: Penalised) -> float:
    """From the linear filter of the same order with the least estimated prediction error."""
    regularizer, scales = problem.options.penalty, problem.scales
    measured = to_host(problem.data)
    present = np.isfinite(measured)
    mean = float(measured[present].mean()) if present.any() else 0.0
    noise = max(mean, 1e-3) if problem.model.poisson else 1.0
    taper = problem.grid.embed(fading(problem.shape), 0)
    faded = problem.backend.asarray(np.where(present, measured - mean, 0) * taper, measured.dtype)
    power = to_host(_power(problem, faded)) / (np.sum(present * taper**2) / len(present) + 1e-9)
    gain = to_host(_gain(problem)) + 1e-12
    roughness = (
        to_host(problem.differences.fourier_bound(problem.data)) if regularizer.order else 1.0
    )
    weights = 4.0 ** np.arange(-7, 6)
    leftovers = (1 - gain / (gain + weight * roughness) for weight in weights)
    risks = [np.sum(leftover**2 * power - 2 * noise * leftover) for leftover in leftovers]
    weight = _GUESS_BIAS * float(weights[np.argmin(risks)])
    return weight / (scales.variance * stiffness(regularizer, scales))


def _minimise(score: Callable[[float], float], guess: float, least: float) -> tuple[float, float]:
    """Walk downhill in equal ratios. Returns the vertex of a parabola, and the best point tried."""

    def at(k: int) -> float:
        return score(guess * _FACTOR**k)

    direction = 1 if at(1) < at(0) else -1
    best, shift = max(direction, 0), 0.0
    for _ in range(_MOST_MOVES):
        if guess * _FACTOR ** (best + direction) < 0.99 * least:
            break
        if at(best + direction) >= at(best):
            bend = at(best - 1) - 2 * at(best) + at(best + 1)
            shift = (at(best - 1) - at(best + 1)) / (2 * bend) if bend else 0
            break
        best += direction
    return guess * _FACTOR ** (best + shift), guess * _FACTOR**best
