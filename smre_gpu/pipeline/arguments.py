"""From the arguments of a Python call to a recording and options."""

import inspect
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, wraps
from numbers import Real
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from smre_gpu.core import limits
from smre_gpu.core.arrays import Array, is_on_gpu, to_host
from smre_gpu.core.errors import InputError
from smre_gpu.core.lengths import Length
from smre_gpu.core.notes import Note, caution
from smre_gpu.core.options import LOADED, OPTIONS, Options
from smre_gpu.core.psfs import (
    AskedPsf,
    Background,
    BackgroundImage,
    EstimatedPsf,
    MeasuredPsf,
    PsfWidths,
    checked_profile,
    psf_from_text,
)
from smre_gpu.core.recording import SPACE, Recording, whole_box
from smre_gpu.io.arrivals import in_memory, with_arrivals
from smre_gpu.io.microscope import with_microscope
from smre_gpu.io.reading import SUFFIXES
from smre_gpu.io.recordings import load_backgrounds, load_psfs, read_one
from smre_gpu.psf.measured import checked_psf

Function = TypeVar("Function", bound=Callable[..., Any])

_FEW_CHANNELS = range(2, 5)
_LIKELY_PIXELS = 0.3, 150
"""The widths in pixels that a PSF may have. They span less than the step from one unit to the next,
so a width tells which unit was meant."""


def taking(*names: str) -> Callable[[Function], Function]:
    """Let a function take these options as keywords, and show them in its signature and help."""
    options = {name: OPTIONS[name] for name in " ".join(names).split()}

    def decorate(function: Function) -> Function:
        *own, _ = (signature := inspect.signature(function)).parameters.values()
        keyword = partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
        added = (keyword(name, default=option.default) for name, option in options.items())
        signature = signature.replace(parameters=[*own, *added])

        @wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            for name in keywords.keys() - signature.parameters.keys():
                raise TypeError(f"{function.__name__}() got an unexpected keyword {name!r}")
            return function(*arguments, **keywords)

        lines = "".join(f"{name} : optional\n    {own.meaning}\n" for name, own in options.items())
        returns = f"Other Parameters\n----------------\n{lines}\nReturns\n---"
        checked.__doc__ = (inspect.getdoc(function) or "").replace("Returns\n---", returns)
        checked.__signature__ = signature  # type: ignore[attr-defined]
        return cast(Function, checked)

    return decorate


def understood(
    image: Any, psf: Any = None, stays_on_gpu: bool = False, **keywords: Any
) -> tuple[Recording, Options]:
    """With neither `psf` nor the keyword `fwhm`, there is no blur.

    A CuPy image comes to the host, unless it `stays_on_gpu`.
    """
    fwhm, background = keywords.get("fwhm"), keywords.get("background", 0)
    profile = checked_profile(keywords.get("profile", "auto"))
    options = Options.of(**{name: own for name, own in keywords.items() if name not in LOADED})
    options = with_microscope(options, keywords.get("microscope"))
    recording = as_recording(image, options.read.axes, getattr(psf, "ndim", None), stays_on_gpu)
    labelled = options.read.axes or getattr(image, "axes", "")
    recording = recording.resized(options.read.pixel_size)
    options = replace(options, spacing=_spacing_in_order(options.spacing, recording))
    if fwhm is None:
        psfs = _psfs(psf, profile, recording, labelled)
    elif psf is None or (isinstance(psf, str) and psf == "auto"):
        recording, psfs = _widths(fwhm, profile, recording, options.spacing)
    else:
        raise InputError("give the PSF either as psf or as fwhm, not both")
    backgrounds = tuple(
        own
        for one in _by_channel(background, recording)
        for own in (load_backgrounds(Path(one)) if _is_file(one) else [_background(one, recording)])
    )
    return recording, replace(options, psf=psfs, background=backgrounds)


def as_recording(
    image: Any, axes: str | None, psf_axes: int | None = None, stays_on_gpu: bool = False
) -> Recording:
    """The image as a recording, with its pixels as `checked_image` gives them."""
    if isinstance(image, str | os.PathLike):
        image, axes = read_one(image, axes), None
    given = image if isinstance(image, Recording) else None
    values = checked_image(image if given is None else given.image, stays_on_gpu=stays_on_gpu)
    axes = axes or (None if given is None else given.axes)
    if not axes:
        return _unlabelled(values, psf_axes)
    if given is not None and given.arrivals is not None:
        axes = axes.replace("H", "")
    if len(axes) != values.ndim or not set(axes) & set(SPACE):
        raise InputError(f'axes="{axes}" does not fit an image of shape {values.shape}')
    recording = replace(given or Recording("", values, axes), image=values, axes=axes)
    limits.require_within(recording.count("C"), limits.CHANNELS, "channels", "check axes")
    if "H" not in axes:
        return recording
    binned = with_arrivals(replace(recording, image=to_host(values)), "H")
    binned = replace(binned, image=binned.image[whole_box(binned.shape)])
    return replace(binned, arrivals=in_memory(binned))


