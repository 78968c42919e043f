"""One channel of a recording, with what a request asks of it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from smre_gpu.arrays import Array, Image
from smre_gpu.blurs import BackgroundImage, EstimatedBlur, WidthBlur
from smre_gpu.calibration.psf import PsfSearch
from smre_gpu.calibration.scan import Alignment, find_alignment
from smre_gpu.errors import Caution, InputError
from smre_gpu.optics import Optics
from smre_gpu.psf.confocal import focus_widths
from smre_gpu.psf.requested import psf_of_image, psf_of_widths, widths_in_pixels
from smre_gpu.recording import Recording
from smre_gpu.request import Request
from smre_gpu.restore.across_time import require_a_movie
from smre_gpu.restore.unused import unused_options
from smre_gpu.tiling.layout import Layout


@dataclass(frozen=True, eq=False)
class Channel:
    recording: Recording
    """Cropped as asked, and with all of its time points."""
    number: int
    times: list[int]
    """Those that are asked for."""
    request: Request
    blur: Array | PsfSearch | None
    background: Array
    """A number, `"auto"`, or an array like one volume."""
    notes: tuple[str, ...]

    @classmethod
    def of(cls, recording: Recording, number: int, request: Request) -> "Channel":
        """Raises `InputError` where the request does not fit the recording. It reads few pixels."""
        own, field = request.for_channel(recording, number), request.part.field_of(recording)
        require_a_movie(recording, own)
        blur, notes = _blur(own, recording, number)
        return cls(
            field,
            number,
            request.part.times_in(recording),
            replace(own, spacing=own.spacing or recording.voxel),
            blur,
            _background(own, recording),
            (
                *recording.notes,
                *notes,
                *request.order_notes(recording),
                *unused_options(field, own),
            ),
        )

    @property
    def volumes(self) -> list[Image]:
        return self.recording.volumes(self.number)

    @property
    def has_depth(self) -> bool:
        return "Z" in self.recording.axes

    def layout(self) -> Layout:
        blur, shape = self.blur, self.recording.volume_shape
        if isinstance(blur, PsfSearch):
            return Layout.of(shape, None if blur.widths is None else len(blur.widths))
        return Layout.of(shape, None if blur is None else np.ndim(blur))

    def settings_on(self, layout: Layout) -> Request:
        return replace(self.request, spacing=layout.spacing(self.request.spacing))

    def background_on(self, layout: Layout) -> Array:
        return layout.images(self.background) if np.ndim(self.background) else self.background

    def alignment(self) -> Alignment:
        """What is undone is found in the sum of all channels, so that they stay in register."""
        correct = self.request.correct
        if not {"lines", "drift"} & set(correct):
            return find_alignment(self.volumes, correct)
        return find_alignment(self.recording.summed_channels().volumes(0), correct)


def _blur(
    request: Request, recording: Recording, number: int
) -> tuple[Array | PsfSearch | None, list[str]]:
    if not request.psf:
        return None, []
    (blur,), optics = request.psf, recording.optics_of(number)
    space, spacing, notes = recording.space, recording.spacing, []
    if optics.kind == "transmitted":
        name = recording.channel_name(number)
        lead = (
            f"channel {number}{f' ({name})' if name else ''} is transmitted light, which has no PSF"
        )
        if isinstance(blur, EstimatedBlur):
            return None, [
                Caution(f"{lead}, so only its noise was removed; --channel leaves it out")
            ]
        notes.append(
            Caution(f"{lead}, so its result is not to be trusted; --channel leaves it out")
        )
    if isinstance(blur, EstimatedBlur):
        return _search(blur, optics, spacing), []
    if isinstance(blur, WidthBlur) and blur.profile == "auto":
        widths = tuple(widths_in_pixels(blur, space, spacing))
        return PsfSearch("auto", widths, pixel=spacing.get("X")), list(notes)
    if isinstance(blur, WidthBlur):
        return psf_of_widths(blur, space, spacing), list(notes)
    psf, own = psf_of_image(blur, space, spacing)
    return psf, [*notes, *own]


def _search(blur: EstimatedBlur, optics: Optics, spacing: Mapping[str, float]) -> PsfSearch:
    pixel, step = spacing.get("X") or spacing.get("Y"), spacing.get("Z")
    search = PsfSearch(blur.profile, pixel=pixel, step=step)
    if (
        not pixel
        or optics.kind not in ("confocal", "sted")
        or (focus := focus_widths(optics)) is None
    ):
        return search
    in_voxels = focus[0] / pixel, focus[1] / step if step else None
    return replace(search, focus=in_voxels, confocal=optics.kind == "confocal")


def _background(request: Request, recording: Recording) -> Array:
    (background,), shape = request.background, recording.volume_shape
    if not isinstance(background, BackgroundImage):
        return background
    try:
        values = np.broadcast_to(background.values, shape)
    except ValueError:
        name = (
            "the background" if background.path is None else f"--background {background.path.name}"
        )
        raise InputError(
            f"{name} is {background.values.shape}, which does not fit the image's {shape}; it must "
            "have the image's size, or that of one plane"
        ) from None
    box = request.part.box_in(recording)
    return values[tuple(box.get(axis, slice(None)) for axis in recording.space)]
