"""Choosing a device by name, or by the array at hand."""

import re
from collections.abc import Callable
from contextlib import suppress

from smre_gpu.backend.base import Backend, Outcome
from smre_gpu.backend.cpu.backend import cpu_backend
from smre_gpu.backend.cuda.backend import cuda_backend, has_open_gpu
from smre_gpu.core.arrays import Array, is_on_gpu
from smre_gpu.core.errors import DeviceError, InputError

_USABLE_SHARE = 0.8
"""The share of free memory that is used. The rest is for the driver and other programs."""
_REPAYS_A_GPU = 4e6
"""The CPU restores about so many voxels in the time that it takes to open a GPU."""
_gpu_users, _left_to_the_cpu = 1, 0.0


def select_backend(device: str, like: object = None) -> Backend:
    """The back end for `"auto"`, `"cpu"`, `"cuda"` or `"cuda:N"`.

    With no number, the GPU is the one that holds `like`, or else the first.
    """
    match = re.fullmatch(r"auto|cpu|cuda(?::(\d+))?", str(device))
    if match is None:
        raise InputError(f"unknown device {device!r}; use auto, cpu, cuda or cuda:N")
    if device == "cpu":
        return cpu_backend()
    try:
        return cuda_backend(int(match[1]) if match[1] else _device_number(like))
    except DeviceError as error:
        if device == "auto":
            return cpu_backend(f"running on the CPU: {error}")
        raise


def worthwhile_device(device: str, voxels: float) -> str:
    """`"auto"` means the CPU until the work of this process would repay opening a GPU."""
    global _left_to_the_cpu
    if device != "auto" or has_open_gpu():
        return device
    _left_to_the_cpu += voxels
    return "cpu" if _left_to_the_cpu < _REPAYS_A_GPU else device


def on_device_or_cpu(
    device: str, work: Callable[[Backend], Outcome], most: int | None = None
) -> Outcome:
    """Small work, which a GPU that is out of memory leaves to the CPU. It returns host values."""
    if (backend := select_backend(device)).name != "cpu":
        with suppress(MemoryError):
            budget = usable_memory(backend)
            with backend.within(min(budget, most or budget)):
                return work(backend)
    return work(cpu_backend())


def backend_of(array: Array) -> Backend:
    return cuda_backend(_device_number(array)) if is_on_gpu(array) else cpu_backend()


def like_input(values: Array, original: object) -> Array:
    """A host array, moved to the device that holds `original`. One on a GPU stays as it is."""
    if is_on_gpu(values) or not is_on_gpu(original):
        return values
    backend = backend_of(original)
    with backend.activated():
        return backend.asarray(values)


def _device_number(array: Array) -> int:
    return int(array.device.id) if is_on_gpu(array) else 0


def usable_memory(backend: Backend) -> int:
    users = 1 if backend.name == "cpu" else _gpu_users
    return int(_USABLE_SHARE * backend.free_memory() / users)


def share_the_gpu(users: int) -> None:
    """Say how many workers use this process's card. They may all find it empty at one moment."""
    global _gpu_users
    _gpu_users = users
