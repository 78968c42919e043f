"""The crosstalk of one recording: what is stated or calibrated, checked against what it shows."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from smre_gpu.calibration.crosstalk.peaks import Blocks, Peaks
from smre_gpu.calibration.crosstalk.ratios import copies_in, may_leak, with_proven_leaks
from smre_gpu.calibration.layout import Layout, images_in
from smre_gpu.calibration.noise import settle_noise
from smre_gpu.calibration.sampling import survey
from smre_gpu.core.arrays import Array
from smre_gpu.core.errors import InputError
from smre_gpu.core.microscope import ChannelCalibration, Leak, calibration_for, identity_of
from smre_gpu.core.noise import Noise
from smre_gpu.core.notes import Note, caution
from smre_gpu.core.optics import Optics
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Recording

MOST_CHANNELS = 8
"""More are spectra, or planes by another name, and are not searched for leaks."""
_CHANGED = 1.25
"""A leak that an image shows is another than the calibrated one from this factor on."""
_ORIGINS = {
    "given": "as given",
    "controls": "as the controls show",
    "image": "as every object has a copy at that one ratio",
}
_CONTROLS = "calibrate with single-stain controls"


@dataclass(frozen=True, eq=False)
class Mixing:
    matrix: Array
    """Row `i` holds the share of each channel that shows in channel `i`, in the image's units."""
    leaks: dict[int, tuple[Leak, ...]] = field(default_factory=dict)
    """The same by channel, as a microscope keeps it. What is not listed is not known."""
    noises: Sequence[Noise] = ()
    """Those of all channels, if any leaks."""
    notes: dict[int, tuple[Note, ...]] = field(default_factory=dict)

    def reaches(self, channel: int) -> bool:
        return bool(np.count_nonzero(self.matrix[channel]) > 1)


def settle_mixing(recording: Recording, options: Options) -> Mixing:
    count, asked = recording.count("C"), options.crosstalk
    if asked == 0:
        return Mixing(np.eye(count))
    matrix, origins = np.eye(count), np.full((count, count), "", object)
    notes: dict[int, list[Note]] = {k: [] for k in range(count)}
    if isinstance(asked, tuple):
        if len(asked) != count:
            raise InputError(
                f"`crosstalk` has {len(asked)} rows, and the image {count} channel(s); give a row "
                "and a column for each channel of the file"
            )
        matrix, origins[:] = np.array(asked), "given"
    else:
        _fill_in_calibrated(recording, options, matrix, origins, notes)
    field_of_view, noises = options.part.field_of(recording), list[Noise]()
    leaking = np.count_nonzero(matrix) > count
    if 1 < count <= MOST_CHANNELS and (leaking or "given" not in origins):
        blocks = Blocks.of(field_of_view)
        if leaking or may_leak(blocks.first_peaks()):
            noises = noises_of(field_of_view, options)
            matrix = _as_it_shows(recording, blocks.peaks, noises, matrix, origins, notes)
    leaks: dict[int, tuple[Leak, ...]] = dict.fromkeys(notes, ())
    for target, source in itertools.permutations(range(count), 2):
        share, origin = float(matrix[target, source]), origins[target, source]
        if share or origin == "controls":
            leaks[target] += (Leak(*identity_of(recording, source), share, origin),)
        if share:
            text = f"{share:.1%} of channel {source} bleeds through, {_ORIGINS[origin]}"
            notes[target].append(Note("crosstalk", f"{text}; this was allowed for"))
            noises = noises or noises_of(field_of_view, options)
    return Mixing(matrix, leaks, noises, {k: tuple(own) for k, own in notes.items()})


def noises_of(recording: Recording, options: Options) -> list[Noise]:
    layout, noises = Layout.of(recording.volume_shape, None), []
    for number in range(recording.count("C")):
        kept, blocks = _kept(recording, number, options), recording.volumes(number)
        sample = survey(images_in(blocks, layout))
        sample = np.zeros_like(sample) if np.isnan(sample).all() else sample
        optics = recording.optics_of(number)
        found = settle_noise(
            sample, options, True, kept=kept.noise if kept else None, optics=optics
        )
        noises.append(found.noise)
    return noises


def can_leak(optics: Sequence[Optics]) -> Array:
    """For each entry of the matrix."""
    # A confocal channel and a STED one have other PSFs, so neither holds a plain copy of the other.
    kinds = [{a.kind, b.kind} - {None} for a, b in itertools.product(optics, repeat=2)]
    alike = np.array([len(pair) < 2 and "transmitted" not in pair for pair in kinds])
    return alike.reshape(len(optics), -1) & ~np.eye(len(optics), dtype=bool)


def _kept(recording: Recording, number: int, options: Options) -> ChannelCalibration | None:
    """A channel that is not asked for need not be in the microscope."""
    try:
        return calibration_for(options.microscope, recording, number)[0]
    except InputError:
        return None


def _fill_in_calibrated(
    recording: Recording,
    options: Options,
    matrix: Array,
    origins: Array,
    notes: dict[int, list[Note]],
) -> None:
    if not any(channel.leaks for channel in options.microscope):
        return
    identities = [identity_of(recording, k) for k in range(len(matrix))]
    for target in notes:
        for leak in kept.leaks if (kept := _kept(recording, target, options)) else ():
            source = leak.among(identities)
            if source is not None and source != target:
                matrix[target, source], origins[target, source] = leak.share, leak.origin
            elif leak.share:
                text = (
                    f"{leak.share:.1%} of {leak.label} bleeds through, and this image lacks that "
                    "channel, so the leak stays in the result; if the channels are separate "
                    "series, add `as_channels`"
                )
                notes[target].append(caution("crosstalk kept", text))


def _as_it_shows(
    recording: Recording,
    peaks: Sequence[Peaks],
    noises: Sequence[Noise],
    stated: Array,
    origins: Array,
    notes: dict[int, list[Note]],
) -> Array:
    """A matrix that the user gave stays as it is. The `origins` and the `notes` are filled in."""
    possible = can_leak([recording.optics_of(k) for k in notes])
    matrix = with_proven_leaks(peaks, noises, stated, possible & (origins == ""))
    for target, source in np.argwhere(possible).tolist():
        share, origin = stated[target, source], origins[target, source]
        copies = copies_in(peaks, noises, matrix, target, source)
        if not origin:
            origins[target, source] = "image" if matrix[target, source] else ""
            if not matrix[target, source] and copies.leak.ratio:
                text = (
                    f"every object of channel {source} has a copy of about {copies.leak.ratio:.0%} "
                    "here, and the photons cannot tell bleed-through from true partners; "
                    f"they were kept, so {_CONTROLS} before you compare the two channels"
                )
                notes[target].append(caution("crosstalk suspected", text))
            continue
        own, too_high = copies.leak.proven, copies.rule_out(share)
        if not (too_high or own > _CHANGED * share):
            continue
        found = f"{own:.1%} and not" if own else "less than"
        text = f"the image shows {found} {share:.1%} of channel {source}"
        if origin == "given":
            text += "; in `crosstalk`, a row is the channel that records and a column the source"
        elif too_high or origin == "image":
            matrix[target, source], origins[target, source] = own, "image"
            whose = "other images' share" if origin == "image" else "calibrated share"
            text += f", so the {whose} was not used; {_CONTROLS} of these settings"
        else:
            text += ", which was used as the controls give it; check that their settings are these"
        notes[target].append(caution("crosstalk contradicted", text))
    return matrix


def with_leaks(channel: ChannelCalibration, leaks: Sequence[Leak]) -> ChannelCalibration:
    return channel if tuple(leaks) == channel.leaks else replace(channel, leaks=tuple(leaks))
