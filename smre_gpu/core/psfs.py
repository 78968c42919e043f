"""The ways in which a user can give a PSF or a background, as plain data that goes to JSON."""

import base64
import hashlib
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from smre_gpu.core.arrays import Array
from smre_gpu.core.errors import InputError
from smre_gpu.core.lengths import Length, number, parse_lengths
from smre_gpu.core.notes import Note

Profile = str | float
"""A name out of `HALOS`, a halo from 0 to 1, or `"auto"` to find the halo in the image."""
HALOS = {"gaussian": 0.0, "mixed": 0.5, "lorentzian": 1.0}
"""The Lorentzian's share of the PSF's peak. The rest is a Gaussian of the same width."""
Described = dict[str, Any]

_NARROWEST = {True: 0.05, False: 0.002}
"""The least width, in pixels or in micrometres. A narrower PSF means that the unit is wrong."""


@dataclass(frozen=True)
class EstimatedPsf:
    """The PSF is to be found."""

    profile: Profile

    def describe(self) -> Described:
        return {"fwhm": "auto", "profile": self.profile}


@dataclass(frozen=True)
class PsfWidths:
    widths: tuple[Length, ...]
    """Lateral and, if given, axial."""
    profile: Profile
    along_y: float | None = None
    """The width along y in pixels, where it differs from that along x."""

    def describe(self) -> Described:
        described: Described = {"fwhm": ",".join(map(str, self.widths)), "profile": self.profile}
        return described | ({"fwhm_y_px": self.along_y} if self.along_y else {})


@dataclass(frozen=True, eq=False)
class GivenImage:
    """An array that the user gave, or the file that it came from."""

    values: Array = field(repr=False)
    path: Path | None = None

    def describe(self) -> Described:
        """A file is named. An array has no other home, so the record holds all of it."""
        described = {"sha256": self.sha256}
        if self.path is not None:
            return {"file": self.path.name} | described
        return described | packed(self.values)

    @property
    def sha256(self) -> str:
        return hashlib.sha256(self._content()).hexdigest()

    @staticmethod
    def values_in(described: Described) -> Array:
        content = zlib.decompress(base64.b64decode(described["values"]))
        if min(described["shape"], default=1) < 1:
            raise ValueError("NumPy would fill in a negative length")
        return np.frombuffer(content, "<f8").reshape(described["shape"]).astype(np.float64)

    def _content(self) -> bytes:
        return bytes(self.values.tobytes())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.describe() == other.describe()

    def __hash__(self) -> int:
        return hash(self._content())


@dataclass(frozen=True, eq=False)
class BackgroundImage(GivenImage):
    """A background that varies from pixel to pixel, in the image's units."""


@dataclass(frozen=True, eq=False)
class MeasuredPsf(GivenImage):
    """A PSF as an image. One from a file knows its axes, and perhaps its voxel size."""

    space: str | None = None
    spacing: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()
    bins: Array = field(default=None, repr=False)
    """Where it was given for each bin of arrival time: those first. `values` is their sum."""

    def _content(self) -> bytes:
        layout = repr((self.values.shape, sorted(self.spacing.items()))).encode()
        return super()._content() + layout + (b"" if self.bins is None else self.bins.tobytes())


def packed(values: Array) -> Described:
    """An array as text, with every digit. Its packing has a checksum of its own."""
    text = base64.b64encode(zlib.compress(values.astype("<f8").tobytes())).decode()
    return {"shape": list(values.shape), "values": text}


AskedPsf = EstimatedPsf | PsfWidths | MeasuredPsf
Background = float | Literal["auto"] | BackgroundImage


def is_left_open(psf: AskedPsf) -> bool:
    """Whether its width or its halo is to be found."""
    return isinstance(psf, EstimatedPsf) or getattr(psf, "profile", None) == "auto"


def checked_profile(profile: Any) -> Profile:
    if isinstance(profile, str) and profile.strip().lower() in ("auto", *HALOS):
        return profile.strip().lower()
    halo = None if isinstance(profile, bool) else number(profile)
    if halo is None or not 0 <= halo <= 1:
        names = ", ".join(("auto", *HALOS))
        raise InputError(
            f"unknown profile {profile!r}; choose from {names}, or a number from 0 to 1"
        )
    return halo


def psf_from_text(text: str, profile: Any) -> EstimatedPsf | PsfWidths:
    """The blur that the text of `fwhm` asks for."""
    if text.strip().lower() == "auto":
        return EstimatedPsf(checked_profile(profile))
    return widths_from_text(text, profile)


def widths_from_text(text: str, profile: Any) -> PsfWidths:
    widths = parse_lengths(text, "`fwhm`")
    for width in widths:
        if width.value < _NARROWEST[width.in_pixels]:
            raise InputError(
                f"`fwhm` {width} is too narrow for any microscope; check the unit: nm, um or px"
            )
    return PsfWidths(widths, checked_profile(profile))