def checked_image(image: Array, name: str = "image", stays_on_gpu: bool = False) -> Array:
    """The image on the host, unless it may stay where it is. Masked pixels become NaN."""
    if isinstance(image, str | os.PathLike):
        image = read_one(image).image
    if isinstance(image, np.ma.MaskedArray):
        image = np.ma.filled(image.astype(np.float64), np.nan)
    if isinstance(image, list) and image and isinstance(image[0], Recording):
        raise InputError("read gives a list of the file's images; pick one, as in read(path)[0]")
    try:
        if len(getattr(image, "shape", ())) > 0:
            limits.require_image_within(tuple(image.shape))
        values = image if stays_on_gpu and is_on_gpu(image) else to_host(image)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"the {name} is not an array of numbers: {error}") from error
    if values.dtype.kind not in "biuf":
        raise InputError(f"the {name} must hold real numbers, not {values.dtype}")
    if values.size == 0:
        raise InputError(f"the {name} is empty: its shape is {values.shape}")
    return values


def _unlabelled(values: Array, psf_axes: int | None) -> Recording:
    if not 1 <= values.ndim <= 3:
        raise InputError(
            f"the image must have 1, 2 or 3 axes, not {values.ndim}, unless they are named, as in "
            'axes="TZYX" or axes="CZYX"'
        )
    if values.ndim == 3 and values.shape[2] == 1 < values.shape[1] and psf_axes != 3:
        return Recording("", values, "YXC")  # No image is one pixel wide and many deep.
    recording = Recording("", values, SPACE[-values.ndim :])
    for which, position, example in (("last", -1, "YXC"), ("first", 0, "CYX")):
        if values.ndim == 3 and values.shape[position] in _FEW_CHANNELS:
            taken = recording.axes[position].lower()
            note = (
                f"the {which} axis has only {values.shape[position]} elements and was taken as "
                f'{taken}; if they are channels, give axes="{example}", and otherwise axes="ZYX"'
            )
            return recording.noted(caution("axes", note))
    return recording


def _own_space(recording: Recording) -> str:
    return "".join(axis for axis in recording.axes if axis in SPACE)


def _in_standard_order(values: Array, recording: Recording) -> Array:
    """An array with all of the image's spatial axes has them in the image's order."""
    own = _own_space(recording)
    if values.ndim != len(own):
        return values
    return values.transpose([own.index(axis) for axis in recording.space])


def _spacing_in_order(
    spacing: tuple[float, ...] | None, recording: Recording
) -> tuple[float, ...] | None:
    for axes in (_own_space(recording), recording.axes):
        if spacing is not None and len(spacing) == len(axes):
            return tuple(spacing[axes.index(axis)] for axis in recording.space)
    return spacing


def _by_channel(given: Any, recording: Recording) -> list[Any]:
    """For an image with channels, a list has one entry for each."""
    if "C" not in recording.axes:
        return [given]
    if getattr(given, "ndim", None) == len(recording.axes):
        if given.shape[recording.axes.index("T")] > 1 if "T" in recording.axes else False:
            raise InputError("a psf or background cannot change over time")
        apart = np.moveaxis(to_host(given), recording.axes.index("C"), 0)
        time = recording.axes.replace("C", "").find("T")
        return [one if time < 0 else one.squeeze(time) for one in apart]
    return list(given) if isinstance(given, list | tuple) and given else [given]


def _psfs(psf: Any, profile: Any, recording: Recording, labelled: str) -> tuple[AskedPsf, ...]:
    if psf is None:
        return ()
    nested = isinstance(psf, list | tuple) and not all(
        isinstance(one, str | os.PathLike) or hasattr(one, "shape") for one in psf
    )
    listed = psf if isinstance(psf, list | tuple) and "C" in recording.axes else [psf]
    if not nested and all(timed := [_with_bins(one, recording, labelled) for one in listed]):
        return tuple(filter(None, timed))
    return tuple(
        own
        for one in ([psf] if nested else _by_channel(psf, recording))
        for own in (load_psfs(Path(one)) if _is_file(one) else [_psf(one, profile, recording)])
    )


def _with_bins(psf: Any, recording: Recording, labelled: str) -> MeasuredPsf | None:
    """Where it has an axis of arrival time, which lies among those of space as the image's does."""
    if recording.arrivals is None or not hasattr(psf, "shape"):
        return None
    edges = recording.arrivals.edges
    axes = [a for a in (labelled if "H" in labelled else "H" + recording.axes) if a in "H" + SPACE]
    axes = axes if psf.ndim == len(axes) else [axis for axis in axes if axis != "Z"]
    if psf.ndim != len(axes):
        return None
    if (count := psf.shape[axes.index("H")]) not in (edges[-1], len(edges) - 1):
        if psf.ndim <= len(recording.space) or "C" in recording.axes:
            return None
        raise InputError(f"the PSF has {count} bins of arrival time, and the image {edges[-1]}")
    if psf.ndim == len(recording.space) and "H" not in labelled:
        return None  # A stack's PSF may have as many planes as there are bins.
    bins = to_host(psf).transpose([axes.index(axis) for axis in "H" + SPACE if axis in axes])
    kernel, notes = checked_psf(bins.sum(axis=0))
    return MeasuredPsf(kernel, notes=tuple(notes), bins=np.maximum(bins, 0) / bins.sum())


