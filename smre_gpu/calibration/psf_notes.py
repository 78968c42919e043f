"""What a user should know of a channel's PSF: where it came from, and whether it can be right."""

from collections.abc import Mapping

import numpy as np

from smre_gpu.calibration.channel import Channel
from smre_gpu.calibration.layout import Layout
from smre_gpu.calibration.psf import PsfEstimate, Source
from smre_gpu.calibration.psf.estimate import doubt_about
from smre_gpu.calibration.psf.reader import Range
from smre_gpu.core.microscope import ChannelCalibration, Interval
from smre_gpu.core.notes import Note, detail
from smre_gpu.core.psfs import MeasuredPsf
from smre_gpu.psf.arrays import Psf, measure_fwhm
from smre_gpu.psf.confocal import ruled_out
from smre_gpu.psf.depth import DepthPsf
from smre_gpu.psf.measured import implausible_widths
from smre_gpu.psf.profiles import halo_text

SOURCES = {
    "given": "as given",
    "beads": "from beads",
    "optics": "from the optics in the file",
    "image": "from the image",
    "assumed": "assumed",
}


def psf_notes(
    channel: Channel, layout: Layout, psf: Psf | None, found: PsfEstimate | None
) -> list[Note]:
    recording, spacing = channel.recording, channel.settings_on(layout).spacing
    if psf is None:
        return []
    notes = []
    if found is not None:
        used = found if channel.cautious else found.likeliest
        notes.append(Note("psf origin", _origin(used, recording.spacing)))
    if channel.has_kept_psf:
        width = length_text(measure_fwhm(psf)[-1], recording.spacing.get("X"))
        if channel.options.shared and channel.kept is not None:
            text = f"it was restored with the PSF of its setting, {width} wide"
            notes += [Note("psf origin", text), *doubt_of_kept(channel.kept)]
        else:
            how = "as calibrated"
            if channel.kept is not None and channel.kept.source == "image":
                side = "on the narrow side of" if channel.cautious else "from"
                how = f"{side} the calibration's estimate"
            notes.append(Note("psf origin", f"the PSF is {width} wide, {how}"))
    if channel.shift:
        undone = shift_text(channel.shift, recording.spacing)
        notes.append(detail("channel shift", f"its shift against the first was undone: {undone}"))
    given = found is None or found.source == "given"
    deep = channel.has_depth and 0 in layout.axes
    if given and (slips := implausible_widths(psf, spacing, deep)):
        return [*notes, *slips]
    if psf.shape[-1] == 1 or (found is not None and found.source == "assumed"):
        return notes
    pixels = measure_fwhm(psf)[-1] if found is None else found.widths[-1]
    return [*notes, *ruled_out(pixels, recording.optics_of(channel.number), recording.spacing)]


def depth_notes(channel: Channel, psf: DepthPsf | None) -> list[Note]:
    if psf is None:
        text = (
            "the PSF varies with depth, and a plane has none, so that of the least depth was used"
        )
        varies = channel.has_kept_psf and channel.kept is not None and channel.kept.depths
        return [Note("depth unknown", text)] if varies else []
    spacing = channel.recording.spacing
    first, last = (length_text(width, spacing.get("X")) for width in psf.widths[[0, -1], -1])
    notes = [
        Note(
            "psf origin",
            f"the PSF is {first} wide in the first plane and {last} in the last, as calibrated",
        )
    ]
    # Beads cannot be measured in the outermost planes, and the PSF hardly changes within its depth.
    (low, high), slack = psf.depths[[0, -1]], 2 * psf.widths[:, 0].max()
    for side, end, beyond in (
        ("before", low, low - psf.planes[0]),
        ("past", high, psf.planes[-1] - high),
    ):
        if beyond > 0:
            text = (
                f"the beads reach no further than plane {end:.0f}, so its PSF was used {side} that"
            )
            notes.append(Note("beyond the beads", text, "warning" if beyond > slack else "note"))
    return notes


def doubt_of_kept(kept: ChannelCalibration) -> list[Note]:
    if kept.source not in ("image", "assumed") or kept.psf is None or kept.width is None:
        return []
    used, width = measure_fwhm(kept.psf.values)[-1], kept.width
    return doubt_about(Range(width.low, used, width.value, width.high))


