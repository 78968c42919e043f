"""Settling a PSF: from the user first, then from the file's optics, and last from the image."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from smre_gpu.calibration.psf.features import Hints
from smre_gpu.calibration.psf.reader import Range, Reading
from smre_gpu.calibration.psf.survey import PsfSurvey
from smre_gpu.core.microscope import Interval
from smre_gpu.core.notes import Note, caution
from smre_gpu.core.optics import Optics
from smre_gpu.core.psfs import Profile
from smre_gpu.psf.arrays import Psf
from smre_gpu.psf.confocal import focus_widths, with_depth_of
from smre_gpu.psf.profiles import from_fwhm, halo_of, halo_with

Source = Literal["given", "optics", "image", "assumed"]

_UNSEEN = Reading(Range(2, 2, 2, 12), Range(0, 0, 0, 0.5), Range(1, 1, 1, 7))
"""For an image that cannot be asked: narrower than nearly any real microscope's blur."""
_OF_OPTICS = Range(0.85, 1, 1, 1.3)
"""A real focus, over the ideal one that its optics give."""
_FINER_THAN_OPTICS = 0.75
"""Detail under this share of the width that the optics give shows that the file is wrong."""
_VAGUE, _COSTLY = 4.0, 1.5
"""Much blur may be left where an interval's ends differ by over the first factor, or where the
likeliest width is over the second times the one that is used."""
_PAST_CAUTIOUS, _USUAL_STED = 1.2, 0.08
"""Objects are measured with a wider PSF than this factor, or than these micrometres, only where
something besides the image supports it. It would take a soft specimen's size for blur."""


@dataclass(frozen=True)
class PsfSearch:
    """Asks for what the user left open of the PSF."""

    profile: Profile
    optics: Optics
    spacing: Mapping[str, float]
    """The voxel size in micrometres, as far as it is known."""
    widths: tuple[float, ...] | None = None
    """The width along each axis in pixels, if the user gave them."""
    axial: bool = False
    """Whether the image's first axis is the optical one."""

    @property
    def pixel(self) -> float | None:
        return self.spacing.get("X") or self.spacing.get("Y")

    def hints(self, ndim: int, spacing: Sequence[float] | None) -> Hints:
        side, saturation = self.axial and ndim == 2, self.optics.saturation
        # A beam that does not saturate hardly narrows the focus.
        depleted = self.optics.kind == "sted" and (saturation is None or saturation >= 1)
        return Hints(
            self.pixel,
            self.spacing.get("Z") if self.axial else None,
            None if self.optics.kind is None else depleted,
            1.0 if spacing is None or side else spacing[-1] / spacing[-2],
            side,
            self.widths[-1] if self.widths else None,
        )

    def limits(self) -> tuple[float | None, float | None]:
        """The width and the depth in voxels of the undepleted focus that the optics give."""
        if not self.pixel or (focus := focus_widths(self.optics)) is None:
            return None, None
        return focus[0] / self.pixel, focus[1] / step if (step := self.spacing.get("Z")) else None


@dataclass(frozen=True)
class PsfEstimate:
    widths: tuple[float, ...]
    """The width along each axis, in pixels. With the halo, it is that of least expected harm: too
    wide a PSF shrinks objects or breaks them apart, and too narrow a one only leaves some blur."""
    halo: float
    likeliest_widths: tuple[float, ...]
    likeliest_halo: float
    """These two are for measuring, where an error either way does harm."""
    source: Source
    """Where the lateral width came from."""
    axial_source: Source | None
    halo_source: Source
    search: PsfSearch = field(repr=False)
    interval: Interval | None = None
    """That of the lateral width, unless it was given."""
    axial_interval: Interval | None = None
    notes: tuple[Note, ...] = ()
    core: Interval | None = None
    """The share of the light within one width of the centre, unless the halo was given."""
    is_limit: bool = False
    """Whether the image is too dark beside its bright parts for the PSF that it seemed to show."""

    @property
    def likeliest(self) -> "PsfEstimate":
        return replace(self, widths=self.likeliest_widths, halo=self.likeliest_halo)

    def sources(self) -> dict[str, Source]:
        named = {"lateral": self.source, "axial": self.axial_source, "skirt": self.halo_source}
        return {name: source for name, source in named.items() if source is not None}

    def psf(self) -> Psf:
        # An axial scan sees the PSF summed across it.
        side = self.search.axial and len(self.widths) == 2
        widths = (*self.widths, self.widths[1]) if side else self.widths
        psf = from_fwhm(widths, profile=self.halo)
        if self.axial_source in ("image", "optics"):
            psf = with_depth_of(self.search.optics, self.search.spacing, psf, widths)
        return np.asarray(psf.sum(1)) if side else psf


