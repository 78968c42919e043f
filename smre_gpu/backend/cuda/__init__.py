"""NVIDIA GPUs: CuPy arrays, the kernels in `kernels/`, and cuFFT."""
