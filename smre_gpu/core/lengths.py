"""Lengths and times, as files and people write them. Here they are in micrometres and seconds."""

import math
import re
import unicodedata
from dataclasses import dataclass
from typing import Any

from smre_gpu.core.errors import InputError

_MICROMETRES = {
    **dict.fromkeys(("um", "μm", "micron", "microns", "micrometer", "micrometre"), 1.0),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-3),
    **dict.fromkeys(("å", "angstrom"), 1e-4),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 1e4),
    **dict.fromkeys(("m", "meter", "metre"), 1e6),
    **dict.fromkeys(("in", "inch", "inches"), 25_400.0),
}
_SECONDS = {
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("µs", "us", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("min", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hour", "hours"), 3600.0),
}
_PIXELS = ("px", "pixel", "pixels")


def micrometres_per(unit: object) -> float | None:
    text = re.sub(r"\\+u([0-9a-fA-F]{4})", lambda match: chr(int(match[1], 16)), str(unit))
    text = unicodedata.normalize("NFKC", text.replace("Â", "")).strip().lower()
    return _MICROMETRES.get(text) or _MICROMETRES.get(text.removesuffix("s"))


def plausible(micrometres: float | None) -> float | None:
    """A voxel size to six digits, or `None` for the zeros and dummies that stand for unknown."""
    if micrometres is None or not 1e-5 < abs(micrometres) < 1e5:
        return None
    return float(f"{abs(micrometres):.6g}")


def number(value: Any) -> float | None:
    try:
        found = float(value)
    except (TypeError, ValueError):
        return None
    return found if math.isfinite(found) else None


def length(value: Any, unit: object) -> float | None:
    return plausible((number(value) or 0) * (micrometres_per(unit) or 0))


def seconds(value: Any, unit: object) -> float | None:
    return max(number(value) or 0, 0) * _SECONDS.get(str(unit), 0) or None


@dataclass(frozen=True)
class Length:
    value: float
    in_pixels: bool
    """Otherwise it is in micrometres."""

    def __post_init__(self) -> None:
        # Its text has six digits, and must stand for the same length.
        object.__setattr__(self, "value", float(f"{self.value:.6g}"))

    def __str__(self) -> str:
        return f"{self.value:g}px" if self.in_pixels else f"{1000 * self.value:g}nm"


def parse_lengths(text: str, option: str) -> tuple[Length, ...]:
    """`LATERAL[,AXIAL]`, each with its unit.

    >>> [str(size) for size in parse_lengths("0.06 µm, 2PX", "`fwhm`")]
    ['60nm', '2px']
    """
    lengths = []
    for part in text.split(","):
        match = re.fullmatch(r"((?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?)\s*(\D*)", part.strip())
        if match and not match[2]:
            raise InputError(
                f"{option} {text} is ambiguous: give each number a unit and use a decimal point, "
                "as in 60nm, 0.06um, 3px or 60nm,600nm"
            )
        in_pixels = match is not None and match[2].lower() in _PIXELS
        factor = 1.0 if in_pixels else match and micrometres_per(match[2])
        if not match or not factor or not 0 < float(match[1]) * factor < math.inf:
            raise InputError(f"cannot read {option} {text}: write a positive length such as 60nm")
        lengths.append(Length(float(match[1]) * factor, in_pixels))
    if len(lengths) > 2:
        raise InputError(f"{option} takes LATERAL or LATERAL,AXIAL, not {text}")
    return tuple(lengths)


def distance_of(given: object) -> Length | None:
    """For `within`: text with a unit, or a number of pixels."""
    if given is None:
        return None
    first, *more = parse_lengths(given if isinstance(given, str) else f"{given}px", "`within`")
    if more:
        raise InputError(f"`within` takes one distance, such as 100nm, not {given}")
    return first
