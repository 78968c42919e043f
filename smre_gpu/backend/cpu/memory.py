"""How much memory this process can still take, also under SLURM or in a container."""

import psutil

from smre_gpu.backend.control_groups import memory_rooms
from smre_gpu.backend.heap import return_freed_memory

_NEGLIGIBLE = 0.05
"""A heap under this share of the free memory keeps its pages, which would be needed again soon."""


def free_memory() -> int:
    free = _room()
    if psutil.Process().memory_info().rss < _NEGLIGIBLE * free:
        return free
    return_freed_memory()
    return _room()


def _room() -> int:
    return min([int(psutil.virtual_memory().available), *memory_rooms()])
