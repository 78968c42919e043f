"""One channel of a recording, with what a request asks of it."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from smre_gpu.calibration.crosstalk.leak import LeakModel
from smre_gpu.calibration.crosstalk.mixing import Mixing
from smre_gpu.calibration.layout import Layout
from smre_gpu.calibration.psf import PsfSearch
from smre_gpu.calibration.scan import Alignment, find_alignment
from smre_gpu.calibration.scan.alignment import steadied
from smre_gpu.calibration.validation import require_a_movie, unused_options
from smre_gpu.core.arrays import Array, Image
from smre_gpu.core.errors import InputError
from smre_gpu.core.lengths import Length
from smre_gpu.core.microscope import ChannelCalibration, calibration_for
from smre_gpu.core.notes import Note, as_note, caution
from smre_gpu.core.options import Options
from smre_gpu.core.psfs import AskedPsf, BackgroundImage, EstimatedPsf, PsfWidths
from smre_gpu.core.recording import Recording
from smre_gpu.psf.arrays import measure_fwhm
from smre_gpu.psf.depth import DepthPsf
from smre_gpu.psf.requested import psf_of_image, psf_of_widths, widths_in_pixels


@dataclass(frozen=True, eq=False)
class Channel:
    recording: Recording
    """Cropped as asked, and with all of its time points."""
    number: int
    times: list[int]
    """Those that are asked for."""
    options: Options
    psf: Array | PsfSearch | None
    background: Array
    """A number, `"auto"`, or an array like one volume."""
    notes: tuple[Note, ...]
    kept: ChannelCalibration | None = None
    """The microscope's channel that goes with it."""
    has_kept_psf: bool = False
    cautious: bool = True
    """Whether an estimated PSF errs on the narrow side. Otherwise it is the likeliest one."""
    mixing: Mixing | None = None
    backgrounds: tuple[float, ...] = ()
    """The mean that is stated for each channel of the recording."""
    timed: bool = False
    """Whether its arrival times may be used. They are only for restoring."""

    @classmethod
    def of(
        cls,
        recording: Recording,
        number: int,
        options: Options,
        cautious: bool = True,
        mixing: Mixing | None = None,
    ) -> "Channel":
        """Raises `InputError` where the request does not fit the recording. It reads few pixels."""
        own, field = options.for_channel(recording, number), options.part.field_of(recording)
        require_a_movie(recording, own)
        kept, of_microscope = None, list[Note]()
        if options.microscope:
            kept, of_microscope = calibration_for(options.microscope, recording, number)
        asked = next(iter(own.psf), None)
        if options.shared and kept is not None and kept.psf and isinstance(asked, EstimatedPsf):
            asked = EstimatedPsf("auto")  # It was found with the profile that is asked for.
        if recording.optics_of(number).kind != "transmitted":
            asked = _with_kept(asked, kept if cautious or kept is None else kept.at_its_likeliest())
        given, notes = _psf(asked, recording, number)
        if kept and not options.shared and isinstance(given, PsfSearch) and given.widths is None:
            text = (
                "the calibration has no PSF for this image, so one was estimated from it; "
                "calibrate with images like it"
            )
            notes.append(caution("microscope lacks psf", text))
        return cls(
            field,
            number,
            options.part.times_in(recording),
            replace(own, spacing=own.spacing or recording.voxel),
            given,
            _background(own, recording),
            (
                *map(as_note, recording.notes),
                *recording.late_notes(),
                *of_microscope,
                *notes,
                *options.order_notes(recording),
                *unused_options(field, own),
                *(mixing.notes.get(number, ()) if mixing else ()),
            ),
            kept,
            kept is not None
            and given is not None
            and any(asked is psf for psf in (kept.psf, kept.likeliest)),
            cautious,
            mixing,
            _mean_backgrounds(options, recording) if mixing and mixing.reaches(number) else (),
        )

    def apart(self) -> "Channel":
        """With a PSF of its own, in place of the shared one."""
        assert self.kept is not None
        kept = ChannelCalibration(self.kept.name, self.kept.place, noise=self.kept.noise)
        (asked,) = self.options.psf
        note = caution(
            "does not belong",
            "it is sharper than the images that gave its setting's PSF, so it got its own; give "
            "all files with `redo` to find one PSF for all",
        )
        psf, notes = _psf(asked, self.recording, self.number)[0], (*self.notes, note)
        return replace(self, psf=psf, notes=notes, kept=kept, has_kept_psf=False)

    def estimating(self) -> "Channel":
        """With its whole PSF left to the image."""
        psf = _psf(EstimatedPsf("auto"), self.recording, self.number)[0]
        return replace(self, psf=psf, has_kept_psf=False)

    @property
    def volumes(self) -> list[Image]:
        return self.recording.volumes(self.number)

    @property
    def kept_halo(self) -> float | None:
        """The microscope's halo, where it goes with a width that the user gave."""
        asked = next(iter(self.options.psf), None)
        taken = isinstance(asked, PsfWidths) and asked.profile == "auto"
        return self.kept.halo if taken and self.kept is not None else None

    @property
    def shift(self) -> dict[str, float]:
        """How far it lies from the first channel, in pixels, as the microscope says."""
        return {} if self.kept is None else self.kept.shift_on(self.recording)

    @property
    def is_in_memory(self) -> bool:
        """Whether any thread may read it at any time, unlike an open file."""
        return isinstance(self.recording.image, np.ndarray)

    @property
    def has_depth(self) -> bool:
        return "Z" in self.recording.axes

    def depth_psf(self) -> DepthPsf | None:
        """On the recording's voxels, where the microscope's PSF is used and varies with depth."""
        if not (
            self.has_kept_psf and self.kept is not None and self.kept.depths and self.has_depth
        ):
            return None
        space, spacing = self.recording.space, self.recording.spacing
        planes, psfs = zip(*self.kept.depths, strict=True)
        own, step = psfs[0].spacing.get("Z"), spacing.get("Z")
        depths = np.multiply(planes, own / step if own and step else 1)
        numbers = self.first_plane + np.arange(self.recording.count("Z"))
        return DepthPsf.of([psf_of_image(psf, space, spacing)[0] for psf in psfs], depths, numbers)

    @property
    def first_plane(self) -> int:
        """Its number in the whole recording."""
        return next((span.start for axis, span in self.options.part.crop if axis == "Z"), 0)

    def layout(self) -> Layout:
        psf, shape = self.psf, self.recording.volume_shape
        if isinstance(psf, PsfSearch):
            return Layout.of(shape, None if psf.widths is None else len(psf.widths))
        return Layout.of(shape, None if psf is None else np.ndim(psf))

    def settings_on(self, layout: Layout) -> Options:
        return replace(self.options, spacing=layout.spacing(self.options.spacing))

    def background_on(self, layout: Layout) -> Array:
        return layout.images(self.background) if np.ndim(self.background) else self.background

    def alignment(self) -> Alignment:
        """What is undone is found in the sum of all channels, so that they stay in register.

        A channel that was scanned apart from the rest can have faults of its own.
        """
        own, whole = partial(find_alignment, correct=self.options.correct), self.recording
        summed = whole.summed_channels().volumes(0)
        found = common = own(summed if whole.count("C") > 1 else self.volumes)
        if whole.count("C") > 1:
            left = own(common.applied(self.volumes))
            # What is left of the lines may be the fraction that only the noise model can undo.
            apart = abs(left.line_shift) > 0.75 or replace(left, line_shift=0).moves
            found = left if not common.moves else own(self.volumes) if apart else common
        if "drift" in self.options.correct and len(summed) > 1 and whole.space.endswith("YX"):
            return steadied(found, common.applied(summed), self.options.path)
        return found

    def leak(self, background: float) -> LeakModel | None:
        """A `background` that was found in this channel holds the leak of its sources' too."""
        if self.mixing is None or not self.mixing.reaches(self.number):
            return None
        levels = [*self.backgrounds]
        levels[self.number] = background
        return LeakModel.of(self.recording, self.mixing, self.number, levels)


