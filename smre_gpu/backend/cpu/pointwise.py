"""Numba loops over flat arrays. Each takes its share as `first` and `stop`.

Unsigned indices spare Numba its test for negative ones, which would stop a loop from vectorising.
Constants are cast to the arrays' type, or float32 would be widened.
"""

import numpy as np

from smre_gpu.backend.cpu.jit import compiled
from smre_gpu.core.arrays import Array


@compiled
def likelihood_step(
    first: int,
    stop: int,
    point: Array,
    data: Array,
    dual: Array,
    step: float,
    relaxation: float,
    poisson: bool,
) -> None:
    real = point.dtype.type
    zero, one, two, four = real(0), real(1), real(2), real(4)
    for i in range(np.uint64(first), np.uint64(stop)):
        moved = dual[i] + step * point[i]
        pull = step * data[i]
        if poisson:
            factor = two / (moved + one + np.sqrt((moved - one) * (moved - one) + four * pull))
        else:
            factor = one / (one + step)
        target = zero if np.isnan(pull) else (moved - pull) * factor
        dual[i] += relaxation * (target - dual[i])


@compiled
def level_step(
    first: int,
    stop: int,
    point: Array,
    bend: Array,
    tilt: Array,
    presence: float,
    dual: Array,
    step: float,
    relaxation: float,
    weight: float,
    floor: float,
) -> None:
    for i in range(np.uint64(first), np.uint64(stop)):
        moved = dual[i] + step * point[i]
        total = weight + presence * bend[i]
        free = (total * moved - presence * step * tilt[i]) / (step + total)
        dual[i] += relaxation * (min(free, moved - step * floor) - dual[i])


@compiled
def spectral_step(
    first: int,
    stop: int,
    direct: Array,
    blurred: Array,
    transfer: Array,
    inverse_metric: Array,
    force: Array,
    estimate: Array,
    relaxation: float,
) -> None:
    for image in range(direct.shape[0]):
        for i in range(np.uint64(first), np.uint64(stop)):
            old = force[image, i]
            new = direct[image, i] + transfer[i].conjugate() * blurred[image, i]
            change = new - old
            value = estimate[image, i] - inverse_metric[i] * (relaxation * old + change + change)
            force[image, i] = new
            estimate[image, i] = value
            direct[image, i] = value
            blurred[image, i] = transfer[i] * value


@compiled
def filter_spectrum(
    first: int, stop: int, spectrum: Array, transfer: Array, scale: float, imaginary_scale: float
) -> None:
    for image in range(spectrum.shape[0]):
        for i in range(np.uint64(first), np.uint64(stop)):
            factor = transfer[i]
            spectrum[image, i] *= complex(scale * factor.real, imaginary_scale * factor.imag)


@compiled
def descend(
    first: int,
    stop: int,
    one: Array,
    other: Array,
    x: Array,
    predictor: Array,
    step: float,
    lead: bool,
) -> None:
    for i in range(np.uint64(first), np.uint64(stop)):
        move = step * (one[i] + other[i])
        value = x[i] - move
        x[i] = value
        predictor[i] = (value if lead else predictor[i]) - move


@compiled
def gather_total(first: int, stop: int, source: Array, data: Array, row_sums: Array) -> None:
    zero = source.dtype.type(0)
    for row in range(first, stop):
        total = 0.0
        for x in range(source.shape[1]):
            value = source[row, x]
            total += zero if np.isnan(data[row, x]) else value
        row_sums[row] = total


@compiled
def scatter_total(
    first: int, stop: int, values: Array, data: Array, base: Array, out: Array
) -> None:
    zero = out.dtype.type(0)
    for image in range(values.size):
        value = out.dtype.type(values[image])
        for i in range(np.uint64(first), np.uint64(stop)):
            out[image, i] = base[image, i] + (zero if np.isnan(data[image, i]) else value)


@compiled
def interval_step(sums: Array, table: Array, dual: Array, step: float, relaxation: float) -> None:
    for i in range(dual.size):
        over = max(dual[i] + step * table[2, i] * (sums[i] - table[1, i]), 0.0)
        under = min(dual[i] + step * table[2, i] * (sums[i] - table[0, i]), 0.0)
        dual[i] += relaxation * (min(max(over + under, -table[3, i]), table[3, i]) - dual[i])


@compiled
def movement(current: Array, previous: Array, first: Array, stop: Array, out: Array) -> None:
    for image in range(current.shape[0]):
        moved = 0.0
        size = 0.0
        for z in range(first[0], stop[0]):
            for y in range(first[1], stop[1]):
                for x in range(np.uint64(first[2]), np.uint64(stop[2])):
                    value = np.float64(current[image, z, y, x])
                    change = value - previous[image, z, y, x]
                    moved += change * change
                    size += value * value
        out[0, image] = moved
        out[1, image] = size
