"""Deconvolve STED microscopy images by statistical multiresolution estimation."""

import warnings

import lazy_loader

from smre_gpu.version import __version__ as __version__

# With NumPy 2.2 and 2.3, Apple's M4 raises these flags on sound products.
warnings.filterwarnings("ignore", ".* encountered in matmul", RuntimeWarning, r"smre_gpu\.")

# The names in `__init__.pyi` load on first use, so `smre --help` does not wait for Numba and SciPy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
