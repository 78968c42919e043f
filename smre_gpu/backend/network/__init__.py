"""The kernels of the learned prior, as array code: what the CPU and CUDA must match."""
