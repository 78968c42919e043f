"""One PSF from those of several images, each on its own pixels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from smre_gpu.arrays import Array
from smre_gpu.calibration.registration import typical_shift
from smre_gpu.model.blurs import MeasuredBlur, WidthBlur
from smre_gpu.model.lengths import Length
from smre_gpu.model.microscope import INTERVAL_SIGMAS, ChannelCalibration, Interval
from smre_gpu.psf.arrays import Psf, alike_in_shape, measure_fwhm, normalized
from smre_gpu.psf.depleted import with_depth_of
from smre_gpu.psf.requested import located, psf_of_image, psf_of_widths

_SAME_WIDTH = 1.6
"""Estimates from other specimens under one microscope lie within this factor of the median."""


@dataclass(frozen=True)
class PsfSample:
    """What one image shows of the PSF."""

    calibration: ChannelCalibration
    psf: MeasuredBlur
    widths: dict[str, float]
    """In its pixels, along the axes on which they were not merely assumed."""
    beads: int = 0
    skirt: float = 0.0
    cautious: "PsfSample | None" = None
    """The widths and the skirt are the likeliest. This has those to restore with."""
    places: Array | None = None
    """Those of the beads."""
    offsets: Mapping[str, Array] = field(default_factory=dict)
    """Along each axis, how far each bead lies from its image in the first channel."""

    def width_on(self, other: "PsfSample", axis: str) -> float:
        """In the other's pixels, which are taken to be the same where either size is unknown."""
        return self.widths[axis] * self.scale_to(other, axis)

    def scale_to(self, other: "PsfSample", axis: str) -> float:
        own, wanted = self.psf.spacing.get(axis), other.psf.spacing.get(axis)
        return own / wanted if own and wanted else 1


def outliers(samples: Sequence[PsfSample]) -> dict[int, float]:
    """For each that does not belong with the rest, its width over theirs."""
    widths = {k: s.width_on(samples[0], "X") for k, s in enumerate(samples) if "X" in s.widths}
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
    if len(telling) < 2 or not (grid.beads or grid.calibration.skirt is not None):
        return replace(grid.calibration, shift=typical_shift(offsets))
    logs = np.log([sample.width_on(grid, "X") for sample in telling])
    width, own = float(np.exp(np.median(logs))), grid.calibration.width
    skirt, likeliest = None, None
    if grid.beads:
        psf = _mean_of_beads(grid, telling)
        width = measure_fwhm(psf)[-1]
    else:
        likeliest = located(_of_medians(grid, samples)[0], grid.psf.space or "", grid.psf.spacing)
        careful = [_with_caution(sample, 1 / len(telling)) for sample in (grid, *samples)]
        psf, skirt = _of_medians(careful[0], careful[1:])
    return replace(
        grid.calibration,
        psf=located(psf, grid.psf.space or "", grid.psf.spacing),
        likeliest=likeliest,
        width=own and _pooled_interval(width, logs, [s.calibration.width for s in telling]),
        skirt=skirt,
        core=_pooled_core([s.calibration.core for s in telling]),
        shift=typical_shift(offsets),
    )


def _with_caution(sample: PsfSample, share: float) -> PsfSample:
    """The margin guards against one misleading image, which the median of many outvotes."""
    own = sample.cautious or sample
    widths = {a: w**share * sample.widths[a] ** (1 - share) for a, w in own.widths.items()}
    return replace(own, widths=widths)


def _pooled_interval(width: float, logs: Psf, intervals: Sequence[Interval | None]) -> Interval:
    """Images of like specimens err alike, so more of them do not take away the error of one."""
    shared = np.median(
        [np.log([i.value / i.low, i.high / i.value]) for i in intervals if i], axis=0
    )
    scatter = INTERVAL_SIGMAS * logs.std(ddof=1) / np.sqrt(len(logs))
    below, above = np.exp(np.hypot(shared, scatter)).tolist()
    return Interval(width, width / below, width * above)


def _pooled_core(intervals: Sequence[Interval | None]) -> Interval | None:
    ends = [(own.value, own.low, own.high) for own in intervals if own]
    return Interval(*np.median(ends, axis=0).tolist()) if ends else None


def _of_medians(grid: PsfSample, samples: Sequence[PsfSample]) -> tuple[Psf, float]:
    """The PSF of the median widths and skirt, and that skirt."""
    telling, space = [sample for sample in samples if "X" in sample.widths], grid.psf.space or ""
    width = float(np.exp(np.median(np.log([sample.width_on(grid, "X") for sample in telling]))))
    skirt = round(float(np.median([sample.skirt for sample in telling])), 3)
    lengths, depths = [width], [s.width_on(grid, "Z") for s in samples if "Z" in s.widths]
    if "Z" in space:
        lengths.append(float(np.median(depths or measure_fwhm(grid.psf.values)[0])))
    along_y = width * grid.widths["Y"] / grid.widths["X"] if "Y" in grid.widths else None
    blur = WidthBlur(tuple(Length(length, True) for length in lengths), skirt, along_y)
    psf = psf_of_widths(blur, space, {})
    if depths:
        widths = lengths[-1], along_y or width, width
        psf = with_depth_of(grid.calibration.optics, grid.psf.spacing, psf, widths)
    return psf, skirt


def _mean_of_beads(grid: PsfSample, samples: Sequence[PsfSample]) -> Psf:
    alike = [sample for sample in samples if sample.psf.space == grid.psf.space]
    psfs = [psf_of_image(s.psf, grid.psf.space or "", grid.psf.spacing)[0] for s in alike]
    return normalized(
        np.average(alike_in_shape(psfs), axis=0, weights=[sample.beads for sample in alike])
    )
