"""Deconvolve STED microscopy images by statistical multiresolution estimation."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from smre_gpu import problems, psf, simulate, solvers
    from smre_gpu.errors import DeviceError, InputError
    from smre_gpu.io.recordings import Recording, read
    from smre_gpu.model.regularizers import (
        L2,
        TV,
        Curvature,
        Hessian,
        Huber,
        Learned,
        Quadratic,
        Steered,
    )
    from smre_gpu.restore.api import deconvolve, denoise
    from smre_gpu.restore.raw_data import Evidence, evidence, resolution
    from smre_gpu.restore.result import FailedWindow, Result
    from smre_gpu.restore.verdict import Verdict, check
    from smre_gpu.solvers.driver import Progress
    from smre_gpu.statistics.diagnosis import Diagnosis
    from smre_gpu.statistics.noise import Gaussian, Poisson

__version__ = "1.1.0"

__all__ = [
    "L2",
    "TV",
    "Curvature",
    "DeviceError",
    "Diagnosis",
    "Evidence",
    "FailedWindow",
    "Gaussian",
    "Hessian",
    "Huber",
    "InputError",
    "Learned",
    "Poisson",
    "Progress",
    "Quadratic",
    "Recording",
    "Result",
    "Steered",
    "Verdict",
    "check",
    "deconvolve",
    "denoise",
    "evidence",
    "problems",
    "psf",
    "read",
    "resolution",
    "simulate",
    "solvers",
]

# Names load on first use, so that `smre --help` does not wait for Numba and SciPy.
_HOMES = {
    "errors": ("DeviceError", "InputError"),
    "restore.api": ("deconvolve", "denoise"),
    "model.regularizers": (
        "L2",
        "TV",
        "Curvature",
        "Hessian",
        "Huber",
        "Learned",
        "Quadratic",
        "Steered",
    ),
    "io.recordings": ("Recording", "read"),
    "restore.raw_data": ("Evidence", "evidence", "resolution"),
    "restore.result": ("FailedWindow", "Result"),
    "restore.verdict": ("Verdict", "check"),
    "solvers.driver": ("Progress",),
    "statistics.diagnosis": ("Diagnosis",),
    "statistics.noise": ("Gaussian", "Poisson"),
}


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{home}"), name)
        if name in __all__:
            return import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
