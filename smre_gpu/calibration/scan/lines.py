"""Bidirectional scanning that is out of phase, which moves every other line sideways."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from smre_gpu.calibration.scan.detail import matchable
from smre_gpu.core.arrays import Array, Box, Image, Shape, namespace, to_host, total
from smre_gpu.core.noise import Noise, Poisson
from smre_gpu.statistics.blocks import spread

_PIXELS = 100_000
"""Enough to see a shift of one pixel in a dim image, in a hundredth of a run."""
_SLAB = 33
"""Odd, so that each odd row has an even one on both sides."""
_MOST_SHIFT = 16
"""The search reaches this many pixels. A wider one needs wider margins."""
_SIGMAS, _FRACTION_SIGMAS = 6, 8
"""Fewer would find fainter shifts, and move clean images. A fraction harms only bright ones."""
_LEAST_FRACTION = 0.3
"""Less of a pixel does less harm than moving it would."""
_DEPENDENT_PIXELS = 4
"""After smoothing, about this many neighbours share their noise."""


def find_line_shift(volumes: list[Image]) -> float:
    """How many pixels the odd rows lie to the right of the even ones; 0 unless that is certain."""
    shape = volumes[0].shape
    if len(shape) < 2 or shape[-2] < 5 or shape[-1] < 16:
        return 0
    detail = matchable(_slabs(volumes), 1)
    # A tilted structure moves as far toward one neighbour as away from the other, so it cancels.
    odd, between = detail[:, 1::2], (detail[:, :-1:2] + detail[:, 2::2]) / 2
    reach = min(_MOST_SHIFT, shape[-1] // 8)

    def moved(rows: Array, shift: int) -> Array:
        return rows[..., reach + shift : shape[-1] - reach + shift]

    # Taken both ways, so that what moves in and out at the edges cancels too.
    matches = -(_misfits(odd, between, reach) + _misfits(between, odd, reach)[::-1]) / 4

    def match(shift: int) -> float:
        return float(matches[reach + shift])

    def is_better(shift: int, other: int, sigmas: float) -> bool:
        middle = (shift + other) // 2
        noise = (moved(odd, shift) - moved(between, 0)) * (
            moved(between, shift - middle) - moved(between, other - middle)
        )
        return match(shift) - match(other) > sigmas * math.sqrt(
            _DEPENDENT_PIXELS * np.sum(noise**2)
        )

    shift = max(range(-reach, reach + 1), key=match)
    if abs(shift) < reach:
        before, peak, after = (match(shift + k) for k in (-1, 0, 1))
        fraction = round((after - before) / (2 * (2 * peak - before - after) + 1e-30), 1)
        way = 1 if fraction > 0 else -1
        if abs(fraction) >= _LEAST_FRACTION and is_better(
            shift + way, shift - way, _FRACTION_SIGMAS
        ):
            return shift + fraction
    return shift if shift and is_better(shift, -shift, _SIGMAS) else 0


def _misfits(moved: Array, fixed: Array, reach: int) -> Array:
    """The squared distance of the middle of `fixed` from `moved` at each shift within `reach`."""
    width = fixed.shape[-1] - 2 * reach
    fixed = fixed[..., reach : reach + width]
    products = np.einsum("kysx,kyx->kys", sliding_window_view(moved, width, -1), fixed)
    squares = sliding_window_view(total(moved**2, (0, 1)), width).sum(axis=1)
    return squares + total(fixed**2) - 2 * total(products, (0, 1))


@dataclass(frozen=True)
class Interlaced:
    """With the odd rows moved to the left by less than a pixel, and their noise as it was."""

    volume: Image
    fraction: float
    noise: Noise

    @property
    def shape(self) -> Shape:
        return self.volume.shape

    def __getitem__(self, box: Box) -> Array:
        read = self.volume[(*box[:-1], slice(0, self.shape[-1]))]
        values = to_host(read).astype(np.result_type(read.dtype, np.float32))
        for position in np.ndindex(values.shape[:-1]):
            if (row := [k + span.start for k, span in zip(position, box, strict=False)])[-1] % 2:
                self._move(values[position], row)
        return namespace(read).asarray(values[..., box[-1]])

    def _move(self, line: Array, seed: list[int]) -> None:
        finite = np.nan_to_num(line, posinf=0, neginf=0)
        if not isinstance(noise := self.noise, Poisson):
            # A change of phase alone leaves Gaussian noise white.
            finite[~np.isfinite(line)] = np.median(finite)
            spectrum = scipy.fft.rfft(np.concatenate([finite, finite[::-1]]))
            turns = np.exp(2j * np.pi * self.fraction * np.fft.rfftfreq(2 * len(line)))
            line += scipy.fft.irfft(spectrum * turns)[: len(line)] - finite
            return
        # Photons that go to the next pixel by chance stay independent counts, unlike a mean.
        photons = np.maximum(np.rint((finite - noise.offset) / noise.gain), 0).astype(np.int64)
        going = np.random.default_rng(seed).binomial(photons, abs(self.fraction))
        going = going[:: 1 if self.fraction > 0 else -1]
        line = line[:: 1 if self.fraction > 0 else -1]
        # A pixel whose neighbour has nothing known to give keeps its own.
        fed = np.isfinite(line[1:])
        line[:-1] += noise.gain * fed * (going[1:] - going[:-1])


def _slabs(volumes: list[Image]) -> Array:
    """Runs of whole rows from all over the images, each starting at an even row."""
    *depth, height, width = volumes[0].shape
    rows = min(_SLAB, height - 1 + height % 2)
    wanted = max(_PIXELS // (rows * width), 1)
    tops = [2 * k for k in spread((height - rows) // 2 + 1, min(wanted, -(-height // rows)))]
    planes = [(volume, z) for volume in volumes for z in range(depth[0] if depth else 1)]
    slabs = []
    for k in spread(len(planes), min(max(_PIXELS // (height * width), 1), len(planes))):
        volume, z = planes[k]
        plane = volume[(*[slice(z, z + 1)] * len(depth), slice(0, height), slice(0, width))]
        slabs += [plane.reshape(height, width)[top : top + rows] for top in tops]
    return to_host(namespace(plane).stack(slabs)).astype(np.float32)
