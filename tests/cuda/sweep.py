"""Every CUDA kernel against its array code. Run as a module, it is what a sanitizer watches."""

import itertools

from smre_gpu.backend.cuda.kernels import CudaKernels
from smre_gpu.backend.cuda.launcher import Launcher
from smre_gpu.backend.cuda.movies import CudaMovieKernels
from smre_gpu.backend.cuda.network import CudaNetworkKernels
from smre_gpu.backend.cuda.pixels import CudaPixelKernels
from smre_gpu.backend.examples import Examples, movie_examples, network_examples, pixel_examples

# Odd sizes over several blocks, long rows and columns, and axes of length 1.
SHAPES = [(3, 3, 19, 35), (1, 1, 2, 1061), (1, 2, 83, 1)]


def first_mismatch(cupy, shape, dtype, most_blocks):
    launcher = Launcher(cupy, 0, most_blocks)
    kernels, network = CudaKernels(cupy, launcher), CudaNetworkKernels(cupy, launcher)
    pixels, movies = CudaPixelKernels(cupy, launcher), CudaMovieKernels(cupy, launcher)
    small = (*shape[:2], *(-(-n // 8) for n in shape[2:]))
    found = itertools.chain(
        (example.mismatch(kernels, dtype) for example in Examples(shape, dtype)),
        (example.mismatch(network, dtype) for example in network_examples(small, dtype)),
        (example.mismatch(pixels, dtype) for example in pixel_examples(shape[1:], dtype)),
        (example.mismatch(movies, "float32") for example in movie_examples(shape)),
    )
    return next(filter(None, found), None)


if __name__ == "__main__":
    import cupy

    cupy.cuda.set_allocator(None)  # The pool would hide a write past the end of an array.
    for shape, dtype in ((SHAPES[0], "float32"), (SHAPES[1], "float64")):
        assert not first_mismatch(cupy, shape, dtype, 2)
    print("all kernels ran")