def _with_kept(given: AskedPsf | None, kept: ChannelCalibration | None) -> AskedPsf | None:
    """The microscope gives the part of the PSF that the user left open."""
    if kept is None or kept.psf is None:
        return given
    if isinstance(given, PsfWidths) and given.profile == "auto" and kept.halo is not None:
        return replace(given, profile=kept.halo)
    if not isinstance(given, EstimatedPsf):
        return given
    if given.profile == "auto":
        return kept.psf
    psf = kept.psf
    pixels = dict(zip(psf.space or "", measure_fwhm(psf.values), strict=True))
    axes = (axis for axis in ("X" if "X" in pixels else "Y", "Z") if axis in pixels)
    lengths = (Length(pixels[a] * psf.spacing.get(a, 1), a not in psf.spacing) for a in axes)
    return PsfWidths(tuple(lengths), given.profile)


def _psf(
    given: AskedPsf | None, recording: Recording, number: int
) -> tuple[Array | PsfSearch | None, list[Note]]:
    if given is None:
        return None, []
    optics = recording.optics_of(number)
    space, spacing, notes = recording.space, recording.spacing, []
    if optics.kind == "transmitted":
        name = recording.channel_name(number)
        lead = f"{name or 'this channel'} is transmitted light, which has no PSF"
        if isinstance(given, EstimatedPsf):
            return None, [
                caution(
                    "transmitted light",
                    f"{lead}, so only its noise was removed; `channel` leaves it out",
                )
            ]
        notes.append(
            caution(
                "transmitted light",
                f"{lead}, so its result is not to be trusted; `channel` leaves it out",
            )
        )
    if isinstance(given, EstimatedPsf):
        return PsfSearch(given.profile, optics, spacing), []
    if isinstance(given, PsfWidths) and given.profile == "auto":
        widths = tuple(widths_in_pixels(given, space, spacing))
        return PsfSearch("auto", optics, spacing, widths), list(notes)
    if isinstance(given, PsfWidths):
        return psf_of_widths(given, space, spacing), list(notes)
    psf, own = psf_of_image(given, space, spacing)
    return psf, [*notes, *own]


def _mean_backgrounds(options: Options, recording: Recording) -> tuple[float, ...]:
    means, given = np.zeros(recording.count("C")), len(options.background)
    for number in range(given) if given == len(means) else options.channels_of(recording):
        (own,) = replace(options, psf=()).for_channel(recording, number).background
        level = own.values if isinstance(own, BackgroundImage) else own
        means[number] = 0 if isinstance(level, str) else np.mean(level)
    return tuple((np.full_like(means, means.max()) if given == 1 else means).tolist())


def _background(options: Options, recording: Recording) -> Array:
    (background,), shape = options.background, recording.volume_shape
    if not isinstance(background, BackgroundImage):
        return background
    try:
        values = np.broadcast_to(background.values, shape)
    except ValueError:
        name = (
            "the background" if background.path is None else f"`background` {background.path.name}"
        )
        raise InputError(
            f"{name} is {background.values.shape}, which does not fit the image's {shape}; it must "
            "have the image's size, or that of one plane"
        ) from None
    box = options.part.box_in(recording)
    return values[tuple(box.get(axis, slice(None)) for axis in recording.space)]
