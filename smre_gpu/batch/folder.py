"""What the results in one output folder have in common: one algorithm, and one PSF and one gain for
each setting of the microscope. Their records hold both, so a later run finds them there.

A file of its own could outlast or contradict them.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

from smre_gpu.batch.discovery import Job
from smre_gpu.batch.opening import openers_of
from smre_gpu.batch.workers import Workers
from smre_gpu.calibration.pooling import pool, setting_of
from smre_gpu.core.errors import InputError
from smre_gpu.core.microscope import ChannelCalibration, identity_of
from smre_gpu.core.noise import Poisson
from smre_gpu.core.notes import Note
from smre_gpu.core.options import Options
from smre_gpu.core.psfs import is_left_open
from smre_gpu.core.recording import Recording
from smre_gpu.io.microscope import calibration_in
from smre_gpu.io.reading import open_images
from smre_gpu.io.record import Json, Record
from smre_gpu.io.results import SUMMARY_NAME, folders_under, is_of_this_algorithm, result_of
from smre_gpu.statistics.blocks import spread

_MOST_FOR_A_PSF, _MOST_FOR_A_GAIN = 32, 6
"""So many images of a setting are pooled. More would delay the first result, and add little."""


@dataclass(frozen=True)
class _Stored:
    """What is kept in memory of an earlier result's record."""

    other_version: str | None
    calibrations: dict[str, Json]
    """By setting, as the record has them."""


class OutputFolder:
    def __init__(self, path: Path, options: Options) -> None:
        self._path, self._options = path, options
        self._stored: dict[Path, _Stored] = {}
        self._scanned: set[Path] = set()
        self._known: dict[str, ChannelCalibration] = {}
        self._scan(_own_folders(path))

    def prepare(
        self, jobs: Sequence[Job], is_done: Callable[[Job], bool], workers: Workers
    ) -> list[Note]:
        """Calibrate the settings that are new. Raises `InputError` where algorithms would mix."""
        options = self._options
        self._scan([job.output.parent for job in jobs])
        for job in (job for job in jobs if job.output in self._stored):
            if options.write.redo or (options.write.overwrite and not is_done(job)):
                del self._stored[job.output]
        new = [job for job in jobs if job.output not in self._stored]
        if new:
            self.require_one_algorithm()
        if options.microscope:
            return []
        self._recall()
        # A lone image has none to share with yet, and its record then serves later ones.
        return self._calibrate(new, workers) if len(new) > 1 or options.write.watch else []

    def require_one_algorithm(self) -> None:
        for path, own in self._stored.items():
            if own.other_version:
                raise InputError(
                    f"{self._path} holds results of another version or network, such as "
                    f"{path.name} from smre-gpu {own.other_version}, and new ones could not be "
                    "compared with them; give all its inputs with `redo`, or choose a new folder"
                )

    def settings_of(self, recording: Recording) -> tuple[str, ...]:
        options = self._options
        return tuple(setting_of(recording, k, options) for k in options.channels_of(recording))

    def shared(self, options: Options, recording: Recording) -> Options:
        """The request, with what the recording shares with the others of its settings."""
        known = [self._known.get(setting) for setting in self.settings_of(recording)]
        if options.microscope or not any(known):
            return options
        channels = (
            replace(own or ChannelCalibration(), name=name, place=place)
            for own, number in zip(known, options.channels_of(recording), strict=True)
            for name, place in [identity_of(recording, number)]
        )
        return replace(options, microscope=tuple(channels), shared=True)

    def _scan(self, folders: Sequence[Path]) -> None:
        """Records with equal calibrations share one copy, so that a large folder takes no room."""
        copies: list[Json] = []
        for folder in sorted(set(folders) - self._scanned):
            self._scanned.add(folder)
            for output, record in filter(None, map(result_of, sorted(folder.glob("*.json")))):
                own = dict(_calibrations_in(record))
                copies += [one for one in own.values() if one not in copies[-64:]]
                own = {k: next(c for c in reversed(copies) if c == one) for k, one in own.items()}
                other = None if is_of_this_algorithm(record) else record.version
                self._stored[output] = _Stored(other, own)

    def _recall(self) -> None:
        found = defaultdict(list)
        for stored in self._stored.values():
            for setting, described in stored.calibrations.items():
                found[setting].append(described)
        for setting, copies in found.items():
            if setting not in self._known:
                usual = Counter(map(id, copies)).most_common(1)[0][0]
                with suppress(InputError):
                    own = calibration_in(next(d for d in copies if id(d) == usual))
                    self._keep(setting, own)

    def _calibrate(self, jobs: Sequence[Job], workers: Workers) -> list[Note]:
        options, waiting, may_mix = self._options, defaultdict[str, list[Job]](list), False
        for source, own in groupby(jobs, lambda job: job.source):
            # A file that cannot be read is named when its turn comes.
            with suppress(InputError), open_images(source, options) as contents:
                for job in (job for job in own if job.series < len(contents.series)):
                    may_mix |= contents.series[job.series].count("C") > 1
                    for setting in set(self.settings_of(contents.series[job.series])):
                        waiting[setting] += [] if setting in self._known else [job]
        finds_psf = any(map(is_left_open, options.psf))
        if not finds_psf and options.noise != "auto" and not may_mix:
            return []
        most = _MOST_FOR_A_PSF if finds_psf else _MOST_FOR_A_GAIN
        chosen = dict.fromkeys(
            own[k] for own in waiting.values() if own for k in spread(len(own), min(most, len(own)))
        )
        openers = openers_of(list(chosen), options)
        try:
            pooled = pool(openers, options, by_settings=True, psfs=finds_psf, mapper=workers.map)
        except InputError:
            if workers.failure is None:
                raise
            return []  # Each job then names the cluster's failure.
        notes = []
        for group in pooled.groups:
            if (setting := group.members[0].setting) not in self._known:
                self._keep(setting, group.calibration)
                notes += group.sharing_notes(len(waiting[setting])) if finds_psf else []
        return notes

    def _keep(self, setting: str, calibration: ChannelCalibration) -> None:
        """A PSF that was merely assumed binds no later file, and nor does one image's sigma."""
        if not isinstance(calibration.noise, Poisson):
            calibration = replace(calibration, noise=None, gain=None)
        if calibration.source != "assumed":
            self._known[setting] = calibration


def _own_folders(top: Path) -> list[Path]:
    """Those that earlier runs into it may have filled. A summary marks an output folder, so one
    further down belongs to another run."""
    others: set[Path] = set()
    folders = list(folders_under(top)) if (top / SUMMARY_NAME).exists() else [top]
    for folder in folders[1:]:
        if folder.parent in others or (folder / SUMMARY_NAME).exists():
            others.add(folder)
    return [folder for folder in folders if folder not in others]


def _calibrations_in(record: Record) -> Iterator[tuple[str, Json]]:
    """Less those of channels that did not fit the rest."""
    codes = {own.channel: [note.code for note in own.note_codes] for own in record.results}
    with suppress(KeyError, TypeError, ValueError):
        listed = record.setting_ids, (record.microscope or {})["channels"], codes.values()
        for setting, described, own in zip(*listed, strict=True):
            if "does not belong" not in own:
                yield setting, described
