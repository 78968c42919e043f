"""The image of a spot, a rod or a disc through a PSF, and its derivatives.

The PSF is split into a sum of products of one line along each axis. Each line is tabulated at every
shift and width, so any PSF is used as it is, and no profile is assumed for it.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.fft
from scipy import ndimage

from smre_gpu.backend.cpu.jit import compiled
from smre_gpu.core.arrays import Array, Shape
from smre_gpu.psf.arrays import FWHM_PER_SIGMA, NEGLIGIBLE_TAIL, Psf, measure_fwhm, trimmed
from smre_gpu.psf.depth import DepthPsf

PHOTONS, Z, Y, X, VARIANCE, DEPTH_VARIANCE, HALF_Y, HALF_X, RADIUS, HOLLOW = range(10)
"""The columns of an array of objects. An object is a Gaussian, which may be drawn out along a line
from minus to plus its half. Or it is spread over a disc, with the hollow share of its light on the
rim; its variance then includes the disc's. A variance can be a little negative, or the intervals
of a point could not hold."""
COLUMNS = 10
POSITION, LATERAL, HALF = slice(Z, X + 1), slice(Y, X + 1), slice(HALF_Y, HALF_X + 1)
CORNER, SIDES, BINS = range(3)
"""The rows of a box, each along z, y and x. Its sides count bins, and its corner pixels."""

_LEFT_OUT = 0.002
"""The PSF's terms are cut where the rest has this share of its norm."""
_MOST_TERMS = 6
_ALIKE = 0.04
"""Planes share a model while their PSFs' widths differ by less than this share."""
_OF_A_ROD, _RINGS, _MOST_NODES = 12, 3, 60
"""A rod is summed from up to so many Gaussians, and a disc from up to so many rings and a rim."""
_COARSE, _FINER = 2.6, 4
"""A PSF that is under so many pixels wide is first resampled so many times as finely."""
_FINE = 16
"""A table has so many entries for each pixel."""
_RATIO, _BELOW, _LEVELS = 1.2, 6, 35
"""From level to level of a table, the variance of the image grows by this ratio. So many levels lie
below a point, and the last is about 13 PSFs wide."""

Room = tuple[Array, Array]
Tables = tuple[Array, Array, Array, Array, Array, Array]
"""The lines along z, y and x, by level, position and term; where each term along z begins among the
lateral ones; the PSF's variance along z, y and x, and the aspect; and `_NODES`."""


