"""Opening any supported file as a list of images."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from smre_gpu.core import limits
from smre_gpu.core.arrays import Array, Box
from smre_gpu.core.errors import InputError, about
from smre_gpu.core.notes import RESTORED, Note, as_note, caution
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Reader, Recording
from smre_gpu.io.arrivals import with_arrivals
from smre_gpu.io.colors import resolve_samples
from smre_gpu.io.entries import Contents, images_in
from smre_gpu.io.fields import as_channels
from smre_gpu.io.formats import (
    czi,
    exports,
    ics,
    imaris,
    lif,
    nd2,
    obf,
    olympus,
    picoquant,
    tiff,
    zarr,
)
from smre_gpu.io.privacy import without_home
from smre_gpu.io.record import is_result
from smre_gpu.io.sequences import Source, joined
from smre_gpu.io.summing import with_frames_summed

TIFF_SUFFIXES = (".tif", ".tiff")
_FORMATS = {
    **dict.fromkeys((*TIFF_SUFFIXES, ".btf", ".tf8"), ("TIFF", tiff.read)),
    ".lsm": ("LSM", tiff.read),
    ".msr": ("MSR", obf.read),
    ".obf": ("OBF", obf.read),
    ".lif": ("LIF", lif.read),
    ".czi": ("CZI", czi.read),
    ".nd2": ("ND2", nd2.read),
    ".ics": ("ICS", ics.read),
    ".ids": ("ICS", ics.read),
    ".zarr": ("OME-Zarr", zarr.read),
    ".ims": ("Imaris", imaris.read),
    ".oib": ("Olympus", olympus.read),
    ".oif": ("Olympus", olympus.read),
    ".ptu": ("PicoQuant", picoquant.read),
    ".png": ("PNG", exports.read_png),
    ".npy": ("NumPy", exports.read_npy),
}
_TIFF_MARKS = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
SUFFIXES = tuple(suffix for suffix in _FORMATS if suffix != ".ids")
"""The endings of files that stand for an image. An `.ids` is read with its `.ics`."""
_UNLABELLED = "QI"
_WIDEST_PIXEL = 7.0
"""In micrometres: a camera's own pixel, with no magnification. No confocal scan has wider ones."""
_BIO_FORMATS = "open it in Fiji with Bio-Formats and export it as OME-TIFF"
_LEICA = "part of a Leica project", "save the project as .lif in LAS X"
_RAW = "export the raw counts as TIFF"

FOREIGN = {
    ".oir": ("an Olympus OIR file", _BIO_FORMATS),
    ".vsi": ("an Olympus slide", _BIO_FORMATS),
    **dict.fromkeys((".xlef", ".xlif", ".lof", ".lei"), _LEICA),
    ".sdt": ("a Becker & Hickl lifetime file", "export its intensity image as TIFF"),
    ".pt3": ("an older PicoQuant file", "convert it to .ptu in SymPhoTime"),
    ".zvi": ("a Zeiss AxioVision file", _BIO_FORMATS),
    ".dv": ("a DeltaVision file", _BIO_FORMATS),
    ".sld": ("a SlideBook file", "export it from SlideBook as OME-TIFF"),
    ".mrc": ("an MRC file", _BIO_FORMATS),
    ".nii": ("a NIfTI file", _BIO_FORMATS),
    **dict.fromkeys((".h5", ".hdf5"), ("an HDF5 file", "export the image as ICS or OME-TIFF")),
    ".npz": ("a NumPy archive", "save the array with numpy.save"),
    **dict.fromkeys((".jpg", ".jpeg"), ("a JPEG picture", _RAW)),
    ".bmp": ("a BMP picture", _RAW),
    ".gif": ("a GIF picture", _RAW),
    **dict.fromkeys((".avi", ".mp4"), ("a video", _RAW)),
}
"""Formats that we know and do not read, each with the way to export it."""


@contextmanager
def open_images(source: Path | Source, options: Options | None = None) -> Iterator[Contents]:
    """The images of a file or a sequence, which can be read until the block ends.

    A request may know their axes or voxel size better than the file does.
    """
    options = options or Options()
    path = source if isinstance(source, Path) else source.files[0]
    name, read = _FORMATS[_suffix_for(path)]
    with ExitStack() as stack:
        with _explained(name):
            if isinstance(source, Source) and source.axes:
                contents = Contents([joined(source, open_images)], files=list(source.files))
            elif path.is_file() and path.stat().st_size == 0:
                raise InputError("the file is empty; copy or export it again")
            else:
                contents = read(path, stack)
            entries = (
                [_stacked(contents.series)]
                if contents.planes_apart and not options.read.series
                else contents.series
            )
            limits.require_series_within(len(entries))
            contents.series = []
            for entry in sorted(entries, key=lambda entry: entry.appended):
                explained = partial(_with_errors_explained, name)
                _add_images(contents, explained(entry).with_bins_of(entry, explained), options)
        if is_result(path):  # Those of earlier releases do not say so themselves.
            contents.series = [
                own.without_notes(RESTORED.code).noted(RESTORED) for own in contents.series
            ]
        if options.read.as_channels:
            contents.series = as_channels(contents.series)
        if not contents.series:
            raise InputError("; ".join(["it holds no image", *contents.passed_over]))
        yield contents


@contextmanager
def open_one(path: Path, subject: object = None) -> Iterator[Recording]:
    """The only image of a file. Errors are led by the `subject`, or else by the path."""
    with about(subject or path), open_images(path) as contents:
        yield only_series(contents.series)


