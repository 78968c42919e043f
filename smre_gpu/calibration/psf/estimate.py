"""Settling a PSF: from the user first, then from the file's optics, and last from the image."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from smre_gpu.calibration.psf.survey import PsfSurvey
from smre_gpu.model.blurs import Profile
from smre_gpu.model.microscope import Interval
from smre_gpu.model.notes import Note, caution
from smre_gpu.psf.arrays import Psf
from smre_gpu.psf.profiles import from_fwhm, skirt_of

Source = Literal["given", "optics", "image", "assumed"]

_ERRORS = {"optics": 0.1, "image": 0.2, "assumed": 0.7}
"""The standard error of the logarithm of a width, by where it came from."""
_HARMLESS = 2.0, 1.0
"""The lateral and axial widths for an image that cannot tell: under any real microscope's."""
_SURELY_SHARP, _FOR_SOFT_SPECIMENS = 4.0, 2.5
"""Detail of at most the first width is sharp whatever its shape. An image whose detail is wider,
and like a cloud's, gets the second."""
_FINER_THAN_OPTICS = 0.75
"""Detail under this share of the width that the optics give shows that the file is wrong."""
_UNDEPLETED = 0.17
"""A focus this many micrometres wide has met no depletion beam, which is what leaves a skirt."""
_STED_PIXEL = 0.025
"""The usual pixel of a STED scan, in micrometres. It stands in for a size that is not known."""
_DEEPEST, _DEEPEST_PER_WIDTH = 0.9, 4.0
"""No PSF is deeper than both this many micrometres and so many times its own width."""


@dataclass(frozen=True)
class PsfSearch:
    """Asks for what the user left open of the PSF."""

    profile: Profile
    widths: tuple[float, ...] | None = None
    """The width along each axis in pixels, if the user gave them."""
    axial: bool = False
    """Whether the image's first axis is the optical one."""
    focus: tuple[float, float | None] | None = None
    """The widths of the confocal focus that the file's optics give, in pixels along x and in
    planes."""
    confocal: bool = False
    """Whether that focus is the PSF. Otherwise it is an upper limit."""
    pixel: float | None = None
    step: float | None = None
    """The pixel size and the z step are in micrometres."""


@dataclass(frozen=True)
class PsfEstimate:
    widths: tuple[float, ...]
    """The width along each axis, in pixels."""
    skirt: float
    source: Source
    """Where the lateral width came from."""
    axial_source: Source | None
    skirt_source: Source
    notes: tuple[Note, ...] = ()

    @property
    def interval(self) -> Interval | None:
        """That of the lateral width, unless it was given."""
        return (
            None
            if self.source == "given"
            else Interval.of_factor(self.widths[-1], _ERRORS[self.source])
        )

    def sources(self) -> dict[str, Source]:
        named = {"lateral": self.source, "axial": self.axial_source, "skirt": self.skirt_source}
        return {name: source for name, source in named.items() if source is not None}

    def psf(self, axial: bool) -> Psf:
        if axial and len(self.widths) == 2:  # An axial scan sees the PSF summed across it.
            return np.asarray(from_fwhm((*self.widths, self.widths[1]), profile=self.skirt).sum(1))
        return from_fwhm(self.widths, profile=self.skirt)


def settle_psf(
    search: PsfSearch, ndim: int, survey: PsfSurvey | str, spacing: Sequence[float] | None
) -> PsfEstimate:
    """`survey` is the reason instead, where the image cannot be asked."""
    if not isinstance(survey, str) and not survey.has_structure:
        survey = "it shows no structure"
    deep, notes = search.axial or ndim == 3, list[Note]()
    if search.widths is not None:
        skirt, skirt_source = _skirt(search, survey, search.widths[-1])
        return PsfEstimate(search.widths, skirt, "given", "given" if deep else None, skirt_source)
    lateral, source = _lateral(search, survey, notes)
    skirt, skirt_source = _skirt(search, survey if source != "assumed" else "", round(lateral, 2))
    aspect = 1.0 if spacing is None or (deep and ndim == 2) else spacing[-1] / spacing[-2]
    widths, axial_source = [lateral * aspect, lateral][-(ndim - deep) :], None
    if deep:
        axial, axial_source = _axial(search, survey, (lateral, source), notes)
        widths = [axial, *widths]
    rounded = tuple(round(float(width), 2) for width in widths)
    return PsfEstimate(rounded, skirt, source, axial_source, skirt_source, tuple(notes))


def _lateral(search: PsfSearch, survey: PsfSurvey | str, notes: list[Note]) -> tuple[float, Source]:
    limit = np.inf if search.focus is None else search.focus[0]
    if search.confocal:
        if isinstance(survey, str) or survey.finest_detail > _FINER_THAN_OPTICS * limit:
            return limit, "optics"
        text = (
            "the image has finer detail than the optics in its file allow, so they were not used; "
            "check the pixel size, and whether the image was processed"
        )
        notes.append(caution("optics contradicted", text))
    if isinstance(survey, str):
        notes.append(_doubt("PSF's width", survey))
        return min(_HARMLESS[0], limit), "assumed"
    width = survey.lateral[0]
    if width > _SURELY_SHARP and not survey.is_sharp:
        notes.append(_doubt("PSF's width", "it shows no sharp detail"))
        return min(_FOR_SOFT_SPECIMENS, limit), "assumed"
    if width > limit:
        notes.append(
            Note(
                "psf from optics",
                "the image shows no detail as fine as a confocal focus, so that width was used",
            )
        )
        return limit, "optics"
    return width, "image"


def _axial(
    search: PsfSearch,
    survey: PsfSurvey | str,
    lateral: tuple[float, Source],
    notes: list[Note],
) -> tuple[float, Source]:
    (width, source), limit = lateral, search.focus and search.focus[1]
    if limit and search.confocal and source == "optics":
        return limit, "optics"
    if isinstance(survey, str) or source == "assumed":
        return _HARMLESS[1], "assumed"
    if (found := survey.axial(width)) is None:
        notes.append(_doubt("PSF's axial width", "its planes share no detail"))
        return _HARMLESS[1], "assumed"
    if limit and found > limit:
        return limit, "optics"
    if search.pixel and search.step:
        found = min(found, max(_DEEPEST, _DEEPEST_PER_WIDTH * width * search.pixel) / search.step)
    return found, "image"


def _skirt(search: PsfSearch, survey: PsfSurvey | str, width: float) -> tuple[float, Source]:
    if search.profile != "auto":
        return skirt_of(search.profile), "given"
    # Wide detail may be the specimen's own, and a skirt on top of it would shrink objects further.
    pixel = search.pixel or (0 if search.widths else _STED_PIXEL)
    if isinstance(survey, str) or width * pixel > _UNDEPLETED:
        return 0.0, "assumed"
    found = survey.skirt_for(width)
    return found if search.widths else min(found, survey.lateral[1]), "image"


def _doubt(what: str, why: str) -> Note:
    return caution(
        "psf unknown",
        f"the image cannot tell the {what}, as {why}; a narrow one was used, which removes noise "
        "but little blur. Give --fwhm or --psf if you know it",
    )