def settle_psf(search: PsfSearch, hints: Hints, ndim: int, survey: PsfSurvey | str) -> PsfEstimate:
    """`survey` is the reason instead, where the image cannot be asked."""
    if isinstance(survey, str):
        return _settled(search, hints, ndim, _UNSEEN, survey)
    found = _settled(search, hints, ndim, survey.reading, None)
    if "image" not in found.sources().values() or not survey.rules_out_psf(found.psf()):
        return found
    # The photons have the last word, so the low end is used: of the halo, and then of all.
    low = Reading(*(f._replace(cautious=min(f.low, f.cautious)) for f in survey.reading))
    found = _settled(search, hints, ndim, survey.reading._replace(beyond=low.beyond), None)
    if survey.rules_out_psf(found.psf()):
        found = _settled(search, hints, ndim, low, None)
    return replace(found, is_limit=True)


def _settled(
    search: PsfSearch, hints: Hints, ndim: int, reading: Reading, unseen: str | None
) -> PsfEstimate:
    deep, notes = search.axial or ndim == 3, list[Note]()
    beyond = reading.beyond
    inside = (max(1 - share, 0.05) for share in (beyond.centre, beyond.high, beyond.low))
    core = Interval(*inside) if search.profile == "auto" else None
    if search.widths is not None:
        (halo, likeliest), source = _halos(search, reading, bool(unseen))
        sources: tuple[Source, Source | None, Source] = "given", "given" if deep else None, source
        return PsfEstimate(
            search.widths, halo, search.widths, likeliest, *sources, search, core=core
        )
    width, source = _lateral(search, reading.width, unseen, notes)
    depth, axial_source = _axial(search, reading.depth, source, notes) if deep else (None, None)
    halos, halo_source = _halos(search, reading, bool(unseen))

    def widths(of_width: float, of_depth: float | None) -> tuple[float, ...]:
        lateral = [of_width * hints.aspect, of_width][-(ndim - deep) :]
        return tuple(round(w, 2) for w in (*([of_depth] if of_depth else []), *lateral))

    cautious = widths(width.cautious, depth.cautious if depth else None)
    most = max(_PAST_CAUTIOUS * width.cautious, _USUAL_STED / (search.pixel or np.inf))
    central = widths(min(width.centre, most), depth.centre if depth else None)
    return PsfEstimate(
        widths=cautious,
        halo=halos[0],
        likeliest_widths=central,
        likeliest_halo=halos[1],
        source=source,
        axial_source=axial_source,
        halo_source=halo_source,
        search=search,
        interval=width.interval,
        axial_interval=depth.interval if depth else None,
        notes=tuple(notes),
        core=core,
    )


def _lateral(
    search: PsfSearch, width: Range, unseen: str | None, notes: list[Note]
) -> tuple[Range, Source]:
    limit, kind = search.limits()[0], search.optics.kind
    if limit and kind == "confocal":
        if unseen or width.high > _FINER_THAN_OPTICS * limit:
            return _OF_OPTICS.scaled(limit), "optics"
        text = (
            "the image has finer detail than the optics in its file allow, so they were not used; "
            "check the pixel size, and whether the image was processed"
        )
        notes.append(caution("optics contradicted", text))
    width = width.within(0, limit or np.inf)
    if unseen:
        notes.append(_doubt(f"PSF's width, as {unseen}"))
        return width, "assumed"
    notes += doubt_about(width)
    return width, "image"


def _axial(
    search: PsfSearch, depth: Range, lateral: Source, notes: list[Note]
) -> tuple[Range, Source]:
    limit, optics = search.limits()[1], search.optics
    # A doughnut narrows the focus only sideways.
    undepleted = lateral == "optics" if optics.kind == "confocal" else optics.axial_share == 0
    if limit and undepleted:
        return _OF_OPTICS.scaled(limit), "optics"
    depth = depth.within(0, limit or np.inf)
    if lateral == "assumed":
        return depth, "assumed"
    if depth.high > _VAGUE * depth.low and not any(note.code == "psf unknown" for note in notes):
        notes.append(_doubt("PSF's axial width, as its planes are too few or too much alike"))
    return depth, "image"


def _halos(search: PsfSearch, reading: Reading, unseen: bool) -> tuple[Sequence[float], Source]:
    """The cautious one and the likeliest."""
    if search.profile != "auto":
        return [halo_of(search.profile)] * 2, "given"
    if unseen:
        return (0.0, 0.0), "assumed"
    return [halo_with(reading.beyond.cautious), halo_with(reading.beyond.centre)], "image"


def doubt_about(width: Range) -> list[Note]:
    if width.high <= _VAGUE * width.low and width.centre <= _COSTLY * width.cautious:
        return []
    return [_doubt("PSF's width, as soft objects and a wide PSF look alike")]


def _doubt(what: str) -> Note:
    return caution(
        "psf unknown",
        f"the image cannot tell the {what}; a narrow PSF was used, which may leave blur. For a "
        "sharper result give `fwhm`, `psf` or a `microscope` from beads",
    )
