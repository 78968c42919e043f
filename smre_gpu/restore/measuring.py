"""`measure`: the objects that the raw photons prove, each with an interval."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

import numpy as np

from smre_gpu import defaults, progress
from smre_gpu.arrays import Array, three_axes
from smre_gpu.calibration.noise import NoiseFinding, settle_noise
from smre_gpu.calibration.psf import PsfSearch
from smre_gpu.calibration.sampling import survey
from smre_gpu.calibration.zero_fill import zero_filled
from smre_gpu.errors import Caution, InputError, told_once
from smre_gpu.noise import Noise, Validity
from smre_gpu.objects.census import take_census
from smre_gpu.objects.field import Field
from smre_gpu.objects.shapes import Blur
from smre_gpu.objects.table import Table, columns, joined, with_nanometres
from smre_gpu.psf.arrays import Psf, normalized
from smre_gpu.recording import Recording
from smre_gpu.request import Request
from smre_gpu.restore.arguments import understood
from smre_gpu.restore.channel import Channel
from smre_gpu.restore.planning import with_psf_found
from smre_gpu.saturation import saturation_level
from smre_gpu.statistics.outliers import hot_pixels
from smre_gpu.statistics.units import Units
from smre_gpu.tiling.images import images_in

LOWER_LIMITS = Caution(
    "the PSF was taken from the image, so the widths are lower limits; give --psf or --fwhm from "
    "beads to measure sizes"
)


@dataclass(frozen=True, eq=False)
class Measurement:
    table: Table = field(repr=False)
    """Columns by name, with a row for each object. `pandas.DataFrame` takes it."""
    confidence: float
    noise: tuple[Noise, ...]
    psf: tuple[Psf, ...] = field(repr=False)
    """Both have an entry for each channel that was measured."""
    validity: Validity
    notes: tuple[str, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(note for note in self.notes if isinstance(note, Caution))

    def __len__(self) -> int:
        return len(self.table["kind"])


def measure(
    image: Array | Recording,
    psf: Array = "auto",
    *,
    noise: Noise | Literal["auto", "poisson", "gaussian"] = defaults.NOISE,
    confidence: float = defaults.CONFIDENCE,
    spacing: Sequence[float] | None = None,
    axes: str | None = None,
    fwhm: str | float | Sequence[Any] | None = None,
    profile: str = defaults.PROFILE,
    pixel_size: str | None = None,
    channel: int | Sequence[int] | None = None,
    crop: str | Mapping[str, slice] | None = None,
    time: str | int | slice | Sequence[int] | None = None,
) -> Measurement:
    """Find the objects in a raw image, and fit their light and their own size through the PSF.

    The keywords are those of `deconvolve`. `confidence` is that of each interval, and also the
    chance that an empty image gives no row. `spacing` is in nanometres, or in micrometres if its
    lateral step is under 1.

    >>> from smre_gpu.psf import from_fwhm
    >>> blur = from_fwhm(4, profile="gaussian")
    >>> counts = np.random.default_rng(0).poisson(1 + 2000 * np.pad(blur, 20))
    >>> measure(counts, blur).table["kind"].tolist()
    ['point']
    """
    if psf is None and fwhm is None:
        psf = "auto"
    recording, request = understood(**locals())
    if request.spacing and not recording.spacing:
        unit = 1 if request.spacing[-1] < 1 else 1e-3
        steps = np.broadcast_to(request.spacing, len(recording.space)) * unit
        recording = replace(
            recording, spacing=dict(zip(recording.space, steps.tolist(), strict=True))
        )
    return measure_recording(recording, request)


def measure_recording(recording: Recording, request: Request) -> Measurement:
    if not {"Y", "X"} <= set(recording.space) or min(recording.volume_shape[-2:]) < 2:
        raise InputError("objects can be measured only in images with both a y and an x axis")
    numbers, parts = request.channels_of(recording), []
    for number, share in zip(numbers, progress.portions(len(numbers)), strict=True):
        with progress.portion(*share):
            parts.append(_of_channel(Channel.of(recording, number, request)))
    table = joined([part.table for part in parts])
    box = request.part.box_in(recording)
    for axis in recording.space:
        table[axis.lower()] += box.get(axis, slice(0)).start or 0
    absent = [name for name in ("time", "channel", "z") if name[0].upper() not in recording.axes]
    table = {name: column for name, column in table.items() if name not in absent}
    return Measurement(
        with_nanometres(table, recording.spacing),
        request.confidence,
        tuple(part.noise[0] for part in parts),
        tuple(part.psf[0] for part in parts),
        max((part.validity for part in parts), key=get_args(Validity).index),
        tuple(told_once({k: part.notes for k, part in zip(numbers, parts, strict=True)})),
    )


def _of_channel(channel: Channel) -> Measurement:
    if channel.blur is None:
        raise InputError(
            f"channel {channel.number} is transmitted light; leave it out with --channel"
        )
    layout, confidence = channel.layout(), channel.request.confidence
    settings, images = channel.settings_on(layout), images_in(channel.volumes, layout)
    finding = settle_noise(survey(images), settings, blurred=True).of_file(channel.recording.lossy)
    if finding.validity == "void":
        raise InputError(f"no interval would hold for these data: {'; '.join(finding.notes)}")
    notes = [*channel.notes, *finding.notes]
    if isinstance(search := channel.blur, PsfSearch):
        channel = with_psf_found(channel)
        notes += [note for note in channel.notes if note.startswith("the PSF is")]
        notes += [LOWER_LIMITS] if search.widths is None and not search.confocal else []
    psf = normalized(layout.psf(channel.blur, settings))
    blur, tables = Blur(psf.reshape(three_axes(psf.shape, 1))), []
    chosen = [(time, plane) for time in channel.times for plane in range(layout.count)]
    for (time, plane), share in zip(chosen, progress.portions(len(chosen)), strict=True):
        raw = images[time * layout.count + plane][tuple(slice(0, n) for n in layout.shape)]
        if (ceiling := saturation_level(raw)) is not None:
            notes.append(
                Caution(f"pixels that are saturated at {ceiling:g} were left out of the fits")
            )
        data = _usable(raw, ceiling, finding, psf).reshape(three_axes(raw.shape, 1))
        with progress.portion(*share):
            scene = Field(data, Units(finding.noise, "float32").poisson, finding.flicker, blur)
            table = columns(take_census(scene, confidence), blur.width, confidence)
        table["z"] += plane
        rows = len(table["kind"])
        tables.append(
            {"time": np.full(rows, time), "channel": np.full(rows, channel.number)} | table
        )
    table = joined(tables)
    if not (units := Units(finding.noise, "float32")).poisson:
        table |= {name: units.scale * table[name] for name in table if name.startswith("photons")}
        notes.append("these are not photon counts, so the light is in the image's own units")
    if layout.count > 1:
        notes.append(
            Caution("the PSF has no depth, so an object has a row in each plane that shows it")
        )
    return Measurement(table, confidence, (finding.noise,), (psf,), finding.validity, tuple(notes))


def _usable(raw: Array, ceiling: float | None, finding: NoiseFinding, psf: Psf) -> Array:
    """The data in noise units, without the pixels that no specimen can have made."""
    units = Units(finding.noise, "float32")
    data = units.data(raw)
    for mask in (zero_filled(raw), None if ceiling is None else raw == ceiling):
        if mask is not None:
            data[mask] = np.nan
    data[hot_pixels(data[None], psf, units.poisson)[0]] = np.nan
    return data
