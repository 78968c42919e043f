"""The model of a channel: its microscope, with what belongs to this recording alone.

It is found once for all tiles and time points, and every command starts from it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from smre_gpu.backend.threads import Meanwhile
from smre_gpu.calibration.causes import GeneralCause, general_cause
from smre_gpu.calibration.channel import Channel
from smre_gpu.calibration.channel_psf import (
    ESTIMATED,
    calibration_of,
    is_sharper,
    psf_of,
    psfs_of,
    with_gate,
)
from smre_gpu.calibration.crosstalk.leak import LeakModel
from smre_gpu.calibration.crosstalk.mixing import with_leaks
from smre_gpu.calibration.layout import Layout, images_in
from smre_gpu.calibration.noise import NoiseEstimate, settle_background, settle_noise
from smre_gpu.calibration.noise.background import BackgroundFrame, without_its_noise
from smre_gpu.calibration.psf import PsfEstimate
from smre_gpu.calibration.psf_notes import depth_notes, psf_notes
from smre_gpu.calibration.sampling import survey
from smre_gpu.calibration.scan import Alignment, Fading, find_bleaching
from smre_gpu.calibration.timing.gating import Gating, Timing, psfs_of_bins
from smre_gpu.core.arrays import Array, Box, Image, Shape
from smre_gpu.core.errors import InputError
from smre_gpu.core.microscope import ChannelCalibration
from smre_gpu.core.noise import Flicker, Gaussian
from smre_gpu.core.notes import Note, caution, once
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Recording
from smre_gpu.core.saturation import saturation_level
from smre_gpu.physics.model import ImagingModel, as_batch
from smre_gpu.physics.observation import Gated, Observation
from smre_gpu.physics.operators import Bleaching
from smre_gpu.physics.units import Units
from smre_gpu.psf.arrays import Psf, displaced
from smre_gpu.psf.depth import DepthPsf
from smre_gpu.solvers.windows import window_shape
from smre_gpu.statistics.evenness import even_level
from smre_gpu.statistics.outliers import hot_pixels
from smre_gpu.statistics.region import default_windows, thresholds

PLANE_BY_PLANE = Note(
    "plane by plane", "the PSF has fewer axes than the image, so it was restored plane by plane"
)


@dataclass(frozen=True, eq=False)
class ChannelModel:
    """It holds no more pixels than its sample, so it can be sent to other machines."""

    number: int
    times: list[int]
    """Those that are asked for."""
    layout: Layout
    options: Options
    """With the spacing of the layout's images."""
    volume_spacing: tuple[float, ...] | None
    calibration: ChannelCalibration
    """The part of it that a microscope keeps."""
    psf: Psf | None
    """For the layout's images."""
    volume_psf: Psf | None
    """As it was given or found, with the axes of a volume."""
    psf_found: PsfEstimate | None
    """What was found of the PSF, if any of it was left open."""
    noise: NoiseEstimate
    background: Array
    """In the image's units: a number, or an array with an entry for each image of a time point."""
    background_estimated: bool
    background_doubt: float
    """The standard error of a recorded background, in noise units."""
    alignment: Alignment
    bleaching: Fading
    windows: tuple[int, ...]
    threshold: tuple[float, ...]
    sample: Observation
    """Blocks from the whole image in noise units, for explaining a failure in any part of it."""
    sample_gain: Array
    """What bleaching has left of the dye in the sample's blocks, where it is undone."""
    findings: tuple[Note, ...]
    leak: LeakModel | None = None
    """What the other channels put into this one."""
    depth_psf: DepthPsf | None = None
    """Where the PSF varies with depth. `psf` is then the narrowest."""
    gating: Gating | None = None
    check: Meanwhile[GeneralCause] | None = None
    """A kept PSF was not chosen with this image in view, so it is tried against the photons."""

    @property
    def notes(self) -> tuple[Note, ...]:
        cause = GeneralCause() if self.check is None else self.check()
        if cause.diagnosis is None or cause.narrower_psf is None:
            return self.findings
        text = f"the microscope does not fit this image: {cause.diagnosis}"
        return *self.findings, caution(cause.diagnosis.cause, text)

    @property
    def shape(self) -> Shape:
        """The shape of a whole image, and not of a tile."""
        return self.layout.shape

    @property
    def units(self) -> Units:
        return Units(self.noise.noise, self.options.dtype)

    @property
    def volume_background(self) -> Array:
        """A number, or an array like one volume."""
        background = self.background
        return background.reshape(self.layout.outer) if np.ndim(background) else background

    def images(self, volumes: Sequence[Image]) -> list[Image]:
        """The layout's images of all the channel's time points, with the scan's faults undone."""
        return images_in(self.alignment.applied(volumes), self.layout)

    def imaging(self, image: int) -> ImagingModel:
        """Of one of those `images`, in its own units.

        A drift by whole pixels only moves counts about, so it is undone in them and is not in here.
        """
        time, number = divmod(image, self.layout.count)
        gain = self.bleaching.gain(time, self.layout.outer)
        return ImagingModel.of(
            self.depth_psf or self.psf,
            self.shape,
            *(() if gain is None else [Bleaching(self.shape, self.layout.images(gain)[number])]),
            boundary=self.options.boundary,
            background=self.background[number] if np.ndim(self.background) else self.background,
            noise=self.noise.noise,
        )

    def leaked(self, recording: Recording, images: Sequence[int], box: Box) -> Array | None:
        """A batch of one box of each image's leak. It is NaN where another channel is not known."""
        if self.leak is None:
            return None
        # A leak is a mean and no count, so it moves by a fraction of a pixel with no draw.
        noise = self.alignment.noise and Gaussian(1.0)
        volumes = replace(self.alignment, noise=noise).applied(self.leak.volumes(recording))
        leaks = images_in(volumes, self.layout)
        return np.stack([leaks[k][box] for k in images])

    def gated(self, recording: Recording, images: Sequence[int], box: Box) -> Gated:
        """A batch of one box of each image's weighted photons."""
        gating = self.gating
        assert gating is not None
        own = self.images(gating.volumes(recording, self.number))
        psf, data = (
            self.layout.psf(gating.psf, self.options),
            np.stack([own[k][box] for k in images]),
        )
        return Gated(self.units.data(data), psf, gating.share, gating.background_share)

    def imaging_of(self, images: Sequence[int], box: Box, leak: Array = None) -> ImagingModel:
        """For a batch of one box of each. What has `leaked` there adds to the background."""
        model = as_batch([self.imaging(image).for_tile(box)[0] for image in images])
        if leak is None:
            return model
        return model.with_arrays(model.background + np.nan_to_num(leak), model.gain)

    @cached_property
    def general_cause(self) -> GeneralCause:
        return self.cause_in(()) if self.check is None else self.check()

    def cause_in(self, images: Sequence[Image]) -> GeneralCause:
        guessed = self.psf_found is not None or self.options.shared
        from_image = guessed and self.calibration.source in ("image", "assumed")
        faults = (*self.alignment.remaining, *self.bleaching.remaining)
        psf = None if from_image else self.psf
        # The PSF is not to be blamed where the background may just be too high.
        least = self.sample.background - 2 * self.background_doubt
        sample = replace(self.sample, model=self.sample.model.with_arrays(least, None))
        return general_cause(sample, self.noise, faults, psf, images)

    @cached_property
    def even_level(self) -> float | None:
        """The specimen's level in noise units, if the sample shows nothing beyond its noise."""
        arrays = self.sample.data, self.sample.background, self.sample_gain
        data, background, gain = (np.concatenate(a) if np.ndim(a) else a for a in arrays)
        return even_level(data, self.sample.poisson, self.noise.flicker, None, background, gain)


