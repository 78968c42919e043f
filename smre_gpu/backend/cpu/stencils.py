"""Numba loops for terms on differences, one row of the image at a time.

What differences are taken of comes flat; the rest as `(row, x)` or `(component, row, x)`. Where a
prox takes several loops they work on `rows`, three more than there are components, which stay in
the cache, so each array passes through memory once.
"""

import numpy as np

from smre_gpu.backend.cpu.jit import compiled, inlined
from smre_gpu.core.arrays import Array

Layout = tuple[int, int, int, Array, Array, Array]
"""Depth, height and width of an image, then the stencil's offsets, weights and bounds."""

Tap = tuple[int, int, float]
"""Where a neighbour's row starts, its offset along that row, and its weight."""
Taps = tuple[Tap, Tap, Tap, Tap]


@inlined
def _wrap(index: int, length: int) -> int:
    """For an index at most one step outside; a remainder would cost more than a short row."""
    return length - 1 if index < 0 else 0 if index >= length else index


@inlined
def _tap(
    layout: Layout, row: int, z: int, y: int, c: int, k: int, sign: np.int64, scale: float
) -> Tap:
    depth, height, width, offsets, weights, _ = layout
    row += (_wrap(z + sign * offsets[c, k, 0], depth) - z) * height
    row += _wrap(y + sign * offsets[c, k, 1], height) - y
    return row * width, sign * offsets[c, k, 2], scale * weights[c, k]


@inlined
def _taps(layout: Layout, row: int, z: int, y: int, c: int, sign: np.int64, scale: float) -> Taps:
    """For component `c` of the differences (sign 1) or of their adjoint (-1) on a row."""
    return (
        _tap(layout, row, z, y, c, 0, sign, scale),
        _tap(layout, row, z, y, c, 1, sign, scale),
        _tap(layout, row, z, y, c, 2, sign, scale),
        _tap(layout, row, z, y, c, 3, sign, scale),
    )


@inlined
def _within(source: Array, taps: Taps, x: int) -> Array:
    """The weighted sum of the neighbours of a pixel that is at neither end of its row."""
    a, b, c, d = taps
    return (
        a[2] * source[np.uint64(a[0] + a[1] + x)]
        + b[2] * source[np.uint64(b[0] + b[1] + x)]
        + c[2] * source[np.uint64(c[0] + c[1] + x)]
        + d[2] * source[np.uint64(d[0] + d[1] + x)]
    )


@inlined
def _anywhere(source: Array, taps: Taps, x: int, width: int) -> Array:
    total = source.dtype.type(0)
    for start, offset, weight in taps:
        total += weight * source[start + _wrap(x + offset, width)]
    return total


@inlined
def _span(layout: Layout, z: int, y: int, c: int) -> tuple[int, int]:
    """The part of a row on which a component counts."""
    width, bounds = layout[2], layout[5]
    if bounds[c, 0, 0] <= z < bounds[c, 0, 1] and bounds[c, 1, 0] <= y < bounds[c, 1, 1]:
        return min(bounds[c, 2, 0], width), min(bounds[c, 2, 1], width)
    return 0, 0


@inlined
def _moved_at(
    point: Array, taps: Taps, span: tuple[int, int], old: float, x: int, width: int
) -> Array:
    return old + _anywhere(point, taps, x, width) if span[0] <= x < span[1] else point.dtype.type(0)


@compiled
def _move(point: Array, dual: Array, row: int, layout: Layout, step: float, moved: Array) -> None:
    """`moved = dual + step * K point` on one row, and zero where differences do not count."""
    depth, height, width = layout[:3]
    z, y = divmod(row % (depth * height), height)
    for c in range(dual.shape[0]):
        taps, span = _taps(layout, row, z, y, c, np.int64(1), step), _span(layout, z, y, c)
        stop = max(min(span[1], width - 1), 1)
        for x in range(1, stop):
            moved[c, np.uint64(x)] = dual[c, row, np.uint64(x)] + _within(point, taps, x)
        for x in range(stop - width, 1):  # This takes the tail, and then the first pixel.
            moved[c, x] = _moved_at(
                point, taps, span, dual[c, row, x], x + width if x else 0, width
            )


