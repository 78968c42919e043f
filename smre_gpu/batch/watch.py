"""Following a folder: which files to restore next, and what has become of each so far.

It looks, and waits for no events, since a network share sends none. The pause between looks grows
with their cost.
"""

import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from smre_gpu.batch.discovery import Discovery, Job, clashes, find_jobs
from smre_gpu.batch.folder import OutputFolder
from smre_gpu.batch.inputs import root_of
from smre_gpu.core.errors import InputError
from smre_gpu.core.options import Options
from smre_gpu.io.naming import is_file_name, require_usable_output
from smre_gpu.io.publishing import withdraw_result
from smre_gpu.io.sequences import Source
from smre_gpu.pipeline.outcome import Outcome

QUIET_SECONDS = 2.0
"""A file is at rest once it has been the same for so long."""
_COMPOUND = ".zarr", ".oif.files"
"""A folder with such an ending is a part of one image."""

State = tuple[int, int, int]

PATIENCE_SECONDS = 15.0
"""A file that cannot be read may only be waiting for its next plane, so it gets this long."""
_SHORTEST_PAUSE, _PAUSE_PER_LOOK = 0.5, 150
"""Between looks, in seconds and in times the processor's time for one."""


def family_of(path: str | Path) -> str:
    """The same for files that make up one image, such as `a.ics` and `a.ids`, or a Zarr store."""
    parts = os.path.abspath(path).split(os.sep)
    last = next((k for k, part in enumerate(parts) if part.lower().endswith(_COMPOUND)), -1)
    name = parts[last].removesuffix(".files").removesuffix(".Z").removesuffix(".gz")
    return os.sep.join([*parts[:last], os.path.splitext(name)[0]])


