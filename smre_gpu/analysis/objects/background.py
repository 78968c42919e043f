"""Two guesses at an uneven background, both of which keep the sharp edge of a cell."""

import math
from functools import reduce

import numpy as np
from scipy import ndimage

from smre_gpu.backend.cpu.jit import compiled
from smre_gpu.core.arrays import Array, Shape

_BODY = 6.0
"""In widths of the PSF. What is wider than this is background, whatever else is known."""
_MODEL_ERROR = 0.25
"""Of an object's light. The background beneath a bright one is thus taken from round it."""
_STIFFNESS = 1.25
"""The price of a step in the background, in standard errors of a block."""
_WAYS, _LINE = np.exp(1j * np.pi * np.arange(8) / 8), 9
"""The directions of a line, and its length in blocks."""
_DENSE = 0.4
"""The share of the blocks that objects hide."""
_ROUNDS, _PRIMAL_STEP, _DUAL_STEP = 100, 0.6, 0.08


def bodies_in(smooth: Array, widths: Array, scale: float = 1.0) -> Array:
    """By an opening. Its dilation goes further, since squares cannot reach all of a round rim."""
    body = max(_BODY, 3 * scale)
    inner, outer = (
        (1, *(2 * np.ceil(side * widths[1:] / 2).astype(int) + 1)) for side in (body, 1.25 * body)
    )
    return np.minimum(ndimage.maximum_filter(ndimage.minimum_filter(smooth, inner), outer), smooth)


def background_in(
    rest: Array, weights: Array, intensity: Array, start: Array, widths: Array, poisson: bool
) -> Array:
    """From the `rest` that the objects' `intensity` leaves, by total variation over blocks."""
    steps = _steps(widths)

    def sums(values: Array) -> Array:
        for axis, step in enumerate(steps, 1):
            values = np.add.reduceat(values, np.arange(0, values.shape[axis], step), axis)
        return values

    shape, area, measured = rest.shape, np.float32(steps.prod()), sums(weights)
    rest, lit, background = (
        area * sums(weights * own) / (measured + np.float32(1e-6))
        for own in (rest, intensity, start)
    )
    room = np.zeros((6, *np.add(rest.shape, 1)), np.float32)
    _flatten(rest, lit.clip(0), measured / area, background, 0.0 if poisson else float(area), room)
    # A thin process goes on beneath the spots on it, which total variation would not have it do.
    unsure = (_MODEL_ERROR * lit) ** 2
    unsure /= unsure + (np.abs(background) + 1 if poisson else area)
    bridged = _along_lines(background, np.maximum, np.minimum)
    # Where the objects are dense it would bridge the bays of a cell too.
    unsure *= ndimage.uniform_filter(unsure, (1, _LINE, _LINE)) < _DENSE
    return _enlarged((background + unsure * (bridged - background).clip(0)) / area, steps, shape)


