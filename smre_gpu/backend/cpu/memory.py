"""How much memory this process can still take, also under SLURM or in a container."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from smre_gpu.backend.heap import return_freed_memory

OWN_GROUPS = Path("/proc/self/cgroup")
GROUPS = Path("/sys/fs/cgroup")
_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.high", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)
"""For both versions of Linux's control groups: a limit, what is used, and the name in `memory.stat`
of the cached files that would make room."""


def free_memory() -> int:
    return_freed_memory()
    rooms = (room for folder in _own_groups() for room in _rooms(folder))
    return min([int(psutil.virtual_memory().available), *rooms])


def _own_groups() -> Iterator[Path]:
    """The limit may be on any group above this process's, as it is on a SLURM job's."""
    with suppress(OSError, ValueError):
        for line in OWN_GROUPS.read_text("utf-8").splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                group = Path(name.strip().lstrip("/"))
                yield from (GROUPS / controllers / path for path in (group, *group.parents))


def _rooms(folder: Path) -> Iterator[int]:
    for limit, usage, cached in _FILES:
        if (most := _number_in(folder / limit)) is not None:
            used = (_number_in(folder / usage) or 0) - (
                _number_in(folder / "memory.stat", cached) or 0
            )
            yield max(most - max(used, 0), 0)


def _number_in(path: Path, name: str | None = None) -> int | None:
    """The file's first word, or the one after `name`; `None` for "max" or a missing file."""
    with suppress(OSError, ValueError, IndexError):
        words = path.read_text("utf-8").split()
        return int(words[0 if name is None else words.index(name) + 1])
    return None
