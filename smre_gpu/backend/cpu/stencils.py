"""Numba loops for terms on differences, one row of the image at a time.

Images come as `(row, x)` and duals as `(component, row, x)`. A row's differences go to a small
buffer that stays in the cache, so each array passes through memory once.
"""

import numpy as np

from smre_gpu.backend.arrays import Array
from smre_gpu.backend.cpu.jit import compiled, inlined

Layout = tuple[int, int, Array, Array, Array]
"""Depth and height of an image, then the stencil's offsets, weights and bounds."""


@compiled
def _wrap(index: int, length: int) -> int:
    """For an index at most one step outside; a remainder would cost more than a short row."""
    return length - 1 if index < 0 else 0 if index >= length else index


@compiled
def _row_of(z: int, y: int, depth: int, height: int) -> int:
    return _wrap(z, depth) * height + _wrap(y, height)


@inlined
def _add_taps(
    source: Array,
    source_row: int,
    place: tuple[int, int],
    layout: Layout,
    c: int,
    sign: int,
    scale: float,
    out: Array,
    row: int,
) -> None:
    """Add component `c` of the differences (sign 1) or of their adjoint (-1) to a row of `out`."""
    depth, height, taps, weights, _ = layout
    z, y = place
    width = source.shape[1]
    origin = source_row - z * height - y
    r0 = origin + _row_of(z + sign * taps[c, 0, 0], y + sign * taps[c, 0, 1], depth, height)
    r1 = origin + _row_of(z + sign * taps[c, 1, 0], y + sign * taps[c, 1, 1], depth, height)
    r2 = origin + _row_of(z + sign * taps[c, 2, 0], y + sign * taps[c, 2, 1], depth, height)
    r3 = origin + _row_of(z + sign * taps[c, 3, 0], y + sign * taps[c, 3, 1], depth, height)
    d0, d1 = sign * taps[c, 0, 2], sign * taps[c, 1, 2]
    d2, d3 = sign * taps[c, 2, 2], sign * taps[c, 3, 2]
    w0, w1 = scale * weights[c, 0], scale * weights[c, 1]
    w2, w3 = scale * weights[c, 2], scale * weights[c, 3]
    for x in range(1, width - 1):
        out[row, np.uint64(x)] += (
            w0 * source[r0, np.uint64(x + d0)]
            + w1 * source[r1, np.uint64(x + d1)]
            + w2 * source[r2, np.uint64(x + d2)]
            + w3 * source[r3, np.uint64(x + d3)]
        )
    for end in range(min(width, 2)):
        x = end * (width - 1)
        out[row, x] += (
            w0 * source[r0, _wrap(x + d0, width)]
            + w1 * source[r1, _wrap(x + d1, width)]
            + w2 * source[r2, _wrap(x + d2, width)]
            + w3 * source[r3, _wrap(x + d3, width)]
        )


@compiled
def _move(point: Array, dual: Array, row: int, layout: Layout, step: float, moved: Array) -> None:
    """`moved = dual + step * K point` on one row, and zero where differences do not count."""
    depth, height, _, _, bounds = layout
    width = point.shape[1]
    z, y = divmod(row % (depth * height), height)
    for c in range(dual.shape[0]):
        first, stop = 0, 0
        if bounds[c, 0, 0] <= z < bounds[c, 0, 1] and bounds[c, 1, 0] <= y < bounds[c, 1, 1]:
            first, stop = min(bounds[c, 2, 0], width), bounds[c, 2, 1]
            for x in range(width):
                moved[c, x] = dual[c, row, x]
            _add_taps(point, row, (z, y), layout, c, 1, step, moved, c)
        for x in range(first):
            moved[c, x] = 0
        for x in range(stop, width):
            moved[c, x] = 0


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
) -> None:
    one = point.dtype.type(1)
    moved = np.empty((dual.shape[0] + 1, point.shape[1]), point.dtype)
    moved, factor = moved[1:], moved[0]
    for row in range(first, stop):
        _move(point, dual, row, layout, step, moved)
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
) -> None:
    real = point.dtype.type
    zero, two, three, small = real(0), real(2), real(3), real(1e-3)
    width = point.shape[1]
    rows = np.empty((dual.shape[0] + 3, width), point.dtype)
    load, centre, root, moved = rows[0], rows[1], rows[2], rows[3:]
    for row in range(first, stop):
        _move(point, dual, row, layout, step, moved)
        _squared_length(moved, load)
        for x in range(width):
            load[x] *= shift / (two * step * level_step)
            centre[x] = level_dual[row, x] / level_step + point[row, x] + shift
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
            moved_level = level_dual[row, x] + level_step * point[row, x]
            target = min(moved_level, -level_step * load[x] / (root[x] * root[x]))
            level_dual[row, x] += relaxation * (target - level_dual[row, x])
            root[x] = shift / root[x]
        _relax_scaled(dual, row, moved, root, relaxation)


@compiled
def _solve_block(covariance: Array, at: int, row: int, step: float, h: Array, out: Array) -> None:
    """Cramer's rule for `(I + step * C) out = h` at every pixel of a row."""
    one = covariance.dtype.type(1)
    c00, c11, c22 = covariance[at, row], covariance[at + 1, row], covariance[at + 2, row]
    c01, c02, c12 = covariance[at + 3, row], covariance[at + 4, row], covariance[at + 5, row]
    for x in range(h.shape[1]):
        a, b, c = one + step * c00[x], one + step * c11[x], one + step * c22[x]
        d, e, f = step * c01[x], step * c02[x], step * c12[x]
        m00, m01, m02 = b * c - f * f, e * f - c * d, d * f - b * e
        m11, m12, m22 = a * c - e * e, d * e - a * f, a * b - d * d
        scale = one / (a * m00 + d * m01 + e * m02)
        h0, h1, h2 = h[0, x], h[1, x], h[2, x]
        out[0, x] = (m00 * h0 + m01 * h1 + m02 * h2) * scale
        out[1, x] = (m01 * h0 + m11 * h1 + m12 * h2) * scale
        out[2, x] = (m02 * h0 + m12 * h1 + m22 * h2) * scale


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
    components, width = dual.shape[0], point.shape[1]
    rows = np.empty((components + 3, width), point.dtype)
    solved, moved = rows[:3], rows[3:]
    for row in range(first, stop):
        _move(point, dual, row, layout, step, moved)
        for c in range(0, components, 3):
            _solve_block(covariance, 2 * c, row, step, moved[c : c + 3], solved)
            for k in range(3):
                target = dual[c + k, row]
                for x in range(width):
                    target[x] += relaxation * (solved[k, x] - target[x])


@compiled
def difference_adjoint(
    first: int, stop: int, dual: Array, layout: Layout, base: Array, has_base: bool, out: Array
) -> None:
    """Here `dual` is `(component and row, x)`."""
    zero, one = out.dtype.type(0), out.dtype.type(1)
    rows, width = out.shape
    depth, height = layout[:2]
    total = np.empty((1, width), out.dtype)
    for row in range(first, stop):
        place = divmod(row % (depth * height), height)
        for x in range(width):
            total[0, x] = base[row, x] if has_base else zero
        for c in range(len(dual) // rows):
            _add_taps(dual, c * rows + row, place, layout, c, -1, one, total, 0)
        for x in range(width):
            out[row, x] = total[0, x]