class PsfModel:
    def __init__(self, psf: Psf, aspect: float = 1.0, varying: DepthPsf | None = None) -> None:
        """`psf` has three axes, of which the first has one plane in 2D.

        A round object is `aspect` times as many pixels wide along y as along x, where its variance
        is counted. Where the PSF is `varying` with depth, `psf` is its typical one.
        """
        self.deep, self.aspect = len(psf) > 1, aspect
        self._stretch = np.array([1, aspect**2, 1])
        self.widths = np.array(measure_fwhm(psf))
        self.width = float(self.widths[1:].mean())
        self._reach = np.array(psf.shape) // 2
        psf = psf / psf.sum()
        self.peak = float(psf.max())
        finer = np.where((self.widths < _COARSE) & (np.array(psf.shape) > 2), _FINER, 1)
        psf = _resampled(psf, finer)
        depths, planes = zip(*_products(psf.reshape(len(psf), -1)), strict=True)
        lateral = [_products(p.reshape(psf.shape[1:]), float(np.linalg.norm(psf))) for p in planes]
        rows, lines = zip(*(term for terms in lateral for term in terms), strict=True)
        own = np.maximum((self.widths[[0, 2, 2]] / FWHM_PER_SIGMA) ** 2, 0.4)
        growth = _RATIO ** (np.arange(_LEVELS) - _BELOW) - 1
        self.limits = own[::-2] * growth[[0, -1], None]
        """The least and the greatest variance and depth variance."""
        variances = (own * self._stretch * (self.deep, 1, 1))[:, None] * growth
        z, y, x = map(_table, map(np.array, (depths, rows, lines)), variances, finer)
        starts = np.cumsum([0, *map(len, lateral)])
        self.tables: Tables = z, y, x, starts, np.r_[own, aspect], _NODES
        self._varying, self._layers = varying, dict[int, PsfModel]()

    def widths_at(self, objects: Array) -> Array:
        """The PSF's, at the depth of each."""
        if self._varying is None:
            return self.widths
        return np.asarray(self._varying.widths[self._planes(objects)])

    def by_depth(self, objects: Array) -> Iterator[tuple["PsfModel", Array]]:
        """The numbers of the objects in layers, each with a model of its own PSF."""
        if (varying := self._varying) is None:
            yield self, np.arange(len(objects))
            return
        changes = np.abs(np.diff(np.log(varying.widths), axis=0)).max(axis=1, initial=0)
        layers = np.cumsum(np.r_[0, changes]) // _ALIKE
        own = layers[self._planes(objects)].astype(int)
        for layer in np.unique(own).tolist():
            if layer not in self._layers:
                psf = varying.at(varying.planes[layers == layer].mean())
                self._layers[layer] = PsfModel(trimmed(psf, NEGLIGIBLE_TAIL), self.aspect)
            yield self._layers[layer], np.flatnonzero(own == layer)

    def _planes(self, objects: Array) -> Array:
        assert self._varying is not None
        return np.rint(objects[..., Z]).astype(int).clip(0, len(self._varying.planes) - 1)

    def total_widths(self, objects: Array) -> Array:
        """The FWHM of each object's image along z, y and x."""
        own = np.maximum(objects[..., [DEPTH_VARIANCE, VARIANCE, VARIANCE]], 0) * self._stretch
        return np.sqrt(self.widths_at(objects) ** 2 + FWHM_PER_SIGMA**2 * own)

    def lateral(self, offsets: Array) -> Array:
        """The length of each offset along y and x, in pixels along x."""
        return np.hypot(offsets[..., 0] / self.aspect, offsets[..., 1])

    def intensity(self, objects: Array, shape: Shape) -> Array:
        """The image of them all."""
        image = np.zeros(shape, np.float32)
        for model, own in self.by_depth(objects) if len(objects) else ():
            model.add_to(image, objects[own])
        return image

    def add_to(self, image: Array, objects: Array) -> None:
        own = np.maximum(objects[:, [DEPTH_VARIANCE, VARIANCE, VARIANCE]], 0) * self._stretch
        reach = self._reach + 1 + 3.5 * np.sqrt(own)
        reach[:, 1:] += np.abs(objects[:, HALF])
        boxes = boxes_round(objects, reach, image.shape)
        room = np.empty(boxes[:, SIDES].prod(axis=1).max(), np.float32)
        _draw_all(self.tables, np.ascontiguousarray(objects), boxes, image, room, self.room(boxes))

    def room(self, boxes: Array) -> Room:
        """What `draw` and `render` need for any of the boxes."""
        sides, terms = boxes[:, SIDES].max(axis=0), _MOST_NODES * self.tables[1].shape[2]
        lines = np.empty((3, 3, sides.max(), terms), np.float32)
        return lines, np.empty((COLUMNS, sides[1] * sides[2]), np.float32)


def boxes_round(objects: Array, reach: Array, shape: Shape, bins: Array = 1) -> Array:
    """They are moved to lie inside the image."""
    bins = np.minimum(np.broadcast_to(bins, reach.shape), shape)
    sides = np.minimum(2 * np.ceil(reach / bins) + 1, np.floor_divide(shape, bins))
    corners = np.rint(objects[:, POSITION] - (sides * bins - 1) / 2).clip(0, shape - sides * bins)
    return np.stack([corners, sides, bins], axis=1).astype(np.int64)


def _products(matrix: Array, norm: float | None = None) -> list[tuple[Array, Array]]:
    left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
    rest = np.sqrt(np.cumsum(sizes[::-1] ** 2))[::-1]
    kept = np.flatnonzero(rest > _LEFT_OUT * (norm or rest[0]))[:_MOST_TERMS]
    return [(left[:, k], sizes[k] * right[k]) for k in kept]


def _resampled(psf: Psf, finer: Array) -> Psf:
    """Its root is far smoother, so that nothing rings."""
    if np.all(finer == 1):
        return psf
    factors = ((np.array(psf.shape) - 1) * finer + 1) / psf.shape
    fine = ndimage.zoom(psf.clip(0) ** 0.25, factors, mode="nearest").clip(0) ** 4
    return np.asarray(fine * finer.prod() / fine.sum())


def _table(lines: Array, variances: Array, finer: int) -> Array:
    """Each line is widened and interpolated in Fourier space. Its centre is the table's."""
    length = lines.shape[1] + finer * (4 + int(7 * variances[-1] ** 0.5))
    period, centre = scipy.fft.next_fast_len(length, True), lines.shape[1] // 2
    waves = 2 * np.pi * np.fft.rfftfreq(period)
    spectra = scipy.fft.rfft(lines, period) * np.exp(1j * waves * (centre - period / 2))
    spectra[:, -1] /= 2 - period % 2
    fading, steps = variances[:, None] * (finer * waves) ** 2 / 2, _FINE // finer
    # Below zero the Gaussian goes on along its tangent, since it would explode.
    gains = steps * (np.exp(-fading.clip(0, 30)) - np.minimum(fading, 0))
    table = scipy.fft.irfft((gains[:, None] * spectra).astype(np.complex64), steps * period)
    return np.ascontiguousarray(table.transpose(0, 2, 1))


