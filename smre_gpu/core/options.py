"""Every option, once. The keywords, the command's flags and a record's settings all come from here.

It loads no numerical library, so that `smre --help` answers at once.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeVar, get_args

from smre_gpu.core import checks
from smre_gpu.core.checks import Check
from smre_gpu.core.errors import InputError
from smre_gpu.core.noise import Noise
from smre_gpu.core.notes import Note, caution
from smre_gpu.core.parts import Part, Span, checked_crop, checked_time
from smre_gpu.core.regularizers import Hessian, Learned, Penalty, Quadratic, Regularizer

if TYPE_CHECKING:
    from smre_gpu.core.microscope import ChannelCalibration
    from smre_gpu.core.psfs import AskedPsf, Background
    from smre_gpu.core.recording import Recording

Boundary = Literal["open", "periodic"]
Estimate = Literal["sharp", "conservative"]
SolverName = Literal["admm", "papc"]
Fault = Literal["lines", "drift", "bleaching", "none"]
OutputType = Literal["float32", "uint16"]
Choice = TypeVar("Choice")

_LOOSEST_TOL = 0.2
"""Past it, the test is so much wider than stated that the user is told."""


@dataclass(frozen=True)
class Option:
    default: Any
    """As a caller would give it. `None` leaves it open."""
    meaning: str
    check: Check = checks.text


def _option(value: Any, check: Check, meaning: str, **given: Any) -> Any:
    """A field with this default `value`, which callers know as `default` if that is given."""
    option = Option(given.get("default", value), meaning, check)
    return field(default=value, metadata={"option": option})


def _choice(value: str, choices: Any, meaning: str) -> Any:
    return _option(value, checks.one_of(get_args(choices)), meaning)


def _switch(meaning: str) -> Any:
    return _option(False, checks.flag, meaning)


def _open(check: Check, meaning: str) -> Any:
    return _option((), check, meaning, default=None)


@dataclass(frozen=True)
class Selection:
    """What to read."""

    series: tuple[str, ...] = _open(checks.as_tuple, "Only this image of a file, from 0.")
    channel: tuple[int, ...] = _open(checks.indices, "Only this channel, or these, from 0.")
    crop: tuple[tuple[str, Span], ...] = _open(
        checked_crop, "Only this box, such as y=100:356,x=0:256: from 0, and without the end."
    )
    time: tuple[Span, ...] = _open(
        checked_time, "Only these time points, such as 0:10: from 0, and without the end."
    )
    pixel_size: tuple[float, ...] = _open(
        checks.pixel_size, "The voxel size, such as 20nm or 20nm,300nm, in place of the file's."
    )
    """Lateral and, if given, axial, in micrometres."""
    axes: str | None = _option(
        None,
        checks.axes,
        "The axes in order, such as TYX or YXC, in place of its labels. H is arrival time.",
    )
    sequence: bool = _switch("Join files whose names differ only in z, time or channel numbers.")
    as_channels: bool = _switch("Take series of one field and size as one image's channels.")
    sum_frames: bool = _switch("Add up repeated frames of a still specimen to one image.")


@dataclass(frozen=True)
class Writing:
    """How to write."""

    output_type: OutputType = _choice(
        "float32", OutputType, "float32, or uint16 with a recorded scale."
    )
    report: bool = _switch("Write a viewer, as one HTML page, beside each result.")
    watch: bool = _switch("Go on restoring files as they are finished, until Ctrl-C.")
    redo: bool = _switch("Restore again what is already done.")
    overwrite: bool = _switch("Replace this command's earlier outputs.")


@dataclass(frozen=True)
class Options:
    """How to restore. `None` and `"auto"` stand until calibration fills them in."""

    psf: tuple[AskedPsf, ...] = _open(checks.as_tuple, "The PSF as an image.")
    """One for all channels, or one each; none to remove noise alone."""
    microscope: tuple[ChannelCalibration, ...] = _open(
        checks.as_tuple, "The PSFs and gains, from calibrating or from a result's .json record."
    )
    background: tuple[Background, ...] = _option(
        (0.0,), checks.as_tuple, "A number in the image's units, an image, or auto.", default=0
    )
    noise: Noise | Literal["auto"] = _option("auto", checks.noise, "auto, poisson or gaussian.")
    crosstalk: Literal["auto", 0] | tuple[tuple[float, ...], ...] = _option(
        "auto",
        checks.crosstalk,
        "Bleed-through. auto takes the microscope's, or one that the image shows; 0 is none. "
        "1,0;0.15,1 puts 15% of channel 0 into channel 1.",
    )
    gate: str = _option(
        "auto",
        checks.gate,
        "With arrival times: auto weights the photons by them, none takes the plain sum, and a "
        "time such as 2.9ns takes those after it.",
    )
    boundary: Boundary = _choice(
        "open", Boundary, "open: the specimen goes on past the frame. periodic: it wraps around."
    )
    spacing: tuple[float, ...] | None = _option(
        None, checks.each(checks.positive), "The voxel size along each axis, in any one unit."
    )
    correct: tuple[Fault, ...] = _option(
        (),
        checks.some_of(get_args(Fault)),
        "Also undo drift, in stacks and movies, or bleaching. "
        "With none, even shifted lines and jitter stay.",
    )
    estimate: Estimate = _choice(
        "sharp", Estimate, "sharp: the best picture that passes. conservative: the plainest."
    )
    regularizer: Regularizer = _option(
        Learned(),
        checks.regularizer,
        "learned, steered, curvature, hessian, tv, huber, quadratic or l2.",
        default=None,
    )
    smoothing: float = _option(
        1.0, checks.positive, "A factor: under 1 keeps more faint detail and noise, over 1 less."
    )
    strength: float | None = _option(
        None, checks.positive, "The weight of the smoothing itself; see `smoothing` first."
    )
    nonnegative: bool = _option(True, checks.flag, "Whether the specimen must be at least zero.")
    across_time: bool = _switch("In a movie, let neighbouring frames help each other.")
    confidence: float = _option(
        0.9, checks.chance, "The chance that the truth meets all windows at once."
    )
    windows: tuple[int, ...] | None = _option(
        None, checks.windows, "The window sizes, such as 1,2,4,8,16."
    )
    threshold: tuple[float, ...] | None = _option(
        None,
        checks.each(checks.positive),
        "In sigmas, one or one for each window size, in place of `confidence`.",
    )
    solver: SolverName = _choice("admm", SolverName, "admm or papc.")
    tol: float = _option(
        1e-2, checks.positive_or_zero, "The relative error and the violation that are accepted."
    )
    max_iter: int | None = _option(
        None,
        checks.whole,
        "Stop after so many iterations; by default 2000 for ADMM, 10000 for PAPC.",
    )
    dtype: str = _option("float32", checks.dtype, "float32, or float64 for a `tol` under 1e-3.")
    device: str = _option("auto", checks.text, "auto, cpu, cuda or cuda:N.")
    memory: int | None = _option(
        None, checks.memory, "The most memory to take, such as 2GB; else what is free."
    )
    shared: bool = False
    """Whether `microscope` is what an output folder found for itself. It yields to an image that
    it does not fit."""
    path: tuple[tuple[int, ...], ...] | None = None
    """A movie's drift as a record has it, in place of a search; it is empty for none."""
    microscope_file: Path | None = field(default=None, compare=False)
    read: Selection = Selection()
    write: Writing = Writing()

    @classmethod
    def of(cls, **given: Any) -> Options:
        """Check what a caller gave, and put it in its canonical form."""
        options = cls().changed(**given)
        sharp = options.estimate == "sharp"
        if given.get("regularizer") is None:
            usual = Quadratic() if not sharp else Learned() if options.nonnegative else Hessian()
            options = replace(options, regularizer=usual)
        for name in ("strength", "smoothing"):
            if not sharp and getattr(options, name) != OPTIONS[name].default:
                raise InputError(
                    f"`{name}` has no effect on the conservative estimate; leave it out"
                )
        if options.smoothing != 1 and options.strength is not None:
            raise InputError("`smoothing` is a factor on the default `strength`; give only one")
        if options.regularizer.adapts and not sharp:
            name = options.regularizer.name
            raise InputError(f"the {name} regularizer depends on the data, so it is for sharp only")
        return options

    def changed(self, **given: Any) -> Options:
        """With other values, each checked by itself, for options of any of the three classes."""
        values = {
            name: OPTIONS[name].check(name, value)
            for name, value in given.items()
            if value is not None or not any(OPTIONS[name].default is k for k in (None, False))
        }
        read, write = (
            {f.name: values.pop(f.name) for f in fields(part) if f.name in values}
            for part in (self.read, self.write)
        )
        return replace(
            self, read=replace(self.read, **read), write=replace(self.write, **write), **values
        )

    def values(self) -> dict[str, Any]:
        """Of all options, by name."""
        parts = self, self.read, self.write
        return {f.name: getattr(p, f.name) for p in parts for f in fields(p) if f.metadata}

    def cautions(self) -> list[Note]:
        """A warning for each option that cannot do what it was given for."""
        found = []
        if self.tol == 0 and self.max_iter is None:
            limit = self.iteration_limit
            found.append(f"no solve can reach a `tol` of 0, so it ends after {limit} iterations")
        if self.tol > _LOOSEST_TOL:
            found.append(
                f"a `tol` of {self.tol:g} lets results pass that the counts reject; the default is "
                f"{Options.tol}"
            )
        if self.threshold is not None and self.confidence != Options.confidence:
            found.append("`confidence` was not used, since `threshold` was given")
        if not self.nonnegative and self.regularizer.only_nonnegative:
            found.append(
                f"the {self.regularizer.name} regularizer gives nothing below zero, "
                "whatever `nonnegative` says"
            )
        return [caution("unused option", text) for text in found]

    @property
    def searches_strength(self) -> bool:
        """Whether setting up the prior takes trial fits."""
        wanted = self.estimate == "sharp" and self.strength is None
        return wanted and self.regularizer.searches_strength

    @property
    def penalty(self) -> Penalty:
        """The regulariser, for code that the learned one does not reach."""
        assert isinstance(self.regularizer, Penalty)
        return self.regularizer

    @property
    def iteration_limit(self) -> int:
        digits = max(1.0, -math.log10(max(self.tol, 1e-12)) - 1) if self.tol else 1
        return self.max_iter or round((2000 if self.solver == "admm" else 10_000) * digits**2)

    @property
    def part(self) -> Part:
        return Part(self.read.crop, self.read.time)

    @property
    def files(self) -> list[Path]:
        """Those that a run reads besides its inputs."""
        paths = (getattr(given, "path", None) for given in (*self.psf, *self.background))
        return [path for path in (*paths, self.microscope_file) if path]

    def channels_of(self, recording: Recording) -> list[int]:
        count = recording.count("C")
        if wrong := [channel for channel in self.read.channel if not 0 <= channel < count]:
            raise InputError(f"there is no channel {wrong[0]}; they are numbered 0 to {count - 1}")
        return list(dict.fromkeys(self.read.channel)) or list(range(count))

    def for_channel(self, recording: Recording, channel: int) -> Options:
        """What it asks of that channel alone, with its one PSF and background."""
        psf = self.psf and (self._own(self.psf, "PSFs", recording, channel),)
        background = self._own(self.background, "values of `background`", recording, channel)
        channels = (channel,) if recording.count("C") > 1 else self.read.channel
        return replace(self, psf=psf, background=(background,)).changed(channel=channels)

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


OF_THE_PSF = "psf", "fwhm", "profile"
LOADED = *OF_THE_PSF, "background", "microscope"
"""A front end makes these into objects, from files or arrays."""
OPTIONS: dict[str, Option] = {
    **{
        own.name: own.metadata["option"]
        for kind in (Options, Selection, Writing)
        for own in fields(kind)
        if own.metadata
    },
    # The front ends make a `psf` of these two.
    "fwhm": Option(None, "The PSF's width: 60nm, 0.06um, 3px or 60nm,600nm."),
    "profile": Option(
        "auto",
        "The halo round the PSF's core: auto finds it in the image. Or a number from 0 (none) to 1 "
        "(strong), or gaussian, mixed or lorentzian.",
    ),
}
