"""Options that an image cannot use. They often show that it is not what the user takes it for."""

import numpy as np

from smre_gpu.core.arrays import to_host
from smre_gpu.core.errors import InputError
from smre_gpu.core.notes import Note, caution
from smre_gpu.core.options import Options
from smre_gpu.core.psfs import PsfWidths
from smre_gpu.core.recording import Recording

_MANY_CHANNELS = 5
"""Real acquisitions seldom have so many without names."""
_ALIKE = 0.5
"""Neighbouring planes correlate better than this, and different dyes seldom do."""


def unused_options(recording: Recording, options: Options) -> list[Note]:
    """Notes on the options that do nothing for one channel."""
    if "Z" in recording.axes:
        return _movie_as_planes(recording, options)
    found, psf = [], next(iter(options.psf), None)
    if isinstance(psf, PsfWidths) and len(psf.widths) > 1:
        found.append(
            f"the image has no z axis, so the axial width {psf.widths[1]} of `fwhm` was not used; "
            f"{_where_z_may_be(recording, options)}. Each channel takes its own `fwhm`"
        )
    elif _planes_as_channels(recording):
        found.append(
            f"its {recording.count('C')} channels look like the planes of a stack; "
            f"{_where_z_may_be(recording, options)}"
        )
    if len(options.read.pixel_size) > 1:
        found.append(
            "the image has no z axis, so the second `pixel_size`, "
            f"{1000 * options.read.pixel_size[1]:g}nm, "
            "was not used; it is the z step, and not the size along y"
        )
    return [caution("unused option", text) for text in found]


def _movie_as_planes(recording: Recording, options: Options) -> list[Note]:
    """ImageJ holds any series of images as slices until it is told otherwise."""
    if (
        options.read.axes
        or "T" in recording.axes
        or "Z" in recording.spacing
        or not recording.interval
    ):
        return []
    text = (
        f"its slices were taken as planes, but it has a frame interval of {recording.interval:g} s "
        f'and no z step; if it is a movie, add `axes="{recording.axes.replace("Z", "T")}"`'
    )
    return [caution("axes", text)]


def _where_z_may_be(recording: Recording, options: Options) -> str:
    for axis, name, fewest in (("C", "channels", 3), ("T", "time points", 2)):
        if recording.count(axis) >= fewest:
            return f'if its {name} are planes, add `axes="{recording.axes.replace(axis, "Z")}"`'
    if options.read.sequence:
        return "if each plane is a file of its own, number them as in a_z0.tif and a_z1.tif"
    return "if each plane is a file of its own, add `sequence`"


def _planes_as_channels(recording: Recording) -> bool:
    if recording.count("C") < _MANY_CHANNELS or any(recording.channel_names):
        return False
    box = tuple(slice(max(n // 2 - 64, 0), min(n // 2 + 64, n)) for n in recording.volume_shape)
    crops = np.nan_to_num(
        [to_host(recording.volume(0, c, box)).ravel() for c in range(_MANY_CHANNELS)],
        posinf=0,
        neginf=0,
    )
    return bool(np.ptp(crops, axis=1).all() and np.all(np.diag(np.corrcoef(crops), 1) > _ALIKE))


def require_a_movie(recording: Recording, options: Options) -> None:
    if not options.across_time:
        return
    if "T" not in recording.axes:
        fix = f'if its planes are time points, give `axes="{recording.axes.replace("Z", "T")}"`'
        raise InputError(
            "`across_time` needs a movie, and this image has no time axis; "
            + (fix if "Z" in recording.axes else "leave the option out")
        )
    if recording.count("T") < 2:
        raise InputError("`across_time` needs a movie, and this one has only one frame")
    if not options.regularizer.pools_frames:
        raise InputError(
            "`across_time` works only with the learned prior; leave out `regularizer` and "
            "`estimate`"
        )
