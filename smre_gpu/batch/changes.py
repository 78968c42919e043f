"""Noticing which files have changed and come to rest. It only looks, so it works on any share."""

import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from smre_gpu.batch.inputs import root_of

QUIET_SECONDS = 2.0
"""A file is at rest once it has been the same for so long."""
_COMPOUND = ".zarr", ".oif.files"
"""A folder with such an ending is a part of one image."""

State = tuple[int, int, int]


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
