"""`check`: the multiscale test of a whole recording against anybody's restoration."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, get_args

import numpy as np

from smre_gpu import defaults
from smre_gpu.arrays import Array, Box
from smre_gpu.backend.devices import like_input
from smre_gpu.blurs import Blur
from smre_gpu.calibration.psf import PsfSearch
from smre_gpu.errors import InputError
from smre_gpu.noise import Noise, Validity
from smre_gpu.recording import Recording
from smre_gpu.request import Request
from smre_gpu.restore.arguments import checked_image, understood
from smre_gpu.restore.assembly import Store
from smre_gpu.restore.channel import Channel
from smre_gpu.restore.planning import with_psf_found
from smre_gpu.restore.provenance import with_axes
from smre_gpu.restore.result import Result
from smre_gpu.restore.verdict import Check, Verdict
from smre_gpu.settings import Boundary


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
class Finding:
    channel: int
    time: int
    verdict: Verdict
    rejection: Rejection


def check(
    image: Array | Recording,
    restored: Array | Recording | Result,
    psf: Array | None = None,
    *,
    noise: Noise | Literal["auto", "poisson", "gaussian"] = defaults.NOISE,
    background: Array = defaults.BACKGROUND,
    confidence: float = defaults.CONFIDENCE,
    windows: Sequence[int] | None = None,
    threshold: float | Sequence[float] | None = None,
    boundary: Boundary = defaults.BOUNDARY,
    fit_scale: bool = False,
    tol: float = defaults.TOL,
    correct: str | Sequence[str] = (),
    axes: str | None = None,
    fwhm: str | float | Sequence[Any] | None = None,
    profile: str = defaults.PROFILE,
    spacing: Sequence[float] | None = None,
    pixel_size: str | None = None,
) -> Verdict:
    """Blur `restored` and test it against the raw `image` in every window at every scale.

    The keywords are those of `deconvolve`; `psf=None` means no blur. `fit_scale` first multiplies
    `restored` by the factor that matches the total light, for tools that rescale their output.
    With open edges, light that may come from outside the frame is not held against it.
    A `Result` brings its own PSF for each channel, unless one is given.

    >>> truth = np.full((64, 64), 20.0)
    >>> counts = np.random.default_rng(1).poisson(truth)
    >>> check(counts, truth).consistent, check(counts, 1.2 * truth).consistent
    (True, False)
    """
    keywords = dict(locals())
    del keywords["restored"], keywords["fit_scale"]
    recording, request = understood(**keywords)
    if not isinstance(fit_scale, bool | np.bool_):
        raise InputError(f"fit_scale must be True or False, not {fit_scale!r}")
    if isinstance(restored, Result) and not request.psf:
        psfs = [channel.psf for channel in restored.channels]
        if psfs[0] is not None:
            recording, request = understood(**keywords | {"psf": psfs if psfs[1:] else psfs[0]})
    pixels = restored.image if isinstance(restored, Recording | Result) else restored
    candidate = replace(recording, image=checked_image(pixels, "restored image"))
    if candidate.shape != recording.shape:
        raise InputError(
            f"the restored image is {candidate.shape} and the raw one {recording.shape}"
        )
    maps = np.empty((recording.count("T"), recording.count("C"), *recording.volume_shape), "f4")
    verdicts = [
        f.verdict for f in check_recording(recording, candidate, request, fit_scale, maps, {})
    ]
    return replace(
        max(verdicts, key=lambda verdict: verdict.violation),
        map=like_input(with_axes(maps, recording.space, recording.axes), image),
        validity=max((verdict.validity for verdict in verdicts), key=get_args(Validity).index),
        notes=tuple(dict.fromkeys(note for verdict in verdicts for note in verdict.notes)),
    )


def check_recording(
    recording: Recording,
    candidate: Recording,
    request: Request,
    fit_scale: bool,
    maps: Store | None,
    found_blurs: Mapping[int, Blur],
) -> Iterator[Finding]:
    """`candidate` is a restoration of the part that is asked for, of all channels or the chosen.

    `found_blurs` replace the request's for some channels.
    """
    channels = request.channels_of(recording)
    for place, number in enumerate(channels):
        own = request.for_channel(recording, number)
        if number in found_blurs:
            own = replace(own, psf=(found_blurs[number],))
        channel = Channel.of(recording, number, own)
        if isinstance(channel.blur, PsfSearch) and channel.blur.widths is None:
            raise InputError("a check needs the PSF that was used; give it as --psf or --fwhm")
        channel = with_psf_found(channel)
        test = Check(channel)
        has_all = candidate.count("C") == recording.count("C") > len(channels)
        volumes = candidate.volumes(number if has_all else place)
        for step, (time, volume) in enumerate(zip(channel.times, volumes, strict=True)):
            rejection = Rejection(recording.space)
            verdict = test.of(
                time, volume, fit_scale, partial(_store, rejection, maps, (step, place))
            )
            notes = (*channel.notes, *verdict.notes) if step == 0 else ()
            yield Finding(number, time, replace(verdict, notes=notes), rejection)


def _store(
    rejection: Rejection, maps: Store | None, volume: tuple[int, int], box: Box, part: Array
) -> None:
    rejection.add(box, part)
    if maps is not None:
        maps[(*volume, *box)] = part
