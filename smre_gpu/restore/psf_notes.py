"""What a user should know of a channel's PSF: where it came from, and whether it can be right."""

from collections.abc import Mapping

from smre_gpu.calibration.channel import Calibration
from smre_gpu.calibration.psf import PsfFinding
from smre_gpu.psf.arrays import measure_fwhm
from smre_gpu.psf.confocal import ruled_out
from smre_gpu.psf.given import implausible_widths
from smre_gpu.psf.profiles import skirt_text
from smre_gpu.restore.channel import Channel
from smre_gpu.tiling.layout import Layout

SOURCES = {
    "given": "as given",
    "optics": "from the optics in the file",
    "image": "from the image's finest detail",
    "assumed": "assumed",
}
_SIZES = (
    "if even the finest detail is larger than the true PSF, objects come out too small, so take "
    "sizes only with a PSF from beads"
)


def psf_notes(channel: Channel, layout: Layout, calibration: Calibration) -> list[str]:
    psf, found, recording = calibration.psf, calibration.psf_found, channel.recording
    if psf is None:
        return []
    notes = [] if found is None else [_origin(found, recording.spacing)]
    if found is not None and found.source == "image":
        notes.append(_SIZES)
    given = found is None or found.source == "given"
    deep = channel.has_depth and 0 in layout.axes
    if given and (slips := implausible_widths(psf, calibration.settings.spacing, deep)):
        return [*notes, *slips]
    if psf.shape[-1] == 1 or (found is not None and found.source == "assumed"):
        return notes
    width = measure_fwhm(psf)[-1] if found is None else found.widths[-1]
    return [*notes, *ruled_out(width, recording.optics_of(channel.number), recording.spacing)]


def length_text(pixels: float, step: float | None, unit: str = "px") -> str:
    return f"{pixels:.3g} {unit}" if step is None else f"{1000 * pixels * step:.0f} nm"


def _origin(found: PsfFinding, spacing: Mapping[str, float]) -> str:
    parts = [f"{length_text(found.widths[-1], spacing.get('X'))} wide ({SOURCES[found.source]})"]
    if found.axial_source is not None:
        depth = length_text(found.widths[0], spacing.get("Z"), "planes")
        same = found.axial_source == found.source
        parts.append(f"{depth} deep ({'likewise' if same else SOURCES[found.axial_source]})")
    source = "from the image" if found.skirt_source == "image" else SOURCES[found.skirt_source]
    return f"the PSF is {' and '.join(parts)}, with {skirt_text(found.skirt)} ({source})"
