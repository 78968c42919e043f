"""What became of one input, in the words that the terminal, the pages and the summary all use."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import msgspec

from smre_gpu.core.lengths import plausible
from smre_gpu.core.notes import MOST_PLACES, Note, caution, once, told_once, warnings_among
from smre_gpu.io.record import Input, Record, StoredDiagnosis, StoredResult
from smre_gpu.pipeline.provenance import Provenance

Level = Literal["failed", "rejected", "doubtful", "good"]
LEVELS: tuple[Level, ...] = "failed", "rejected", "doubtful", "good"
"""Worst first."""


@dataclass(frozen=True)
class Judgement:
    level: Level
    brief: str
    sentence: str
    advice: str


_NOT_THE_PSF = "The test does not confirm the PSF, since one that is too narrow always passes."
_CONFINED = {"local", "outliers"}
"""Causes that leave the rest of a result usable."""
_UNKNOWN = StoredDiagnosis("unknown", "the cause is unknown")
_JUDGEMENTS = {
    "unfinished": Judgement(
        "rejected",
        "not converged",
        "The calculation stopped before it was finished.",
        "Do not use this image. Run it again with a higher `max_iter`.",
    ),
    "rejected": Judgement(
        "rejected",
        "not consistent with the photon counts",
        "The restored image is not consistent with the photon counts.",
        "Do not use it until the cause below is fixed.",
    ),
    "local": Judgement(
        "doubtful",
        "consistent with the photon counts, except {areas}",
        "The restored image is consistent with the photon counts, except {areas}.",
        f"Do not draw conclusions there. The rest can be used. {_NOT_THE_PSF}",
    ),
    "void": Judgement(
        "doubtful",
        "could not be tested against the photon counts",
        "The restored image could not be tested, because the image does not "
        "have the noise of raw data.",
        "Use the file as the microscope wrote it, if you have it.",
    ),
    "warned": Judgement(
        "doubtful",
        "consistent with the photon counts, but see the warning",
        "The restored image is consistent with the photon counts, but something about the "
        "recording or the settings needs a look.",
        f"Read the warnings below before you use it. {_NOT_THE_PSF}",
    ),
    "good": Judgement(
        "good",
        "consistent with the photon counts",
        "The restored image is consistent with the photon counts everywhere.",
        "You can use it. Before you rely on a fine detail, check that the "
        f"evidence overlay marks it. {_NOT_THE_PSF}",
    ),
}


@dataclass(frozen=True)
class Outcome:
    label: str
    """The input as the user named it, which is for the terminal."""
    status: Literal["restored", "skipped", "failed", "edited"]
    output: Path | None = None
    message: str = ""
    seconds: float = 0.0
    record: Record | None = None
    listed_as: str = ""
    """The input as tables and pages name it."""

    @classmethod
    def of(cls, provenance: Provenance) -> "Outcome":
        """The outcome of a run that was started from Python."""
        recording = provenance.recording
        given = Input(axes=recording.axes, voxel_size_um=dict(recording.spacing))
        record = Record(input=given, results=provenance.described_results())
        return cls(recording.name, "restored", record=record)

    def in_brief(self) -> "Outcome":
        """With only what a summary needs, since the records' PSFs would add up."""
        brief = self.record and msgspec.structs.replace(self.record, microscope=None, methods=())
        return replace(self, record=brief)

    @property
    def results(self) -> tuple[StoredResult, ...]:
        return self.record.results if self.record else ()

    @property
    def notes(self) -> list[Note]:
        """Those that are no warnings."""
        return [note for note in self._told() if note.severity != "warning"]

    def _told(self) -> list[Note]:
        by_channel: dict[int, list[Note]] = {}
        for result in self.results:
            by_channel.setdefault(result.channel, []).extend(result.coded_notes)
        return told_once(by_channel)

    @property
    def warnings(self) -> list[Note]:
        found, told = [], warnings_among(self._told())
        for result in self.results:
            diagnosis = result.diagnosis or _UNKNOWN
            if _unfinished(result):
                found.append(caution("not converged", "it did not converge; raise `max_iter`"))
            elif not result.consistent and not _is_told(told, diagnosis.cause):
                lead = (
                    self._part(result)
                    if diagnosis.cause in _CONFINED
                    else "the result is not consistent with the photon counts: "
                )
                found.append(caution(diagnosis.cause, lead + diagnosis.advice))
        return list(once([*found, *told]))

    @property
    def judgement(self) -> Judgement:
        if self.status == "failed":
            return Judgement("failed", self.message, "It could not be restored.", self.message)
        if self.status == "edited":
            return Judgement("doubtful", "edited", "It was edited.", self.message)
        causes = {(r.diagnosis or _UNKNOWN).cause for r in self.results if not r.consistent}
        cases = {
            "unfinished": any(map(_unfinished, self.results)),
            "rejected": causes - _CONFINED,
            "void": any(result.validity == "void" for result in self.results),
            "local": causes,
            "warned": self.warnings,
            "good": True,
        }
        found = _JUDGEMENTS[next(name for name, applies in cases.items() if applies)]
        brief, sentence = (own.format(areas=self._areas()) for own in (found.brief, found.sentence))
        return replace(found, brief=brief, sentence=sentence)

    def _areas(self) -> str:
        """Hot pixels are not listed, and a long list is cut short."""
        counts = [len((r.diagnosis or _UNKNOWN).places) for r in self.results if not r.consistent]
        if not all(counts):
            return "at hot pixels and in some areas" if any(counts) else "at hot pixels"
        more = " or more" if MOST_PLACES in counts else ""
        return "in 1 area" if sum(counts) == 1 else f"in {sum(counts)}{more} areas"

    @property
    def estimates(self) -> list["Estimate"]:
        """The estimate for each channel whose PSF was found from the data."""
        given = self.record.input if self.record else Input()
        widths = {result.channel: result.fwhm for result in self.results}.values()
        return [Estimate.of(own, given.axes, given.voxel_size_um) for own in widths if own]

    def _part(self, result: StoredResult) -> str:
        parts = [
            f"{name} {getattr(result, key)}"
            for name, key in (("channel", "channel"), ("time point", "time"))
            if any(getattr(r, key) != getattr(result, key) for r in self.results)
        ]
        return f"in {', '.join(parts)}, " if parts else ""


@dataclass(frozen=True)
class Estimate:
    """A lateral width and perhaps an axial one, in nanometres where the voxel size is known."""

    widths: tuple[float, ...]
    units: tuple[str, ...]

    @classmethod
    def of(cls, pixels: Sequence[float], axes: str, sizes: Mapping[str, float]) -> "Estimate":
        along = dict(zip((axis for axis in "ZYX" if axis in axes), pixels, strict=False))
        chosen = [axis for axis in ("X" if "X" in along else "Y", "Z") if axis in along]
        steps = [plausible(sizes[axis]) if axis in sizes else None for axis in chosen]
        widths = tuple(
            along[axis] * (1000 * step if step else 1)
            for axis, step in zip(chosen, steps, strict=True)
        )
        return cls(widths, tuple("nm" if step else "px" for step in steps))

    def __str__(self) -> str:
        return ",".join(
            f"{float(f'{w:.4g}'):g}{unit}" for w, unit in zip(self.widths, self.units, strict=True)
        )


def _is_told(warnings: Sequence[Note], cause: str) -> bool:
    """A fault of the detector or the microscope has a warning of its own, with what to do."""
    return cause != "saturated" and any(warning.code == cause for warning in warnings)


def _unfinished(result: StoredResult) -> bool:
    return result.stop_reason in ("max_iter", "callback")