def lines_in(smooth: Array, widths: Array) -> Array:
    """What is long and straight, by openings with lines."""
    steps = _steps(widths)
    blocks = smooth[:, steps[0] // 2 :: steps[0], steps[1] // 2 :: steps[1]]
    if not blocks.size:
        return np.minimum(smooth, 0)
    return _enlarged(_along_lines(blocks, np.minimum, np.maximum), steps, smooth.shape)


def _along_lines(blocks: Array, first: np.ufunc, second: np.ufunc) -> Array:
    """The greatest opening or closing over all directions."""
    margin, highest = _LINE // 2, np.full_like(blocks, -np.inf)
    padded = np.pad(blocks, [(0, 0), (2 * margin,) * 2, (2 * margin,) * 2], "reflect")
    for way in _WAYS:
        values, offsets = padded, way * np.arange(-margin, margin + 1)
        corners = margin + np.rint([offsets.imag, offsets.real]).astype(int).T
        for pick in (first, second):
            height, width = np.subtract(values.shape[1:], 2 * margin)
            values = reduce(pick, (values[:, y : y + height, x : x + width] for y, x in corners))
        highest = np.maximum(highest, values)
    return highest


def _steps(widths: Array) -> Array:
    return np.maximum(np.rint(widths[1:]), 2).astype(int)


def _enlarged(background: Array, steps: Array, shape: Shape) -> Array:
    for axis, step in enumerate(steps, 1):
        positions = np.clip(
            (np.arange(shape[axis]) + 0.5) / step - 0.5, 0, background.shape[axis] - 1
        )
        share = np.expand_dims((positions % 1).astype(np.float32), tuple({0, 1, 2} - {axis}))
        first, second = (
            background.take(end(positions).astype(int), axis) for end in (np.floor, np.ceil)
        )
        background = first + share * (second - first)
    return np.ascontiguousarray(background)


def roughness_round(background: Array, positions: Array, radii: Array) -> Array:
    """The background's RMS departure from a slope, on a ring round each position."""
    ways = np.exp(2j * np.pi * np.arange(16) / 16)
    ring = (
        positions.T[..., None]
        + radii.T[..., None] * np.array([0 * ways.real, ways.imag, ways.real])[:, None]
    )
    waves = np.fft.rfft(ndimage.map_coordinates(background, ring, order=1, mode="nearest"))
    return np.asarray(np.linalg.norm(waves[:, 2:], axis=1) * 2**0.5 / len(ways))


@compiled
def _flatten(
    rest: Array, intensity: Array, weights: Array, background: Array, gaussian: float, room: Array
) -> None:
    """Condat's primal-dual steps, on a scale of the `background` on which its noise is 1."""
    (depth, height, width), level, ahead, unsure = rest.shape, room[0], room[1], room[2]
    deeper, down, across = room[3], room[4], room[5]
    one, sigma, most = np.float32(1), np.float32(math.sqrt(gaussian)), np.float32(4)
    step, stiffness = np.float32(_DUAL_STEP / (1 + (depth > 1) / 2)), np.float32(_STIFFNESS)
    for z, y, x in np.ndindex(depth, height, width):
        lit, counts = intensity[z, y, x], background[z, y, x] if background[z, y, x] > 0 else 0
        unsure[z, y, x] = (_MODEL_ERROR * lit) ** 2 + (0 if gaussian else lit)
        level[z, y, x] = background[z, y, x] / sigma if gaussian else 2 * math.sqrt(counts + 1)
    for _ in range(_ROUNDS):
        for z, y in np.ndindex(depth, height):
            for x in range(width):
                old = level[z, y, x]
                slope = sigma if gaussian else old / np.float32(2)
                left = rest[z, y, x] - (old * sigma if gaussian else slope * slope - one)
                pull = weights[z, y, x] * slope * left / (slope * slope + unsure[z, y, x])
                ahead[z, y, x] = most if pull > most else -most if pull < -most else pull
            for x in range(width):
                pull = ahead[z, y, x] + deeper[z + 1, y, x] - deeper[z, y, x]
                pull += down[z, y + 1, x] - down[z, y, x] + across[z, y, x + 1] - across[z, y, x]
                old = level[z, y, x]
                new = old + np.float32(_PRIMAL_STEP) * pull
                new = new if gaussian or new > one else one
                level[z, y, x], ahead[z, y, x] = new, new + new - old
        for z, y in np.ndindex(depth, height):
            row, below = ahead[z, y], ahead[z, y + (y + 1 < height)]
            row[width] = row[width - 1]
            for x in range(width):
                dy = down[z, y + 1, x] + step * (below[x] - row[x])
                dx = across[z, y, x + 1] + step * (row[x + 1] - row[x])
                size = math.sqrt(dy * dy + dx * dx) / stiffness
                size = size if size > one else one
                down[z, y + 1, x], across[z, y, x + 1] = dy / size, dx / size
            for x in range(width if z + 1 < depth else 0):
                dz = deeper[z + 1, y, x] + step * (ahead[z + 1, y, x] - row[x])
                dz = stiffness if dz > stiffness else dz
                deeper[z + 1, y, x] = -stiffness if dz < -stiffness else dz
    for z, y, x in np.ndindex(depth, height, width):
        background[z, y, x] = level[z, y, x] * sigma if gaussian else level[z, y, x] ** 2 / 4 - 1
