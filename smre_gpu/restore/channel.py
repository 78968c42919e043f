"""One channel of a recording, with what a request asks of it."""

from dataclasses import dataclass, replace

import numpy as np

from smre_gpu.arrays import Array, Image
from smre_gpu.blurs import BackgroundImage, EstimatedBlur, WidthBlur
from smre_gpu.calibration.psf.width import PsfSearch
from smre_gpu.calibration.scan import Alignment, find_alignment
from smre_gpu.errors import InputError
from smre_gpu.psf.requested import psf_of_image, psf_of_widths
from smre_gpu.recording import Recording
from smre_gpu.request import Request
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
        blur, notes = _blur(own, recording)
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
        given = None if isinstance(self.blur, PsfSearch) else self.blur
        return Layout.of(self.recording.volume_shape, given)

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


def _blur(request: Request, recording: Recording) -> tuple[Array | PsfSearch | None, list[str]]:
    if not request.psf:
        return None, []
    (blur,) = request.psf
    if isinstance(blur, EstimatedBlur):
        return PsfSearch(blur.profile), []
    if isinstance(blur, WidthBlur):
        return psf_of_widths(blur, recording.space, recording.spacing), []
    return psf_of_image(blur, recording.space, recording.spacing)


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
