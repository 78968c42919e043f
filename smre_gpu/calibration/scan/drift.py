"""Planes of a stack that lie sideways of each other.

A tilted structure also seems to move from plane to plane. So a step counts only if separate parts
of the field take it together, and a steady drift only if the specimen is not one tilted bundle.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.fft

from smre_gpu.backend.threads import run_at_once
from smre_gpu.calibration.scan.detail import busiest_box, matchable
from smre_gpu.core.arrays import Array, Image, to_host

_SIDE = 144
"""Of the field that is matched. A larger one is surer, and slows every stack."""
_SHORTEST_SIDE = 24
"""The quarters of a smaller field say nothing."""
_MOST_STEP = 12
"""The search reaches this many pixels. A wider one finds more false matches."""
_LEAST_MATCH = 0.25
"""Planes that correlate less than this say nothing of their step."""
_LEAST_JUMP = 0.75
_LEAST_TOTAL = 2.0
"""A jump between two planes, and a steady drift over the stack, count from so many pixels."""
_MOST_PERSISTENCE = 0.3
"""A specimen that matches itself better than this, planes apart, may just be tilted."""
_MOST_ELONGATION = 3.5
"""A match that is longer than wide comes from parallel structures, which slide along themselves."""
_LEAST_KINK, _CERTAIN_SIDE = 1.4, 48
"""Jitter is beyond doubt where steps change by so many pixels, in a field of at least this side."""
_SHAPE_SIGMAS = 4
"""Jitter alone gives the planes' positions some slope and some bend."""
_NEARLY_WHOLE = 0.22
"""Steps this near to whole pixels are taken as whole; random ones are 0.29 off."""


class Drift(NamedTuple):
    """How many whole pixels each plane lies off, along y and x. `None` is none that is certain."""

    whole: Array | None = None
    jitter: Array | None = None
    """The same without its smooth part, which a leaning or curved specimen has too."""


def find_drift(volume: Image) -> Drift:
    if len(volume.shape) < 3 or volume.shape[0] < 3 or min(volume.shape[1:]) < _SHORTEST_SIDE:
        return Drift()
    stack = _Stack(_busiest_column(volume))
    matches = stack.matches(1)
    steps = np.array([_peak(match) for match in matches.sum(axis=0)])
    clear = matches.sum(axis=0).max(axis=(1, 2)) > _LEAST_MATCH
    if _jumps(matches, steps, clear):
        # A specimen is blurred along z, so its own shape never changes course abruptly.
        kinks = np.linalg.norm(np.diff(steps, axis=0), axis=1)[clear[1:] & clear[:-1]]
        certain = np.sum(kinks > _LEAST_KINK) > 1 and min(volume.shape[1:]) >= _CERTAIN_SIDE
        steps[~clear] = 0
        if np.sqrt(np.mean((steps - np.rint(steps)) ** 2)) < _NEARLY_WHOLE:
            steps = np.rint(steps)  # The errors of whole steps would otherwise add up.
        return Drift(_offsets(steps), _offsets(steps - _smooth_part(steps)) if certain else None)
    if (velocity := _steady_velocity(stack, matches[:, clear])) is None:
        return Drift()
    return Drift(_offsets(np.broadcast_to(velocity, steps.shape)))


