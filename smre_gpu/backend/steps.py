"""The learned prior's steps in which each pixel stands alone. `kernels/steps.cu` has their twins.

`intensity` is NaN where it was not measured, and has the noise variance `shot * intensity + floor`.
`around` is its local mean. The network works on `root`, the square root of the specimen `x`, and
`spread` is the local variance of that. `training/network.py` has the same formulas.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from smre_gpu.core.arrays import Array, namespace

Step: TypeAlias = Callable[..., tuple[Array, ...]]

OUTPUTS: dict[Step, int] = {}
"""Every step, with the number of images that it gives."""

_MOST_PHOTONS = 25_000
"""No pixel is taken to be less noisy than one with so many photons a pixel."""


def _gives(count: int) -> Callable[[Step], Step]:
    def register(step: Step) -> Step:
        OUTPUTS[step] = count
        return step

    return register


class _Local(NamedTuple):
    """The scales round a pixel. The level and the noise are in the units of `root`."""

    mean: Array
    shot: Array
    dark: Array
    level: Array
    noise: Array

    @classmethod
    def of(cls, around: Array, shot: Array, floor: Array) -> "_Local":
        mean = around + _dark(shot, floor)
        shot = shot + mean * (1 / _MOST_PHOTONS)
        return cls(mean, shot, _dark(shot, floor), mean**0.5, (shot + floor / mean) ** 0.5 / 2)

    def brightness(self) -> Array:
        """It rises from 0 to 1 as the mean goes from 8 to 12 sigmas of a pixel."""
        return _between(self.level / (8 * self.noise) - 2, 0, 1)


def _dark(shot: Array, floor: Array) -> Array:
    """A brightness that cannot be told from none."""
    return 0.02 * shot + 0.1 * floor**0.5


def _squashed(x: Array) -> Array:
    """Linear near zero, and a square root far from it."""
    return x / namespace(x).sqrt(1 + abs(x))


def _between(x: Array, least: float, most: float) -> Array:
    return namespace(x).minimum(namespace(x).maximum(x, least), most)


def _if_measured(intensity: Array, value: Array) -> Array:
    xp = namespace(intensity)
    return xp.where(xp.isnan(intensity), 0, value)


def _measured(intensity: Array) -> Array:
    return _if_measured(intensity, 0 * intensity + 1)


@_gives(2)
def measured_intensity(intensity: Array) -> tuple[Array, Array]:
    """The light, and 1, where there is a measurement; both 0 elsewhere."""
    return _if_measured(intensity, intensity), _measured(intensity)


@_gives(3)
def at_full_gain(
    data: Array, gain: Array, offset: Array, floor: Array, shot: float
) -> tuple[Array, Array, Array]:
    """The light, the shot and the floor, from data that are `gain * light + offset`."""
    return (data - offset) / gain, shot / gain, floor / (gain * gain)


@_gives(1)
def weighted_mean(sums: Array, weights: Array, least: float) -> tuple[Array]:
    """It tends to 0 where the weights fall under `least`."""
    return (namespace(sums).maximum(sums / (weights + least), 0),)


@_gives(1)
def first_guess(
    sums: Array, weights: Array, around: Array, shot: Array, floor: Array
) -> tuple[Array]:
    mean = (sums + 0.02 * around) / (weights + 0.02)
    return (namespace(sums).maximum(mean, 0) + _dark(shot, floor),)


@_gives(1)
def root_deviation(
    x: Array, intensity: Array, around: Array, shot: Array, floor: Array
) -> tuple[Array]:
    local = _Local.of(around, shot, floor)
    least = local.noise**2 * local.mean / (4 * local.mean + 16 * local.noise**2)
    return (_if_measured(intensity, 2 * (x**0.5 - local.level) ** 2 + least),)


@_gives(5)
def setting_features(
    intensity: Array, around: Array, spread: Array, shot: Array, floor: Array
) -> tuple[Array, ...]:
    """The last is not for the network, and says where its refining stage is needed."""
    xp, local = namespace(intensity), _Local.of(around, shot, floor)
    return (
        xp.log(local.level / local.noise) / 2 - 0.7,
        xp.log(spread**0.5 / local.noise + 0.02),
        1 - _measured(intensity),
        floor / (local.shot * local.mean + floor),
        local.brightness(),
    )


@_gives(1)
def whitened_residual(
    fitted: Array, intensity: Array, around: Array, shot: Array, floor: Array
) -> tuple[Array]:
    local = _Local.of(around, shot, floor)
    expected = 0.7 * namespace(fitted).maximum(fitted, 0) + 0.3 * local.mean + 0.02 * local.shot
    return (_if_measured(intensity, (intensity - fitted) / (local.shot * expected + floor) ** 0.5),)


@_gives(4)
def stage_features(
    x: Array,
    mild: Array,
    sharp: Array,
    around: Array,
    spread: Array,
    shot: Array,
    floor: Array,
    mild_gain: float,
    sharp_gain: float,
) -> tuple[Array, ...]:
    """`mild` and `sharp` are the residual after two Wiener filters."""
    local = _Local.of(around, shot, floor)
    return (
        _squashed((x**0.5 - local.level) / (spread**0.5 + 0.05 * local.noise)),
        namespace(x).log(x / (50 * local.dark) + 0.02) / 2 - 0.7,
        _squashed(mild * mild_gain),
        _squashed(sharp * sharp_gain),
    )


@_gives(1)
def stage_update(
    x: Array,
    mild: Array,
    sharp: Array,
    around: Array,
    spread: Array,
    shot: Array,
    floor: Array,
    least_share: float,
    added: Array,
    grown: Array,
    of_mild: Array,
    of_sharp: Array,
) -> tuple[Array]:
    """The last four are what a stage gives. Dim pixels take `least_share` of the change."""
    local, root = _Local.of(around, shot, floor), x**0.5
    drawn = spread**0.5 * (added + grown * root / (2 * local.level))
    change = drawn + local.noise * (of_mild * mild + of_sharp * sharp / 2)
    return ((root + namespace(x).maximum(local.brightness(), least_share) * change) ** 2,)


@_gives(3)
def intensity_balance(
    x: Array, fitted: Array, intensity: Array, around: Array, shot: Array, floor: Array
) -> tuple[Array, Array, Array]:
    """The light that the fit lacks, the light that it has, and the square of what blurs away."""
    faint = 1e-4 * _Local.of(around, shot, floor).shot + 0.025 * floor**0.5
    found = namespace(x).maximum(fitted, 0) + faint
    lacking, detail = (_if_measured(intensity, a) for a in (intensity - fitted, (x - fitted) ** 2))
    return lacking, (_measured(intensity) + 1e-3) * found, detail


@_gives(1)
def peak_growth(lacking: Array, found: Array, detail: Array) -> tuple[Array]:
    """The share by which the specimen must grow, as far as there is much detail."""
    peaked = (4 * detail / found**2) ** 2
    return (_between(peaked / (1 + peaked) * lacking / found, -0.95, 1),)


@_gives(1)
def intensity_given(x: Array, growth: Array, intensity: Array) -> tuple[Array]:
    return (_if_measured(intensity, x * growth),)


@_gives(1)
def wide_growth(lacking: Array, found: Array, given: Array) -> tuple[Array]:
    return (_between((lacking - given) / found, -0.95, 1),)


@_gives(1)
def dark_ring_filled(x: Array, nearby: Array, depth: float, share: float) -> tuple[Array]:
    """A pixel under 1 / `depth` of the mean `nearby` gains a `share` of what that has in excess."""
    return (x + share * namespace(x).maximum(nearby - depth * x, 0),)


@_gives(1)
def grown(x: Array, growth: Array, more: Array) -> tuple[Array]:
    return (x * namespace(x).maximum(1 + growth + more, 0.05),)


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