def build_model(channel: Channel, blurred: bool = False) -> ChannelModel:
    """It surveys all time points, so a result does not depend on which others are asked for.

    With `blurred`, the image is taken to have passed through optics even if no PSF is asked for.
    """
    # Most scans have no fault to undo, so nothing waits for the search for one.
    aligning = Meanwhile(channel.alignment, channel.is_in_memory)
    if channel.is_in_memory:
        model = _model(channel, channel.volumes, aligning, blurred)
    if (alignment := aligning()).moves or not channel.is_in_memory:
        model = _model(channel, alignment.applied(channel.volumes), aligning, blurred)
    if not alignment.fraction:
        return model
    finer = replace(alignment, noise=model.noise.noise)
    return _model(channel, finer.applied(channel.volumes), lambda: finer, blurred)


def _model(
    channel: Channel, volumes: list[Image], aligning: Callable[[], Alignment], blurred: bool
) -> ChannelModel:
    layout = channel.layout()
    options, images = channel.settings_on(layout), images_in(volumes, layout)
    blocks, kept = survey(images), channel.kept.noise if channel.kept else None
    settle = partial(
        settle_noise,
        blocks,
        options,
        blurred or channel.psf is not None,
        lambda: "shifted lines" in aligning().remaining,
        optics=channel.recording.optics_of(channel.number),
    )
    noise = settle(kept=kept)
    if options.shared and (noise.validity == "void" or _contradicts(noise)):
        noise = settle()
        if kept not in (None, noise.noise):
            text = (
                f"its noise is not that of the other images of its setting, so it got {noise.noise}"
            )
            noise = replace(noise, notes=(*noise.notes, Note("does not belong", text)))
    units, given = Units(noise.noise, options.dtype), channel.background_on(layout)
    data = units.data(blocks)
    if (ceiling := saturation_level(blocks)) is not None:
        data[blocks == ceiling] = np.nan
    of_bins = psfs_of_bins(channel)
    timing = Timing.of(channel, layout, noise.noise, of_bins)
    background, of_background = settle_background(given, data, units, options)
    if timed := timing.background > 0 and np.ndim(given) == 0 and given in (0, "auto"):
        background = float(f"{timing.background:.4g}")
        text = f"the bins before the pulse give a background of {background:g}"
        of_background = [Note("background before pulse", text)]
    frame = without_its_noise(background, images, units)
    windows, threshold = _windows(layout.shape, options, noise.flicker, frame)
    leak = channel.leak(float(np.mean(background)))
    if leak is not None and options.threshold is None:
        threshold = leak.widened(threshold)
    background = frame.values
    of_blocks = _background_of_blocks(background, len(images), units)
    level = float(np.min(of_blocks))
    volume_psf, found, gating, of_gate = psfs_of(
        channel, layout, images, noise, level, timing, of_bins
    )
    varying = channel.depth_psf()
    volume_psf = volume_psf if varying is None else varying.narrowest
    psf = centred = None if volume_psf is None else layout.psf(volume_psf, options)
    if centred is not None:
        data[hot_pixels(data, centred, units.poisson)] = np.nan
    calibration = calibration_of(channel, layout, volume_psf, found, noise)
    if gating is not None:
        calibration = with_gate(calibration, channel, gating, volume_psf)
    if channel.mixing is not None:
        calibration = with_leaks(calibration, channel.mixing.leaks.get(channel.number, ()))
    if volume_psf is not None and channel.shift and channel.cautious:
        # A displaced PSF brings the result into register, and leaves the counts as they are.
        axes = channel.recording.space.rjust(volume_psf.ndim)[-volume_psf.ndim :]
        move = partial(displaced, pixels=[channel.shift.get(axis, 0) for axis in axes])
        volume_psf, varying = move(volume_psf), varying and varying.each(move)
        psf = layout.psf(volume_psf, options)
        gating = gating and replace(gating, psf=move(gating.psf))
    of_depth = depth_notes(channel, varying)
    if varying is not None and len(layout.axes) == len(layout.outer) > 1:
        varying = varying.each(partial(layout.psf, options=options))
    else:
        varying = None
    dark = units.specimen(0.0) + float(np.mean(background))
    bleaching = find_bleaching(
        volumes, dark, units.scale, channel.has_depth, options.correct, channel.first_plane
    )
    gains, noise = (
        bleaching.gains(len(volumes), layout.outer),
        noise.of_file(channel.recording),
    )
    alignment = aligning()
    notes = (
        *channel.notes,
        *([PLANE_BY_PLANE] if layout.count > 1 else []),
        *options.cautions(),
        *alignment.notes,
        *bleaching.notes,
        *noise.notes,
        *of_background,
        *frame.notes,
        *(found.notes if found else ()),
        *(
            note
            for note in psf_notes(channel, layout, centred, found)
            if not (varying and note.code == "psf origin")
        ),
        *of_depth,
        *of_gate,
    )
    model = ChannelModel(
        channel.number,
        channel.times,
        layout,
        options,
        channel.options.spacing,
        calibration,
        psf,
        volume_psf,
        found,
        noise,
        background,
        isinstance(given, str) or timed,
        frame.doubt(units),
        alignment,
        bleaching,
        windows,
        threshold,
        Observation(
            data, units.model(varying.typical if varying else psf, data.shape[1:], of_blocks)
        ),
        None if gains is None else survey(images_in(gains, layout), fills=False),
        once(notes),
        leak,
        varying,
        gating,
    )
    if not (channel.has_kept_psf and channel.cautious) or (
        gating and calibration.source in ESTIMATED
    ):
        return model
    if not options.shared:
        check = Meanwhile(partial(model.cause_in, images), channel.is_in_memory)
        return replace(model, check=check)
    alone = channel.apart()
    own = psf_of(alone, layout, images, noise, level)[1]
    return _model(alone, volumes, aligning, blurred) if is_sharper(own, calibration) else model


def _contradicts(noise: NoiseEstimate) -> bool:
    return any(note.code == "microscope contradicted" for note in noise.notes)


def _windows(
    shape: Shape, options: Options, flicker: Flicker | None, frame: BackgroundFrame
) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """Thresholds that the user gave are used as they are."""
    windows = options.windows or default_windows(shape)
    if options.threshold is None:
        boxes = [window_shape(side, shape) for side in windows]
        plain = frame.widened(boxes, thresholds(shape, windows, options.confidence))
        return windows, plain if flicker is None else flicker.widened(windows, plain)
    if len(options.threshold) not in (1, len(windows)):
        raise InputError(f"threshold has {len(options.threshold)} values for the windows {windows}")
    return windows, options.threshold * (len(windows) // len(options.threshold))


def _background_of_blocks(background: Array, images: int, units: Units) -> Array:
    if np.ndim(background):
        background = survey([background[k % len(background)] for k in range(images)], fills=False)
    return units.background(background)
