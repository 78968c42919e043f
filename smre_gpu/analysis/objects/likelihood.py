"""The compiled loops of `fitting`: damped Fisher scoring in one patch after another."""

import math
from collections.abc import Callable

import numpy as np

from smre_gpu.analysis.objects import shapes
from smre_gpu.analysis.objects.shapes import (
    BINS,
    COLUMNS,
    CORNER,
    DEPTH_VARIANCE,
    HALF_X,
    HALF_Y,
    HOLLOW,
    PHOTONS,
    RADIUS,
    SIDES,
    VARIANCE,
    Room,
    Tables,
    X,
    Y,
    Z,
    draw,
    render,
)
from smre_gpu.backend.cpu.jit import compiled
from smre_gpu.backend.cpu.vectors import fingerprint
from smre_gpu.core.arrays import Array

DATA, WEIGHT, BACKGROUND, OTHERS, LEAK, MEAN, TRIED, PRECISION, SPARE = range(9)
"""The rows of a patch's pixels. The first five are cut from the images of that name."""
DEVIANCE, SQUARES, BLOCKS, EXCESS, SCORE_Y, SCORE_X, BEND = range(7)
"""What is found in each patch besides its objects; see `fitting.Fit`."""
DOUBTS = 5
"""The terms for what is unsure of the background and of the neighbours."""

_FLOOR = np.float32(0.03)
"""Photons that are added to the data and the model alike, so that no empty pixel weighs too
much."""
_MOST_STEPS, _MOST_DAMPING = 16, 5.0
_OF_BACKGROUND, _OF_EDGES, _OF_NEIGHBOURS = 0.3, 0.5, 0.15
"""Standard errors: of the background's contrast; of the position of its edges, in sigmas of the
object's image; and of the light and the variance that the neighbours share."""


@compiled
def _cut(images: tuple[Array, ...], box: Array, pixels: Array) -> None:
    """A bin counts only as much as the least of its pixels."""
    corner, sides, bins, p = box[CORNER], box[SIDES], box[BINS], 0
    data, weights, background, intensity, leak = images
    for k in range(sides[0]):
        for j in range(sides[1]):
            for i in range(sides[2]):
                counts, weight, level, known, leaked = 0.0, 1.0, 0.0, 0.0, 0.0
                for z in range(corner[0] + k * bins[0], corner[0] + (k + 1) * bins[0]):
                    for y in range(corner[1] + j * bins[1], corner[1] + (j + 1) * bins[1]):
                        for x in range(corner[2] + i * bins[2], corner[2] + (i + 1) * bins[2]):
                            counts, level = counts + data[z, y, x], level + background[z, y, x]
                            known, leaked = known + intensity[z, y, x], leaked + leak[z, y, x]
                            weight = weights[z, y, x] if weights[z, y, x] < weight else weight
                pixels[DATA, p], pixels[WEIGHT, p], pixels[LEAK, p] = (
                    counts + leaked,
                    weight,
                    leaked,
                )
                pixels[BACKGROUND, p], pixels[OTHERS, p] = level, known
                p += 1


@compiled
def _background_terms(pixels: Array, box: Array, sigma: float, terms: Array) -> None:
    """Two slopes, the doubts in their standard errors, and a level for each plane.

    Light from out of focus changes with depth in any way. Neighbours that are all too dim and too
    narrow pass for a higher level, and without their terms it would take many rounds to see that.
    """
    depth, height, width = box[SIDES, 0], box[SIDES, 1], box[SIDES, 2]
    background, others, p = pixels[BACKGROUND], pixels[OTHERS], 0
    down, across = sigma / box[BINS, 1], sigma / box[BINS, 2]
    for z in range(depth):
        for y in range(height):
            for x in range(width):
                up, below = p - width * (y > 0), p + width * (y < height - 1)
                left, right = p - (x > 0), p + (x < width - 1)
                terms[0, p], terms[1, p] = (y + 0.5) / height - 0.5, (x + 0.5) / width - 0.5
                terms[2, p] = _OF_BACKGROUND * background[p]
                terms[3, p] = _OF_EDGES * down * (background[below] - background[up]) / 2
                terms[4, p] = _OF_EDGES * across * (background[right] - background[left]) / 2
                bend = (others[up] + others[below] - 2 * others[p]) * down**2 * (up < p < below)
                bend += (
                    (others[left] + others[right] - 2 * others[p]) * across**2 * (left < p < right)
                )
                terms[5, p], terms[6, p] = _OF_NEIGHBOURS * others[p], _OF_NEIGHBOURS * bend / 2
                for level in range(depth):
                    terms[2 + DOUBTS + level, p] = level == z
                p += 1


