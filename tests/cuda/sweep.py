"""Every CUDA kernel against its array code. Run as a module, it is the AddressSanitizer pass."""

import sys

from smre_gpu.backend.cuda.kernels import CudaKernels
from smre_gpu.backend.cuda.sources import signatures
from smre_gpu.backend.examples import Examples
from tests.cuda import stand_in

# Odd sizes over several blocks, long rows and columns, and axes of length 1.
SHAPES = [(3, 3, 19, 35), (1, 1, 2, 1061), (1, 2, 83, 1)]


def first_mismatch(cupy, shape, dtype, most_blocks):
    kernels = CudaKernels(cupy, 0, most_blocks)
    found = (example.mismatch(kernels, dtype) for example in Examples(shape, dtype))
    return next(filter(None, found), None)


if __name__ == "__main__":
    machine = stand_in.Machine()
    sys.modules["cupy"] = stand_in.build(machine)[0]
    for shape, dtype in (((2, 2, 9, 33), "float32"), ((1, 1, 1, 515), "float64")):
        assert not first_mismatch(sys.modules["cupy"], shape, dtype, 2)
    assert set(machine.launches) == set(signatures())
    print("all kernels ran")
