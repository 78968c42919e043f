"""The steps in which each pixel stands alone. `movie_step` in `kernels/movies.cu` has their twins.

Arrays come before numbers. One with fewer axes than the first is the same for every frame.
"""

import math

from smre_gpu.core.arrays import Array, namespace


def scaled(values: Array, factor: float) -> Array:
    return values * factor


def product(first: Array, second: Array) -> Array:
    return first * second


def quotient(first: Array, second: Array) -> Array:
    return first / second


def root(values: Array, factor: float, offset: float) -> Array:
    xp = namespace(values)
    return factor * xp.sqrt(xp.maximum(values, 0) + offset)


def filled(values: Array, others: Array) -> Array:
    xp = namespace(values)
    return xp.where(xp.isnan(values), others, values)


def zero_in_gaps(gaps: Array, values: Array) -> Array:
    xp = namespace(values)
    return xp.where(xp.isnan(gaps), 0, values)


def with_gaps(values: Array, gaps: Array) -> Array:
    xp = namespace(values)
    return xp.where(xp.isnan(gaps), math.nan, values)


def brightness_ratio(first: Array, second: Array, floor: float) -> Array:
    """More than bleaching explains is left unmatched, and so counts as a difference."""
    xp = namespace(first)
    return xp.clip((xp.maximum(first, 0) + floor) / (xp.maximum(second, 0) + floor), 0.7, 1.4)


def squared_sigmas(frames: Array, own: Array, shot: float, floor: float) -> Array:
    return sigmas_between(own, 1, frames, 1, shot, floor) ** 2


def agreement(fine: Array, wide: Array, chance: float, strictness: float) -> Array:
    """A weight, from mean squared differences at two scales. Those at the wide one count half."""
    xp = namespace(fine)
    return 1 / (1 + strictness * xp.maximum(xp.maximum(fine, wide / 2) - chance, 0)) ** 2


def belief(events: Array, sigmas: float, edge: float) -> Array:
    return (1 + namespace(events).tanh((events - sigmas) / (2 * edge))) / 2


def unless_near(weights: Array, events: Array, strength: float) -> Array:
    return weights / (1 + strength * events) ** 2


def at_most_as_bright(weights: Array, ratios: Array, power: float) -> Array:
    return weights * namespace(ratios).minimum(ratios, 1) ** power


STEPS = (
    scaled,
    product,
    quotient,
    root,
    filled,
    zero_in_gaps,
    with_gaps,
    brightness_ratio,
    squared_sigmas,
    agreement,
    belief,
    unless_near,
    at_most_as_bright,
)
"""In the order of their twins."""


def sigmas_between(
    first: Array, its_count: Array, second: Array, count: Array, shot: float, floor: float
) -> Array:
    """The difference between the means of two weighted sums of frames, over its noise.

    One frame has the variance `shot * mean + floor`.
    """
    its_count, count = its_count + 1e-6, count + 1e-6
    mean = namespace(first).maximum((first + second) / (its_count + count), 0) if shot else 0
    variance = (shot * mean + floor) * (1 / its_count + 1 / count)
    return (first / its_count - second / count) / variance**0.5
