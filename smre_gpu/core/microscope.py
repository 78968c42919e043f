"""What stays the same from one recording to the next: each channel's PSF and its detector."""

import hashlib
import json
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal, TypeVar

from smre_gpu.core.errors import InputError
from smre_gpu.core.noise import Noise
from smre_gpu.core.notes import Note, caution
from smre_gpu.core.optics import Optics
from smre_gpu.core.psfs import MeasuredPsf, packed
from smre_gpu.core.recording import Recording

PsfSource = Literal["given", "beads", "optics", "image", "assumed"]
Setting = tuple[Optics, float | None]
"""What a file states of its optics, and the lateral size of its pixels."""
Item = TypeVar("Item")

_ALIKE = 3
INTERVAL_SIGMAS = 1.645
"""How far the ends of an `Interval` lie from a normal estimate."""
_MEASUREMENT = re.compile(r"\{\d+\}")
"""Imspector names a series after its channel and the number of its measurement, as `STED {3}`."""
_SAME_OPTICS = 1.03
"""Files round their apertures and wavelengths differently, by up to this factor."""
_DECIDING_OPTICS = (
    "numerical_aperture",
    "excitation",
    "emission",
    "depletion",
    "depletion_power",
    "saturation",
)


@dataclass(frozen=True)
class Interval:
    """An estimate, and the range that holds the true value nine times in ten."""

    value: float
    low: float
    high: float

    @classmethod
    def of_factor(cls, value: float, sigma: float) -> "Interval":
        """For a positive value whose logarithm has this standard error."""
        factor = math.exp(INTERVAL_SIGMAS * sigma)
        return cls(value, value / factor, value * factor)

    def scaled(self, factor: float) -> "Interval":
        return Interval(factor * self.value, factor * self.low, factor * self.high)


@dataclass(frozen=True)
class Leak:
    """The share of another channel that shows in this one, in the image's units."""

    name: str
    place: int
    share: float
    origin: Literal["given", "controls", "image"] = "given"

    @property
    def label(self) -> str:
        return self.name or f"channel {self.place}"

    def among(self, channels: Sequence[tuple[str, int]]) -> int | None:
        """Which of these names and places is its source. It goes by place where one has no name."""
        for k, (name, place) in enumerate(channels):
            if (
                name.casefold() == self.name.casefold()
                if name and self.name
                else place == self.place
            ):
                return k
        return None


@dataclass(frozen=True, eq=False)
class Gate:
    """A weight for each bin of arrival time, and the PSF of the photons so weighted."""

    weights: tuple[float, ...]
    times: tuple[float, ...] | None
    """The bins' edges in nanoseconds."""
    psf: MeasuredPsf = field(repr=False)

    def to_json(self) -> dict[str, Any]:
        return {"weights": self.weights, "times_ns": self.times, "psf": _described(self.psf)}


@dataclass(frozen=True, eq=False)
class ChannelCalibration:
    """One channel of a microscope. What is `None` is not known, and is found from each image."""

    name: str = ""
    place: int = 0
    """Its number among the channels, by which it goes where there are no names."""
    psf: MeasuredPsf | None = field(default=None, repr=False)
    """It knows its axes and its voxel size."""
    source: PsfSource = "given"
    width: Interval | None = None
    """The lateral FWHM in the PSF's pixels, where it was estimated."""
    halo: float | None = None
    noise: Noise | None = None
    gain: Interval | None = None
    """The gain of `noise`, where it was fitted."""
    optics: Optics = field(default_factory=Optics)
    likeliest: MeasuredPsf | None = field(default=None, repr=False)
    """An estimated `psf` errs on the narrow side, for restoring. Objects are measured with this."""
    core: Interval | None = None
    """The share of the light within one width of the centre, where the halo was estimated."""
    shift: Mapping[str, float] = field(default_factory=dict)
    """How far this channel's images lie from the first's along Z, Y and X, in the PSF's pixels."""
    leaks: tuple[Leak, ...] = ()
    """Of the channels that are not listed, each image tells."""
    depths: tuple[tuple[float, MeasuredPsf], ...] = field(default=(), repr=False)
    """Where the PSF varies with depth: some planes, counted from a stack's first, and its PSF."""
    gate: Gate | None = field(default=None, repr=False)

    def shift_on(self, recording: Recording) -> dict[str, float]:
        """In that recording's pixels, which are taken to be the PSF's where either is unknown."""
        own, steps = self.psf.spacing if self.psf else {}, recording.spacing
        return {
            axis: pixels * (own[axis] / steps[axis] if axis in own and axis in steps else 1)
            for axis, pixels in self.shift.items()
            if pixels and recording.count(axis) > 1
        }

    def at_its_likeliest(self) -> "ChannelCalibration":
        return replace(self, psf=self.likeliest or self.psf)

    @property
    def pixel(self) -> float | None:
        """The lateral size of the pixels that it was calibrated on."""
        return self.psf.spacing.get("X") if self.psf else None

    def rivals(self, other: "ChannelCalibration") -> bool:
        """Whether no file could tell which of the two is its own."""
        same = (self.name.casefold() or self.place) == (other.name.casefold() or other.place)
        return same and likeness((self.optics, self.pixel), (other.optics, other.pixel)) == _ALIKE

    @property
    def label(self) -> str:
        return self.name or f"channel {self.place}"

    def to_json(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "place": self.place,
            "psf": self.psf and _described(self.psf),
            "psf_source": self.source,
            "fwhm_px": self.width and asdict(self.width),
            "skirt": self.halo,
            "noise": self.noise and {"name": self.noise.name, **asdict(self.noise)},
            "gain": self.gain and asdict(self.gain),
            "optics": self.optics.known(),
            "likeliest_psf": self.likeliest and _described(self.likeliest),
            "light_in_core": self.core and asdict(self.core),
            "shift_px": dict(sorted(self.shift.items())),
            "psf_by_depth": [{"plane": z, "psf": _described(psf)} for z, psf in self.depths],
            "crosstalk": [asdict(leak) for leak in self.leaks],
            "gate": self.gate and self.gate.to_json(),
        }

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ChannelCalibration) and self.to_json() == other.to_json()

    def __hash__(self) -> int:
        return hash((self.name, self.place))


