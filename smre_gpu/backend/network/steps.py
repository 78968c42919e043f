"""The learned prior's steps in which each pixel stands alone. `kernels/steps.cu` has their twins.

The noise variance of a pixel is `shot * light + floor`: 1 and the background for photons, and
0 and 1 for Gaussian noise. The network works on `root`, the square root of the specimen `x`.
"""

from collections.abc import Callable
from typing import TypeAlias

from smre_gpu.arrays import Array, namespace

Step: TypeAlias = Callable[..., tuple[Array, ...]]

OUTPUTS: dict[Step, int] = {}
"""Every step, with the number of images that it gives."""


def _gives(count: int) -> Callable[[Step], Step]:
    def register(step: Step) -> Step:
        OUTPUTS[step] = count
        return step

    return register


def _dark(floor: Array) -> Array:
    """A brightness that cannot be told from none."""
    return 0.02 + 0.1 * floor**0.5


def _squashed(x: Array) -> Array:
    """Linear near zero, and a square root far from it."""
    return x / namespace(x).sqrt(1 + abs(x))


@_gives(2)
def measured_light(data: Array, background: Array, factor: Array) -> tuple[Array, Array]:
    """The light above the background, and 1 where there is a measurement; both 0 elsewhere."""
    xp = namespace(data)
    missing = xp.isnan(data)
    return xp.where(missing, 0, (data - background) * factor), (~missing).astype(data.dtype)


@_gives(1)
def weighted_mean(sums: Array, weights: Array, fallback: Array, floor: Array) -> tuple[Array]:
    """It tends to `fallback` where the weights vanish."""
    mean = (sums + 1e-4 * fallback) / (weights + 1e-4)
    return (namespace(sums).maximum(mean, 0) + _dark(floor),)


@_gives(1)
def relative_misfit(fitted: Array, light: Array, measured: Array, floor: Array) -> tuple[Array]:
    fitted = namespace(fitted).maximum(fitted, 0)
    return (measured * (light - fitted) / (fitted + 3 * _dark(floor)),)


@_gives(1)
def lucy_update(x: Array, change: Array) -> tuple[Array]:
    xp = namespace(x)
    return (x * xp.minimum(xp.maximum(1 + change, 0.2), 5),)


@_gives(1)
def root_deviation(x: Array, mean: Array) -> tuple[Array]:
    xp = namespace(x)
    return ((xp.sqrt(x) - xp.sqrt(mean)) ** 2,)


@_gives(3)
def local_scales(
    mean: Array, spread: Array, floor: Array, shot: Array
) -> tuple[Array, Array, Array]:
    """The level, the noise and the contrast around each pixel, in the units of `root`."""
    xp = namespace(mean)
    variance = (shot + floor / mean) / 4
    square = xp.maximum(spread, 0) + variance * mean / (4 * mean + 16 * variance)
    return xp.sqrt(mean), xp.sqrt(variance), xp.sqrt(square)


@_gives(4)
def setting_features(
    level: Array, noise: Array, contrast: Array, measured: Array, floor: Array, shot: Array
) -> tuple[Array, ...]:
    xp = namespace(level)
    ratios = xp.log(level / noise) / 2 - 0.7, xp.log(contrast / noise)
    return *ratios, 1 - measured, floor / (shot * level * level + floor)


@_gives(1)
def whitened_residual(
    fitted: Array, light: Array, measured: Array, level: Array, floor: Array, shot: Array
) -> tuple[Array]:
    xp = namespace(fitted)
    variance = shot * (0.7 * xp.maximum(fitted, 0) + 0.3 * level * level + 0.02) + floor
    return (measured * (light - fitted) / xp.sqrt(variance),)


@_gives(4)
def stage_features(
    x: Array,
    level: Array,
    contrast: Array,
    mild: Array,
    sharp: Array,
    floor: Array,
    mild_gain: float,
    sharp_gain: float,
) -> tuple[Array, ...]:
    """`mild` and `sharp` are the residual after two Wiener filters."""
    xp = namespace(x)
    return (
        _squashed((xp.sqrt(x) - level) / contrast),
        xp.log(x / (50 * _dark(floor)) + 0.02) / 2 - 0.7,
        _squashed(mild * mild_gain),
        _squashed(sharp * sharp_gain),
    )


@_gives(1)
def stage_update(
    x: Array,
    level: Array,
    noise: Array,
    contrast: Array,
    mild: Array,
    sharp: Array,
    added: Array,
    grown: Array,
    of_mild: Array,
    of_sharp: Array,
) -> tuple[Array]:
    """The last four are what a stage gives."""
    root = namespace(x).sqrt(x)
    root = root + contrast * (added + grown * root / (2 * level))
    return ((root + noise * (of_mild * mild + of_sharp * sharp / 2)) ** 2,)


@_gives(2)
def sharpness(x: Array, blurred: Array, measured: Array) -> tuple[Array, Array]:
    """Where measured: the blurred specimen, and the square of what the blur takes from it."""
    return measured * blurred, measured * (x - blurred) ** 2


@_gives(2)
def sums_to_match(
    near_wanted: Array, far_wanted: Array, near_found: Array, far_found: Array, detail: Array
) -> tuple[Array, Array]:
    """The near sums where the mean `sharpness` is large beside the light, and else the far ones."""
    peaked = detail * detail
    share = peaked / (peaked + (0.25 * near_found * near_found + 1e-3) ** 2)
    return far_wanted + share * (near_wanted - far_wanted), far_found + share * (
        near_found - far_found
    )


@_gives(1)
def matched_light(x: Array, wanted: Array, found: Array, floor: Array, gain: float) -> tuple[Array]:
    """`x` times the ratio of two local sums of light, where they are clear of the noise."""
    xp = namespace(x)
    ratio = 1 + (wanted - found) / (xp.maximum(found, 0) + 0.02 * floor**0.5 + 1e-6)
    return (x * gain * xp.minimum(xp.maximum(ratio, 0), 2),)


@_gives(1)
def multiply_add(first: Array, second: Array, offset: Array) -> tuple[Array]:
    return (first * second + offset,)


@_gives(1)
def hot_count(
    value: Array, sums: Array, counts: Array, sigmas: float, spill: float
) -> tuple[Array]:
    """Positive where a pixel's neighbours, with which it makes `sums` over `counts` pixels, each
    hold under the share `spill` of its photons."""
    xp = namespace(value)
    most = xp.sqrt(xp.maximum(sums - value, 0) + 1) + sigmas / 2
    least = xp.maximum(xp.sqrt(xp.maximum(value, 0)) - sigmas / 2, 0)
    return (spill * (counts - 1) * least * least - most * most,)


@_gives(1)
def hot_level(
    value: Array, sums: Array, counts: Array, sigmas: float, spill: float, slack: float
) -> tuple[Array]:
    """The same for Gaussian noise, of which the neighbours' sum may hold `slack`."""
    most = namespace(value).maximum(sums - value, 0) + slack
    return (spill * (counts - 1) * (value - sigmas) - most,)
