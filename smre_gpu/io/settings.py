"""From options to the `settings` of a record, and back, so that a result can be checked."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from smre_gpu.core.checks import plain
from smre_gpu.core.errors import InputError
from smre_gpu.core.lengths import Length
from smre_gpu.core.microscope import ChannelCalibration, digest
from smre_gpu.core.noise import Gaussian, Poisson
from smre_gpu.core.options import OPTIONS, Options
from smre_gpu.core.psfs import (
    BackgroundImage,
    EstimatedPsf,
    GivenImage,
    MeasuredPsf,
    PsfWidths,
    checked_profile,
    psf_from_text,
)
from smre_gpu.core.recording import Pixels, Recording
from smre_gpu.core.regularizers import REGULARIZERS
from smre_gpu.io.privacy import named_from
from smre_gpu.io.record import Json, Record, StoredNoise, StoredResult, TableRecord
from smre_gpu.io.recordings import load_backgrounds, load_psfs
from smre_gpu.psf.requested import located, psf_of_image, psf_of_widths

OF_THE_INPUT = {"series", "pixel_size", "axes", "as_channels", "sum_frames"}
OF_THE_INPUT |= {"channel", "crop", "time"}
"""These hold only for the file that a record was made from."""
_KEYS = {name: name for name in OPTIONS} | {"channel": "channels", "pixel_size": "pixel_size_um"}
_FAMILIES: dict[str, Any] = {
    "noise": {Poisson.name: Poisson, Gaussian.name: Gaussian},
    "regularizer": REGULARIZERS,
}

Finder = Callable[[type[GivenImage], Json], Any]
"""Loads the PSF or background file that a record names."""


class _MissingFileError(InputError):
    """Unlike other errors in reading settings, this one is no sign of a damaged record."""


def settings_of(options: Options) -> Json:
    backgrounds = [b.describe() if isinstance(b, GivenImage) else b for b in options.background]
    values = options.values() | options.part.describe()
    values["background"] = backgrounds if len(backgrounds) > 1 else backgrounds[0]
    values["psf"] = [psf.describe() for psf in options.psf]
    values["microscope"] = digest(options.microscope) if options.microscope else None
    return {_KEYS[name]: plain(value) for name, value in values.items()}


def keywords_in(settings: Json, names: Collection[str], find: Finder) -> Json:
    """Those of the options of these names that the settings have, less any microscope."""
    given = {n: settings[_KEYS[n]] for n in names if _KEYS[n] in settings and n != "microscope"}
    for name, kinds in _FAMILIES.items():
        if isinstance(given.get(name), dict):
            parameters = dict(given[name])
            given[name] = kinds[parameters.pop("name")](**parameters)
    for name, read in (("psf", _psf), ("background", _background)):
        if name in given:
            listed = given[name] if isinstance(given[name], list) else [given[name]]
            given[name] = [read(own, find) for own in listed]
    return given


def _psf(described: Json, find: Finder) -> Any:
    if "file" in described:
        return find(MeasuredPsf, described)
    if "values" in described:
        return MeasuredPsf(GivenImage.values_in(described))
    psf = psf_from_text(described["fwhm"], described["profile"])
    if isinstance(psf, PsfWidths) and "fwhm_y_px" in described:
        return replace(psf, along_y=float(described["fwhm_y_px"]))
    return psf


def _background(described: Any, find: Finder) -> Any:
    if not isinstance(described, dict):
        return described if described == "auto" else float(described)
    if "file" in described:
        return find(BackgroundImage, described)
    return BackgroundImage(GivenImage.values_in(described))


def recalled(
    options: Options,
    names: Collection[str],
    record: Record | TableRecord,
    path: Path,
    *folders: Path,
) -> Options:
    """With the record's values for the options of these names.

    The files that it names are looked for where they were, beside its `path`, and in `folders`.
    """
    with _explained(path, "settings"):
        given = keywords_in(record.settings, names, partial(_find, record.uses, path, folders))
        if isinstance(record, Record):
            if "correct" in names and not record.networks:
                # Up to release 1.2, nothing was undone unasked.
                given["correct"] = [*given["correct"], "none"]
            if "correct" in names and "time" in names:
                options = replace(options, path=record.drift_px or ())
            timed = (
                note.code == "background before pulse"
                for r in record.results
                for note in r.note_codes
            )
            if "background" in names and any(timed):
                given["background"] = list(
                    {r.channel: r.background or 0 for r in record.results}.values()
                )
            if "crosstalk" in names:
                given["crosstalk"] = record.crosstalk or 0
            if "series" in names:
                made_from = record.input
                given["series"] = [
                    made_from.name if made_from.goes_by_name else str(made_from.series)
                ]
        return options.changed(**given)


def calibrations_in(record: Record | TableRecord, path: Path) -> tuple[ChannelCalibration, ...]:
    """What its settings and results say of each channel, for a record that holds no more."""
    with _explained(path, "PSF or noise"):
        options = recalled(Options(), ["channel"], record, path)
        with suppress(_MissingFileError):
            options = recalled(options, ["psf"], record, path)
        first = record if isinstance(record, Record) else next(i for i in record.images if i.noise)
        pixels = Pixels(first.input.shape, np.dtype(float), lambda _: None)
        recording = Recording("", pixels, first.input.axes, first.input.voxel_size_um)
        calibration = partial(_calibration, options, recording)
        numbers = options.channels_of(recording)
        if not isinstance(first, Record):
            return tuple(calibration(*own) for own in zip(numbers, first.noise or (), strict=True))
        results = {result.channel: result for result in first.results}
        return tuple(calibration(k, results[k].noise, results[k]) for k in numbers)


@contextmanager
def _explained(path: Path, what: str) -> Iterator[None]:
    try:
        yield
    except _MissingFileError:
        raise
    except Exception as error:
        raise InputError(f"{path} was edited or is damaged: its {what} cannot be read") from error


def _find(
    uses: Sequence[str],
    record: Path,
    folders: Sequence[Path],
    kind: type[GivenImage],
    described: Json,
) -> Any:
    """The file is known by its checksum, wherever it now is."""
    name, background = Path(described["file"]).name, kind is BackgroundImage
    stated = [named_from(record.parent, path) for path in uses]
    beside = [folder / name for folder in (record.parent, *folders, Path())]
    for path in filter(Path.is_file, [*(p for p in stated if p.name == name), *beside]):
        for loaded in load_backgrounds(path) if background else load_psfs(path):
            if loaded.describe()["sha256"] == described["sha256"]:
                return loaded
    raise _MissingFileError(
        f"{record} names the file {name}, which is gone or has changed; give it with "
        f"`{'background' if background else 'psf'}`"
    )


def _calibration(
    options: Options,
    recording: Recording,
    number: int,
    noise: StoredNoise,
    found: StoredResult | None = None,
) -> ChannelCalibration:
    space, spacing = recording.space, recording.spacing
    widths, halo, sources = (found.fwhm, found.skirt, found.psf_source) if found else (None,) * 3
    given = next(iter(options.for_channel(recording, number).psf), None)
    if isinstance(given, EstimatedPsf) and widths:
        deep = "Z" in space
        lengths = tuple(Length(width, True) for width in (widths[-1], *widths[:deep]))
        given = PsfWidths(lengths, given.profile, widths[-2] if len(widths) - deep > 1 else None)
    if isinstance(given, PsfWidths) and halo is not None:
        given = replace(given, profile=checked_profile(halo))
    psf = None
    if isinstance(given, MeasuredPsf):
        psf = located(psf_of_image(given, space, spacing)[0], space, spacing)
    elif isinstance(given, PsfWidths) and given.profile != "auto":
        psf = located(psf_of_widths(given, space, spacing), space, spacing)
    source: Any = (sources or {}).get("lateral", "image" if widths else "given")
    return ChannelCalibration(place=number, psf=psf, source=source, halo=halo, noise=noise.model())
