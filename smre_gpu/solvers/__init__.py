"""Splitting methods for convex problems, with the operators and functions to state them.

Everything takes NumPy or CuPy arrays. `solve` runs any of the solvers.
"""

import lazy_loader

# A restoration needs few of the names in `__init__.pyi`, so each loads on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
