"""The microscope file. A result's record can stand in for one."""

import itertools
import json
import math
import os
import zlib
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta, Struct

from smre_gpu.core.checks import LARGEST_SHARE
from smre_gpu.core.errors import InputError, about
from smre_gpu.core.lengths import plausible
from smre_gpu.core.microscope import ChannelCalibration, Gate, Interval, Leak, PsfSource
from smre_gpu.core.optics import Optics
from smre_gpu.core.options import Options
from smre_gpu.core.psfs import GivenImage, MeasuredPsf
from smre_gpu.io.outputs import Outputs
from smre_gpu.io.record import FORMAT_VERSION as RECORD_VERSION
from smre_gpu.io.record import (
    PROGRAM,
    Finite,
    Json,
    Positive,
    Record,
    StoredNoise,
    TableRecord,
    as_json,
    decoded,
    require_version,
)
from smre_gpu.io.settings import calibrations_in
from smre_gpu.version import __version__

FORMAT, FORMAT_VERSION = "smre-gpu microscope", 1

Axis = Annotated[str, Meta(pattern="^[ZYX]$")]


class _Psf(Struct):
    axes: Literal["ZYX", "YX", "ZX", "ZY", "X", "Y", "Z"]
    voxel_size_um: dict[Axis, Positive]
    shape: list[int]
    values: str

    def image(self) -> MeasuredPsf:
        try:
            values = GivenImage.values_in({"shape": self.shape, "values": self.values})
        except (ValueError, OverflowError, zlib.error) as error:
            raise ValueError("the values of a PSF are damaged") from error
        sizes = self.voxel_size_um
        fits = len(self.axes) == values.ndim and set(sizes) <= set(self.axes)
        if not (fits and all(map(plausible, sizes.values()))):
            raise ValueError("the axes or the voxel size of a PSF cannot be right")
        if not (np.isfinite(values).all() and values.min() >= 0 and values.any()):
            raise ValueError("the values of a PSF cannot be right")
        return MeasuredPsf(values, None, self.axes, sizes)


class _AtDepth(Struct):
    plane: Finite
    psf: _Psf


class _Gate(Struct):
    weights: tuple[Annotated[float, Meta(ge=0, lt=1e6)], ...]
    times_ns: tuple[Finite, ...] | None
    psf: _Psf

    def gate(self) -> Gate:
        times = self.times_ns or range(len(self.weights) + 1)
        if len(times) != len(self.weights) + 1 or not (
            any(self.weights) and all(np.diff(times) > 0)
        ):
            raise ValueError("its gate cannot be right")
        return Gate(self.weights, self.times_ns or None, self.psf.image())


class _Channel(Struct):
    name: str
    place: Annotated[int, Meta(ge=0)]
    psf: _Psf | None
    psf_source: PsfSource
    fwhm_px: Interval | None
    skirt: Annotated[float, Meta(ge=0, le=1)] | None
    noise: StoredNoise | None
    gain: Interval | None
    optics: dict[str, Finite | str | bool]
    likeliest_psf: _Psf | None = None
    light_in_core: Interval | None = None
    shift_px: dict[Axis, Annotated[float, Meta(gt=-100, lt=100)]] = {}
    crosstalk: tuple[Leak, ...] = ()
    psf_by_depth: tuple[_AtDepth, ...] = ()
    gate: _Gate | None = None

    def calibration(self) -> ChannelCalibration:
        for own in filter(None, (self.fwhm_px, self.gain, self.light_in_core)):
            if not 0 < own.low <= own.value <= own.high < math.inf:
                raise ValueError("an interval does not hold its value")
        if not all(0 <= leak.share < LARGEST_SHARE for leak in self.crosstalk):
            raise ValueError("a share of its crosstalk cannot be right")
        planes, spans = (
            [own.plane for own in self.psf_by_depth],
            {own.psf.axes for own in self.psf_by_depth},
        )
        if planes and not (self.psf and spans == {"ZYX"} and np.all(np.diff(planes) > 0)):
            raise ValueError("its PSFs by depth cannot be right")
        optics = Optics.of(**self.optics)
        numbers: Json = {k: v for k, v in self.optics.items() if k not in ("kind", "counting")}
        if set(optics.known()) != set(self.optics) or {*map(type, numbers.values())} - {float}:
            raise ValueError("the optics cannot be right")
        return ChannelCalibration(
            name=self.name,
            place=self.place,
            psf=self.psf.image() if self.psf else None,
            source=self.psf_source,
            width=self.fwhm_px,
            halo=self.skirt,
            noise=self.noise.model() if self.noise else None,
            gain=self.gain,
            optics=replace(optics, **numbers),
            likeliest=self.likeliest_psf.image() if self.likeliest_psf else None,
            core=self.light_in_core,
            shift=self.shift_px,
            leaks=self.crosstalk,
            gate=self.gate.gate() if self.gate else None,
            depths=tuple((own.plane, own.psf.image()) for own in self.psf_by_depth),
        )