@compiled
def _add(total: Array, values: Array, factor: float, size: int) -> None:
    for p in range(size):
        total[p] += np.float32(factor) * values[p]


@compiled
def _dot(first: Array, second: Array, size: int) -> float:
    total = np.float32(0)
    for p in range(size):
        total += first[p] * second[p]
    return float(total)


@compiled
def _deviance(pixels: Array, mean: Array, size: int, variance: float) -> float:
    """`variance` is that of Gaussian noise, or 0 for photons."""
    total = 0.0
    for p in range(size):
        residue = mean[p] - pixels[DATA, p]
        if variance:
            total += pixels[WEIGHT, p] * residue**2 / variance
            continue
        counts = pixels[DATA, p] + _FLOOR
        kept = mean[p] + _FLOOR if mean[p] > -_FLOOR / 2 else np.float32(_FLOOR / 2)
        # Below its least value, the mean is pulled back as the weights of a step pull it.
        own = (residue**2 - (kept - counts) ** 2) / kept
        total += pixels[WEIGHT, p] * (own + 2 * (kept - counts + counts * math.log(counts / kept)))
    return total


@compiled
def _doubted(values: Array, first: int) -> float:
    total = 0.0
    for k in range(first + 2, first + 2 + DOUBTS):
        total += values[k] ** 2
    return total


@compiled
def _mean(
    tables: Tables,
    box: Array,
    values: Array,
    first: int,
    slopes: Array,
    pixels: Array,
    mean: Array,
    room: Room,
) -> None:
    """The values and `slopes` are the objects' columns, and from `first` on the background's."""
    size = box[SIDES, 0] * box[SIDES, 1] * box[SIDES, 2]
    for p in range(size):
        mean[p] = pixels[BACKGROUND, p] + pixels[OTHERS, p] + pixels[LEAK, p]
    for k in range(first + 2 + DOUBTS + box[SIDES, 0]):
        if k < first and k % COLUMNS == PHOTONS:
            render(tables, values[k:], box, slopes[k:], room)
        if (k >= first or k % COLUMNS == PHOTONS) and values[k]:
            _add(mean, slopes[k], values[k], size)


@compiled
def _information(
    pixels: Array,
    size: int,
    variance: float,
    values: Array,
    first: int,
    free: Array,
    slopes: Array,
    matrix: Array,
) -> None:
    """Of the `free` values, as a lower triangle. The row after them gets the gradient."""
    precision, weighted, residue = pixels[PRECISION], pixels[SPARE], pixels[TRIED]
    for p in range(size):
        noise = pixels[MEAN, p] + _FLOOR if pixels[MEAN, p] > -_FLOOR / 2 else _FLOOR / 2
        precision[p] = pixels[WEIGHT, p] / (variance if variance else noise)
        residue[p] = pixels[DATA, p] - pixels[MEAN, p]
    for a in range(len(free)):
        own, row = _photons(values, free[a], first), slopes[free[a]]
        for p in range(size):
            weighted[p] = row[p] * precision[p]
        for b in range(a + 1):
            other = _photons(values, free[b], first)
            matrix[a, b] = own * other * _dot(weighted, slopes[free[b]], size)
        matrix[len(free), a] = own * _dot(weighted, residue, size)
        if first + 2 <= free[a] < first + 2 + DOUBTS:
            matrix[a, a] += 1
            matrix[len(free), a] -= values[free[a]]