@compiled
def _squared_length(moved: Array, out: Array) -> None:
    for x in range(out.size):
        out[x] = 0
    for c in range(moved.shape[0]):
        for x in range(out.size):
            out[x] += moved[c, x] * moved[c, x]


@compiled
def _relax_scaled(dual: Array, row: int, moved: Array, factor: Array, relaxation: float) -> None:
    for c in range(moved.shape[0]):
        for x in range(factor.size):
            dual[c, row, x] += relaxation * (moved[c, x] * factor[x] - dual[c, row, x])


@compiled
def norm_step(
    first: int,
    stop: int,
    point: Array,
    dual: Array,
    layout: Layout,
    step: float,
    relaxation: float,
    shrink: float,
    reach: float,
    rows: Array,
) -> None:
    one = point.dtype.type(1)
    moved, factor = rows[3:], rows[0]
    for x in range(factor.size):
        factor[x] = shrink
    for row in range(first, stop):
        _move(point, dual, row, layout, step, moved)
        if reach > 0:
            _squared_length(moved, factor)
            for x in range(factor.size):
                factor[x] = shrink / max(np.sqrt(factor[x]) * reach, one)
        _relax_scaled(dual, row, moved, factor, relaxation)


@compiled
def curvature_step(
    first: int,
    stop: int,
    point: Array,
    dual: Array,
    level_dual: Array,
    layout: Layout,
    step: float,
    level_step: float,
    relaxation: float,
    shift: float,
    newton_steps: int,
    rows: Array,
) -> None:
    real = point.dtype.type
    zero, two, three, small = real(0), real(2), real(3), real(1e-3)
    width = rows.shape[1]
    load, centre, root, moved = rows[0], rows[1], rows[2], rows[3:]
    for row in range(first, stop):
        _move(point, dual, row, layout, step, moved)
        _squared_length(moved, load)
        level = point[row * width : (row + 1) * width]
        for x in range(width):
            load[x] *= shift / (two * step * level_step)
            centre[x] = level_dual[row, x] / level_step + level[x] + shift
            distance = max(abs(centre[x]), shift * small)
            ratio = load[x] / distance
            near = ratio / distance if centre[x] > zero else np.sqrt(ratio)
            # Square roots vectorise and cube roots do not: 1/4 + 1/16 + 1/64 is close to 1/3.
            fourth = np.sqrt(np.sqrt(load[x]))
            sixteenth = np.sqrt(np.sqrt(fourth))
            cube_root = fourth * sixteenth * np.sqrt(np.sqrt(sixteenth))
            root[x] = max(max(centre[x], zero) + min(cube_root, near), shift)
        for _ in range(newton_steps):
            for x in range(width):
                r = root[x]
                excess = r * r * (r - centre[x]) - load[x]
                root[x] = max(r - excess / (r * (three * r - two * centre[x])), shift)
        for x in range(width):
            moved_level = level_dual[row, x] + level_step * level[x]
            target = min(moved_level, -level_step * load[x] / (root[x] * root[x]))
            level_dual[row, x] += relaxation * (target - level_dual[row, x])
            root[x] = shift / root[x]
        _relax_scaled(dual, row, moved, root, relaxation)


@inlined
def _solve(
    covariance: Array,
    dual: Array,
    c: int,
    row: int,
    x: Array,
    h: tuple[float, float, float],
    step: float,
    relaxation: float,
) -> None:
    """Move three duals toward the solution of `(I + step * C) y = h`, by Cramer's rule."""
    one = covariance.dtype.type(1)
    a = one + step * covariance[2 * c, row, x]
    b = one + step * covariance[2 * c + 1, row, x]
    g = one + step * covariance[2 * c + 2, row, x]
    d = step * covariance[2 * c + 3, row, x]
    e = step * covariance[2 * c + 4, row, x]
    f = step * covariance[2 * c + 5, row, x]
    m00, m01, m02 = b * g - f * f, e * f - g * d, d * f - b * e
    m11, m12, m22 = a * g - e * e, d * e - a * f, a * b - d * d
    keep, scale = one - relaxation, relaxation / (a * m00 + d * m01 + e * m02)
    y0, y1, y2 = dual[c, row, x], dual[c + 1, row, x], dual[c + 2, row, x]
    dual[c, row, x] = keep * y0 + scale * (m00 * h[0] + m01 * h[1] + m02 * h[2])
    dual[c + 1, row, x] = keep * y1 + scale * (m01 * h[0] + m11 * h[1] + m12 * h[2])
    dual[c + 2, row, x] = keep * y2 + scale * (m02 * h[0] + m12 * h[1] + m22 * h[2])


