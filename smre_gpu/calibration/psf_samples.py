"""What each recording shows of the PSF, whether of a specimen or of beads."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smre_gpu.calibration.channel import Channel
from smre_gpu.calibration.model import build_model
from smre_gpu.calibration.psf import PsfEstimate
from smre_gpu.calibration.psf.pooling import PsfSample, offsets_between
from smre_gpu.core.errors import InputError
from smre_gpu.core.lengths import Length
from smre_gpu.core.microscope import ChannelCalibration, Gate, Interval
from smre_gpu.core.notes import Note, caution, warnings_among
from smre_gpu.core.options import Options
from smre_gpu.core.psfs import EstimatedPsf
from smre_gpu.core.recording import Opener
from smre_gpu.psf.arrays import measure_fwhm
from smre_gpu.psf.beads import bead_diameter, beads_in_stack, from_beads, without_bead_size
from smre_gpu.psf.beads_in_depth import BeadsInDepth, psfs_by_depth
from smre_gpu.psf.requested import located

_OF_ONE_IMAGE = "microscope lacks psf", "psf unknown"
"""The codes of notes that say nothing of the pooled PSF."""
_ONE_BEAD = 0.06
"""The relative error of the width of one bead."""


@dataclass(frozen=True)
class Beads:
    """The recordings show beads."""

    diameter: Length | None = None


def beads_of(beads: Any, size: Any, options: Options) -> Beads | None:
    """From the user's words. A size alone also says that there are beads."""
    if not isinstance(beads, bool | np.bool_):
        raise InputError(f"beads takes True or False, not {beads!r}")
    if not beads and size is None:
        return None
    if any(psf != EstimatedPsf("auto") for psf in options.psf):
        raise InputError("beads give the whole PSF, so leave out `psf`, `fwhm` and `profile`")
    return Beads(None if size is None else bead_diameter(size))


def psf_samples(
    opener: Opener, options: Options, beads: Beads | None
) -> list[tuple[PsfSample | None, Sequence[Note]]]:
    with opener() as recording:
        channels = [Channel.of(recording, k, options) for k in options.channels_of(recording)]
        if beads is None:
            return [_of_specimen(one) for one in channels]
        found = [_of_beads(one, beads) for one in channels]
    return [found[0], *(_registered(found[0][0], *other) for other in found[1:])]


def _registered(
    first: PsfSample | None, own: PsfSample | None, notes: Sequence[Note]
) -> tuple[PsfSample | None, Sequence[Note]]:
    if first is None or own is None:
        return own, notes
    offsets = offsets_between(first.positions, own.positions, [*own.widths.values()])
    if 2 * len(offsets) < min(first.beads, own.beads):
        text = "its beads are not those of the first channel, so they give no shift between the two"
        return own, [*notes, caution("no shift", text)]
    return replace(own, offsets=dict(zip(own.widths, offsets.T, strict=True))), notes


def _of_specimen(channel: Channel) -> tuple[PsfSample | None, Sequence[Note]]:
    model = build_model(channel)
    own, found = model.calibration, model.psf_found
    notes = [note for note in warnings_among(model.notes) if note.code not in _OF_ONE_IMAGE]
    if own.psf is None:
        return None, notes
    gate = _gate_of(channel)
    if found is None:
        return PsfSample(own, own.psf, {}, gate=gate), notes
    psf, sources = own.psf, {"Z": found.axial_source, "Y": found.source, "X": found.source}

    def sample(estimate: PsfEstimate) -> PsfSample:
        along = zip(
            channel.recording.space, model.layout.outer_widths(estimate.widths), strict=True
        )
        shown = {
            a: w for a, w in along if a in (psf.space or "") and sources[a] not in (None, "assumed")
        }
        return PsfSample(own, psf, shown, halo=estimate.halo)

    intervals = {a: own for a, own in (("X", found.interval), ("Z", found.axial_interval)) if own}
    known: dict[str, Any] = {"intervals": intervals, "is_limit": found.is_limit}
    return replace(sample(found.likeliest), cautious=sample(found), gate=gate, **known), notes


def _gate_of(channel: Channel) -> Gate | None:
    if channel.recording.arrivals is None or channel.options.gate == "none":
        return None
    return build_model(replace(channel, timed=True)).calibration.gate


def _of_beads(channel: Channel, beads: Beads) -> tuple[PsfSample | None, Sequence[Note]]:
    recording = channel.recording
    if channel.psf is None:
        return None, ()
    if not recording.space.endswith("YX"):
        raise InputError("beads must be scanned in xy planes")
    volume = recording.volume(channel.times[0], channel.number)
    if not np.ptp(volume):
        return None, ()
    measured = from_beads(volume[0] if volume.shape[:-2] == (1,) else volume)
    given = located(measured.psf, recording.space, recording.spacing)
    if beads.diameter is not None:
        given = replace(given, values=without_bead_size(given, beads.diameter))
    widths, count = measure_fwhm(given.values), len(measured.positions)
    width = Interval.of_factor(widths[-1], _ONE_BEAD / count**0.5)
    text = f"{measured.saturated} saturated bead(s) were left out"
    own = ChannelCalibration(psf=given, source="beads", width=width)
    along = dict(zip(given.space or "", widths, strict=True))
    each = beads_in_stack(volume) if given.space == "ZYX" else None
    in_depth = None if each is None else BeadsInDepth.of(each)
    sample = PsfSample(
        own,
        given,
        along,
        count,
        positions=measured.positions,
        in_depth=in_depth,
        gate=_gate_of(channel),
    )
    return sample, [caution("saturated", text)] if measured.saturated else []


def with_depths(
    calibration: ChannelCalibration, samples: list[PsfSample], beads: Beads
) -> tuple[ChannelCalibration, Note]:
    grid = samples[0]
    stacks = [
        s.in_depth.scaled(*(s.scale_to(grid, a) for a in "ZX")) for s in samples if s.in_depth
    ]
    planes = np.concatenate([stack.depths for stack in stacks])
    lead = f"{len(planes)} beads between planes {planes.min():.0f} and {planes.max():.0f} show"
    if not (found := psfs_by_depth(stacks)):
        return calibration, Note("depth", f"{lead} no change of the PSF with depth")
    psfs = [located(psf, "ZYX", grid.psf.spacing) for _, psf in found]
    if beads.diameter is not None:
        psfs = [replace(psf, values=without_bead_size(psf, beads.diameter)) for psf in psfs]
    depths = tuple(zip((plane for plane, _ in found), psfs, strict=True))
    # The ends of a fitted curve are about twice as unsure as a mean.
    width = Interval.of_factor(measure_fwhm(psfs[0].values)[-1], 2 * _ONE_BEAD / len(planes) ** 0.5)
    calibration = replace(calibration, psf=psfs[0], width=width, depths=depths)
    text = f"{lead} a PSF that changes with depth; depth counts from a stack's first plane"
    return calibration, Note("depth", text)