def _nodes() -> Array:
    """For rods of ever more Gaussians and then discs of ever more rings, each Gaussian's position
    along y and x, its share of the light, and what hollowness adds to that. Zeros follow."""
    nodes = np.zeros((_OF_A_ROD + _RINGS + 1, _MOST_NODES + 1, 4))
    for count in range(1, _OF_A_ROD + 1):
        positions, weights = np.polynomial.legendre.leggauss(count)
        nodes[count, :count, :3] = np.c_[positions, positions, weights / 2]
    for count in range(1, _RINGS + 1):
        squares, weights = np.polynomial.legendre.leggauss(count)
        rings = [
            *zip(np.sqrt((squares + 1) / 2), weights / 2, -weights / 2, strict=True),
            (1, 0, 1),
        ]
        own = [
            (radius * math.sin(angle), radius * math.cos(angle), share / points, hollow / points)
            for radius, share, hollow in rings
            for points in [round((3 + 5.5 * count) * radius)]
            for angle in np.linspace(0, 2 * np.pi, points, endpoint=False)
        ]
        nodes[_OF_A_ROD + count, : len(own)] = own
    return nodes


_NODES = _nodes()


@compiled
def _lines(
    table: Array,
    box: Array,
    position: float,
    variance: float,
    unit: float,
    out: Array,
    first: Array,
) -> None:
    """Each term along the `box`'s one axis, and its derivatives by position and variance."""
    total = 1 + variance / unit
    level = int(math.log(total if total > 0.1 else 0.1) / math.log(_RATIO) + _BELOW + 0.5)
    level = 1 if level < 1 else _LEVELS - 2 if level > _LEVELS - 2 else level
    # A parabola through three levels gives the value and the slope.
    middle = _RATIO ** float(level - _BELOW)
    a, b, c = total - middle / _RATIO, total - middle, total - middle * _RATIO
    at = (box[CORNER] - position) * _FINE + table.shape[1] / 2
    start = math.floor(at)
    rest, below, above = np.float32(at - start), (a - b) * (a - c), (c - a) * (c - b)
    shares = np.float32(b * c / below), np.float32(a * b / above)
    slopes = np.float32((b + c) / below / unit), np.float32((a + b) / above / unit)
    for i in range(box[SIDES]):
        for term in range(table.shape[2]):
            value = shift = widening = np.float32(0)
            for pixel in range(i * box[BINS], (i + 1) * box[BINS]):
                k = start + _FINE * pixel
                if 0 <= k < table.shape[1] - 1:
                    here, next_ = table[level, k, term], table[level, k + 1, term]
                    down, up = table[level - 1, k, term] - here, table[level + 1, k, term] - here
                    down_step = table[level - 1, k + 1, term] - next_ - down
                    up_step = table[level + 1, k + 1, term] - next_ - up
                    step = next_ - here + shares[0] * down_step + shares[1] * up_step
                    value += here + shares[0] * down + shares[1] * up + rest * step
                    shift -= np.float32(_FINE) * step
                    widening += slopes[0] * (down + rest * down_step)
                    widening += slopes[1] * (up + rest * up_step)
            own = first + term
            out[0, i, own], out[1, i, own], out[2, i, own] = value, shift, widening


@compiled
def _spread(tables: Tables, one: Array, box: Array, lines: Array) -> tuple[int, int]:
    """Fills in the lines of an object's Gaussians. Gives their row of `_NODES`, and their count."""
    units, radius, terms = tables[4], one[RADIUS], tables[1].shape[2]
    variance = one[VARIANCE] - radius**2 * (1 + one[HOLLOW]) / 4
    length, sigma = math.hypot(one[HALF_Y], one[HALF_X]), math.sqrt(units[2] + abs(variance))
    kind = 1
    if radius:
        kind = _OF_A_ROD + (1 if radius < 2 * sigma else 2 if radius < 4 * sigma else _RINGS)
    elif length:
        kind = int(3 + 1.3 * length / sigma) if length < 7 * sigma else _OF_A_ROD
    nodes, count = tables[5][kind], 0
    reach = (radius * units[3], radius) if radius else (one[HALF_Y], one[HALF_X])
    _lines(tables[0], box[:, 0], one[Z], one[DEPTH_VARIANCE], units[0], lines[0], np.int64(0))
    while nodes[count, 2] or nodes[count, 3]:
        for axis in range(1, 3):
            position = one[Z + axis] + nodes[count, axis - 1] * reach[axis - 1]
            table, first = tables[1] if axis == 1 else tables[2], count * terms
            _lines(table, box[:, axis], position, variance, units[axis], lines[axis], first)
        count += 1
    return kind, count


