"""The a posteriori estimate of an iterate's distance to the solution."""

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from smre_gpu.backend.devices import backend_of
from smre_gpu.core.arrays import Array, Box, as_volumes, namespace, three_axes, to_host

Values = NDArray[np.float64]

SHORTEST_MEMORY = 0.5
LONGEST_MEMORY = 1.5
"""Limits on `c / (1 - c)` as multiples of the iterations so far.

A run that is still moving after `k` iterations has a mode that lasts about that long, however fast
the latest steps shrank. The upper limit stands in where steps do not shrink, as at rounding error.
"""

_STRAIGHTNESS_CHECKS = 4
"""More would see wider spirals, and notice their end later."""
_SAMPLES = 70_000
"""Enough to judge straightness, and cheap to fetch from a device."""


class ErrorEstimate:
    """`c / (1 - c)` times the step, relative to the iterate, with the observed linear rate `c`.

    It is taken twice, over the last third of the run and since the last check, and the larger
    counts. Where the iterates spiral in, their path overstates the way left, so it is scaled by how
    straight it has lately been. Without a `frame` the whole array is one unknown; with one, each
    image along the first axis gets its own estimate.
    """

    def __init__(self, start: Array, frame: Box | None) -> None:
        self._frame = frame
        self._previous = start.copy()
        self._sums = namespace(start).empty((2, 1 if frame is None else len(start)), np.float64)
        self._least_size = 1e-3 * self._measure(start)[1]
        self._checks = [0]
        self._moves: list[Values] = []
        self._samples = [self._sample(start)]

    def restart(self, start: Array) -> None:
        """Forget the rate, because the solver has begun again on a changed problem."""
        self._previous[...] = start
        self._checks, self._moves = self._checks[-1:], []
        self._samples = [self._sample(start)]

    def slow_down(self, factor: float) -> None:
        """From now on the solver takes shorter steps, which must not pass for convergence."""
        self._moves = [move / factor for move in self._moves]

    def update(self, iteration: int, iterate: Array) -> Values:
        moved, size = self._measure(iterate)
        self._previous[...] = iterate
        # The floor keeps the estimate meaningful where the solution is zero.
        self._moves.append(moved / np.maximum(np.maximum(size, self._least_size), 1e-300))
        self._checks.append(iteration)
        self._samples = [*self._samples[-_STRAIGHTNESS_CHECKS:], self._sample(iterate)]
        if len(self._moves) < 3:
            return np.maximum(self._moves[-1], 1)
        times = np.array(self._checks) - self._checks[0]
        last = len(times) - 1
        middle = min(max(int(np.searchsorted(times, times[-1] * 0.67, "right")) - 1, 1), last - 1)
        first = min(int(np.searchsorted(times, 2 * times[middle] - times[-1])), middle - 1)
        path = np.maximum(self._tail(times, first, middle), self._tail(times, last - 2, last - 1))
        return np.asarray(path * self._straightness() if last > _STRAIGHTNESS_CHECKS else path)

    def _straightness(self) -> Values:
        """The distance covered over the latest checks, as a share of the path taken."""
        path = sum(np.linalg.norm(b - a, axis=1) for a, b in itertools.pairwise(self._samples))
        covered = np.linalg.norm(self._samples[-1] - self._samples[0], axis=1)
        return np.asarray(np.where(path > 0, np.maximum(covered / np.maximum(path, 1e-30), 0.2), 1))

    def _sample(self, iterate: Array) -> Array:
        """Evenly spread entries of each image, on the host."""
        images = iterate.reshape(1, -1) if self._frame is None else iterate[(..., *self._frame)]
        axes = min(images.ndim - 1, 2)
        every = slice(None, None, math.ceil((images[0].size / _SAMPLES) ** (1 / axes)))
        return np.array(to_host(images[(..., *[every] * axes)])).reshape(len(images), -1)

    def _tail(self, times: Array, first: int, middle: int) -> Values:
        """The rest of the path, if steps go on shrinking as from one stretch to the next."""
        before, after = times[middle] - times[first], times[-1] - times[middle]
        earlier = np.sum(self._moves[first:middle], axis=0) + 1e-300
        later = np.sum(self._moves[middle:], axis=0) + 1e-300
        decay = (np.log(earlier / before) - np.log(later / after)) / ((before + after) / 2)
        decay = np.clip(decay, 1 / (LONGEST_MEMORY * times[-1]), 1 / (SHORTEST_MEMORY * times[-1]))
        return np.asarray(later / np.expm1(decay * after))

    def _measure(self, iterate: Array) -> Values:
        """Each image's distance from the previous iterate, and its size."""
        xp = namespace(iterate)
        if self._frame is None:
            change, size = xp.abs(iterate - self._previous), xp.abs(iterate)
            for row, values in enumerate((change, size)):
                self._sums[row] = (values.astype(np.float64) ** 2).sum()
        else:
            arrays = [as_volumes(a, len(self._frame)) for a in (iterate, self._previous)]
            frame = three_axes(self._frame, slice(0, 1))
            backend_of(iterate).kernels.movement(arrays[0], arrays[1], frame, self._sums)
        return np.asarray(np.sqrt(to_host(self._sums)))
