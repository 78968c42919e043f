"""A microscope from single-stain controls."""

from collections.abc import Sequence
from dataclasses import replace

from smre_gpu.calibration.crosstalk.controls import control_of, leaks_from
from smre_gpu.calibration.pooling import Mapper, pool
from smre_gpu.calibration.psf_samples import Beads
from smre_gpu.core import checks
from smre_gpu.core.errors import InputError, about
from smre_gpu.core.microscope import ChannelCalibration, calibration_for
from smre_gpu.core.notes import Note, caution
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Opener


def are_controls(controls: object, beads: Beads | None, options: Options) -> bool:
    """From the user's words."""
    if not checks.flag("controls", controls) and options.microscope:
        raise InputError("`microscope` is for adding the crosstalk of `controls` to it")
    if controls and beads is not None:
        raise InputError(
            "calibrate with `beads` first, and give that as `microscope` with `controls`"
        )
    return bool(controls)


def from_controls(
    openers: Sequence[Opener], labels: Sequence[str], options: Options, mapper: Mapper = map
) -> tuple[tuple[ChannelCalibration, ...], list[Note]]:
    """The options' microscope with the crosstalk. Without one, each control gives its own
    channel's PSF and gain. Raises `InputError` if any is no single stain."""
    found, notes = {}, []
    for k, (opener, label) in enumerate(zip(openers, labels, strict=True)):
        with about(label), opener() as recording:
            if (control := control_of(recording, options)) is None:
                notes.append(caution("empty", f"{label}: it shows no objects, and so says nothing"))
            else:
                found[k] = control
    if not found:
        raise InputError("no control shows any objects; record brighter ones, with spots or fibres")
    controls, names = list(found.values()), [labels[k] for k in found]
    leaks, channels = leaks_from(controls, names), options.microscope
    identities = controls[0].channels
    stained = {control.channels[control.home][0] or control.home for control in controls}
    if not channels:
        homes = [control.home for control in controls]
        pooled = pool([openers[k] for k in found], options, only=homes, mapper=mapper)
        for k, problem in pooled.problems.items():
            raise InputError(f"{names[k]}: {problem}")
        bare = (ChannelCalibration(*own) for own in identities if (own[0] or own[1]) not in stained)
        channels = tuple(sorted((*pooled.calibrations, *bare), key=lambda own: own.place))
        notes += pooled.notes(names)
    with about(names[0]), openers[next(iter(found))]() as recording:
        for number, (name, place) in enumerate(identities):
            if (name or place) not in stained and recording.optics_of(number).kind != "transmitted":
                text = f"no control is brightest in {name or f'channel {place}'}"
                notes.append(caution("no control", f"{text}, so its leak is left to each image"))
            target, of_match = calibration_for(channels, recording, number)
            new, notes = leaks[number], notes + of_match
            kept = (k for k in target.leaks if k.among([(n.name, n.place) for n in new]) is None)
            changed = replace(target, leaks=(*kept, *new))
            channels = tuple(changed if own is target else own for own in channels)
    return channels, notes
