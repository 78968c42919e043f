"""Choosing the regulariser's strength by how well a fit to some photons predicts the others."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from smre_gpu.backend.arrays import Array, inner, to_host
from smre_gpu.backend.base import Backend
from smre_gpu.calibration.sampling import informative
from smre_gpu.calibration.splitting import split
from smre_gpu.model.observation import Observation
from smre_gpu.model.penalised import Model, run_briefly
from smre_gpu.model.regularizers import Steered
from smre_gpu.model.scales import Scales
from smre_gpu.model.settings import Settings
from smre_gpu.psf.arrays import Psf, trimmed
from smre_gpu.solvers.driver import solve

TRAINING_SHARE = 0.8
_PIXELS = {2: 58_000, 3: 100_000}
_GROUPS = 2
_FACTOR = 3.0
_MOST_MOVES = 7
_GUESS_BIAS = 2.0
_TOLERATED_MISFIT = 1.7
_WEAKEST_GAIN = 0.02
"""The score undoes the blur down to this share of a frequency's power."""


def choose_strength(
    sample: Observation,
    scales: Scales,
    psf: Psf | None,
    settings: Settings,
    backend: Backend,
) -> float:
    """The strength, in noise units, for an image of which the host holds a sample."""
    blocks, background, poisson = sample.data, sample.background, sample.poisson
    chosen = informative(blocks, _PIXELS[blocks.ndim - 1])
    # A small image is split more than once, to steady the score.
    chosen = np.repeat(chosen, np.clip(_PIXELS[2] // (len(chosen) * blocks[0].size), 1, 4))
    training, held_out, share = split(blocks[chosen], poisson, TRAINING_SHARE)
    if settings.boundary == "open" and psf is not None:
        psf = trimmed(psf, 3e-3)
    variance = scales.variance * (share if poisson else 1)
    dimmed = replace(
        scales, level=scales.level * share, variance=variance, unit=scales.unit / share
    )

    def model_of(rows: Array) -> Model:
        data = backend.asarray(training[rows], settings.dtype)
        offset = backend.asarray(background[chosen[rows]]) if np.ndim(background) else background
        return Model(
            Observation(data, offset * share, poisson),
            dimmed,
            psf,
            replace(settings, solver="admm"),
        )

    # Always the same groups, so that the strength does not depend on the device or the threads.
    everything = np.arange(len(chosen))
    groups = np.array_split(everything, min(len(chosen), _GROUPS))
    fits = [(model_of(rows), backend.asarray(held_out[rows], settings.dtype)) for rows in groups]
    model = model_of(everything)
    emphasis = _emphasis(model)
    noise = float(np.nansum(training) if poisson else np.isfinite(training).sum())
    noise *= inner(emphasis, backend.xp.ones_like(_power(model, model.data)))
    known: dict[float, Array] = {}

    def try_out(*strengths: float) -> None:
        jobs = [partial(_errors, *fit, emphasis, s) for s in strengths for fit in fits]
        sums = np.reshape(backend.side_by_side(jobs), (len(strengths), -1, 2)).sum(axis=1)
        known.update(zip(strengths, sums / (1, max(noise, 1e-30)), strict=True))

    def errors(strength: float) -> Array:
        """Of a fit: its error on the held-out photons, and on its own relative to their noise."""
        if strength not in known:
            try_out(strength)
        return known[strength]

    least = _least_strength(model)
    guess = max(_first_guess(model), _FACTOR * least)
    try_out(guess, guess * _FACTOR)
    best, nearest = _minimise(lambda s: float(errors(s)[0]), guess, least)
    # Where even the best fit misses its own photons, the PSF or the noise model is wrong, and
    # chasing the rest would only grow spikes. Smooth until the miss is somewhat larger.
    if (misfit := errors(nearest)[1]) > 1.1 + 20 / math.sqrt(model.data.size):
        best = nearest
        for _ in range(_MOST_MOVES):
            if errors(best * _FACTOR)[1] > _TOLERATED_MISFIT * misfit:
                break
            best *= _FACTOR
    if len(model.shape) == 3:
        best *= 1.5  # more of a stack's noise lies at frequencies that the score cannot see
    return best * share ** (settings.penalty.degree - 1)


def _errors(model: Model, held_out: Array, emphasis: Array, strength: float) -> list[float]:
    """A fit's weighted squared distance from the held-out images, and from its own."""
    solver = model.solver(strength, None)
    if isinstance(model.settings.penalty, Steered):
        run_briefly(solver, round(10 * model.effort(strength) ** 1.3))  # from its pilot
    else:
        solve(solver, tol=0.02, max_iter=60)
    fitted = model.fitted(solver.answer())
    targets = model.grid.embed(held_out, math.nan), model.data
    return [len(fitted) * inner(_power(model, fitted - target), emphasis) for target in targets]


def _least_strength(model: Model) -> float:
    """Less smoothing than this suits no specimen at this signal-to-noise ratio."""
    scales = model.scales
    return (0.06 if len(model.shape) == 2 else 0.02) / (
        scales.level**2 * model.settings.penalty.stiffness(scales)
    )


def _gain(model: Model) -> Array:
    xp = model.backend.xp
    return (
        xp.ones(1, model.data.dtype) if model.blur is None else model.blur.fourier_gram(model.data)
    )


def _emphasis(model: Model) -> Array:
    """Weights that undo the blur where it can be undone, so the score follows the specimen's error.

    Plain prediction hardly sees fine detail, and so oversmooths point-like scenes.
    """
    gain = _gain(model)
    return gain / (gain + _WEAKEST_GAIN) ** 2


def _power(model: Model, image: Array) -> Array:
    xp = model.backend.xp
    spectrum = model.backend.rfft(xp.where(xp.isnan(image), 0, image), len(model.grid.shape))
    return (xp.abs(spectrum) ** 2).mean(axis=0)


def _first_guess(model: Model) -> float:
    """From the linear filter of the same order with the least estimated prediction error."""
    regularizer, scales = model.settings.penalty, model.scales
    measured = to_host(model.data)
    present = np.isfinite(measured)
    mean = float(measured[present].mean()) if present.any() else 0.0
    noise = max(mean, 1e-3) if model.poisson else 1.0
    # The frame's edges would pass for fine detail, so fade the image toward them.
    fades = np.ix_(
        *(np.minimum(2 * np.sin(np.linspace(0, np.pi, n + 2)[1:-1]), 1) for n in model.shape)
    )
    taper = model.grid.embed(np.asarray(math.prod(fades)) ** 2, 0)
    faded = model.backend.asarray(np.where(present, measured - mean, 0) * taper, measured.dtype)
    power = to_host(_power(model, faded)) / (np.sum(present * taper**2) / len(present) + 1e-9)
    gain = to_host(_gain(model)) + 1e-12
    roughness = to_host(model.differences.fourier_bound(model.data)) if regularizer.order else 1.0
    weights = 4.0 ** np.arange(-7, 6)
    leftovers = (1 - gain / (gain + weight * roughness) for weight in weights)
    risks = [np.sum(leftover**2 * power - 2 * noise * leftover) for leftover in leftovers]
    weight = _GUESS_BIAS * float(weights[np.argmin(risks)])
    return weight / (scales.variance * regularizer.stiffness(scales))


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
