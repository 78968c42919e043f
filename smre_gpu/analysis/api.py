"""`measure`, `line_profile`, `check`, `evidence` and `resolution`: what the raw data prove."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import numpy as np

from smre_gpu.analysis.check import Verdict, as_recorded, check_recording
from smre_gpu.analysis.colocalization import Colocalization, colocalize_recording
from smre_gpu.analysis.evidence import Evidence, evidence_in
from smre_gpu.analysis.lines.band import Band
from smre_gpu.analysis.lines.measure import Line, measure_lines
from smre_gpu.analysis.lines.profile import LineProfile
from smre_gpu.analysis.measure import Measurement, measure_recording
from smre_gpu.analysis.regions import Drawn, drawn_in
from smre_gpu.analysis.resolution import resolution_of
from smre_gpu.backend.devices import like_input, select_backend
from smre_gpu.core import checks
from smre_gpu.core.arrays import Array
from smre_gpu.core.errors import InputError
from smre_gpu.core.lengths import distance_of
from smre_gpu.core.noise import Validity
from smre_gpu.core.notes import once
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Recording
from smre_gpu.io.record import is_result, read_record, record_path
from smre_gpu.pipeline.arguments import checked_image, taking, understood
from smre_gpu.pipeline.provenance import with_axes
from smre_gpu.pipeline.result import Result

_OF_FITS = "microscope fwhm profile noise spacing pixel_size axes crosstalk correct confidence"


@taking(_OF_FITS, "channel crop time")
def measure(
    image: Array | Recording,
    psf: Array = "auto",
    *,
    regions: Array | None = None,
    within: str | float | None = None,
    **keywords: Any,
) -> Measurement:
    """Find the objects in a raw image, and fit their photons and their own size through the PSF.

    `confidence` is that of each interval, and also the chance that an empty image gives no row.
    `spacing` is in nanometres, or in micrometres if its lateral step is under 1.

    Parameters
    ----------
    image : ndarray or Recording or Path
        The raw image.
    psf : ndarray or Path or "auto"
        As for `deconvolve`.
    regions : ndarray or Path or None
        The cells: a label image with 0 outside, a binary mask, or the path of one of those or of an
        ImageJ ROI file.
    within : str or float or None
        Objects of two channels are neighbours within this distance, such as `"100nm"` or a number
        of pixels. By default it is the widest PSF's width.

    Returns
    -------
    Measurement
        Its `table` has a row for each object.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import measure
    >>> from smre_gpu.psf import from_fwhm
    >>> blur = from_fwhm(4, profile="gaussian")
    >>> counts = np.random.default_rng(0).poisson(1 + 2000 * np.pad(blur, 20))
    >>> measure(counts, blur).table["kind"].tolist()
    ['point']
    """
    recording, options = understood(image, "auto" if psf is None else psf, **keywords)
    sized = _sized(recording, options)
    return measure_recording(sized, options, _drawn(regions), distance_of(within))


def _drawn(regions: Array | None) -> Drawn | None:
    if isinstance(regions, str | os.PathLike):
        return drawn_in(Path(regions))
    return None if regions is None else checked_image(regions, "label image")


@taking("microscope noise axes crosstalk correct confidence channel crop time")
def colocalize(
    image: Array | Recording, *, regions: Array | None = None, **keywords: Any
) -> Colocalization:
    """Pearson's and Manders' coefficients of a raw image, free of the bias of photon noise.

    Parameters
    ----------
    image : ndarray or Recording or Path
        The raw image, with at least two channels.
    regions : ndarray or Path or None
        The cells, as for `measure`.

    Returns
    -------
    Colocalization
        Its `table` has a row for each region and pair of channels.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import colocalize
    >>> light = 1 + np.cos(np.arange(200) / 4) * np.ones((200, 1))
    >>> counts = np.random.default_rng(0).poisson([light, light])
    >>> table = colocalize(counts, axes="CYX").table
    >>> table["plain_pearson"].round(1).item(), table["pearson"].round(1).item()
    (0.3, 1.0)
    """
    return colocalize_recording(*understood(image, "auto", **keywords), _drawn(regions))


@taking(_OF_FITS, "channel time")
def line_profile(
    image: Array | Recording,
    start: Sequence[float] | None = None,
    end: Sequence[float] | None = None,
    *,
    path: Array | None = None,
    width: float = 1,
    psf: Array = "auto",
    plane: int | None = None,
    **keywords: Any,
) -> LineProfile:
    """Measure the intensity along a line, with its peaks and its period.

    All intervals come from the raw photons.

    Parameters
    ----------
    image : ndarray or Recording or Path
        The raw image.
    start : sequence of float or None
        The line's first point, as y and x in pixels.
    end : sequence of float or None
        Its last point.
    path : ndarray or None
        In place of those two, the points (y, x) of a curve.
    width : float
        That of the band that is averaged, in pixels.
    psf : ndarray or Path or "auto"
        As for `deconvolve`.
    plane : int or None
        In a stack, the plane; by default the one that is brightest in the band.

    Returns
    -------
    Linestr or float
        The profile and its figures.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import line_profile
    >>> from smre_gpu.psf import from_fwhm
    >>> stripes = 9 + 6 * np.cos(2 * np.pi * np.arange(120) / 12) * np.ones((40, 1))
    >>> counts = np.random.default_rng(0).poisson(stripes)
    >>> round(line_profile(counts, (20, 0), (20, 119), width=9, psf=from_fwhm(3)).period.value)
    12
    """
    if path is not None and not (start is None and end is None):
        raise InputError("give either `start` and `end`, or `path`")
    band = Band.of((start, end) if path is None else path, width)
    recording, options = understood(image, "auto" if psf is None else psf, **keywords)
    counts = len(options.channels_of(recording)), len(options.part.times_in(recording))
    for option, count in zip(("channel", "time"), counts, strict=True):
        if count > 1:
            raise InputError(
                f"a line is measured in one image; pick one of {count} with `{option}`"
            )
    if len(recording.volume_shape) > 1:
        band.require_inside(recording.volume_shape[-2:])
    found = measure_lines(_sized(recording, options), options, [Line(band, plane=plane)])
    return found.each[0].profile


def _sized(recording: Recording, options: Options) -> Recording:
    if not options.spacing or recording.spacing:
        return recording
    unit = 1 if options.spacing[-1] < 1 else 1e-3
    steps = np.broadcast_to(options.spacing, len(recording.space)) * unit
    return replace(recording, spacing=dict(zip(recording.space, steps.tolist(), strict=True)))


@taking(_OF_FITS, "background windows threshold boundary tol")
def check(
    image: Array | Recording,
    restored: Array | Recording | Result,
    psf: Array | None = None,
    *,
    fit_scale: bool = False,
    **keywords: Any,
) -> Verdict:
    """Blur a restoration, and test it against the raw image in every window at every scale.

    With open edges, what may come from outside the frame is not held against it. It runs on the
    CPU.

    Parameters
    ----------
    image : ndarray or Recording or Path
        The raw image.
    restored : ndarray or Recording or Result or Path
        Any program's result. A `Result` brings its own PSF, background and test, as far as they are
        not given.
    psf : ndarray or None
        `None` means no blur.
    fit_scale : bool
        Whether `restored` is first scaled to the total intensity, for programs that rescale their
        output.

    Returns
    -------
    Verdict
        Whether it is consistent, and where it is not.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import check
    >>> truth = np.full((64, 64), 20.0)
    >>> counts = np.random.default_rng(1).poisson(truth)
    >>> check(counts, truth).consistent, check(counts, 1.2 * truth).consistent
    (True, False)
    """
    if keywords.get("microscope") is not None and psf is None:
        psf = "auto"
    if isinstance(restored, Result):
        if np.shape(image) == np.shape(restored.image):
            keywords.setdefault("axes", restored.axes)
        psf, keywords = _as_it_was_restored(restored, psf, keywords)
    recording, options = understood(image, psf, **keywords)
    fit_scale = checks.flag("fit_scale", fit_scale)
    pixels = restored.image if isinstance(restored, Recording | Result) else restored
    candidate = replace(recording, image=checked_image(pixels, "restored image"))
    if candidate.shape != recording.shape:
        raise InputError(
            f"the restored image is {candidate.shape} and the raw one {recording.shape}"
        )
    if isinstance(restored, str | os.PathLike) and is_result(Path(restored)):
        record = read_record(record_path(Path(restored)))
        candidate = as_recorded(candidate, recording, record.output.scales if record else ())
    maps = np.empty((recording.count("T"), recording.count("C"), *recording.volume_shape), "f4")
    verdicts = [f.verdict for f in check_recording(recording, candidate, options, fit_scale, maps)]
    return replace(
        max(verdicts, key=lambda verdict: verdict.violation),
        map=like_input(with_axes(maps, recording.space, recording.axes), image),
        validity=max((verdict.validity for verdict in verdicts), key=get_args(Validity).index),
        notes=once(note for verdict in verdicts for note in verdict.notes),
    )


def _as_it_was_restored(
    result: Result, psf: Array, keywords: dict[str, Any]
) -> tuple[Array, dict[str, Any]]:
    def by_channel(name: str) -> Any:
        first, *others = values = [getattr(channel, name) for channel in result.channels]
        return values if others and first is not None else first

    names = {"boundary", "correct", "confidence", "windows", "tol"}
    names |= set() if {"confidence", "windows"} & set(keywords) else {"threshold"}
    names |= set() if keywords.get("microscope") else {"noise"}
    used = {name: getattr(result.source().options, name) for name in names}
    if psf is None and keywords.get("fwhm") is None:
        psf = by_channel("psf")
        if any(channel.depths for channel in result.microscope.channels):
            psf, used["microscope"] = "auto", result.microscope
    found = {"background": by_channel("background"), "crosstalk": result.crosstalk}
    return psf, used | found | keywords


@taking("microscope noise spacing axes channel correct confidence device")
def evidence(image: Array | Recording, **keywords: Any) -> Evidence:
    """Map the spots and ridges that are significant in a raw image.

    The confidence holds for all positions and scales at once.

    Parameters
    ----------
    image : ndarray or Recording or Path
        The raw image.

    Returns
    -------
    Evidence
        Its `map` has the image's shape.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import evidence
    >>> expected = np.full((48, 48), 2.0)
    >>> expected[23:26, 23:26] += 20
    >>> found = evidence(np.random.default_rng(0).poisson(expected)).map
    >>> int(found[24, 24]), int(found[:15].max())
    (3, 0)
    """
    recording, options = understood(image, **keywords)
    options = replace(options, device=select_backend(options.device, like=image).name)
    count = len(options.channels_of(recording))
    axes = recording.axes.replace("C", "") if count == 1 < recording.count("C") else recording.axes
    maps = np.empty((recording.count("T"), count, *recording.volume_shape), np.uint8)
    parts = [found for _, _, found, _ in evidence_in(recording, options, maps)]
    return replace(
        parts[0],
        map=like_input(with_axes(maps, recording.space, axes), image),
        validity=max((part.validity for part in parts), key=get_args(Validity).index),
        notes=once(note for part in parts for note in part.notes),
    )


@taking("noise spacing axes channel")
def resolution(image: Array | Recording, **keywords: Any) -> float:
    """The lateral resolution of a raw image, by Fourier ring correlation of its split photons.

    Planes and time points are pooled.

    Parameters
    ----------
    image : ndarray or Recording or Path
        The raw image.

    Returns
    -------
    float
        The period at which the correlation falls to 1/7, in pixels or in the unit of `spacing`. It
        is infinite if the image shows nothing.

    Raises
    ------
    InputError
        The image has no independent noise. A restored or smoothed image has none, and its
        correlation would measure the smoothing.

    Examples
    --------
    >>> import smre_gpu
    >>> scene = smre_gpu.simulate.simulate("filaments", (128, 128), smre_gpu.psf.from_fwhm(4))
    >>> 3 < smre_gpu.resolution(scene.raw) < 12
    True
    """
    return resolution_of(*understood(image, **keywords))