@compiled
def _photons(values: Array, k: int, first: int) -> float:
    """The factor on a slope, which was drawn for one photon."""
    return float(values[k - k % COLUMNS]) if k < first and k % COLUMNS else 1.0


@compiled
def _factor(matrix: Array, count: int, damping: float, root: Array) -> None:
    """Cholesky's, of the damped matrix. The gradient's row is solved on the way."""
    for a in range(count + 1):
        for b in range(a + 1 if a < count else count):
            rest = matrix[a, b]
            for k in range(b):
                rest -= root[a, k] * root[b, k]
            if a == b:
                root[a, a] = math.sqrt(abs(rest) + damping * matrix[a, a] + 1e-20)
            else:
                root[a, b] = rest / root[b, b]


@compiled
def _held(value: float, least: float, most: float) -> float:
    value = least if value < least else value
    return most if value > most else value


@compiled
def _limit(old: Array, new: Array, box: Array, units: Array, limits: Array) -> None:
    """No object may jump by more than its size, or leave its patch."""
    new[PHOTONS] = _held(new[PHOTONS], old[PHOTONS] / 4, math.inf)
    for axis in range(3):
        column, side = VARIANCE if axis else DEPTH_VARIANCE, box[SIDES, axis] * box[BINS, axis]
        width = 2.355 * math.sqrt(units[axis] + _held(old[column], 0.0, math.inf))
        moved = _held(new[Z + axis], old[Z + axis] - width / 2, old[Z + axis] + width / 2)
        new[Z + axis] = _held(moved, box[CORNER, axis] - 1.0, float(box[CORNER, axis] + side))
        if axis != 1:
            most = _held(width**2 / 2, 0.0, side**2 / 9)
            held = _held(new[column], old[column] / 5 - 1, most)
            new[column] = _held(held, limits[0, column - VARIANCE], limits[1, column - VARIANCE])
        if axis:
            new[HALF_Y + axis - 1] = _held(new[HALF_Y + axis - 1], -side / 2, side / 2)
    if old[RADIUS]:
        new[HOLLOW] = _held(new[HOLLOW], -0.3, 1.0)
        most = 2 * math.sqrt(_held(new[VARIANCE] + units[2] / 4, 0.1, math.inf) / (1 + new[HOLLOW]))
        new[RADIUS] = _held(new[RADIUS], old[RADIUS] / 2, most)


