"""`read`: any supported file as arrays. Also the files that hold a PSF or a background."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from smre_gpu.core.errors import InputError, about
from smre_gpu.core.options import Options
from smre_gpu.core.psfs import BackgroundImage, MeasuredPsf
from smre_gpu.core.recording import AXES, Origin, Recording, whole_box
from smre_gpu.io.arrivals import in_memory
from smre_gpu.io.entries import Contents
from smre_gpu.io.files import states_of
from smre_gpu.io.reading import open_images, open_one, pick_series
from smre_gpu.psf.measured import conditioned


def read(
    path: str | os.PathLike[str],
    *,
    as_channels: bool = False,
    sum_frames: bool = False,
    correct: str | Sequence[str] = (),
) -> list[Recording]:
    """Read every image of a file, whole. Masks, curves and lifetime maps are left out.

    Parameters
    ----------
    path : str or Path
        The file.
    as_channels : bool
        Whether series of one field and size become the channels of one image.
    sum_frames : bool
        Whether the frames of a movie are added up.
    correct : str or sequence of str
        With `"none"`, they are added up as they lie, and not in register.

    Returns
    -------
    sequence of Recording
        One for each series.

    Examples
    --------
    >>> import numpy as np
    >>> import smre_gpu
    >>> import pathlib, tempfile, tifffile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     tifffile.imwrite(path := pathlib.Path(folder, "a.tif"), np.ones((8, 8), "u2"))
    ...     (recording,) = smre_gpu.read(path)
    >>> recording.axes
    'YX'
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file, not {path!r}")
    options = Options.of(as_channels=as_channels, sum_frames=sum_frames, correct=correct)
    with open_images(Path(path), options) as contents:
        return [_whole(contents, k, options) for k in pick_series(contents.series, ())]


def read_one(path: str | os.PathLike[str], axes: str | None = None) -> Recording:
    """The only image of a file. `axes` names those of the file, as `axes` does."""
    options = Options.of(axes=axes)
    with about(os.fspath(path)), open_images(Path(path).expanduser(), options) as contents:
        first, *others = numbers = pick_series(contents.series, ()) or [0]
        if others:
            names = (f"{k} {contents.series[n].name}".strip() for k, n in enumerate(numbers))
            raise InputError(
                f"it holds {len(numbers)} images ({', '.join(names)}); "
                "pick one, as in read(path)[0]"
            )
        if why := contents.series[first].auxiliary:
            raise InputError(f"it holds no image to restore: {why}")
        return _whole(contents, first, options)


def _whole(contents: Contents, number: int, options: Options) -> Recording:
    files = tuple(file.absolute() for file in contents.files)
    stored = contents.series[number]
    ordered = stored.in_order("".join(axis for axis in AXES if axis in stored.axes))
    recording = replace(
        ordered,
        image=ordered.image[whole_box(ordered.shape)],
        notes=(*stored.notes, *stored.late_notes()),
        late_notes=tuple,
        **stored.of_channels(range(stored.count("C"))),
    )
    recording = replace(recording, arrivals=in_memory(recording))
    origin = Origin(
        files[0],
        files,
        number,
        number if len(contents.series) > 1 else None,
        stored.axes,
        recording.fingerprint(),
        states_of(files),
        options.read.as_channels,
        options.read.sum_frames,
        dict(recording.spacing),
    )
    return replace(recording, origin=origin)


def load_psfs(path: Path) -> list[MeasuredPsf]:
    """One for each channel of the file."""
    with open_one(path) as image:
        if image.count("T") > 1:
            raise InputError("a PSF cannot be a time series; average it first")
        found = [conditioned(image.volume(0, c)) for c in range(image.count("C"))]
    return [
        MeasuredPsf(psf, path, image.space, image.spacing, tuple(notes)) for psf, notes in found
    ]


def load_backgrounds(path: Path) -> list[BackgroundImage]:
    """One for each channel of the file, averaged over its time points."""
    with open_one(path, f"`background` {path}") as image:
        times, channels = range(image.count("T")), range(image.count("C"))
        means = [
            sum(image.volume(t, c).astype(float) for t in times) / len(times) for c in channels
        ]
        if not np.isfinite(means).all():
            raise InputError("it holds NaN or infinite values")
    return [BackgroundImage(mean, path) for mean in means]