def _is_file(given: Any) -> bool:
    """Text that is neither `auto` nor a file's name is a mistake, which is named as such later."""
    return isinstance(given, os.PathLike) or (
        isinstance(given, str) and Path(given).suffix.lower() in SUFFIXES
    )


def _psf(psf: Any, profile: Any, recording: Recording) -> AskedPsf:
    if isinstance(psf, str) and psf == "auto":
        return EstimatedPsf(profile)
    kernel, notes = checked_psf(psf)
    return MeasuredPsf(_in_standard_order(kernel, recording), notes=tuple(notes))


def _background(value: Any, recording: Recording) -> Background:
    if isinstance(value, str) and value == "auto":
        return "auto"
    try:
        array = to_host(value)
    except ValueError as error:
        raise InputError(f"background is not an array of numbers: {error}") from error
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise InputError("background must be a finite number, an array of them, or auto")
    if array.ndim == 0:
        return float(array)
    return BackgroundImage(_in_standard_order(array.astype(np.float64), recording))


def _widths(
    fwhm: Any, profile: Any, recording: Recording, spacing: tuple[float, ...] | None
) -> tuple[Recording, tuple[AskedPsf, ...]]:
    """The recording gains a voxel size where a width with a unit shows that of `spacing`."""
    several = isinstance(fwhm, list | tuple) and fwhm and not isinstance(fwhm[0], Real)
    psfs = tuple(
        psf_from_text(one, profile)
        if isinstance(one, str)
        else _from_numbers(one, profile, recording, spacing)
        for one in (fwhm if several else [fwhm])
    )
    lengths = [b.widths[0] for b in psfs if isinstance(b, PsfWidths) and not b.widths[0].in_pixels]
    if not lengths or "X" in recording.spacing or spacing is None:
        return recording, psfs
    for name, unit in (("micrometres", 1.0), ("nanometres", 1e-3)):
        if _is_likely(lengths[0].value / (unit * spacing[-1])):
            steps = np.broadcast_to(spacing, len(recording.space)).tolist()
            sizes = {axis: unit * step for axis, step in zip(recording.space, steps, strict=True)}
            return replace(recording, spacing=sizes).noted(
                Note("voxel size assumed", f"spacing was taken as {name}")
            ), psfs
    raise InputError('fwhm has a unit and spacing has none; give pixel_size="20nm" or the like')


def _from_numbers(
    fwhm: Any, profile: Any, recording: Recording, spacing: Sequence[float] | None
) -> PsfWidths:
    """A lateral width; a lateral and an axial one; or one for each axis, as `Result.fwhm` has."""
    numbers, own = np.ravel(fwhm), _own_space(recording)
    if numbers.dtype.kind not in "iuf" or not np.all((numbers > 0) & np.isfinite(numbers)):
        raise InputError(f'fwhm takes positive numbers, or text like "60nm,600nm", not {fwhm!r}')
    if len(numbers) == len(own):
        widths = dict(zip(own, numbers.tolist(), strict=True))
    elif len(numbers) in (1, 2):
        lateral = dict.fromkeys("YX", float(numbers[0]))
        widths = lateral | ({"Z": float(numbers[1])} if len(numbers) == 2 else {})
    else:
        raise InputError(f"fwhm has {len(numbers)} values for the axes {own}")
    if spacing is not None and len(spacing) not in (1, len(own)):
        raise InputError(f"spacing has {len(spacing)} values for {len(own)} axes")
    across = widths.get("X") or widths["Y"]
    if spacing is None and not _is_likely(across):  # Then it is in the recording's micrometres.
        spacing = recording.voxel
    steps = dict(
        zip(recording.space, np.broadcast_to(spacing or 1, len(own)).tolist(), strict=True)
    )
    pixels = {axis: width / steps.get(axis, 1) for axis, width in widths.items()}
    chosen = [axis for axis in ("X" if "X" in pixels else "Y", "Z") if axis in pixels]
    along_y = pixels.get("Y") if pixels.get("Y") != pixels[chosen[0]] else None
    return PsfWidths(tuple(Length(pixels[axis], True) for axis in chosen), profile, along_y)


def _is_likely(pixels: float) -> bool:
    return _LIKELY_PIXELS[0] <= pixels <= _LIKELY_PIXELS[1]
