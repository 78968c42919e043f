"""Classic convex problems, each one function. All take NumPy or CuPy arrays."""

from smre_gpu.problems.imaging import compressed_sensing, tv_denoise, tv_l1_deblur
from smre_gpu.problems.sparsity import basis_pursuit, sparse_inverse_covariance

__all__ = [
    "basis_pursuit",
    "compressed_sensing",
    "sparse_inverse_covariance",
    "tv_denoise",
    "tv_l1_deblur",
]
