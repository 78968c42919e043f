"""`measure`, `line_profile`, `check`, `evidence` and `resolution`: what the raw data prove."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np

from smre_gpu.analysis.check import Verdict, check_recording
from smre_gpu.analysis.evidence import Evidence, prove
from smre_gpu.analysis.lines.band import Band
from smre_gpu.analysis.lines.profile import LineProfile, profile_with_restoration
from smre_gpu.analysis.measure import Measurement, measure_recording
from smre_gpu.analysis.resolution import resolution_of
from smre_gpu.backend.devices import like_input, select_backend
from smre_gpu.core import defaults
from smre_gpu.core.arrays import Array
from smre_gpu.core.errors import InputError
from smre_gpu.core.lengths import distance_of
from smre_gpu.core.noise import Noise, Validity
from smre_gpu.core.notes import once
from smre_gpu.core.recording import Recording
from smre_gpu.core.request import Request
from smre_gpu.core.settings import Boundary
from smre_gpu.io.microscope import Microscope
from smre_gpu.pipeline.arguments import checked_image, understood
from smre_gpu.pipeline.provenance import with_axes
from smre_gpu.pipeline.result import Result


def measure(
    image: Array | Recording,
    psf: Array = "auto",
    *,
    noise: Noise | Literal["auto", "poisson", "gaussian"] = defaults.NOISE,
    confidence: float = defaults.CONFIDENCE,
    spacing: Sequence[float] | None = None,
    axes: str | None = None,
    fwhm: str | float | Sequence[Any] | None = None,
    profile: str = defaults.PROFILE,
    pixel_size: str | None = None,
    channel: int | Sequence[int] | None = None,
    crop: str | Mapping[str, slice] | None = None,
    time: str | int | slice | Sequence[int] | None = None,
    correct: str | Sequence[str] = (),
    microscope: Microscope | str | os.PathLike[str] | None = None,
    regions: Array | None = None,
    within: str | float | None = None,
) -> Measurement:
    """Find the objects in a raw image, and fit their light and their own size through the PSF.

    The keywords are those of `deconvolve`. `confidence` is that of each interval, and also the
    chance that an empty image gives no row. `spacing` is in nanometres, or in micrometres if its
    lateral step is under 1.

    `regions` is a label image, with 0 outside. With several channels, objects count as neighbours
    `within` a distance such as `"100nm"`, or so many pixels; by default, the widest PSF's width.

    >>> from smre_gpu.psf import from_fwhm
    >>> blur = from_fwhm(4, profile="gaussian")
    >>> counts = np.random.default_rng(0).poisson(1 + 2000 * np.pad(blur, 20))
    >>> measure(counts, blur).table["kind"].tolist()
    ['point']
    """
    if psf is None and fwhm is None:
        psf = "auto"
    keywords = dict(locals())
    del keywords["regions"], keywords["within"]
    recording, request = understood(**keywords)
    labels = None if regions is None else checked_image(regions, "label image")
    return measure_recording(_sized(recording, request), request, labels, distance_of(within))


def line_profile(
    image: Array | Recording,
    start: Sequence[float],
    end: Sequence[float],
    *,
    width: float = 1,
    psf: Array = "auto",
    plane: int | None = None,
    noise: Noise | Literal["auto", "poisson", "gaussian"] = defaults.NOISE,
    confidence: float = defaults.CONFIDENCE,
    spacing: Sequence[float] | None = None,
    axes: str | None = None,
    fwhm: str | float | Sequence[Any] | None = None,
    profile: str = defaults.PROFILE,
    pixel_size: str | None = None,
    channel: int | None = None,
    time: int | None = None,
    correct: str | Sequence[str] = (),
    microscope: Microscope | str | os.PathLike[str] | None = None,
) -> LineProfile:
    """The light along a band from `start` to `end`, its peaks and its period.

    Places are (y, x), and `width` is in pixels. All intervals come from the raw photons. In a
    stack it takes the `plane` that is named, or else the one with most light in the band. The
    other keywords are those of `measure`.

    >>> from smre_gpu.psf import from_fwhm
    >>> stripes = 9 + 6 * np.cos(2 * np.pi * np.arange(120) / 12) * np.ones((40, 1))
    >>> counts = np.random.default_rng(0).poisson(stripes)
    >>> round(line_profile(counts, (20, 0), (20, 119), width=9, psf=from_fwhm(3)).period.value)
    12
    """
    keywords = dict(locals())
    band = Band.of(*(keywords.pop(name) for name in ("start", "end", "width")))
    del keywords["plane"]
    recording, request = understood(**keywords | {"psf": "auto" if psf is None else psf})
    return profile_with_restoration(_sized(recording, request), request, band, plane)


def _sized(recording: Recording, request: Request) -> Recording:
    if not request.spacing or recording.spacing:
        return recording
    unit = 1 if request.spacing[-1] < 1 else 1e-3
    steps = np.broadcast_to(request.spacing, len(recording.space)) * unit
    return replace(recording, spacing=dict(zip(recording.space, steps.tolist(), strict=True)))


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
    microscope: Microscope | str | os.PathLike[str] | None = None,
) -> Verdict:
    """Blur `restored` and test it against the raw `image` in every window at every scale.

    The keywords are those of `deconvolve`; `psf=None` means no blur. `fit_scale` first multiplies
    `restored` by the factor that matches the total light, for tools that rescale their output.
    With open edges, light that may come from outside the frame is not held against it.
    A `Result` brings its own PSF for each channel, unless a PSF or a microscope is given.

    >>> truth = np.full((64, 64), 20.0)
    >>> counts = np.random.default_rng(1).poisson(truth)
    >>> check(counts, truth).consistent, check(counts, 1.2 * truth).consistent
    (True, False)
    """
    keywords = dict(locals())
    del keywords["restored"], keywords["fit_scale"]
    if microscope is not None and psf is None:
        keywords["psf"] = "auto"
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
    verdicts = [f.verdict for f in check_recording(recording, candidate, request, fit_scale, maps)]
    return replace(
        max(verdicts, key=lambda verdict: verdict.violation),
        map=like_input(with_axes(maps, recording.space, recording.axes), image),
        validity=max((verdict.validity for verdict in verdicts), key=get_args(Validity).index),
        notes=once(note for verdict in verdicts for note in verdict.notes),
    )


def evidence(
    image: Array | Recording,
    *,
    noise: Noise | Literal["auto", "poisson", "gaussian"] = defaults.NOISE,
    confidence: float = defaults.CONFIDENCE,
    spacing: Sequence[float] | None = None,
    device: str = defaults.DEVICE,
    axes: str | None = None,
    microscope: Microscope | str | os.PathLike[str] | None = None,
    correct: str | Sequence[str] = (),
) -> Evidence:
    """Map the spots and ridges of a raw image, at a confidence for all places and scales at once.

    The keywords are those of `deconvolve`.

    >>> expected = np.full((48, 48), 2.0)
    >>> expected[23:26, 23:26] += 20
    >>> found = evidence(np.random.default_rng(0).poisson(expected)).map
    >>> int(found[24, 24]), int(found[:15].max())
    (3, 0)
    """
    recording, request = understood(**locals())
    request = replace(request, device=select_backend(request.device, like=image).name)
    maps = np.empty((recording.count("T"), recording.count("C"), *recording.volume_shape), np.uint8)
    parts = [found for _, _, found, _ in prove(recording, request, maps)]
    return replace(
        parts[0],
        map=like_input(with_axes(maps, recording.space, recording.axes), image),
        validity=max((part.validity for part in parts), key=get_args(Validity).index),
        notes=once(note for part in parts for note in part.notes),
    )


def resolution(
    image: Array | Recording,
    *,
    noise: Noise | Literal["auto", "poisson", "gaussian"] = defaults.NOISE,
    spacing: Sequence[float] | None = None,
    axes: str | None = None,
    channel: int | None = None,
) -> float:
    """The lateral resolution of a raw image, by Fourier ring correlation of its split photons.

    It is the period at which the correlation falls to 1/7, in pixels or in the unit of `spacing`,
    and infinite if the image shows nothing. Planes and time points are pooled.

    Raises:
        InputError: The image has no independent noise. A restored or smoothed image has none, and
            its correlation would measure the smoothing.
    """
    return resolution_of(*understood(**locals()))