def calibration_in(described: Any) -> ChannelCalibration:
    """One of the `channels` of a microscope file."""
    try:
        return msgspec.convert(described, _Channel).calibration()
    except (ValueError, msgspec.ValidationError) as error:
        raise InputError(f"a channel cannot be read ({error})".replace("`", '"')) from error


@dataclass(frozen=True)
class Microscope:
    """For each channel and setting, the PSF with its uncertainty, and the gain and offset.

    `calibrate` finds one, and every `Result` has the one that it used. Give it as `microscope=`
    to treat all images of a study alike.

    Parameters
    ----------
    channels : sequence of ChannelCalibration
        Each has its `name`, `psf`, `width` and `noise`.
    notes : sequence of str
        What calibrating noticed. They are not saved.

    Examples
    --------
    >>> import numpy as np
    >>> import smre_gpu
    >>> counts = np.random.default_rng(0).poisson(20, (32, 32))
    >>> microscope = smre_gpu.deconvolve(counts, fwhm=3, profile="gaussian").microscope
    >>> smre_gpu.deconvolve(counts, microscope=microscope).psf.shape
    (13, 13)
    """

    channels: tuple[ChannelCalibration, ...]
    notes: tuple[str, ...] = field(default=(), compare=False)

    def to_json(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "version": __version__,
            "channels": [channel.to_json() for channel in self.channels],
        }

    @classmethod
    def from_json(cls, described: Any) -> "Microscope":
        if not isinstance(described, dict) or described.get("format") != FORMAT:
            raise InputError("it is neither a microscope file nor a result's record")
        require_version(described, FORMAT_VERSION, "it")
        try:
            if not (isinstance(listed := described.get("channels"), list) and listed):
                raise InputError("it lists no channels")
            channels = tuple(map(calibration_in, listed))
            if any(a.rivals(b) for a, b in itertools.combinations(channels, 2)):
                raise InputError("it lists a channel twice")
        except InputError as error:
            raise InputError(f"it was edited or is damaged: {error}; calibrate again") from error
        return cls(channels)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write one JSON file. It replaces an earlier microscope, and others with `overwrite`."""
        path = Path(path)
        if path.exists() and not (overwrite or is_microscope_file(path)):
            raise InputError(f"{path} exists and is no microscope file; choose another name")
        outputs = Outputs("calibrate", (path,), (), True, (path.with_suffix(".png"),))
        outputs.write({path: as_json(self.to_json())})
        return path

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Microscope":
        """From a microscope file, or from the record beside a result or a table."""
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"microscope takes a Microscope or the path of one, not {path!r}")
        with about(f"the microscope {path} cannot be used"):
            described = _parsed(Path(path))
            if isinstance(described, dict) and described.get("program") == PROGRAM:
                return _of_record(described, Path(path))
            return cls.from_json(described)


def with_microscope(options: Options, given: Any) -> Options:
    """`given` is a `Microscope`, the path of one, or `None`."""
    if given is None:
        return options
    if isinstance(given, Microscope):
        return replace(options, microscope=given.channels)
    channels = Microscope.load(given).channels
    # A record may be replaced by a run that uses it, since the new one holds the same microscope.
    own_file = Path(given) if is_microscope_file(Path(given)) else None
    return replace(options, microscope=channels, microscope_file=own_file)


def is_microscope_file(path: Path) -> bool:
    with suppress(InputError):
        return isinstance(described := _parsed(path), dict) and described.get("format") == FORMAT
    return False


def _parsed(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            if b"{" not in file.read(4096):
                raise InputError("it is not JSON; give the .json that smre calibrate wrote")
        return json.loads(path.read_bytes(), object_pairs_hook=_without_repeats)
    except OSError as error:
        raise InputError(f"cannot open it ({error.strerror}); check the path") from error
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is damaged, or is not JSON ({error})") from error


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(entries := dict(pairs)) < len(pairs):
        raise InputError("it was edited or is damaged: it gives one entry twice")
    return entries


def _of_record(stored: Json, path: Path) -> Microscope:
    """An older record gives what it has. A large PSF is read from the file that it names."""
    require_version(stored, RECORD_VERSION, "it")
    if stored.get("microscope", ()) is None:
        raise InputError("its files were measured with several microscopes; run smre calibrate")
    channels = Microscope.from_json(stored["microscope"]).channels if "microscope" in stored else ()
    if channels and all(channel.psf is not None for channel in channels):
        return Microscope(channels)
    kind: type[Record | TableRecord] = TableRecord if "images" in stored else Record
    named = calibrations_in(decoded(stored, kind, "it"), path)
    pairs = zip(channels or named, named, strict=False)
    return Microscope(tuple(replace(own, psf=own.psf or other.psf) for own, other in pairs))
