"""Settings that make the command start sooner. They last for a whole process, so the library
never makes them."""

import gc
import importlib.util
import os
import sys
from collections import defaultdict

from smre_gpu.backend.heap import keep_freed_memory

_SELDOM_USED = "numpy.f2py", "numpy.testing"
"""SciPy asks NumPy for all its submodules, which would load these too."""
_REWRITING_VERSIONS = "1.16.", "1.17."
"""Their private module is known to use no more of a docstring than `_UnparsedDocstring` has."""


def prepare_process() -> None:
    # Loading the libraries makes millions of lasting objects. Searching them for garbage, again and
    # again and once more at exit, would take a fifth of a short run.
    gc.set_threshold(200_000)
    keep_freed_memory()
    # Our matrix products run on our own threads, and BLAS's would only spin beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def spare_imports() -> None:
    """Leave out the parts of loading SciPy that no run needs. They take a tenth of a short one."""
    _defer_unused_modules()
    import scipy

    if scipy.__version__.startswith(_REWRITING_VERSIONS):
        module = importlib.import_module("scipy._lib._array_api")
        module.FunctionDoc = _UnparsedDocstring  # type: ignore[attr-defined]


class _UnparsedDocstring(defaultdict[str, list[str]]):
    """SciPy parses hundreds of its docstrings as it loads, to add a note to each."""

    def __init__(self, function: object) -> None:
        super().__init__(list)
        self._text = function.__doc__

    def __str__(self) -> str:
        return f"\n{self._text}"


def _defer_unused_modules() -> None:
    """They load when something in them is first used."""
    for name in _SELDOM_USED:
        spec = None if name in sys.modules else importlib.util.find_spec(name)
        if spec is not None and spec.loader is not None:
            spec.loader = importlib.util.LazyLoader(spec.loader)
            sys.modules[name] = module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            package, _, own = name.rpartition(".")
            setattr(sys.modules[package], own, module)
