"""One PSF from those of several images, each on its own pixels, and the shift between channels."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace

import numpy as np
import scipy

from smre_gpu.core.arrays import Array
from smre_gpu.core.lengths import Length
from smre_gpu.core.microscope import INTERVAL_SIGMAS, ChannelCalibration, Gate, Interval
from smre_gpu.core.psfs import MeasuredPsf, PsfWidths
from smre_gpu.psf.arrays import Psf, alike_in_shape, measure_fwhm, normalized
from smre_gpu.psf.beads_in_depth import BeadsInDepth
from smre_gpu.psf.confocal import with_depth_of
from smre_gpu.psf.requested import located, psf_of_image, psf_of_widths

_SAME_WIDTH = 1.6
"""Beads under one microscope lie within this factor of the median."""
NEARLY_AS_SHARP = 1.15
"""The least of many upper ends is too low by chance, by about this factor."""
_FARTHEST = 2.0
"""In widths of the PSF. Lone beads lie at least three apart, so a nearer one is the same bead."""


@dataclass(frozen=True)
class PsfSample:
    """What one image shows of the PSF."""

    calibration: ChannelCalibration
    psf: MeasuredPsf
    widths: dict[str, float]
    """In its pixels, along the axes on which they were not merely assumed."""
    beads: int = 0
    halo: float = 0.0
    cautious: "PsfSample | None" = None
    """The widths and the halo are the likeliest. This has those to restore with."""
    intervals: Mapping[str, Interval] = field(default_factory=dict)
    """Those of the widths that were estimated."""
    is_limit: bool = False
    """Whether its photons rule out a PSF that is much wider than `cautious`."""
    positions: Array | None = None
    """Those of the beads."""
    offsets: Mapping[str, Array] = field(default_factory=dict)
    """Along each axis, how far each bead lies from its image in the first channel."""
    in_depth: BeadsInDepth | None = None
    """Where the beads lie at many depths."""
    gate: Gate | None = None

    def width_on(self, other: "PsfSample", axis: str) -> float:
        """In the other's pixels, which are taken to be the same where either size is unknown."""
        return self.widths[axis] * self.scale_to(other, axis)

    def scale_to(self, other: "PsfSample", axis: str) -> float:
        own, wanted = self.psf.spacing.get(axis), other.psf.spacing.get(axis)
        return own / wanted if own and wanted else 1