def digest(channels: Sequence[ChannelCalibration]) -> str:
    """It changes with the content, and not with how a file lays it out or packs it."""
    described = []
    for c in channels:
        own = c.to_json()
        own |= {"psf": c.psf and c.psf.sha256, "likeliest_psf": c.likeliest and c.likeliest.sha256}
        own["psf_by_depth"] = [(plane, psf.sha256) for plane, psf in c.depths]
        own["gate"] = c.gate and own["gate"] | {"psf": c.gate.psf.sha256}
        # Stored records have the digests of microscopes that knew none of these.
        unused = [key for key in ("psf_by_depth", "crosstalk", "gate") if not own[key]]
        described.append({key: value for key, value in own.items() if key not in unused})
    return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()


def identity_of(recording: Recording, number: int) -> tuple[str, int]:
    """A channel's name and place. A name that another channel has too counts as none."""
    names = [recording.channel_name(k) for k in range(recording.count("C"))]
    if names == [""] and _MEASUREMENT.search(recording.name):
        names = [recording.name]
    names = [_MEASUREMENT.sub("", name).strip() for name in names]
    unique = [name.casefold() for name in names].count(names[number].casefold()) == 1
    return names[number] if unique else "", number if len(names) > 1 else recording.detector[0]


def calibration_for(
    channels: Sequence[ChannelCalibration], recording: Recording, number: int
) -> tuple[ChannelCalibration, list[Note]]:
    """The one that goes with a channel of the recording, and warnings if it may be another's."""
    (name, place), notes = identity_of(recording, number), []
    count = max(recording.count("C"), recording.detector[1])
    labels = list(dict.fromkeys(c.label for c in channels))
    found = [c for c in channels if name and c.name.casefold() == name.casefold()]
    if not found:
        unnamed = [c for c in channels if not (name and c.name)]
        found = [c for c in unnamed if c.place == place or len(labels) == count == 1]
    if len({c.label for c in found}) == 1:
        found = [_of_its_setting(found, recording, number)]
    if len(found) != 1:
        raise InputError(
            f"the microscope has no channel {name or place}, only "
            f"{', '.join(labels)}; calibrate it with files that have this "
            "channel, or leave it out with `channel`"
        )
    if not (name and found[0].name) and count < len(labels):
        text = (
            f"the image has fewer channels than the microscope, and no names to match, so "
            f"{found[0].label} was used; check that it is the same channel"
        )
        notes.append(caution("microscope channel guessed", text))
    if difference := optics_difference(found[0].optics, recording.optics_of(number)):
        text = (
            f"the microscope was calibrated with other optics than this file states "
            f"({difference}), so its PSF may be wrong here; calibrate these settings apart"
        )
        notes.append(caution("microscope contradicted", text))
    return found[0], notes


def _of_its_setting(
    settings: Sequence[ChannelCalibration], recording: Recording, number: int
) -> ChannelCalibration:
    """A lone setting serves any pixels. Of several, the file must tell which is its own."""
    own = recording.optics_of(number), recording.spacing.get("X")
    alike = [c for c in settings if not optics_difference(c.optics, own[0])] or settings
    found = alike if len(alike) == 1 else likest(alike, own, lambda c: (c.optics, c.pixel))
    if len(found) != 1:
        raise InputError(
            f"the microscope has {len(settings)} settings of {settings[0].label}, and this image's "
            "optics and pixel size do not pick one; calibrate with files like it, or give "
            "`pixel_size` if its own is missing"
        )
    return found[0]


def likeness(first: Setting, second: Setting) -> int:
    """0 where they differ. Else 1, and 1 more for each part that both or neither state."""
    (optics, pixel), (others, other) = first, second
    other_pixels = pixel and other and max(pixel / other, other / pixel) > _SAME_OPTICS
    if other_pixels or optics_difference(optics, others):
        return 0
    return 1 + (bool(optics) == bool(others)) + (bool(pixel) == bool(other))


def likest(candidates: Sequence[Item], own: Setting, of: Callable[[Item], Setting]) -> list[Item]:
    scores = [likeness(own, of(candidate)) for candidate in candidates]
    return [c for c, score in zip(candidates, scores, strict=True) if 0 < score == max(scores)]


def optics_difference(first: Optics, second: Optics) -> str | None:
    """Words for what both state, and state differently."""
    if first.kind and second.kind and first.kind != second.kind:
        return f"{Optics(first.kind)}, not {Optics(second.kind)}"
    for name in _DECIDING_OPTICS:
        a, b = getattr(first, name), getattr(second, name)
        if a and b and max(a / b, b / a) > _SAME_OPTICS:
            return f"{Optics(**{name: a})}, not {b:g}"
    return None


def _described(psf: MeasuredPsf) -> dict[str, Any]:
    sizes = dict(sorted(psf.spacing.items()))
    return {"axes": psf.space, "voxel_size_um": sizes, **packed(psf.values)}
