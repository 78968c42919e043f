"""What a run asks of a GPU's host, counted on the tests' stand-in for CuPy. No GPU is timed."""

import sys
import time
import timeit
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from unittest import mock

import numpy as np

import smre_gpu
from smre_gpu.backend.cuda import backend
from smre_gpu.backend.cuda.launcher import Launcher
from smre_gpu.backend.kernels import ArrayKernels
from smre_gpu.backend.network.kernels import NetworkKernels
from tests.cuda import stand_in


@contextmanager
def pretended_gpu():
    machine = stand_in.Machine()
    few_threads = partial(Launcher, most_blocks=256)  # Each thread is a fiber on the host.
    modules = mock.patch.dict(sys.modules, stand_in.build(machine))
    with modules, mock.patch.object(backend, "Launcher", few_threads):
        backend.forget_devices()
        yield machine
        backend.forget_devices()


def counts(image, psf, **options):
    """Launches, synchronisations, compilations and MB copied in a first run and its self-check."""
    with pretended_gpu() as machine:
        assert smre_gpu.deconvolve(image, psf, device="cuda", **options).device == "cuda:0"
    launches = machine.launches.total() + machine.operations.total()
    return launches, machine.transfers, len(machine.compilations), machine.copied / 1e6


def host_seconds(image, psf, **options):
    """The processor's time outside the pretended device, and that of the same run on the CPU.

    The array code stands in for the kernels, which would take minutes here.
    """

    def seconds(device):
        started = time.process_time()
        assert smre_gpu.deconvolve(image, psf, device=device, **options).device == device
        return time.process_time() - started

    on_cpu = min(seconds("cpu") for _ in range(2))
    with pretended_gpu() as machine:
        gpu = backend.cuda_backend(0)
        gpu.kernels, gpu.network = ArrayKernels(gpu.xp), NetworkKernels(gpu.xp)
        for kernels in (gpu.kernels, gpu.network):
            for name in (name for name in vars(type(kernels)) if not name.startswith("_")):
                setattr(kernels, name, machine.working(getattr(kernels, name)))
        machine.seconds = 0
        return seconds("cuda:0") - machine.seconds, on_cpu


def launcher_microseconds():
    """For the kernel that a default run launches most, with a device that does nothing."""

    class Array(np.ndarray):
        device = SimpleNamespace(id=0)

    module = SimpleNamespace(get_function=lambda _: lambda *_: None)
    launcher = Launcher(SimpleNamespace(ndarray=Array, RawModule=lambda **_: module), 0)
    array = np.zeros(8, np.float32).view(Array)
    arguments = "sum_outputs", array.dtype, 8, *[array] * 4, *[1] * 5
    return min(timeit.repeat(partial(launcher.over, *arguments), number=1000, repeat=9)) * 1000