def _suffix_for(path: Path) -> str:
    """That of the format in which to read it. Programs save TIFFs under any name."""
    suffix = path.suffix.lower()
    if any((path / name).is_file() for name in (".zgroup", "zarr.json")):
        return ".zarr"
    with suppress(OSError), path.open("rb") as file:
        if file.read(4) in _TIFF_MARKS and suffix != ".lsm":
            return ".tif"
    if path.exists() and (why := why_not_read(path)):
        raise InputError(why)
    return suffix if suffix in _FORMATS else ".tif"


def pick_series(series: Sequence[Recording], wanted: Sequence[str]) -> list[int]:
    """The numbers of the series that are asked for by number, by name or by a part of a name."""
    picked = []
    for text in wanted:
        names = [entry.name.casefold() for entry in series]
        if text.isdecimal() and len(text) < 10:
            matches = [int(text)] if int(text) < len(series) else []
        else:
            exact = [k for k, name in enumerate(names) if text.casefold() == name]
            partial_matches = [k for k, name in enumerate(names) if text.casefold() in name]
            matches = (
                exact or [k for k in partial_matches if not series[k].auxiliary] or partial_matches
            )
        if not matches:
            raise InputError(f"there is no series {text}; choose from {list_series(series)}")
        picked += matches
    return (
        sorted(set(picked))
        if wanted
        else [k for k, entry in enumerate(series) if not entry.auxiliary]
    )


def only_series(series: Sequence[Recording], wanted: Sequence[str] = ()) -> Recording:
    first, *others = pick_series(series, wanted) or [0]
    if others:
        raise InputError(f"it holds several images; pick one with `series`: {list_series(series)}")
    return series[first]


def list_series(series: Sequence[Recording]) -> str:
    return ", ".join(
        f"{k} ({entry.name})" if entry.name else str(k) for k, entry in enumerate(series)
    )


def passed_over(entry: Recording, reason: str) -> Note:
    """A line for the user, which is a caution if the reason is."""
    text = f"{entry.name or 'an entry'} was passed over: {reason}"
    return Note("passed over", text, as_note(reason).severity)


def _stacked(planes: list[Recording]) -> Recording:
    def read(box: Box) -> Array:
        return np.stack([plane.image.reader(box[1:]) for plane in planes[box[0]]])

    return planes[0].reading(read, (len(planes), *planes[0].shape), axes="QYX")


def _add_images(contents: Contents, entry: Recording, options: Options) -> None:
    if 0 not in entry.shape:
        entry = _labelled(entry, options.read.axes)
        entry = resolve_samples(
            with_arrivals(entry, "H")
            if "H" in (options.read.axes or "") and "H" in entry.axes
            else entry
        )
    # Programs name an image after the path that they read it from, and results keep its names.
    name, *channels = map(without_home, (entry.name, *entry.channel_names))
    entry = replace(entry, name=name, channel_names=tuple(channels))
    images = images_in(_plausibly_sized(entry).resized(options.read.pixel_size))
    if isinstance(images, str):
        contents.passed_over.append(passed_over(entry, images))
        return
    registered = "none" not in options.correct or "drift" in options.correct
    contents.series += [
        with_frames_summed(image, registered)
        if options.read.sum_frames and "T" in image.axes
        else image
        for image in images
    ]


def _plausibly_sized(entry: Recording) -> Recording:
    if (pixel := entry.spacing.get("X") or entry.spacing.get("Y", 0)) > _WIDEST_PIXEL:
        text = (
            f"its pixel size of {pixel:g} µm was taken as unknown, since it may be {pixel:g} nm "
            "in the wrong unit; give `pixel_size`"
        )
        entry = replace(entry, spacing={}).noted(caution("voxel size unknown", text))
    return entry


def _labelled(entry: Recording, axes: str | None) -> Recording:
    axes = axes.replace("H", "") if axes and entry.arrivals else axes
    if axes is None or len(axes) != len(entry.axes):
        for position in reversed(range(len(entry.axes))):
            if entry.shape[position] == 1 and entry.axes[position] not in "YX":
                entry = entry.fixed(position, 0)
    if axes is not None and len(entry.axes) > 1:
        if len(axes) != len(entry.axes):
            raise InputError(f"`axes` {axes} does not fit its shape {entry.shape}")
        return replace(entry.without_notes("axes"), axes=axes)
    unlabelled = [axis for axis in entry.axes if axis in _UNLABELLED]
    if len(unlabelled) > 1 or (unlabelled and "Z" in entry.axes):
        raise InputError(f"its axes, of shape {entry.shape}, have no labels; name them with `axes`")
    if unlabelled:
        entry = replace(entry, axes=entry.axes.replace(unlabelled[0], "Z"))
        text = "the pages have no axis label and were taken as z; `axes` overrides this"
        return entry.noted(Note("axes", text))
    return entry


def _with_errors_explained(name: str, entry: Recording) -> Recording:
    return entry.reading(partial(_read_explained, name, entry.image.reader))


def _read_explained(name: str, reader: Reader, box: Box) -> Array:
    with _explained(name):
        return reader(box)


@contextmanager
def _explained(name: str) -> Iterator[None]:
    """The readers raise all sorts of errors on a damaged file; users should see one kind."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"cannot open it ({error.strerror}); check the path") from error
    except Exception as error:
        raise InputError(
            f"it is not a readable {name} file ({error}); copy or export it again"
        ) from error


def why_not_read(path: Path) -> str | None:
    if (known := FOREIGN.get(path.suffix.lower())) is None:
        return None
    return f"it is {known[0]}, a format that cannot be read here; {known[1]}"