def _offsets(steps: Array) -> Array | None:
    positions = np.cumsum([(0, 0), *steps], axis=0)
    offsets = np.rint(positions - np.sort(positions, axis=0)[len(positions) // 2]).astype(int)
    return offsets if offsets.any() else None


def _smooth_part(steps: Array) -> Array:
    """The steps of the lean and the bend that the planes' positions show beyond their scatter."""
    positions = np.cumsum([(0, 0), *steps], axis=0)
    degree = min(len(positions) // 4, 3)
    curves = np.linalg.qr(
        np.vander(np.linspace(-1, 1, len(positions)), degree + 1, increasing=True)
    )[0]
    amounts = curves.T @ positions
    scatter = np.std(positions - curves @ amounts, axis=0, ddof=degree + 1)
    smooth = np.diff(curves @ (amounts * (np.abs(amounts) > _SHAPE_SIGMAS * scatter)), axis=0)
    # One jump also gives the positions a slope, but the other steps speak against that.
    return smooth * (np.abs(steps - smooth).sum(axis=0) < 1.2 * np.abs(steps).sum(axis=0))


class _Stack:
    """The fine detail of each plane, for matching one plane with another."""

    def __init__(self, planes: Array) -> None:
        self.depth, *sides = planes.shape
        self._reach = min(_MOST_STEP, min(sides) // 5)
        self._detail = matchable(planes, 2)

    def matches(self, lag: int, around: tuple[int, int] = (0, 0)) -> Array:
        """By quarter of the field, pair of planes and step: shares of a correlation coefficient."""
        r, (height, width) = self._reach, self._detail.shape[1:]
        later = np.roll(self._detail[lag:], np.negative(around), (1, 2))
        size = tuple(
            scipy.fft.next_fast_len(-(-n // 2) + 2 * r, real=True) for n in (height, width)
        )
        power = np.sqrt(
            np.prod([np.einsum("kyx,kyx->k", a, a) for a in (later, self._detail[:-lag])], axis=0)
        )
        later = np.pad(later, [(0, 0), (r, r), (r, r)])

        def match(top: int, bottom: int, left: int, right: int) -> Array:
            own = self._detail[:-lag, top:bottom, left:right]
            other = later[:, top : bottom + 2 * r, left : right + 2 * r]
            spectrum = scipy.fft.rfft2(other, size) * scipy.fft.rfft2(own, size).conj()
            rows = scipy.fft.ifft(spectrum, axis=1, overwrite_x=True)[:, : 2 * r + 1]
            return scipy.fft.irfft(rows, size[1])[..., : 2 * r + 1]

        down, across = (((0, n // 2), (n // 2, n)) for n in (height, width))
        parts = run_at_once([partial(match, *ys, *xs) for ys in down for xs in across])
        overlap = np.outer(*(1 - np.abs(np.arange(-r, r + 1)) / n for n in (height, width)))
        return np.array(parts) / (power[:, None, None] * overlap + 1e-30)


def _peak(match: Array) -> Array:
    """The best step, to a fraction of a pixel."""
    top = np.clip(np.unravel_index(match.argmax(), match.shape), 1, len(match) - 2)
    lines = match[top[0] - 1 : top[0] + 2, top[1]], match[top[0], top[1] - 1 : top[1] + 2]
    shifts = [(c - a) / (2 * max(2 * b - a - c, 1e-12)) for a, b, c in lines]
    return top - len(match) // 2 + np.clip(shifts, -1, 1)


def _elongation(match: Array) -> float:
    y, x = np.clip(np.unravel_index(match.argmax(), match.shape), 1, len(match) - 2)
    around = match[y - 1 : y + 2, x - 1 : x + 2]
    across = (around[0, 0] + around[2, 2] - around[0, 2] - around[2, 0]) / 4
    bends = np.linalg.eigvalsh(
        [[around[:, 1] @ (1, -2, 1), across], [across, around[1] @ (1, -2, 1)]]
    )
    return float(bends[0] / min(bends[1], -1e-12))


def _jumps(matches: Array, steps: Array, clear: Array) -> bool:
    """Whether all halves of the field agree on steps that are unlike the usual one."""
    found = []
    usual = np.median(steps[clear], axis=0) if clear.any() else 0
    for k in np.flatnonzero(clear):
        size = min(np.linalg.norm(steps[k] - usual), np.linalg.norm(steps[k]))
        halves = (matches[list(pair), k].sum(axis=0) for pair in ((0, 1), (2, 3), (0, 2), (1, 3)))
        if (
            size > _LEAST_JUMP
            and _elongation(matches[:, k].sum(axis=0)) < 2 * _MOST_ELONGATION
            and all(np.linalg.norm(_peak(half) - steps[k]) < min(0.4 * size, 1) for half in halves)
        ):
            found.append(size)
    return bool(sum(found) > 2.5 * _LEAST_JUMP)


def _steady_velocity(stack: _Stack, matches: Array) -> Array | None:
    if matches.shape[1] < 2:
        return None
    quarters = matches.mean(axis=1)
    whole = quarters.sum(axis=0)
    velocity = _peak(whole)
    speed = np.linalg.norm(velocity)
    if speed * (stack.depth - 1) < _LEAST_TOTAL or _elongation(whole) > _MOST_ELONGATION:
        return None
    if any(np.linalg.norm(_peak(quarter) - velocity) > 0.45 * speed for quarter in quarters):
        return None
    lag = min(max(stack.depth // 2, min(4, stack.depth - 1)), 8)
    far = stack.matches(lag, tuple(np.rint(lag * velocity).astype(int))).sum(axis=0).mean(axis=0)
    return velocity if far.max() < _MOST_PERSISTENCE * whole.max() else None


def _busiest_column(volume: Image) -> Array:
    """All planes of the part of the field where the middle plane has most contrast."""
    depth, height, width = volume.shape
    middle = volume[slice(depth // 2, depth // 2 + 1), slice(0, height), slice(0, width)][0]
    return to_host(volume[(slice(0, depth), *busiest_box(to_host(middle), _SIDE))])
