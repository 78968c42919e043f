"""Dye that fades from plane to plane or over time, and single planes that got less light.

The PSF makes a specimen change smoothly from plane to plane, and it changes each part of the field
in its own way. A dip dims the whole field at once.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from smre_gpu.calibration.scan.alignment import fault_note
from smre_gpu.core.arrays import Array, Image, any_of, namespace, to_host, total
from smre_gpu.core.notes import Note, caution
from smre_gpu.statistics.blocks import spread

_NOTABLE_DIP = 0.82
"""A plane is named if it has under this share of the light that its neighbours lead one to
expect."""
_AT_AN_END = 0.65
"""The same for the first and the last plane, which have neighbours on one side only."""
_CELLS, _ROWS_PER_CELL = 5, 24
"""The field is compared in this many cells each way, and from at most so many rows of each."""
_AGREEING = 0.85
"""The share of the lit cells that must be dimmed, each by at least half as much as the whole."""
_SIGMAS = 6
_LEAST_INTENSITY = 0.01
"""A plane with less is dark, and is taken to have this share."""

_NOTABLE = {"z": 2.0, "time": 1.25}
"""A fall by this factor is named. Specimens vary more with depth than with time."""
_FEWEST = {"z": 4, "time": 3}
"""Fewer planes or time points cannot show that a fall is steady."""
_WORTH_UNDOING = 1.05
"""A smaller fall is lost among the specimen's own changes."""
_STEADINESS = 0.9
"""The share of the variation of the log brightness that a steady fall must explain."""
_MOST_FALL = 1000
"""Past this factor a correction would only raise noise."""
_LOOKED_AT = 8
"""Time points, or half the planes, for a warning alone. Each has to be read."""


def find_dips(volume: Image, dark: float, gain: float) -> dict[int, float]:
    """The share of its light that each dim plane has. A photon adds `gain` to the value `dark`."""
    depth = volume.shape[0]
    if len(volume.shape) < 3 or depth < 4 or min(volume.shape[1:]) < 4 * _CELLS:
        return {}
    rows = spread(volume.shape[1], min(volume.shape[1], _CELLS * _ROWS_PER_CELL))
    intensity = np.array([_cell_sums(volume, z, np.array(rows), dark) for z in range(depth)]) / gain
    totals, found = intensity.sum(axis=1), {}
    for z in range(depth):
        expected, least = (
            _expected(intensity, z),
            _AT_AN_END if z in (0, depth - 1) else _NOTABLE_DIP,
        )
        share, lit = totals[z] / max(expected.sum(), 1e-9), expected > 25
        missing = expected.sum() - totals[z]
        # A plane of zeros was not recorded at all, and is dealt with as such.
        if (
            0 < share < least
            and lit.sum() >= _CELLS
            and missing > _SIGMAS * np.sqrt(expected.sum())
        ):
            dimmed = intensity[z, lit] < expected[lit] * (1 + share) / 2
            if np.mean(dimmed) >= _AGREEING:
                found[z] = max(float(share), _LEAST_INTENSITY)
    return found


def _expected(intensity: Array, z: int) -> Array:
    """Errs on the dim side: the dimmer neighbour's, or at an end what a steep rise would leave."""
    if 0 < z < len(intensity) - 1:
        return np.sqrt(np.maximum(intensity[z - 1], 0) * np.maximum(intensity[z + 1], 0))
    near, far = np.maximum(intensity[1:3] if z == 0 else intensity[-2:-4:-1], 1e-9)
    return near * np.minimum(near / far, 1) ** 2