def outliers(samples: Sequence[PsfSample]) -> dict[int, float]:
    """For beads that do not belong with the rest, their width over theirs. A specimen that looks
    wider than the rest may just be softer."""
    widths = {k: s.width_on(samples[0], "X") for k, s in enumerate(samples) if s.beads}
    if not widths:
        return {}
    usual = sorted(widths.values())[(len(widths) - 1) // 2]
    ratios = {k: width / usual for k, width in widths.items()}
    return {k: ratio for k, ratio in ratios.items() if max(ratio, 1 / ratio) > _SAME_WIDTH}


def pooled_psf(samples: Sequence[PsfSample]) -> ChannelCalibration:
    """On the pixels of the first image that shows it along the most axes."""
    grid = max(samples, key=lambda sample: len(sample.widths))
    telling = [sample for sample in samples if "X" in sample.widths]
    offsets = [{a: k * s.scale_to(grid, a) for a, k in s.offsets.items()} for s in samples]
    if len(telling) < 2 or not (grid.beads or grid.calibration.halo is not None):
        return replace(grid.calibration, shift=typical_shift(offsets))
    shift, space = typical_shift(offsets), grid.psf.space or ""
    if grid.beads:
        psf, logs = _mean_of_beads(grid, telling), np.log([s.width_on(grid, "X") for s in telling])
        width = _pooled_interval(
            measure_fwhm(psf)[-1], logs, [s.calibration.width for s in telling]
        )
        given = located(psf, space, grid.psf.spacing)
        return replace(grid.calibration, psf=given, width=width, shift=shift)
    weights = _weights(grid, telling, "X")
    (psf, halo), (likeliest, _) = (_mean_psf(grid, telling, cautious) for cautious in (True, False))
    widths = [s.intervals["X"].scaled(s.scale_to(grid, "X")) for s in telling if "X" in s.intervals]
    return replace(
        grid.calibration,
        psf=located(psf, space, grid.psf.spacing),
        likeliest=located(likeliest, space, grid.psf.spacing),
        width=_mean_interval(widths, weights),
        halo=halo,
        core=_mean_interval([s.calibration.core for s in telling if s.calibration.core], weights),
        shift=shift,
    )


def _weights(grid: PsfSample, samples: Sequence[PsfSample], axis: str) -> Array:
    """The sharpest image bounds the PSF. Those within its bound count by how sure they are."""
    if not all(axis in sample.intervals for sample in samples):
        return np.ones(len(samples))
    scaled = (astuple(s.intervals[axis].scaled(s.scale_to(grid, axis))) for s in samples)
    value, low, high = np.transpose(list(scaled))
    return (value <= NEARLY_AS_SHARP * high.min()) / (np.log(high / low) ** 2 + 0.01)


def _mean_interval(intervals: Sequence[Interval], weights: Array) -> Interval | None:
    """Images of like specimens err alike, so more of them do not take away the error of one."""
    if len(intervals) < len(weights):
        return None
    logs = np.log([astuple(interval) for interval in intervals])
    return Interval(*np.exp(np.average(logs, axis=0, weights=weights)).tolist())


def _pooled_interval(width: float, logs: Psf, intervals: Sequence[Interval | None]) -> Interval:
    """The error that all files of beads share, and that of their scatter."""
    shared = np.median(
        [np.log([i.value / i.low, i.high / i.value]) for i in intervals if i], axis=0
    )
    scatter = INTERVAL_SIGMAS * logs.std(ddof=1) / np.sqrt(len(logs))
    below, above = np.exp(np.hypot(shared, scatter)).tolist()
    return Interval(width, width / below, width * above)


def _mean_psf(grid: PsfSample, samples: Sequence[PsfSample], cautious: bool) -> tuple[Psf, float]:
    """The PSF to restore with, or else the likeliest one; and its halo."""

    def mean(axis: str, value: Callable[[PsfSample], float]) -> float | None:
        if not (showing := [sample for sample in samples if axis in sample.widths]):
            return None
        values = np.array([value((s.cautious or s) if cautious else s) for s in showing])
        limits = values[[cautious and sample.is_limit for sample in showing]]
        return float(min([np.average(values, weights=_weights(grid, showing, axis)), *limits]))

    width = mean("X", lambda sample: sample.width_on(grid, "X")) or 0.0
    halo = round(mean("X", lambda sample: sample.halo) or 0.0, 3)
    depth, space = mean("Z", lambda sample: sample.width_on(grid, "Z")), grid.psf.space or ""
    lengths = [width, depth or measure_fwhm(grid.psf.values)[0]] if "Z" in space else [width]
    along_y = width * grid.widths["Y"] / grid.widths["X"] if "Y" in grid.widths else None
    given = PsfWidths(tuple(Length(length, True) for length in lengths), halo, along_y)
    psf = psf_of_widths(given, space, {})
    if depth:
        widths = depth, along_y or width, width
        psf = with_depth_of(grid.calibration.optics, grid.psf.spacing, psf, widths)
    return psf, halo


def _mean_of_beads(grid: PsfSample, samples: Sequence[PsfSample]) -> Psf:
    alike = [sample for sample in samples if sample.psf.space == grid.psf.space]
    psfs = [psf_of_image(s.psf, grid.psf.space or "", grid.psf.spacing)[0] for s in alike]
    return normalized(
        np.average(alike_in_shape(psfs), axis=0, weights=[sample.beads for sample in alike])
    )


def offsets_between(first: Array, other: Array, widths: Sequence[float]) -> Array:
    """For each bead that both channels show, its position in the other less that in the first."""
    distances, nearest = scipy.spatial.KDTree(first / widths).query(other / widths)
    return np.asarray((other - first[nearest])[distances < _FARTHEST])


def typical_shift(offsets: Sequence[Mapping[str, Array]]) -> dict[str, float]:
    """From each image's offsets along each axis: the mean of their middle half."""
    shift = {}
    for axis in dict.fromkeys(axis for own in offsets for axis in own):
        values = np.sort(np.concatenate([own[axis] for own in offsets if axis in own]))
        if len(values):
            shift[axis] = round(
                float(values[len(values) // 4 : len(values) - len(values) // 4].mean()), 3
            )
    return shift
