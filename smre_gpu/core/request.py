"""All that a user asked of a run. It goes to JSON and back unchanged."""

import dataclasses
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args

import numpy as np

from smre_gpu.core import defaults
from smre_gpu.core.blurs import (
    Background,
    BackgroundImage,
    Blur,
    Described,
    GivenImage,
    MeasuredBlur,
    WidthBlur,
    blur_from_text,
)
from smre_gpu.core.errors import InputError
from smre_gpu.core.lengths import parse_lengths, plausible
from smre_gpu.core.microscope import ChannelCalibration, digest
from smre_gpu.core.noise import Gaussian, Poisson
from smre_gpu.core.notes import Note
from smre_gpu.core.parts import Part
from smre_gpu.core.recording import AXES, Recording
from smre_gpu.core.regularizers import REGULARIZERS
from smre_gpu.core.settings import Settings, checked_settings

Choice = TypeVar("Choice")
OutputType = Literal["float32", "uint16"]
Finder = Callable[[type[GivenImage], Described], Any]
"""Loads the PSF or background file that a record names."""

FILE_HANDLING = ("series", "sequence", "report", "overwrite", "redo", "names_regularizer")
"""These say which files are read and written, and have no effect on a result."""


@dataclass(frozen=True)
class Request(Settings):
    """How to solve, and besides that which PSF, which part of which image, and where to."""

    psf: tuple[Blur, ...] = ()
    """One for all channels, or one each; none to remove noise alone."""
    background: tuple[Background, ...] = (float(defaults.BACKGROUND),)
    axes: str | None = None
    """These labels replace the file's own."""
    pixel_size: tuple[float, ...] = ()
    """Lateral and, if given, axial, in micrometres."""
    as_channels: bool = False
    """Whether series of one field and size are read as the channels of one image."""
    sum_frames: bool = False
    """Whether the frames of a movie are added up to one image."""
    channels: tuple[int, ...] = ()
    part: Part = field(default_factory=Part)
    across_time: bool = False
    """Whether neighbouring frames help each other."""
    memory: int | None = None
    """The limit in bytes."""
    output_type: OutputType = defaults.OUTPUT_TYPE
    series: tuple[str, ...] = ()
    sequence: bool = False
    report: bool = False
    overwrite: bool = False
    redo: bool = False
    watch: bool = False
    """Whether an input that has changed may replace its earlier result."""
    names_regularizer: bool = False
    """Otherwise a result made with an earlier default answers it too."""
    microscope: tuple[ChannelCalibration, ...] = ()
    """It gives the PSF and the noise where they are left to be found."""
    shared: bool = False
    """Whether that is what an output folder found for itself. It yields to an image that it does
    not fit."""
    microscope_file: Path | None = field(default=None, compare=False)

    @classmethod
    def from_keywords(cls, **keywords: Any) -> "Request":
        """Check what a caller gave, and put it in its canonical form."""
        solving = {name: keywords.pop(name) for name in _SETTINGS if name in keywords}
        keywords.setdefault("names_regularizer", solving.get("regularizer") is not None)
        part = Part.of(keywords.pop("crop", None), keywords.pop("time", None))
        for name, check in _CHECKS.items():
            if keywords.get(name) is None:
                keywords.pop(name, None)
            else:
                keywords[name] = check(keywords[name])
        return cls(**checked_settings(solving), part=part, **keywords)

    def to_json(self) -> dict[str, Any]:
        """The request as the plain values of a record's `settings`."""
        backgrounds = [b.describe() if isinstance(b, GivenImage) else b for b in self.background]
        names = (
            *_SETTINGS,
            "axes",
            "as_channels",
            "sum_frames",
            "channels",
            "across_time",
            "memory",
            "output_type",
            *FILE_HANDLING,
        )
        return {name: plain(getattr(self, name)) for name in names} | {
            "background": backgrounds if len(backgrounds) > 1 else backgrounds[0],
            "psf": [blur.describe() for blur in self.psf],
            "microscope": digest(self.microscope) if self.microscope else None,
            "pixel_size_um": list(self.pixel_size),
            **self.part.describe(),
        }

    @classmethod
    def from_json(cls, described: dict[str, Any], find: Finder) -> "Request":
        """What an earlier release did not write has the value that it then had: the default."""
        given = {name: described[name] for name in _JSON_NAMES if name in described}
        for name, kinds in (("noise", _NOISES), ("regularizer", REGULARIZERS)):
            if isinstance(given.get(name), dict):
                parameters = dict(given[name])
                given[name] = kinds[parameters.pop("name")](**parameters)
        backgrounds = described.get("background", defaults.BACKGROUND)
        return cls.from_keywords(
            **given,
            psf=[_blur_from_json(blur, find) for blur in described.get("psf", ())],
            background=[
                _background_from_json(background, find)
                for background in (backgrounds if isinstance(backgrounds, list) else [backgrounds])
            ],
            pixel_size=described.get("pixel_size_um"),
        )

    @property
    def files(self) -> list[Path]:
        """Those that it reads besides the inputs."""
        images = (part for part in (*self.psf, *self.background) if isinstance(part, GivenImage))
        return [path for path in (*(i.path for i in images), self.microscope_file) if path]

    def channels_of(self, recording: Recording) -> list[int]:
        count = recording.count("C")
        if wrong := [channel for channel in self.channels if not 0 <= channel < count]:
            raise InputError(f"there is no channel {wrong[0]}; they are numbered 0 to {count - 1}")
        return list(dict.fromkeys(self.channels)) or list(range(count))

    def for_channel(self, recording: Recording, channel: int) -> "Request":
        """What it asks of that channel alone, with its one PSF and background."""
        psf = self.psf and (self._own(self.psf, "PSFs", recording, channel),)
        background = self._own(self.background, "values of --background", recording, channel)
        channels = (channel,) if recording.count("C") > 1 else self.channels
        return replace(self, psf=psf, background=(background,), channels=channels)

    def order_notes(self, recording: Recording) -> list[Note]:
        """Where channels are asked for out of order, which PSF or background went to which."""
        channels, count = self.channels_of(recording), recording.count("C")
        given = max(len(self.psf), len(self.background))
        if channels == sorted(channels) or given < 2:
            return []
        order = ", ".join(map(str, range(count) if given == count else channels))
        return [
            Note(
                "channel order",
                f"the values that were given for each channel went to channels {order} in turn",
            )
        ]

    def _own(
        self, given: Sequence[Choice], what: str, recording: Recording, channel: int
    ) -> Choice:
        """There may be one for all, or one per channel of the file, chosen channel, or detector."""
        channels, (detector, detectors) = self.channels_of(recording), recording.detector
        if len(given) == 1:
            return given[0]
        if len(given) == recording.count("C"):
            return given[channel]
        if len(given) == len(channels):
            return given[channels.index(channel)]
        if len(given) == detectors:
            return given[detector]
        count = max(len(channels), detectors)
        raise InputError(
            f"{len(given)} {what} were given for {count} channel(s); give one, or one each"
        )