def length_text(pixels: float, step: float | None, unit: str = "px") -> str:
    return f"{pixels:.3g} {unit}" if step is None else f"{1000 * pixels * step:.0f} nm"


def shift_text(shift: Mapping[str, float], spacing: Mapping[str, float]) -> str:
    return ", ".join(
        f"{length_text(k, spacing.get(a))} along {a.lower()}" for a, k in shift.items()
    )


def _origin(found: PsfEstimate, spacing: Mapping[str, float]) -> str:
    def figure(used: float, source: Source, own: Interval | None, axis: str, unit: str) -> str:
        step, word = spacing.get(axis), "deep" if axis == "Z" else "wide"
        origin = SOURCES[source]
        if own is not None and source == "image":
            origin += f"; 90% interval {_span(own, step, unit)}"
        return f"{length_text(used, step, unit)} {word} ({origin})"

    parts = [figure(found.widths[-1], found.source, found.interval, "X", "px")]
    if found.axial_source is not None:
        parts.append(
            figure(found.widths[0], found.axial_source, found.axial_interval, "Z", "planes")
        )
    halo = f"{halo_text(found.halo)} ({SOURCES[found.halo_source]})"
    return f"the PSF is {' and '.join(parts)}, with {halo}"


def _span(interval: Interval, step: float | None, unit: str = "px") -> str:
    low, high = (length_text(end, step, unit) for end in (interval.low, interval.high))
    return f"{low.split()[0]} to {high}"


def _depth_text(plane: float, psf: MeasuredPsf) -> str:
    return f"{plane * psf.spacing['Z']:.1f} µm" if "Z" in psf.spacing else f"plane {plane:.0f}"


def summary_of(channel: ChannelCalibration) -> str:
    """One line on a calibrated channel, with the interval of each estimate."""
    parts = ["no PSF"]
    if (psf := channel.psf) is not None:
        step, pixels = psf.spacing.get("X"), measure_fwhm(psf.values)
        shape = f"{length_text(channel.width.value if channel.width else pixels[-1], step)} wide"
        if channel.width is not None:
            shape += f" ({_span(channel.width, step)})"
        if "Z" in (psf.space or ""):
            shape += f" and {length_text(pixels[0], psf.spacing.get('Z'), 'planes')} deep"
        halo = "" if channel.halo is None else f", with {halo_text(channel.halo)}"
        parts = [f"a PSF {shape}{halo}, {SOURCES[channel.source]}"]
        if channel.source == "given":
            halo += " (from the image)" * (channel.core is not None)
            parts = [f"the given PSF, {shape} as the pixels sample it{halo}"]
        elif channel.source == "image":
            parts[0] += f"; restoring errs on the narrow side, with {length_text(pixels[-1], step)}"
    if psf is not None and channel.depths:
        widths = np.array([measure_fwhm(own.values) for _, own in channel.depths])
        wide, deep = (
            " to ".join(length_text(end, *unit) for end in (own.min(), own.max()))
            for own, unit in (
                (widths[:, -1], (step,)),
                (widths[:, 0], (psf.spacing.get("Z"), "planes")),
            )
        )
        first, last = (_depth_text(channel.depths[k][0], psf) for k in (0, -1))
        parts.append(f"varying with depth between {first} and {last}: {wide} wide and {deep} deep")
    if psf is not None and channel.shift:
        parts.append(
            f"shifted against the first channel by {shift_text(channel.shift, psf.spacing)}"
        )
    if channel.noise is not None:
        gain = channel.gain and f" (gain {channel.gain.low:.3g} to {channel.gain.high:.3g})"
        parts.append(f"{channel.noise}{gain or ''}")
    parts += [f"{leak.share:.1%} of {leak.label} bleeds through" for leak in channel.leaks]
    setting = [str(channel.optics)] * bool(channel.optics)
    setting += [f"pixels of {length_text(1, channel.pixel)}"] * bool(channel.pixel)
    parts += [f"for {', '.join(setting)}"] * bool(setting)
    return f"{channel.label}: {'; '.join(parts)}"
