"""`check`: the multiscale test of a whole recording against anybody's restoration."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from smre_gpu.analysis.multiscale_test import Check, Verdict
from smre_gpu.arrays import Array, Box, Store
from smre_gpu.calibration.channel import Channel
from smre_gpu.calibration.model import build_model
from smre_gpu.calibration.psf import PsfSearch
from smre_gpu.errors import InputError
from smre_gpu.model.recording import Recording
from smre_gpu.model.request import Request


@dataclass
class Rejection:
    """What a map of failed windows says, gathered box by box."""

    space: str
    failed: int = 0
    pixels: int = 0
    worst: float = 0.0
    place: tuple[int, ...] = ()

    def add(self, box: Box, part: Array) -> None:
        sizes = np.abs(part)
        self.failed, self.pixels = (
            self.failed + int(np.count_nonzero(sizes)),
            self.pixels + sizes.size,
        )
        if sizes.max() > abs(self.worst):
            middle = np.median(np.argwhere(sizes == sizes.max())[:4096], axis=0)
            self.place = tuple(int(k) + span.start for k, span in zip(middle, box, strict=True))
            self.worst = float(part.flat[sizes.argmax()])

    def __str__(self) -> str:
        where = ", ".join(f"{a.lower()} {k}" for a, k in zip(self.space, self.place, strict=True))
        return (
            f"failed windows cover {self.failed / self.pixels:.2%} of the image, "
            f"and the worst, near {where}, is too {'bright' if self.worst > 0 else 'dim'} "
            f"by {abs(self.worst):.2f} half-widths"
        )


@dataclass(frozen=True)
class CheckedVolume:
    channel: int
    time: int
    verdict: Verdict
    rejection: Rejection


def check_recording(
    recording: Recording,
    candidate: Recording,
    request: Request,
    fit_scale: bool,
    maps: Store | None,
) -> Iterator[CheckedVolume]:
    """`candidate` is a restoration of the part that is asked for, of all channels or the chosen."""
    channels = request.channels_of(recording)
    for place, number in enumerate(channels):
        channel = Channel.of(recording, number, request)
        if isinstance(channel.blur, PsfSearch) and channel.blur.widths is None:
            raise InputError(
                "a check needs the PSF that was used; give it as --psf, --fwhm or --microscope"
            )
        model = build_model(channel)
        test = Check(model, channel.volumes)
        has_all = candidate.count("C") == recording.count("C") > len(channels)
        volumes = candidate.volumes(number if has_all else place)
        for step, (time, volume) in enumerate(zip(channel.times, volumes, strict=True)):
            rejection = Rejection(recording.space)
            verdict = test.of(
                time, volume, fit_scale, partial(_store, rejection, maps, (step, place))
            )
            notes = model.notes if step == 0 else ()
            yield CheckedVolume(number, time, replace(verdict, notes=notes), rejection)


def _store(
    rejection: Rejection, maps: Store | None, volume: tuple[int, int], box: Box, part: Array
) -> None:
    rejection.add(box, part)
    if maps is not None:
        maps[(*volume, *box)] = part