class Changes:
    def __init__(
        self, inputs: Sequence[str], output: Path, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._roots = {os.path.abspath(root_of(text)) for text in inputs}
        self._output, self._clock = os.path.realpath(output), clock
        self._states: dict[str, State] = {}
        self._due: dict[str, float] = {}
        """When each family that has changed will be at rest, if it changes no more."""
        self._changed: dict[str, float] = {}
        self._again: dict[str, float] = {}

    def at_rest(self) -> set[str]:
        """Look once, and give the families that have come to rest since the last look."""
        now, visited = self._clock(), {self._output, *map(os.path.realpath, self._roots)}
        # Files that vanish are not forgotten, since a share may be away for a while.
        for root in self._roots:
            for path, state in _states_in(root, visited):
                if self._states.get(path) != state:
                    self._states[path], family = state, family_of(path)
                    self._changed[family] = self._clock()
                    self._due[family] = self._changed[family] + QUIET_SECONDS
                    self._again.pop(family, None)
        ready = {family for family, due in (self._again | self._due).items() if due <= now}
        for family in ready:
            self._due.pop(family, None)
            self._again.pop(family, None)
        return ready

    def seconds_unchanged(self, family: str) -> float:
        """By our own clock, since that of a share may be off."""
        return self._clock() - self._changed.get(family, -math.inf)

    def is_changing(self, family: str) -> bool:
        return family in self._due

    def again(self, family: str, seconds: float) -> None:
        """Give it once more after so long, or sooner if it changes and comes to rest."""
        self._again[family] = self._clock() + seconds


def _states_in(root: str, visited: set[str]) -> Iterator[tuple[str, State]]:
    """With plain strings, since `Path` would cost more than the file system does."""
    if os.path.isfile(root):
        beside = _entries(os.path.dirname(root))
        entries = [entry for entry in beside if family_of(entry.path) == family_of(root)]
    else:
        entries = _entries(root)
    for entry in entries:
        with suppress(OSError):
            if not entry.is_dir():
                found = os.stat(entry.path)  # On Windows, the entry's own lags as a file grows.
                # A copy can keep the size and the time of writing, but not that of the last change.
                yield entry.path, (found.st_size, found.st_mtime_ns, found.st_ctime_ns)
            elif (real := os.path.realpath(entry.path)) not in visited:
                visited.add(real)
                yield from _states_in(entry.path, visited)


def _entries(folder: str) -> list[os.DirEntry[str]]:
    with suppress(OSError), os.scandir(folder) as entries:
        return [entry for entry in entries if entry.name[0] != "." or entry.name[:2] == ".z"]
    return []


class Watch:
    def __init__(
        self,
        inputs: Sequence[str],
        output: Path,
        options: Options,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        require_usable_output(output)
        if is_file_name(output):
            raise InputError(f"`watch` needs a folder as the output, and {output} names a file")
        for root in map(root_of, inputs):
            if not root.exists():
                raise InputError(f"there is no folder {root} to watch; check the path")
            if root.resolve() == output.resolve():
                raise InputError(f"{output} is being watched; choose another output")
        self.options, self.folder = options, OutputFolder(output, options)
        if not (options.write.redo or options.write.overwrite):
            self.folder.require_one_algorithm()  # Better now than when the first new file comes.
        self.pause = _SHORTEST_PAUSE
        self.passed_over: dict[str, str] = {}
        self._inputs, self._output = inputs, output
        self._changes = Changes(inputs, output, clock)
        self._outcomes: dict[Path, dict[str, Outcome]] = {}
        """For each file, by the labels of its images."""
        self._doubts: dict[str, tuple[Path, Outcome]] = {}
        """Failures that are not named yet, by their labels."""
        self._taken: dict[str, tuple[Path, str]] = {}

    @property
    def outcomes(self) -> list[Outcome]:
        every = (outcome for own in self._outcomes.values() for outcome in own.values())
        return sorted(every, key=lambda outcome: outcome.label)

    def look(self) -> Discovery | None:
        """The jobs of the files that have come to rest, and those of them that were refused."""
        started = time.thread_time()
        ready = self._changes.at_rest()
        self.pause = max(_SHORTEST_PAUSE, _PAUSE_PER_LOOK * (time.thread_time() - started))
        if not ready:
            return None

        def wanted(source: Source) -> bool:
            families = set(map(family_of, source.files))
            return bool(families & ready) and not any(map(self._changes.is_changing, families))

        found = find_jobs(self._inputs, self._output, self.options, wanted)
        for job, why in list(clashes(found.jobs, found.protected, self._taken)):
            found.jobs.remove(job)
            found.refused.append((job.given, why))
        self.passed_over |= found.listed_passed_over
        self._drop_superseded(found.jobs)
        return found

    def settle(self, file: Path, outcome: Outcome) -> bool:
        """Keep an outcome, and say whether it is news. A fresh file's first failure is none."""
        own = self._outcomes.setdefault(file.absolute(), {})
        earlier = own.get(outcome.label)
        self._doubts.pop(outcome.label, None)
        wait = PATIENCE_SECONDS - self._changes.seconds_unchanged(family_of(file))
        if outcome.status == "failed" and wait > 0:
            self._doubts[outcome.label] = file, outcome
            self._changes.again(family_of(file), wait)
            return False
        if outcome.status == "skipped" and earlier is not None and earlier.status != "failed":
            return False
        own[outcome.label] = outcome.in_brief()
        return not (earlier is not None and earlier.status == outcome.status == "failed")

    def end(self) -> list[Outcome]:
        """The failures that were still in doubt."""
        news = []
        for label, (file, outcome) in self._doubts.items():
            own = self._outcomes[file.absolute()]
            if label not in own or own[label].status != "failed":
                text = f"{outcome.message}; it may still have been in the making"
                own[label] = replace(outcome, message=text)
                news.append(own[label])
        return news

    def _drop_superseded(self, jobs: Sequence[Job]) -> None:
        """A file that has gained a series gives other names, and a set was once single files."""
        outputs, labels = {job.output for job in jobs}, {job.given_label for job in jobs}
        files = {file for job in jobs for file in (*job.files, job.given.absolute())}
        self._doubts = {k: own for k, own in self._doubts.items() if own[0].absolute() not in files}
        for file in files:
            for label, outcome in list(self._outcomes.get(file, {}).items()):
                if label not in labels:
                    del self._outcomes[file][label]
                    if outcome.record and outcome.output and outcome.output not in outputs:
                        with suppress(InputError, OSError):
                            withdraw_result(outcome.output, outcome.record)