@compiled
def _residue(
    pixels: Array, box: Array, own: Array, side: int, inflation: float, sums: Array, out: Array
) -> None:
    """Over blocks of `side` bins under the `own` light, through all planes."""
    height, width = box[SIDES, 1], box[SIDES, 2]
    across, brightest = (width - 1) // side + 1, 0.0
    count = across * ((height - 1) // side + 1)
    for k in range(count):
        sums[0, k] = sums[1, k] = sums[2, k] = 0
    for line in range(box[SIDES, 0] * height):
        for x in range(width):
            p, k = line * width + x, line % height // side * across + x // side
            if pixels[WEIGHT, p]:
                sums[0, k] += pixels[WEIGHT, p] * (pixels[DATA, p] - pixels[MEAN, p])
                sums[1, k] += pixels[WEIGHT, p] ** 2 * inflation / pixels[PRECISION, p]
            sums[2, k] += own[p]
            brightest = sums[2, k] if sums[2, k] > brightest else brightest
    power = 1e-30
    for k in range(count):
        power += sums[2, k] ** 2
        if sums[2, k] > 0.01 * brightest and sums[1, k] > 0:
            out[SQUARES] += sums[0, k] ** 2 / (sums[1, k] + 1)
            out[BLOCKS] += 1
            out[EXCESS] += sums[0, k] ** 2 - sums[1, k]
    out[EXCESS] /= power


@compiled
def _direction(
    pixels: Array, box: Array, one: Array, image: Array, sigma: float, aspect: float, out: Array
) -> None:
    """The score, in its standard errors, for drawing a round object out. It has twice the angle."""
    height, width, variance = box[SIDES, 1], box[SIDES, 2], 1e-30
    for line in range(box[SIDES, 0] * height):
        y = (box[CORNER, 1] + (line % height + 0.5) * box[BINS, 1] - 0.5 - one[Y]) / aspect
        for i in range(width):
            p, x = line * width + i, box[CORNER, 2] + (i + 0.5) * box[BINS, 2] - 0.5 - one[X]
            pattern = image[p] / (1 + ((y * y + x * x) / (3 * sigma) ** 2) ** 2)
            pull = pattern * pixels[PRECISION, p] * (pixels[DATA, p] - pixels[MEAN, p])
            out[SCORE_Y] += (y * y - x * x) * pull
            out[SCORE_X] += 2 * x * y * pull
            variance += ((y * y + x * x) * pattern) ** 2 * pixels[PRECISION, p] / 2
    out[SCORE_Y] /= math.sqrt(variance)
    out[SCORE_X] /= math.sqrt(variance)


@compiled
def _descend(
    tables: Tables,
    limits: Array,
    box: Array,
    first: int,
    free: Array,
    noise: float,
    settled: float,
    pixels: Array,
    slopes: Array,
    work: Array,
    room: Room,
) -> float:
    """From the values in the first row of `work`. It leaves their information's root there too."""
    count, size = len(free), box[SIDES, 0] * box[SIDES, 1] * box[SIDES, 2]
    values, tried, step, matrix, root = work[0, 0], work[0, 1], work[0, 2], work[1], work[2]
    deviance = _deviance(pixels, pixels[MEAN], size, noise)
    damping = 1e-3
    moved = True
    mean = pixels[MEAN]
    for _ in range(_MOST_STEPS):
        if moved:
            _information(pixels, size, noise, values, first, free, slopes, matrix)
        _factor(matrix, count, damping, root)
        for k in range(len(values)):
            tried[k] = values[k]
        expected = 0.0
        for a in range(count - 1, -1, -1):
            rest = root[count, a]
            for b in range(a + 1, count):
                rest -= root[b, a] * step[b]
            step[a], expected = rest / root[a, a], expected + root[count, a] ** 2
            tried[free[a]] += step[a]
        for k in range(0, first, COLUMNS):
            _limit(values[k:], tried[k:], box, tables[4], limits)
        # The last step is small, and is taken along the slopes.
        last = moved and expected <= settled
        if last:
            for p in range(size):
                pixels[TRIED, p] = mean[p]
            for k in free:
                _add(
                    pixels[TRIED],
                    slopes[k],
                    (tried[k] - values[k]) * _photons(values, k, first),
                    size,
                )
        else:
            _mean(tables, box, tried, first, slopes, pixels, pixels[TRIED], room)
        gain = deviance - _deviance(pixels, pixels[TRIED], size, noise) - _doubted(tried, first)
        moved = gain > 0
        if moved:
            deviance -= gain
            for k in range(len(values)):
                values[k] = tried[k]
            for p in range(size):
                mean[p] = pixels[TRIED, p]
        damping = damping / 5 if moved else 10 * damping + 0.02
        # A step that a limit has cut short promises much and gains little, again and again.
        if last or (gain <= settled / 2 if moved else damping > _MOST_DAMPING):
            break
    if not last:
        _mean(tables, box, values, first, slopes, pixels, mean, room)
        _information(pixels, size, noise, values, first, free, slopes, matrix)
    _factor(matrix, count, 1e-5, root)
    return deviance


def _loop(sources: int) -> Callable[..., None]:
    @compiled
    def fit_patches(
        tables: Tables,
        limits: Array,
        images: tuple[Array, ...],
        patches: tuple[Array, Array, Array, Array, Array],
        options: tuple[float, float, float, float, float, float, float],
        scratch: tuple[Array, Array, Array, Array],
        room: Room,
    ) -> None:
        """The `objects` are fitted in place of those that are `drawn` in the images' light."""
        _ = sources
        boxes, drawn, objects, errors, found = patches
        gaussian, deep, aspect, block, inflation, settled, owners = options
        pixels, slopes, work, free = scratch
        values, column, root, mean = work[0, 0], work[0, 2], work[2], pixels[MEAN]
        for n in range(len(boxes)):
            box = boxes[n]
            depth, area = box[SIDES, 0], box[SIDES, 1] * box[SIDES, 2]
            size, noise = depth * area, gaussian * box[BINS, 0] * box[BINS, 1] * box[BINS, 2]
            _cut(images, box, pixels)
            for k in range(drawn.shape[1]):
                if drawn[n, k, PHOTONS]:
                    draw(tables, drawn[n, k], box, slopes[PHOTONS], room)
                    _add(pixels[OTHERS], slopes[PHOTONS], -drawn[n, k, PHOTONS], size)
            first = count = 0 * depth  # A literal would have every callee compiled twice.
            for k in range(len(values)):
                values[k] = 0
            for k in range(objects.shape[1]):
                one = objects[n, k]
                for c in range(COLUMNS if one[PHOTONS] else 0):
                    values[first], free[count] = one[c], first
                    unused = (c in (Z, DEPTH_VARIANCE) and not deep) or (
                        c >= HALF_Y
                        and not (one[RADIUS] if c >= RADIUS else one[HALF_Y] or one[HALF_X])
                    )
                    first, count = first + 1, count + (not unused)
            sigma = math.sqrt(tables[4][2] + _held(drawn[n, 0, VARIANCE], 0.0, math.inf))
            _background_terms(pixels, box, sigma, slopes[first:])
            for k in range(2 + DOUBTS + depth):
                free[count], count = first + k, count + 1
            _mean(tables, box, values, first, slopes, pixels, mean, room)
            deviance = _descend(
                tables, limits, box, first, free[:count], noise, settled, pixels, slopes, work, room
            )
            found[n, DEVIANCE] = deviance
            for k in range(first):
                objects[n, k // COLUMNS, k % COLUMNS] = values[k]
            for a in range(count):
                if free[a] < first and free[a] < owners * COLUMNS:
                    total = 0.0
                    for b in range(a, count):
                        rest = 1.0 * (a == b)
                        for k in range(a, b):
                            rest -= root[b, k] * column[k]
                        column[b] = rest / root[b, b]
                        total += column[b] ** 2
                    errors[n, free[a] // COLUMNS, free[a] % COLUMNS] = math.sqrt(total)
            if not (first and owners):
                continue
            own = pixels[TRIED]
            for p in range(size):
                own[p] = 0
            for k in range(0, int(owners) * COLUMNS, COLUMNS):
                _add(own, slopes[k], values[k], size)
            side = int(_held(block / box[BINS, 2] + 0.5, 1.0, math.inf))
            _residue(pixels, box, own, side, inflation, slopes[first:], found[n])
            sigma = math.sqrt(tables[4][2] + _held(values[VARIANCE], 0.0, math.inf))
            _direction(pixels, box, values, slopes[PHOTONS], sigma, aspect, found[n])
            for p in range(size):
                own[p] = (pixels[DATA, p] - mean[p]) * pixels[PRECISION, p]
            slope = _dot(own, slopes[VARIANCE], size)
            values[VARIANCE] += 0.2 * sigma**2
            render(tables, values, box, slopes, room)
            bend = (_dot(own, slopes[VARIANCE], size) - slope) / (0.2 * sigma**2)
            found[n, BEND] = values[PHOTONS] * bend

    return fit_patches


fit_patches = _loop(fingerprint(shapes.__file__))