@compiled
def _add_plane(plane: Array, depths: Array, box: Array, first: bool, out: Array) -> None:
    area = box[SIDES, 1] * box[SIDES, 2]
    for z in range(box[SIDES, 0]):
        factor, target = depths[z], out[z * area :]
        for i in range(area):
            target[i] = factor * plane[i] + (np.float32(0) if first else target[i])


@compiled
def draw(tables: Tables, one: Array, box: Array, out: Array, room: Room) -> None:
    """Its image with one photon."""
    (lines, plane), starts, terms = room, tables[3], tables[1].shape[2]
    kind, count = _spread(tables, one, box, lines)
    nodes, height, width = tables[5][kind], box[SIDES, 1], box[SIDES, 2]
    total, line = plane[0], plane[1]
    for part in range(len(starts) - 1):
        for p in range(height * width):
            total[p] = 0
        for node in range(count):
            share = np.float32(nodes[node, 2] + one[HOLLOW] * nodes[node, 3])
            for k in range(node * terms + starts[part], node * terms + starts[part + 1]):
                for x in range(width):
                    line[x] = share * lines[2, 0, x, k]
                for y in range(height):
                    factor, row = lines[1, 0, y, k], total[y * width :]
                    for x in range(width):
                        row[x] += factor * line[x]
        _add_plane(total, lines[0, 0, :, part], box, part == 0, out)


@compiled
def render(tables: Tables, one: Array, box: Array, out: Array, room: Room) -> None:
    """Into row `PHOTONS` goes its image with one photon. Each other row gets the derivative of that
    by its column, if the object's shape has that column."""
    (lines, plane), starts, terms = room, tables[3], tables[1].shape[2]
    kind, count = _spread(tables, one, box, lines)
    nodes, radius, hollow = tables[5][kind], one[RADIUS], one[HOLLOW]
    columns = COLUMNS if radius else RADIUS if one[HALF_Y] or one[HALF_X] else HALF_Y
    rows, across, width, nothing = lines[1], lines[2], box[SIDES, 2], np.float32(0)
    for part in range(len(starts) - 1):
        for y in range(box[SIDES, 1]):
            for x in range(width):
                value = down = along = wider = half_y = half_x = emptier = nothing
                for node in range(count):
                    v = dy = dx = dv = nothing
                    first, stop = node * terms + starts[part], node * terms + starts[part + 1]
                    for k in range(np.uint64(first), np.uint64(stop)):
                        v += rows[0, y, k] * across[0, x, k]
                        dy += rows[1, y, k] * across[0, x, k]
                        dx += rows[0, y, k] * across[1, x, k]
                        dv += rows[2, y, k] * across[0, x, k] + rows[0, y, k] * across[2, x, k]
                    share = np.float32(nodes[node, 2] + hollow * nodes[node, 3])
                    value, wider = value + share * v, wider + share * dv
                    down, along = down + share * dy, along + share * dx
                    half_y += np.float32(nodes[node, 0]) * share * dy
                    half_x += np.float32(nodes[node, 1]) * share * dx
                    emptier += np.float32(nodes[node, 3]) * v
                p = np.uint64(y * width + x)
                plane[PHOTONS, p], plane[Y, p], plane[X, p] = value, down, along
                plane[VARIANCE, p], plane[HALF_Y, p], plane[HALF_X, p] = wider, half_y, half_x
                if radius:
                    outward = half_y * tables[4][3] + half_x
                    plane[RADIUS, p] = outward - wider * radius * (1 + hollow) / 2
                    plane[HOLLOW, p] = emptier - wider * radius**2 / 4
        for column in range(columns):
            order = 1 if column == Z else 2 if column == DEPTH_VARIANCE else 0
            source, depths = plane[PHOTONS if order else column], lines[0, order, :, part]
            _add_plane(source, depths, box, part == 0, out[column])


@compiled
def _draw_all(
    tables: Tables, objects: Array, boxes: Array, image: Array, own: Array, room: Room
) -> None:
    for k in range(len(objects)):
        draw(tables, objects[k], boxes[k], own, room)
        corner, sides = boxes[k, CORNER], boxes[k, SIDES]
        photons = np.float32(objects[k, PHOTONS])
        for z in range(sides[0]):
            for y in range(sides[1]):
                row = image[corner[0] + z, corner[1] + y, corner[2] :]
                source = own[(z * sides[1] + y) * sides[2] :]
                for x in range(sides[2]):
                    row[x] += photons * source[x]