@compiled
def steered_step(
    first: int,
    stop: int,
    point: Array,
    covariance: Array,
    dual: Array,
    layout: Layout,
    step: float,
    relaxation: float,
) -> None:
    """The default estimate spends most of its time here, so a block takes a single loop."""
    depth, height, width, _, _, bounds = layout
    real, sign = point.dtype.type, np.int64(1)
    for row in range(first, stop):
        z, y = divmod(row % (depth * height), height)
        for c in range(0, dual.shape[0], 3):
            t0, s0 = _taps(layout, row, z, y, c, sign, step), _span(layout, z, y, c)
            t1, s1 = _taps(layout, row, z, y, c + 1, sign, step), _span(layout, z, y, c + 1)
            t2, s2 = _taps(layout, row, z, y, c + 2, sign, step), _span(layout, z, y, c + 2)
            counts0, counts1, counts2 = real(s0[1] > 0), real(s1[1] > 0), real(s2[1] > 0)
            end = max(min(bounds[c, 2, 1], bounds[c + 1, 2, 1], bounds[c + 2, 2, 1], width - 1), 1)
            for x in range(1, end):
                i = np.uint64(x)
                h = (
                    counts0 * (dual[c, row, i] + _within(point, t0, x)),
                    counts1 * (dual[c + 1, row, i] + _within(point, t1, x)),
                    counts2 * (dual[c + 2, row, i] + _within(point, t2, x)),
                )
                _solve(covariance, dual, c, row, i, h, step, relaxation)
            unused = max(s0[1], s1[1], s2[1], end)
            for k in range(end - 1, unused):
                x = k if k >= end else 0
                h = (
                    _moved_at(point, t0, s0, dual[c, row, x], x, width),
                    _moved_at(point, t1, s1, dual[c + 1, row, x], x, width),
                    _moved_at(point, t2, s2, dual[c + 2, row, x], x, width),
                )
                _solve(covariance, dual, c, row, np.uint64(x), h, step, relaxation)
            for k in range(c, c + 3):
                for x in range(unused, width):
                    dual[k, row, np.uint64(x)] *= real(1) - relaxation


@compiled
def difference_adjoint(
    first: int, stop: int, dual: Array, layout: Layout, base: Array, has_base: bool, out: Array
) -> None:
    """Three components to a loop; where there are fewer, the last stands in with no weight."""
    depth, height, width = layout[:3]
    real, sign, rows = out.dtype.type, np.int64(-1), out.shape[0]
    last = dual.size // out.size - 1
    for row in range(first, stop):
        z, y = divmod(row % (depth * height), height)
        for x in range(width):
            out[row, x] = base[row, x] if has_base else real(0)
        for c in range(0, last + 1, 3):
            c1, c2 = min(c + 1, last), min(c + 2, last)
            t0 = _taps(layout, c * rows + row, z, y, c, sign, real(1))
            t1 = _taps(layout, c1 * rows + row, z, y, c1, sign, real(c1 > c))
            t2 = _taps(layout, c2 * rows + row, z, y, c2, sign, real(c2 > c1))
            for x in range(1, width - 1):
                out[row, np.uint64(x)] += (
                    _within(dual, t0, x) + _within(dual, t1, x) + _within(dual, t2, x)
                )
            for end in range(min(width, 2)):
                x = end * (width - 1)
                for taps in (t0, t1, t2):
                    out[row, x] += _anywhere(dual, taps, x, width)
