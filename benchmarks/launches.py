"""What a run asks of a GPU's host, counted on the tests' stand-in for CuPy. No GPU is timed."""

import sys
import timeit
from functools import partial
from types import SimpleNamespace
from unittest import mock

import numpy as np

import smre_gpu
from smre_gpu.backend.cuda import backend
from smre_gpu.backend.cuda.launcher import Launcher
from tests.cuda import stand_in


def counts(image, psf, **options):
    """Launches, synchronisations, compilations and MB copied in a first run and its self-check."""
    machine = stand_in.Machine()
    modules = dict(zip(("cupy", "cupyx.scipy.fft"), stand_in.build(machine), strict=True))
    few_threads = partial(Launcher, most_blocks=256)  # Each thread is a fiber on the host.
    with mock.patch.dict(sys.modules, modules), mock.patch.object(backend, "Launcher", few_threads):
        backend.forget_devices()
        assert smre_gpu.deconvolve(image, psf, device="cuda", **options).device == "cuda:0"
        backend.forget_devices()
    launches = machine.launches.total() + machine.operations.total()
    return launches, machine.transfers, len(machine.compilations), machine.copied / 1e6


def launcher_microseconds():
    """For the kernel that a default run launches most, with a device that does nothing."""

    class Array(np.ndarray):
        device = SimpleNamespace(id=0)

    module = SimpleNamespace(get_function=lambda _: lambda *_: None)
    launcher = Launcher(SimpleNamespace(ndarray=Array, RawModule=lambda **_: module), 0)
    array = np.zeros(8, np.float32).view(Array)
    arguments = "sum_outputs", array.dtype, 8, *[array] * 4, *[1] * 5
    return min(timeit.repeat(partial(launcher.over, *arguments), number=1000, repeat=9)) * 1000
