"""Where a result came from, so that it can be split, saved, shown and described."""

from dataclasses import dataclass, replace
from functools import partial
from operator import add, itemgetter
from typing import Any

import msgspec
import numpy as np

from smre_gpu.core.arrays import Array, Deferred, FromDevice, Image, Store
from smre_gpu.core.checks import plain
from smre_gpu.core.errors import InputError
from smre_gpu.core.microscope import ChannelCalibration
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Pixels, Recording
from smre_gpu.io.microscope import Microscope
from smre_gpu.io.record import Json, StoredResult
from smre_gpu.pipeline.plan import Plan
from smre_gpu.pipeline.result import Result, merge, relocated
from smre_gpu.psf.arrays import measure_fwhm

_LARGEST_RECORDED_PSF = 50_000
"""In voxels. A larger one would add about half a megabyte to every record."""
_BY_CHANNEL = "psf", "fwhm", "fwhm_estimate", "skirt", "psf_source", "strength", "background"
"""These differ by channel, and one channel's would mislead."""


@dataclass(frozen=True)
class RestoredChannel:
    plan: Plan
    results: tuple[Result, ...]
    """One for each of the plan's time points, without arrays."""

    @classmethod
    def of(
        cls, plan: Plan, results: list[Result] | None, corner: tuple[int, ...]
    ) -> "RestoredChannel":
        """`corner` is that of the crop. A user looks up the places of a misfit in the raw file."""
        if results is None:
            raise InputError(
                'the learned prior gave no finite image; try `regularizer="curvature"`'
            )
        used: dict[str, Any] = {
            "psf": plan.model.volume_psf,
            "background": plan.model.volume_background,
        }
        if (found := plan.model.psf_found) is not None:
            fwhm = None if found.source == "given" else plan.model.layout.outer_widths(found.widths)
            used |= {"fwhm": fwhm, "skirt": found.halo, "psf_source": found.sources()}
            used["fwhm_estimate"] = found.interval
        elif plan.model.options.shared:
            used |= _of_shared(plan.model.calibration, plan.model.volume_psf)

        def in_file(place: tuple[int, ...]) -> list[int]:
            return list(map(add, place, corner))

        moved = (replace(own, diagnosis=relocated(own, in_file).diagnosis) for own in results)
        return cls(plan, tuple(replace(result, **used) for result in moved))

    @property
    def number(self) -> int:
        return self.plan.model.number


@dataclass(frozen=True, eq=False)
class Provenance:
    recording: Recording
    """The recording as it was given, and so before any crop."""
    options: Options
    channels: tuple[RestoredChannel, ...]
    image: Store
    fitted: Deferred | None
    """Both are over the restored time points and channels, and then space."""
    crosstalk: Array

    @property
    def raw(self) -> Recording:
        """The part that was restored, with all of its channels."""
        return self.options.part.of_recording(self.recording)

    @property
    def axes(self) -> str:
        """Those of the result. A channel that was picked out of several has no axis."""
        picked = len(self.channels) == 1 < self.recording.count("C")
        return self.recording.axes.replace("C", "") if picked else self.recording.axes

    @property
    def calibrations(self) -> tuple[ChannelCalibration, ...]:
        return tuple(channel.plan.model.calibration for channel in self.channels)

    @property
    def drift(self) -> Array | None:
        return self.channels[0].plan.model.alignment.path

    def volumes(self, place: int) -> list[Image]:
        """The restored time points of the channel at that place in `channels`."""
        raw = self.raw

        def read(box: Any) -> Array:
            return self.image[(box[0].start, place, *box[1:])][None]

        pixels = Pixels((raw.count("T"), *raw.volume_shape), np.dtype(np.float32), read)
        return Recording("", pixels, "T" + raw.space).volumes(0)

    def result(self) -> Result:
        """It has no arrays if the pixels went to a file."""
        whole = merge([result for channel in self.channels for result in channel.results])
        space = self.recording.space
        order = [space.index(axis) for axis in self.recording.axes if axis in space]
        if len(self.channels) > 1:
            unset: dict[str, Any] = dict.fromkeys(_BY_CHANNEL)
            whole = replace(whole, **unset)
        elif order != sorted(order):
            whole = _in_order(whole, order)
        if self.fitted is None:
            return replace(whole, provenance=self)
        as_given = partial(with_axes, space=space, axes=self.axes)
        image = self.image.array if isinstance(self.image, FromDevice) else self.image
        return replace(
            whole, image=as_given(image), fitted=self.fitted.then(as_given), provenance=self
        )

    def of_channel(self, place: int) -> "Provenance":
        channel = self.channels[place]
        own, image = itemgetter((slice(None), slice(place, place + 1))), self.image
        image = FromDevice(own(image.array)) if isinstance(image, FromDevice) else own(image)
        options = self.options.for_channel(self.recording, channel.number)
        fitted = self.fitted and self.fitted.then(own)
        return Provenance(self.recording, options, (channel,), image, fitted, self.crosstalk)

    def described_microscope(self) -> Json:
        """The `microscope` of its record, less any large PSF whose file the record names."""
        channels = list(self.calibrations)
        for k, channel in enumerate(self.channels):
            given, psf = next(iter(channel.plan.model.options.psf), None), channels[k].psf
            if getattr(given, "path", None) and psf and psf.values.size > _LARGEST_RECORDED_PSF:
                channels[k] = replace(channels[k], psf=None, likeliest=None)
        return Microscope(tuple(channels)).to_json()

    def described_results(self) -> tuple[StoredResult, ...]:
        """The `results` of its record."""
        return tuple(
            _stored(result, channel.number, time)
            for channel in self.channels
            for time, result in zip(channel.plan.model.times, channel.results, strict=True)
        )


def _stored(result: Result, channel: int, time: int) -> StoredResult:
    entries = {
        "channel": channel,
        "time": time,
        "note_codes": [{"code": note.code, "severity": note.severity} for note in result.notes],
        "background": None if np.ndim(result.background) else plain(result.background),
    }
    for name in set(StoredResult.__struct_fields__) - set(entries):
        entries[name] = plain(getattr(result, name))
    return msgspec.convert(entries, StoredResult)


def _of_shared(kept: ChannelCalibration, psf: Array | None) -> dict[str, Any]:
    """What the folder's images showed of the PSF."""
    if psf is None or kept.width is None:
        return {"skirt": kept.halo}
    fwhm = tuple(round(float(width), 2) for width in measure_fwhm(psf))
    sources = {"lateral": kept.source}
    return {"fwhm": fwhm, "skirt": kept.halo, "psf_source": sources, "fwhm_estimate": kept.width}


def with_axes(values: Array, space: str, axes: str) -> Array:
    """A view with `axes` of an array over time, channel and `space`."""
    values = values[tuple(slice(None) if axis in axes else 0 for axis in "TC")]
    present = [axis for axis in "TC" + space if axis in axes]
    return values.transpose([present.index(axis) for axis in axes])


def _in_order(result: Result, order: list[int]) -> Result:
    """With what has one axis or entry for each of z, y and x in the order of the caller's axes."""
    arrays: tuple[Array, Array] = result.psf, result.background
    psf, background = (np.transpose(a, order) if np.ndim(a) == len(order) else a for a in arrays)
    fwhm = result.fwhm and tuple(result.fwhm[k] for k in order)
    return replace(result, psf=psf, background=background, fwhm=fwhm)
