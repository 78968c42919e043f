"""The PSF of one channel: as given, kept or estimated, and as a microscope would keep it."""

from collections.abc import Sequence
from dataclasses import replace

from smre_gpu.calibration.channel import Channel
from smre_gpu.calibration.layout import Layout, images_in
from smre_gpu.calibration.noise import NoiseEstimate
from smre_gpu.calibration.psf import SHORTEST_SIDE, PsfEstimate, PsfSearch, PsfSurvey, settle_psf
from smre_gpu.calibration.psf.pooling import NEARLY_AS_SHARP
from smre_gpu.calibration.timing.gating import Gating, Timing
from smre_gpu.core import progress
from smre_gpu.core.arrays import Array, Image
from smre_gpu.core.microscope import ChannelCalibration, Gate, Interval, identity_of
from smre_gpu.core.notes import Note
from smre_gpu.physics.units import Units
from smre_gpu.psf.arrays import Psf, measure_fwhm, normalized
from smre_gpu.psf.profiles import light_beyond
from smre_gpu.psf.requested import located, psf_of_image

_HARMFUL = 1.2
"""A PSF that is too wide by this factor does more harm than one that differs from the rest."""
ESTIMATED = "image", "optics", "assumed"


def psfs_of(
    channel: Channel,
    layout: Layout,
    images: Sequence[Image],
    noise: NoiseEstimate,
    level: float,
    timing: Timing,
    of_bins: Array | None,
) -> tuple[Psf | None, PsfEstimate | None, Gating | None, tuple[Note, ...]]:
    """That of all photons with what was found of it, and the gate with its notes."""
    whole, found = psf_of(channel, layout, images, noise, level)
    if timing.weights is None or whole is None:
        return whole, found, None, timing.notes
    kept, recording = channel.kept if channel.has_kept_psf else None, channel.recording

    def estimate(volumes: list[Image], share: float) -> Psf:
        nonlocal found
        if kept is not None and kept.gate is not None:
            return psf_of_image(kept.gate.psf, recording.space, recording.spacing)[0]
        weighted = images_in(channel.alignment().applied(volumes), layout)
        own = channel if kept is None else channel.estimating()
        psf, found = psf_of(own, layout, weighted, noise, share * level)
        assert psf is not None
        return psf

    is_open = isinstance(channel.psf, PsfSearch) or (kept and kept.source in ESTIMATED)
    if isinstance(
        gated := timing.gating(channel, of_bins, whole, estimate if is_open else None), Note
    ):
        return whole, found, None, (gated,)
    return gated[1], found, gated[0], ()


def with_gate(
    calibration: ChannelCalibration, channel: Channel, gating: Gating, whole: Psf | None
) -> ChannelCalibration:
    """`whole` is the PSF of all photons, which a check of the result needs."""
    assert whole is not None
    own, total = (
        located(a, channel.recording.space, channel.recording.spacing) for a in (gating.psf, whole)
    )
    times = None if gating.times is None else tuple(gating.times.tolist())
    gate = Gate(tuple((gating.weights / gating.weights.max()).tolist()), times, own)
    if calibration.source not in ESTIMATED or calibration.psf == total:
        return replace(calibration, gate=gate)
    return replace(calibration, gate=gate, psf=total, likeliest=None)


def psf_of(
    channel: Channel, layout: Layout, images: Sequence[Image], noise: NoiseEstimate, level: float
) -> tuple[Psf | None, PsfEstimate | None]:
    """With the axes of a volume. `level` is the background's."""
    if not isinstance(search := channel.psf, PsfSearch):
        return None if search is None else normalized(search), None
    progress.report(0.3)
    deep = channel.has_depth and 0 in layout.axes and len(layout.axes) > 1
    search = replace(
        search, widths=search.widths and layout.inner_widths(search.widths), axial=deep
    )
    ndim, units = len(layout.shape), Units(noise.noise, "float32")
    hints = search.hints(ndim, channel.settings_on(layout).spacing)
    surveyed: PsfSurvey | str = PsfSurvey.of_images(images, units, level, noise.flicker, hints)
    if noise.validity == "void" and noise.defect is None:
        surveyed = "its noise is not that of a raw image"
    elif min(layout.shape[-2:]) < SHORTEST_SIDE:
        surveyed = "it is too small"
    found = settle_psf(search, hints, ndim, surveyed)
    return layout.outer_psf((found if channel.cautious else found.likeliest).psf()), found


def calibration_of(
    channel: Channel,
    layout: Layout,
    psf: Psf | None,
    found: PsfEstimate | None,
    noise: NoiseEstimate,
) -> ChannelCalibration:
    recording, kept, used = channel.recording, channel.kept, noise.noise if noise.found else None
    if kept is not None and channel.has_kept_psf:
        return kept if used == kept.noise else replace(kept, noise=used, gain=noise.gain_interval)
    psfs = [psf, None]
    if found is not None and found.likeliest != found:
        other = layout.outer_psf((found.likeliest if channel.cautious else found).psf())
        psfs = [psf, other] if channel.cautious else [other, psf]
    given, likeliest = (
        None if own is None else located(own, recording.space, recording.spacing) for own in psfs
    )
    return ChannelCalibration(
        *identity_of(recording, channel.number),
        given,
        "given" if found is None else found.source,
        None if found is None else found.interval,
        channel.kept_halo if found is None else found.halo,
        used,
        kept.gain if kept is not None and used == kept.noise else noise.gain_interval,
        recording.optics_of(channel.number),
        likeliest,
        _core_of_kept_halo(channel) if found is None else found.core,
        channel.shift,
    )


def _core_of_kept_halo(channel: Channel) -> Interval | None:
    """A halo that other images gave is no surer for being shared."""
    if channel.kept_halo is None or channel.kept is None or (core := channel.kept.core) is None:
        return None
    return replace(core, value=min(max(1 - light_beyond(channel.kept_halo), core.low), core.high))


def is_sharper(own: PsfEstimate | None, shared: ChannelCalibration) -> bool:
    """Whether an image would have narrowed the shared PSF by much, had it been there in time."""
    if own is None or own.source != "image" or not (own.interval and shared.psf and shared.width):
        return False
    too_wide = measure_fwhm(shared.psf.values)[-1] > _HARMFUL * measure_fwhm(own.psf())[-1]
    if own.is_limit:
        return too_wide or (shared.halo or 0) > own.halo + _HARMFUL - 1
    return too_wide and NEARLY_AS_SHARP * own.interval.high < shared.width.value
