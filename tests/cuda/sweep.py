"""Every CUDA kernel against its array code. Run as a module, it is the AddressSanitizer pass."""

import itertools
import sys

from smre_gpu.backend.cuda.kernels import CudaKernels
from smre_gpu.backend.cuda.launcher import Launcher
from smre_gpu.backend.cuda.network import CudaNetworkKernels
from smre_gpu.backend.cuda.sources import signatures
from smre_gpu.backend.examples import Examples
from smre_gpu.backend.network.examples import network_examples
from tests.cuda import stand_in

# Odd sizes over several blocks, long rows and columns, and axes of length 1.
SHAPES = [(3, 3, 19, 35), (1, 1, 2, 1061), (1, 2, 83, 1)]


def first_mismatch(cupy, shape, dtype, most_blocks):
    launcher = Launcher(cupy, 0, most_blocks)
    kernels, network = CudaKernels(cupy, launcher), CudaNetworkKernels(cupy, launcher)
    small = (*shape[:2], *(-(-n // 8) for n in shape[2:]))
    found = itertools.chain(
        (example.mismatch(kernels, dtype) for example in Examples(shape, dtype)),
        (example.mismatch(network, dtype) for example in network_examples(small, dtype)),
    )
    return next(filter(None, found), None)


if __name__ == "__main__":
    machine = stand_in.Machine()
    sys.modules["cupy"] = stand_in.build(machine)["cupy"]
    for shape, dtype in (((2, 2, 9, 33), "float32"), ((1, 1, 1, 515), "float64")):
        assert not first_mismatch(sys.modules["cupy"], shape, dtype, 2)
    assert set(machine.launches) == set(signatures())
    print("all kernels ran")