def plain(value: Any) -> Any:
    """For JSON: a dataclass becomes its fields, after its `name` if it is one of a family."""
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        name = {"name": value.name} if hasattr(value, "name") else {}
        return name | {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    return value.item() if isinstance(value, np.generic) else value


def parse_memory(text: str | int) -> int:
    """Bytes from a count of them, or from text such as `600MB`, `2 GB` or `1.5GiB`."""
    if isinstance(text, Integral) and not isinstance(text, bool) and int(text) > 0:
        return int(text)
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([kmgt])(i?)b?\s*", str(text), re.IGNORECASE)
    size = 0.0
    if match is not None:
        base = 1024 if match[3] else 1000
        size = float(match[1]) * base ** ("kmgt".index(match[2].lower()) + 1)
    if not 1 <= size < math.inf:
        raise InputError(f"cannot read the memory size {text!r}; write it like 600MB or 2GB")
    return int(size)


def checked_axes(axes: Any) -> str:
    letters = axes.upper() if isinstance(axes, str) else "?"
    if not (set(letters) <= set(AXES) and len(set(letters)) == len(letters) > 0):
        raise InputError(f"--axes {axes} must use each of the letters {AXES} at most once")
    return letters


def _pixel_size(value: Any) -> tuple[float, ...]:
    """The voxel size, from the option's text or from numbers in micrometres."""
    if isinstance(value, str):
        lengths = parse_lengths(value, "--pixel-size")
        if not any(length.in_pixels or not plausible(length.value) for length in lengths):
            return tuple(length.value for length in lengths)
    elif isinstance(value, tuple | list) and all(
        isinstance(size, float) and plausible(size) for size in value
    ):
        return tuple(value)
    raise InputError(f"--pixel-size needs a likely length, such as 20nm, not {value}")


def _channels(value: Any) -> tuple[int, ...]:
    listed = value if isinstance(value, Sequence) else [value]
    if not all(isinstance(k, Integral) and not isinstance(k, bool) for k in listed):
        raise InputError(f"channel takes numbers, counted from 0, not {value!r}")
    return tuple(map(int, listed))


def _across_time(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"across_time takes True or False, not {value!r}")
    return bool(value)


def _output_type(name: Any) -> Any:
    if name not in get_args(OutputType):
        raise InputError(f"--output-type takes {' or '.join(get_args(OutputType))}, not {name}")
    return name


def _blur_from_json(described: Described, find: Finder) -> Any:
    if "file" in described:
        return find(MeasuredBlur, described)
    if "values" in described:
        return MeasuredBlur(GivenImage.values_in(described))
    blur = blur_from_text(described["fwhm"], described["profile"])
    if isinstance(blur, WidthBlur) and "fwhm_y_px" in described:
        return replace(blur, along_y=float(described["fwhm_y_px"]))
    return blur


def _background_from_json(described: Any, find: Finder) -> Any:
    if not isinstance(described, dict):
        return described if described == "auto" else float(described)
    if "file" in described:
        return find(BackgroundImage, described)
    return BackgroundImage(GivenImage.values_in(described))


_NOISES: dict[str, Any] = {"poisson": Poisson, "gaussian": Gaussian}
_SETTINGS = tuple(entry.name for entry in dataclasses.fields(Settings))
_JSON_NAMES = (
    *_SETTINGS,
    *FILE_HANDLING,
    *("axes", "as_channels", "channels", "crop", "time", "across_time", "memory", "output_type"),
    "sum_frames",
)
_CHECKS: dict[str, Callable[[Any], Any]] = {
    "psf": tuple,
    "background": tuple,
    "axes": checked_axes,
    "pixel_size": _pixel_size,
    "channels": _channels,
    "across_time": _across_time,
    "memory": parse_memory,
    "output_type": _output_type,
    "series": tuple,
}
