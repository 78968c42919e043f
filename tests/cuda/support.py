from collections import Counter
from contextlib import contextmanager
from unittest import mock

import smre_gpu
from smre_gpu.backend.cuda.launcher import Launcher
from smre_gpu.simulate import simulate


def scene(shape, peak=60):
    psf = smre_gpu.psf.from_fwhm((1.2, 2, 2.3)[-len(shape) :], profile="gaussian")
    return simulate("mixed", shape, psf, peak=peak, seed=3).raw, psf


def codes(result):
    return {note.code for note in result.notes}


@contextmanager
def counted_launches():
    """Of our own kernels, by name."""
    launches, launch = Counter(), Launcher.__call__

    def counting(launcher, name, *arguments, **keywords):
        launches[name] += 1
        launch(launcher, name, *arguments, **keywords)

    with mock.patch.object(Launcher, "__call__", counting):
        yield launches


@contextmanager
def allocations(cupy, largest=float("inf")):
    """The size of the pool after each allocation. An array over `largest` bytes finds no room."""
    sizes = []

    class Hook(cupy.cuda.MemoryHook):
        name = "test"

        def malloc_preprocess(self, size, **_):
            if size > largest:
                raise MemoryError(f"Out of memory allocating {size} bytes")

        def malloc_postprocess(self, **_):
            sizes.append(cupy.get_default_memory_pool().total_bytes())

    with Hook():
        yield sizes
