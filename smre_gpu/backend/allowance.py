"""The memory and the cores that this process may take, also under SLURM or in a container."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from smre_gpu.backend.heap import return_freed_memory

OWN_GROUPS = Path("/proc/self/cgroup")
GROUPS = Path("/sys/fs/cgroup")
_NO_LIMIT = 2**62
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.high", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
"""For both versions: a limit, what is used, and how the names in `memory.stat` begin."""

_NEGLIGIBLE = 0.05
"""A heap under this share of the free memory keeps its pages, which would be needed again soon."""


def memory_rooms() -> Iterator[int]:
    """The bytes that are left under each limit. Cached files would make room."""
    for folder, limit, usage, lead in _memory_limits(OWN_GROUPS):
        if (most := _number_in(folder / limit)) is not None:
            names = f"{lead}inactive_file", f"{lead}active_file"
            cached = sum(_number_in(folder / "memory.stat", after=name) or 0 for name in names)
            yield max(most - max((_number_in(folder / usage) or 0) - cached, 0), 0)


@cache
def _memory_limits(listing: Path) -> list[tuple[Path, str, str, str]]:
    """Those that are set. The first version writes a huge number for none."""
    groups = itertools.product(_own_groups("memory", listing), _MEMORY_FILES)
    return [
        (f, *names) for f, names in groups if (_number_in(f / names[0]) or _NO_LIMIT) < _NO_LIMIT
    ]


def core_quotas() -> Iterator[int]:
    """The cores that each limit on processor time is worth."""
    for folder in _own_groups("cpu", OWN_GROUPS):
        quota = _number_in(folder / "cpu.max") or _number_in(folder / "cpu.cfs_quota_us")
        period = _number_in(folder / "cpu.max", 1) or _number_in(folder / "cpu.cfs_period_us")
        if quota and period and quota > 0:
            yield math.ceil(quota / period)


def _own_groups(controller: str, listing: Path) -> Iterator[Path]:
    """The limit may be on any group above this process's, as it is on a SLURM job's."""
    with suppress(OSError, ValueError):
        for line in listing.read_text("utf-8").splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(name.strip().lstrip("/"))
                yield from (GROUPS / controllers / path for path in (group, *group.parents))


def _number_in(path: Path, index: int = 0, after: str | None = None) -> int | None:
    """One of the file's words; `None` for "max" or a missing file."""
    with suppress(OSError, ValueError, IndexError):
        words = path.read_text("utf-8").split()
        return int(words[index if after is None else words.index(after) + 1])
    return None


def free_memory() -> int:
    free = _room()
    if psutil.Process().memory_info().rss < _NEGLIGIBLE * free:
        return free
    return_freed_memory()
    return _room()


def _room() -> int:
    return min([int(psutil.virtual_memory().available), *memory_rooms()])