def _cell_sums(volume: Image, z: int, rows: Array, dark: float) -> Array:
    """They are added up where the plane lies."""
    _, height, width = volume.shape
    plane = volume[slice(z, z + 1), slice(0, height), slice(0, width)][0]
    xp = namespace(plane)
    intensity = plane[xp.asarray(rows)].astype(np.float32) - np.float32(dark)
    if plane.dtype.kind == "f":
        intensity = xp.where(xp.isfinite(intensity), intensity, 0)
    ends = np.arange(_CELLS + 1) * len(rows) // _CELLS
    bands = to_host(xp.stack([intensity[a:b].sum(axis=0) for a, b in itertools.pairwise(ends)]))
    return np.add.reduceat(bands, np.arange(_CELLS) * width // _CELLS, 1).ravel()


@dataclass(frozen=True)
class Fading:
    along_z: Array | None = None
    over_time: Array | None = None
    """The share of the dye that is left, at each plane and time point; `None` where not undone."""
    notes: tuple[Note, ...] = ()
    remaining: tuple[str, ...] = ()
    """The faults that were found and not undone, and that can fail the test."""

    def gain(self, time: int, shape: tuple[int, ...]) -> Array | None:
        """The share of the dye that is left in each voxel of one volume."""
        if self.along_z is None and self.over_time is None:
            return None
        gain = 1.0 if self.along_z is None else self.along_z.reshape(-1, *[1] * (len(shape) - 1))
        return np.broadcast_to(
            gain * (1.0 if self.over_time is None else self.over_time[time]), shape
        )

    def gains(self, times: int, shape: tuple[int, ...]) -> list[Array] | None:
        """The `gain` of each time point, if any bleaching is undone."""
        gains: list[Array] = [self.gain(time, shape) for time in range(times)]
        return None if gains[0] is None else gains


def find_bleaching(
    volumes: Sequence[Image],
    dark: float,
    gain: float,
    has_depth: bool,
    correct: Sequence[str],
    first: int,
) -> Fading:
    """A steady fall, and single dim planes. A photon adds `gain` to a pixel's value.

    `first` is the number that the first plane has in the file.
    """
    dips = find_dips(volumes[0], dark, gain) if has_depth else {}
    fading = _find_fading(volumes, dark, has_depth, correct)
    if not dips:
        return fading
    listed = ", ".join(f"plane {first + z} has {share:.0%}" for z, share in dips.items())
    text = (
        f"{listed} of the brightness of the planes around it, as when a shutter opens late or a "
        "laser dips"
    )
    if "bleaching" not in correct or len(volumes) > 1:
        note = caution("bleaching", f"{text}; do not compare it with the others")
        note = fault_note(text, "bleaching", False) if len(volumes) == 1 else note
        return replace(fading, notes=(*fading.notes, note), remaining=("a dim plane",))
    along_z = np.ones(volumes[0].shape[0]) if fading.along_z is None else fading.along_z.copy()
    along_z[list(dips)] *= list(dips.values())
    notes = fading.notes if fading.along_z is not None else ()
    return replace(
        fading,
        along_z=along_z,
        notes=(*notes, fault_note(text, "bleaching", "bleaching" in correct)),
    )


def _find_fading(
    volumes: Sequence[Image], dark: float, has_depth: bool, correct: Sequence[str]
) -> Fading:
    """`dark` is the pixel value that no dye gives; with `has_depth` the first axis is z."""
    asked, shape = "bleaching" in correct, volumes[0].shape
    times = range(len(volumes)) if asked else spread(len(volumes), min(len(volumes), _LOOKED_AT))
    depth = shape[0] if has_depth else 1
    planes = range(depth) if asked else spread(depth, min(depth, 2 * _LOOKED_AT))
    if len(times) == len(planes) == 1:
        note = Note("bleaching", "there is only one plane, so no bleaching was undone")
        return Fading(notes=(note,) if asked else ())
    intensity = (
        np.array([[_mean(volumes[t], z if has_depth else None) for z in planes] for t in times])
        - dark
    )
    intensity = np.where(intensity > 0, intensity, np.nan)
    notes: list[Note] = []
    along_z = over_time = None
    if rate := _rate(np.array(planes), _mean_over(intensity, 0), "z", asked):
        text = (
            f"the brightness falls {np.exp(rate * (depth - 1)):.1f} times from the first plane to "
            "the last; that may be bleaching, which cannot be told from a specimen that fades with "
            "depth"
        )
        notes.append(fault_note(text, "bleaching", "bleaching" in correct))
        along_z = np.maximum(np.exp(-rate * np.arange(depth)), 1 / _MOST_FALL)
    totals = _mean_over(intensity, 1)
    if rate := _rate(np.array(times), totals, "time", asked):
        text = (
            f"the brightness falls {np.exp(rate * (len(volumes) - 1)):.1f} times over time; "
            "that may be bleaching, which cannot be told from a specimen that loses its label"
        )
        notes.append(fault_note(text, "bleaching", "bleaching" in correct))
        known = np.isfinite(totals)
        # Dyes fade fast at first and then more slowly, which a straight line would miss.
        curve = np.polyfit(np.array(times)[known], np.log(totals[known]), min(known.sum() - 1, 2))
        logarithms = np.polyval(curve, np.arange(len(volumes)))
        over_time = np.maximum(np.exp(logarithms - logarithms.max()), 1 / _MOST_FALL)
    if not asked:
        return Fading(notes=tuple(notes))
    return Fading(
        along_z,
        over_time,
        tuple(notes) or (Note("bleaching", "no bleaching was found, so none was undone"),),
    )


def _mean(volume: Image, plane: int | None) -> float:
    box = [slice(0, length) for length in volume.shape]
    box[0] = box[0] if plane is None else slice(plane, plane + 1)
    values = volume[tuple(box)]
    xp, count = namespace(values), values.size
    if values.dtype.kind == "f" and not math.isfinite(total(values)):
        finite = xp.isfinite(values)
        values, count = xp.where(finite, values, 0), int(xp.count_nonzero(finite))
    intensity = float(total(values))
    return intensity / count if intensity or any_of(values != 0) else np.nan


def _mean_over(intensity: Array, axis: int) -> Array:
    count = np.isfinite(intensity).sum(axis=axis)
    return np.where(count > 0, np.nansum(intensity, axis=axis) / np.maximum(count, 1), np.nan)


def _rate(places: Array, intensity: Array, axis: str, asked: bool) -> float:
    """The rate of an exponential fall, or 0. Unasked, the fall must also be steady."""
    fewest, least_fall = (2, _WORTH_UNDOING) if asked else (_FEWEST[axis], _NOTABLE[axis])
    known = np.isfinite(intensity)
    if known.sum() < fewest:
        return 0.0
    places, logarithms = places[known], np.log(intensity[known])
    slope, intercept = np.polyfit(places, logarithms, 1)
    steady = np.var(logarithms - slope * places - intercept) < (1 - _STEADINESS) * np.var(
        logarithms
    )
    return (
        float(-slope) if -slope * np.ptp(places) > np.log(least_fall) and (steady or asked) else 0.0
    )
