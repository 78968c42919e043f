"""The PSF that a user asked for, made to fit each image."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, get_args

from smre_gpu.calibration.width import PsfSearch
from smre_gpu.errors import InputError
from smre_gpu.io.lengths import Length, parse_lengths
from smre_gpu.io.reading import only_series, open_images
from smre_gpu.psf.arrays import Psf
from smre_gpu.psf.measured import conditioned, resampled
from smre_gpu.psf.profiles import Profile, from_fwhm

_NARROWEST = {True: 0.05, False: 0.002}
"""In pixels or in micrometres. A narrower PSF is a slip of the unit."""
_NARROWEST_ON_IMAGE = 0.01
"""In pixels. Under it, the width and the pixel size cannot both be right."""


@dataclass(frozen=True)
class EstimatedBlur:
    profile: Profile

    def describe(self) -> dict[str, object]:
        return {"fwhm": "auto", "profile": self.profile}

    def fit(self, space: str, spacing: Mapping[str, float]) -> tuple[PsfSearch, list[str]]:
        return PsfSearch(self.profile), []


@dataclass(frozen=True)
class WidthBlur:
    widths: tuple[Length, ...]
    """Lateral and, if given, axial."""
    profile: Profile
    along_y: float | None = None
    """In pixels, where an estimate on oblong pixels differs from that along x."""

    def describe(self) -> dict[str, object]:
        return {"fwhm": ",".join(map(str, self.widths)), "profile": self.profile}

    def fit(self, space: str, spacing: Mapping[str, float]) -> tuple[Psf, list[str]]:
        """The PSF on the axes `space`, or on its last two where the stack goes plane by plane."""
        if len(self.widths) == 1 and space != "ZYX" and "Z" in space:
            raise InputError("this is an axial scan; give both widths, as in --fwhm 60nm,600nm")
        pixels = []
        for axis in space[-2:] if len(self.widths) == 1 else space:
            width = self.widths[axis == "Z"]
            if not width.in_pixels and axis not in spacing:
                what, example = ("z step", "20nm,300nm") if axis == "Z" else ("pixel size", "20nm")
                raise InputError(
                    f"the file gives no {what}; add --pixel-size {example} with the right size, "
                    "or give the FWHM in px"
                )
            pixels.append(width.value / (1 if width.in_pixels else spacing[axis]))
            if axis == "Y" and self.along_y:
                pixels[-1] = self.along_y
        if pixels[-1] < _NARROWEST_ON_IMAGE:
            raise InputError(
                f"--fwhm {self.widths[0]} is {pixels[-1]:.2g} pixels here; check "
                "its unit and the pixel size"
            )
        if len(pixels) == 2 and "Z" in space[-2:]:  # an axial scan sees the PSF summed across it
            return from_fwhm((*pixels, pixels[1]), profile=self.profile).sum(axis=1), []
        return from_fwhm(pixels, profile=self.profile), []


@dataclass(frozen=True, eq=False)
class MeasuredBlur:
    path: Path
    psf: Psf = field(repr=False)
    space: str
    spacing: Mapping[str, float]
    notes: tuple[str, ...]

    @classmethod
    def load(cls, path: Path) -> list["MeasuredBlur"]:
        """One for each channel of the file."""
        try:
            with open_images(path) as contents:
                series = only_series(contents.series)
                if series.count("T") > 1:
                    raise InputError("a PSF cannot be a time series; average it first")
                found = [conditioned(series.volume(0, c)) for c in range(series.count("C"))]
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        return [cls(path, psf, series.space, series.spacing, tuple(notes)) for psf, notes in found]

    def describe(self) -> dict[str, object]:
        content = self.psf.tobytes() + repr((self.psf.shape, sorted(self.spacing.items()))).encode()
        return {"file": self.path.name, "sha256": hashlib.sha256(content).hexdigest()}

    def fit(self, space: str, spacing: Mapping[str, float]) -> tuple[Psf, list[str]]:
        psf, axes, notes = self.psf, self.space, list(self.notes)
        if len(axes) > len(space):
            (extra,) = set(axes) - set(space)
            if extra == "Z":
                psf = psf[len(psf) // 2]
                notes.append("the image is one plane, so the PSF's focal plane was used")
            else:
                psf = psf.sum(axis=axes.index(extra))
            axes = space
        if not space.endswith(axes):
            raise InputError(f"the PSF {self.path.name} spans {axes} and the image {space}")
        if any(axis in spacing and axis not in self.spacing for axis in axes):
            notes.append(
                f"{self.path.name} gives no voxel size, so the PSF was taken to have the image's"
            )
        elif any(axis in self.spacing and axis not in spacing for axis in axes):
            notes.append("the image gives no voxel size, so it was taken to have the PSF's")
        ratios = [
            spacing[axis] / self.spacing[axis] if axis in spacing and axis in self.spacing else 1.0
            for axis in axes
        ]
        if not all(0.02 < ratio < 50 for ratio in ratios):
            raise InputError(
                f"the voxels of {self.path.name} are far off the image's; check the units"
            )
        if any(abs(ratio - 1) > 0.005 for ratio in ratios):
            psf = resampled(psf, ratios)
            notes.append("the PSF was resampled to the image's voxel size")
        return psf, notes


Blur = EstimatedBlur | WidthBlur | MeasuredBlur


def checked_profile(name: Any) -> Profile:
    if name not in get_args(Profile):
        raise InputError(f"unknown profile {name!r}; choose from {', '.join(get_args(Profile))}")
    profile: Profile = name
    return profile


def width_blur(text: str, profile: Any) -> WidthBlur:
    widths = parse_lengths(text, "--fwhm")
    for width in widths:
        if width.value < _NARROWEST[width.in_pixels]:
            raise InputError(
                f"--fwhm {width} is too narrow for any microscope; check the unit: nm, um or px"
            )
    return WidthBlur(widths, checked_profile(profile))
