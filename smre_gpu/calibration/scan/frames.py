"""Frames that drift: repeats of a still specimen, or a movie of a live one.

One frame may hold too few photons to be placed alone. So each is matched with the sum of the
others, and the likeliest whole path is found, on which every step has a price.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy import ndimage

from smre_gpu.calibration.scan.detail import busiest_box, matchable
from smre_gpu.core.arrays import Array, Image, to_host

_SIDE, _PLANES, _MOST_GROUPS = 256, 8, 96
"""What is matched: a field of this side, summed over so many planes and in groups of frames."""
_SHORTEST_SIDE = 16
_REACH = 48
"""In pixels, from the middle frame."""
_WINDOWS = 0, 1 / 8, 1 / 4, 1 / 2, 1, 1, 1
"""The share of the frames that each round matches with. A smeared sum would say little at first."""
_STEP_PRICE, _CERTAIN = 3.0, 15.0
"""As logarithms of odds: against a step of one pixel, and what a path must gain beyond those."""
_UNEVEN = 2.0
"""Noise is strongest where the detail is, which makes a match vary about so many times more."""
_MOST_STILL = 0.06
"""Where this share of what the frames have in common stands still, only objects on it move."""
_UNPLACED, _SURE = 0.4, 50.0
"""A frame with this share of the usual match has no position, if that is worth such log odds."""
_VOTING_SIGMA, _LEAST_POWER = 3.0, 1.0
"""Contrast is evened out within so many pixels, down to this share of its median power."""
_BLOCKS, _STAYS, _DRIFTS = 8, 3.0, 2.0
"""Over so many blocks each way, the values of t from which a specimen stays, and drifts."""
_EVERYWHERE, _TELLING = 5.0, 1.75
"""Under the first value of t, t times the share of all movement that the path explains must reach
the second."""


class FrameDrift(NamedTuple):
    offsets: Array
    """How many whole pixels each frame lies off, along y and x."""
    unplaced: int
    """How many frames match the rest at no offset."""


def find_frame_drift(frames: Sequence[Image]) -> FrameDrift | None:
    """Of a specimen in which nothing moves. `None` unless it is certain."""
    groups, detail = _grouped_detail(frames)
    if (found := _path_of(detail)) is None:
        return None
    path, weight = found
    unexplained, shared = _agreement(_left_by(detail, path)), _agreement(_moved_back(detail, path))
    if weight * unexplained > max(_MOST_STILL * weight * shared, _CERTAIN):
        return None
    offsets = np.repeat(path, [len(group) for group in groups], axis=0)
    return FrameDrift(offsets - _middle(path), _frames_in(groups, _unplaced(detail, path, weight)))


def find_movie_drift(frames: Sequence[Image]) -> FrameDrift | None:
    """Of a live specimen. `None` unless separate parts of the field move together."""
    groups, detail = _grouped_detail(frames)
    # Each part of the field has one vote, or a bright vesicle would outvote the whole cell.
    power = ndimage.gaussian_filter(detail**2, (0, _VOTING_SIGMA, _VOTING_SIGMA))
    detail /= np.sqrt(power + _LEAST_POWER * np.median(power) + 1e-30)
    if (found := _path_of(detail)) is None:
        return None
    path, weight = found
    drifts = _t_over_blocks(_agreements(_moved_back(detail, path)) - _agreements(detail))
    # What moves at random is as likely to lag behind the path as to run ahead of it.
    left = _moved_back(_left_by(detail, path), path)
    left *= _moved_back(np.ones_like(detail), path).all(axis=0)
    behind, ahead = (_agreements(_moved_back(left, way * path)) for way in (-1, 1))
    stays = _t_over_blocks(behind - ahead)
    # Of a few vesicles, some go the same way by chance.
    few = drifts < _EVERYWHERE and drifts * _explained(detail, path) < _TELLING
    if stays > max(_STAYS, drifts / 2) or drifts < _DRIFTS or few:
        path = 0 * path
    placed = ~_unplaced(detail, path, weight) & (np.abs(path).max(axis=1) < _REACH)
    times, centres = np.arange(len(frames)), np.array([group.mean() for group in groups])
    # A frame that matches nowhere lies between its neighbours, and not where chance put it.
    offsets = (
        np.rint([np.interp(times, centres[placed], own[placed]) for own in path.T]).astype(int).T
    )
    return FrameDrift(offsets - _middle(offsets), _frames_in(groups, ~placed))


def _explained(detail: Array, path: Array) -> float:
    """The share that the path undoes of all that changes from the first frames to the last."""
    moved, third = _moved_back(detail, path), max(len(detail) // 3, 1)
    before, after = (np.sum(a[:third].mean(0) * a[-third:].mean(0)) for a in (detail, moved))
    ends = _agreement(moved[:third]) + _agreement(moved[-third:])
    lasting = (
        ends / (third * (third - 1)) if third > 1 else np.sum(moved[1:] * moved[:-1], (1, 2)).mean()
    )
    return float((after - before) / max(lasting - before, 1e-30))


def _grouped_detail(frames: Sequence[Image]) -> tuple[list[Array], Array]:
    groups = np.array_split(np.arange(len(frames)), min(len(frames), _MOST_GROUPS))
    if min(frames[0].shape[-2:]) < _SHORTEST_SIDE:
        return groups, np.zeros((len(groups), 1, 1), np.float32)
    detail = matchable(_fields(frames, groups), 2)
    return groups, detail - detail.mean(axis=(1, 2), keepdims=True)


def _path_of(detail: Array) -> tuple[Array, float] | None:
    """With the log odds of a unit of agreement. `None` unless it beats standing still."""
    if not detail.any():
        return None
    path = np.zeros((len(detail), 2), int)
    from_middle = np.abs(np.arange(len(detail)) - len(detail) // 2)
    for share in _WINDOWS:
        chosen = from_middle <= share * len(detail) / 2
        odds, weight = _log_odds(detail, path, chosen)
        if chosen.sum() <= 2:  # Unless one stays, two frames would each go where the other was.
            odds[len(odds) // 2] = -np.inf
            odds[tuple(n // 2 for n in odds.shape)] = 0
        path = _likeliest_path(odds)
        path -= path[len(path) // 2]
    gain = weight * (_agreement(_moved_back(detail, path)) - _agreement(detail))
    return None if gain < _price(np.diff(path, axis=0)).sum() + _CERTAIN else (path, weight)


def _left_by(detail: Array, path: Array) -> Array:
    """What one image that moves along the path does not explain."""
    cover = _moved_back(np.ones_like(detail), path).sum(axis=0)
    mean = _moved_back(detail, path).sum(axis=0) / np.maximum(cover, 1)
    drifting = _moved_back(np.broadcast_to(mean, detail.shape), -path)
    # Each frame has a brightness of its own, as after bleaching.
    shares = np.sum(detail * drifting, axis=(1, 2)) / (np.sum(drifting**2, axis=(1, 2)) + 1e-30)
    return np.asarray(detail - shares[:, None, None] * drifting)


def _unplaced(detail: Array, path: Array, weight: float) -> Array:
    moved = _moved_back(detail, path)
    matches = weight * np.einsum("kyx,kyx->k", moved, moved.sum(axis=0) - moved)
    return np.asarray((matches < _UNPLACED * np.median(matches)) & (np.median(matches) > _SURE))


def _frames_in(groups: Sequence[Array], chosen: Array) -> int:
    return int(np.dot([len(group) for group in groups], chosen))


def _middle(path: Array) -> Array:
    return np.sort(path, axis=0)[len(path) // 2]


def _t_over_blocks(values: Array) -> float:
    """Student's t for the mean of an image, from the scatter between its blocks."""
    for axis, length in enumerate(values.shape):
        values = np.add.reduceat(values, length * np.arange(_BLOCKS) // _BLOCKS, axis)
    return float(_BLOCKS * values.mean() / (values.std() + 1e-30))


def _fields(frames: Sequence[Image], groups: Sequence[Array]) -> Array:
    *depth, height, width = frames[0].shape
    planes = [slice(max((n - _PLANES) // 2, 0), min((n + _PLANES) // 2, n)) for n in depth]

    def total(numbers: Array, rows: slice, columns: slice) -> Array:
        parts = (to_host(frames[k][(*planes, rows, columns)]) for k in numbers)
        stack = sum(np.nan_to_num(part.astype(np.float32), posinf=0, neginf=0) for part in parts)
        return np.sum(stack, axis=0) if depth else stack

    box = busiest_box(total(groups[len(groups) // 2], slice(0, height), slice(0, width)), _SIDE)
    return np.array([total(group, *box) for group in groups])


def _log_odds(detail: Array, path: Array, chosen: Array) -> tuple[Array, float]:
    """For each frame and offset, against the other `chosen` frames; and their scale."""
    moved, reach = _moved_back(detail, path), min(_REACH, 3 * min(detail.shape[1:]) // 8)
    others = moved[chosen].sum(axis=0) - moved * chosen[:, None, None]
    size = [scipy.fft.next_fast_len(n + reach, real=True) for n in detail.shape[1:]]
    spectra = scipy.fft.rfft2(detail, size) * scipy.fft.rfft2(others, size).conj()
    near = np.arange(-reach, reach + 1)
    matches = scipy.fft.irfft2(spectra, size)[:, near[:, None], near]
    # Noise moves a match as much as the match of what frames do not share does.
    unshared = (moved - np.roll(moved, 1, axis=0)) / 2**0.5
    unrelated = scipy.fft.rfft2(unshared, size) * scipy.fft.rfft2(others[:, ::-1], size).conj()
    variance = _UNEVEN * float(np.sum(scipy.fft.irfft2(unrelated, size) ** 2)) / detail.size
    # Where one spot lies in a dark field, all the noise that counts is on that spot.
    noise, shared = np.mean(unshared**2, axis=0), np.mean(others, axis=0) ** 2
    variance *= max(float(np.mean(noise * shared) / (noise.mean() * shared.mean() + 1e-30)), 1)
    beyond_chance = matches.max(axis=(1, 2)).mean() - 4 * variance**0.5
    peak = max(float(np.vdot(moved, others)) / len(detail), float(beyond_chance), 0)
    weight = peak / (variance + 1e-30)
    return weight * matches, weight


def _price(steps: Array) -> Array:
    return _STEP_PRICE * np.sqrt(np.abs(steps))


def _likeliest_path(odds: Array) -> Array:
    """Viterbi's recursion, over a square of offsets."""
    positions = np.arange(odds.shape[1])
    prices = _price(positions[:, None] - positions)
    totals = [odds[0]]
    for own in odds[1:]:
        best = (totals[-1][None] - prices[..., None]).max(axis=1)
        totals.append(own + (best[:, None] - prices).max(axis=2))
    path: list[tuple[np.intp, ...]] = []
    for total in reversed(totals):
        onward = prices[path[-1][0]][:, None] + prices[path[-1][1]] if path else 0
        path.append(np.unravel_index(np.argmax(total - onward), total.shape))
    return np.array(path[::-1]) - len(positions) // 2


def _moved_back(detail: Array, path: Array) -> Array:
    reach, (height, width) = int(np.abs(path).max()), detail.shape[1:]
    wide = np.pad(detail, [(0, 0), (reach, reach), (reach, reach)])
    return np.array(
        [wide[k, y : y + height, x : x + width] for k, (y, x) in enumerate(path + reach)]
    )


def _agreements(detail: Array) -> Array:
    """At each pixel, the sum of the products of all pairs of frames."""
    return (detail.sum(axis=0) ** 2 - np.sum(detail**2, axis=0)) / 2


def _agreement(detail: Array) -> float:
    return float(_agreements(detail).sum())
