"""Comparing the Numba loops with the array code."""

import numpy as np

from smre_gpu.backend.cpu.kernels import NumbaKernels
from smre_gpu.backend.examples import Examples


def mismatches(shape, dtype, seed=0):
    found = (e.mismatch(NumbaKernels(np), dtype) for e in Examples(shape, dtype, seed))
    return [mismatch for mismatch in found if mismatch]
