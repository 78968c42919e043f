"""Deconvolve STED microscopy images by statistical multiresolution estimation."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from smre_gpu.version import __version__ as __version__

if TYPE_CHECKING:
    from smre_gpu import problems, psf, simulate, solvers
    from smre_gpu.errors import DeviceError, InputError
    from smre_gpu.io.recordings import read
    from smre_gpu.noise import Flicker, Gaussian, Poisson
    from smre_gpu.optics import Optics
    from smre_gpu.recording import Recording
    from smre_gpu.regularizers import (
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
    from smre_gpu.restore.checking import check
    from smre_gpu.restore.measuring import Measurement, measure
    from smre_gpu.restore.raw_data import Evidence, evidence, resolution
    from smre_gpu.restore.result import FailedWindow, Result
    from smre_gpu.restore.verdict import Verdict
    from smre_gpu.solvers.driver import Progress
    from smre_gpu.statistics.diagnosis import Diagnosis


__all__ = [
    "L2",
    "TV",
    "Curvature",
    "DeviceError",
    "Diagnosis",
    "Evidence",
    "FailedWindow",
    "Flicker",
    "Gaussian",
    "Hessian",
    "Huber",
    "InputError",
    "Learned",
    "Measurement",
    "Optics",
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
    "measure",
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
    "regularizers": (
        "L2",
        "TV",
        "Curvature",
        "Hessian",
        "Huber",
        "Learned",
        "Quadratic",
        "Steered",
    ),
    "io.recordings": ("read",),
    "recording": ("Recording",),
    "restore.raw_data": ("Evidence", "evidence", "resolution"),
    "restore.result": ("FailedWindow", "Result"),
    "restore.verdict": ("Verdict",),
    "restore.measuring": ("Measurement", "measure"),
    "restore.checking": ("check",),
    "solvers.driver": ("Progress",),
    "statistics.diagnosis": ("Diagnosis",),
    "noise": ("Flicker", "Gaussian", "Poisson"),
    "optics": ("Optics",),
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
