"""Simulated specimens with a known truth, for the demo, the tests and the benchmarks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smre_gpu.core.errors import InputError
from smre_gpu.physics.model import ImagingModel

__all__ = ["SCENES", "Simulation", "simulate"]

Field = NDArray[np.float64]
Shape = tuple[int, ...]


@dataclass(frozen=True)
class Simulation:
    """What `simulate` drew.

    Attributes
    ----------
    truth : ndarray
        The specimen.
    expected : ndarray
        Its expected photon counts.
    raw : ndarray
        One exposure.

    Examples
    --------
    >>> import numpy as np
    >>> import smre_gpu
    >>> smre_gpu.simulate.simulate("spots", (32, 48), np.ones((3, 3)) / 9).truth.shape
    (32, 48)
    """

    truth: Field
    expected: Field
    raw: NDArray[np.int64]


def _deposit(shape: Shape, points: Field, weights: Field) -> Field:
    """Share each point's weight among its nearest voxels."""
    field = np.zeros(shape)
    base = np.floor(points).astype(int)
    for corner in np.ndindex(*(2,) * len(shape)):
        index = base + corner
        share = np.prod(1 - np.abs(points - index), axis=1) * weights
        inside = np.all((index >= 0) & (index < shape), axis=1)
        np.add.at(field, tuple(index[inside].T), share[inside])
    return field


def _positions(shape: Shape, rng: np.random.Generator, area_each: float) -> Field:
    volume_each = area_each * (4 if len(shape) == 3 else 1)
    count = max(3, round(np.prod(shape) / volume_each))
    return rng.uniform(0, shape, (count, len(shape)))


def _smooth_noise(shape: Shape, rng: np.random.Generator, length: float) -> Field:
    lengths = (length / 3, length, length)[-len(shape) :]
    field = ndimage.gaussian_filter(rng.normal(size=shape), lengths, mode="wrap")
    return np.asarray(field / field.std())


def _filaments(shape: Shape, rng: np.random.Generator) -> Field:
    starts = _positions(shape, rng, 1400)
    steps = (len(starts), 300)
    heading = rng.uniform(0, 2 * np.pi, (len(starts), 1)) + np.cumsum(
        ndimage.gaussian_filter1d(rng.normal(0, 0.05, steps), 12), axis=1
    )
    climb = np.broadcast_to(rng.normal(0, 0.08, (len(starts), 1)), steps)
    moves = 0.5 * np.stack([climb, np.sin(heading), np.cos(heading)][-len(shape) :], axis=-1)
    points = starts[:, None] + np.cumsum(moves, axis=1)
    brightness = np.repeat(rng.uniform(0.3, 1, len(starts)), steps[1])
    return _deposit(shape, points.reshape(-1, len(shape)), brightness)


def _spots(shape: Shape, rng: np.random.Generator) -> Field:
    points = _positions(shape, rng, 180)
    return _deposit(shape, points, rng.lognormal(0, 0.5, len(points)))


def _rings(shape: Shape, rng: np.random.Generator) -> Field:
    """Partly labelled rings of nine proteins, as in centrioles."""
    centres = _positions(shape, rng, 900)
    angles = rng.uniform(0, 2 * np.pi, (len(centres), 1)) + np.arange(9) * 2 * np.pi / 9
    circle = np.stack([0 * angles, np.sin(angles), np.cos(angles)][-len(shape) :], axis=-1)
    points = centres[:, None] + rng.uniform(3, 7, (len(centres), 1, 1)) * circle
    labels = rng.poisson(1.5, angles.size).astype(float)
    return _deposit(shape, points.reshape(-1, len(shape)), labels)


def _membranes(shape: Shape, rng: np.random.Generator) -> Field:
    level = _smooth_noise(shape, rng, 9) - 0.6
    slope = np.sqrt(np.sum(np.reshape(np.gradient(level), (-1, *shape)) ** 2, axis=0))
    outline = np.exp(-0.5 * (level / (slope + 1e-3) / 0.7) ** 2)
    return np.asarray(outline * np.exp(0.3 * _smooth_noise(shape, rng, 6)) + 0.15 * (level > 0))


def _cells(shape: Shape, rng: np.random.Generator) -> Field:
    body = _smooth_noise(shape, rng, 12) > 0.4
    holes = _smooth_noise(shape, rng, 3) > 0.7
    return np.asarray(body * (1 - 0.6 * holes) * np.exp(0.2 * _smooth_noise(shape, rng, 5)))


def _mixed(shape: Shape, rng: np.random.Generator) -> Field:
    haze = np.exp(0.6 * _smooth_noise(shape, rng, 15))
    return 0.6 * _filaments(shape, rng) + 2 * _spots(shape, rng) + 0.08 * haze


_BUILDERS: dict[str, Callable[[Shape, np.random.Generator], Field]] = {
    "filaments": _filaments,
    "spots": _spots,
    "rings": _rings,
    "membranes": _membranes,
    "cells": _cells,
    "mixed": _mixed,
}
SCENES = tuple(_BUILDERS)


def simulate(
    scene: str,
    shape: Shape,
    psf: NDArray[np.floating],
    *,
    peak: float = 30,
    floor: float = 0.02,
    grain: float = 0.7,
    seed: int = 0,
) -> Simulation:
    """Image a random specimen that goes on past the frame.

    Parameters
    ----------
    scene : str
        One of `SCENES`, such as `"spots"` or `"filaments"`.
    shape : tuple of int
        That of the image.
    psf : ndarray
        It has as many axes.
    peak : float
        The expected count of bright pixels, which is the 99.5th percentile.
    floor : float
        The even background, as a share of that.
    grain : float
        The standard deviation of the finest structure, in pixels.
    seed : int
        That of the random numbers.

    Returns
    -------
    Simulation
        The specimen and its image.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu.simulate import simulate
    >>> simulate("spots", (32, 48), np.ones((3, 3)) / 9).raw.shape
    (32, 48)
    """
    if scene not in _BUILDERS:
        raise InputError(f"unknown scene {scene!r}; choose from {', '.join(SCENES)}")
    rng = np.random.default_rng(seed)
    model = ImagingModel.of(psf / psf.sum(), shape)
    specimen = ndimage.gaussian_filter(_BUILDERS[scene](model.shape, rng), grain)
    blurred = np.maximum(model.expected(specimen), 0)
    gain = peak * (1 - floor) / max(np.percentile(blurred, 99.5), 1e-3 * specimen.max(), 1e-30)
    frame = tuple(
        slice((k - 1) // 2, (k - 1) // 2 + n) for n, k in zip(shape, psf.shape, strict=True)
    )
    expected = gain * blurred + peak * floor
    return Simulation(gain * specimen[frame] + peak * floor, expected, rng.poisson(expected))
