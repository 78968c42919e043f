"""Deconvolve STED microscopy images by statistical multiresolution estimation."""

import warnings
from importlib import import_module
from typing import TYPE_CHECKING, Any

from smre_gpu.version import __version__ as __version__

if TYPE_CHECKING:
    from smre_gpu import problems, psf, simulate, solvers
    from smre_gpu.analysis.evidence import Evidence
    from smre_gpu.analysis.lines.profile import LineProfile
    from smre_gpu.analysis.measure import Measurement
    from smre_gpu.analysis.multiscale_test import Verdict
    from smre_gpu.api.analysing import check, evidence, line_profile, measure, resolution
    from smre_gpu.api.calibrating import calibrate
    from smre_gpu.api.restoring import deconvolve, denoise
    from smre_gpu.api.result import Result
    from smre_gpu.errors import DeviceError, InputError
    from smre_gpu.io.microscope import Microscope
    from smre_gpu.io.recordings import read
    from smre_gpu.model.noise import Flicker, Gaussian, Poisson
    from smre_gpu.model.optics import Optics
    from smre_gpu.model.recording import Recording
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
    from smre_gpu.restore.restoration import FailedWindow
    from smre_gpu.solvers.driver import Progress
    from smre_gpu.statistics.diagnosis import Diagnosis

# With NumPy 2.2 and 2.3, Apple's M4 raises these flags on sound products.
warnings.filterwarnings("ignore", ".* encountered in matmul", RuntimeWarning, r"smre_gpu\.")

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
    "LineProfile",
    "Measurement",
    "Microscope",
    "Optics",
    "Poisson",
    "Progress",
    "Quadratic",
    "Recording",
    "Result",
    "Steered",
    "Verdict",
    "calibrate",
    "check",
    "deconvolve",
    "denoise",
    "evidence",
    "line_profile",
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
    "api.restoring": ("deconvolve", "denoise"),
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
    "io.recordings": ("read",),
    "model.recording": ("Recording",),
    "api.analysing": ("check", "evidence", "line_profile", "measure", "resolution"),
    "api.calibrating": ("calibrate",),
    "api.result": ("Result",),
    "io.microscope": ("Microscope",),
    "analysis.evidence": ("Evidence",),
    "analysis.lines.profile": ("LineProfile",),
    "analysis.measure": ("Measurement",),
    "analysis.multiscale_test": ("Verdict",),
    "restore.restoration": ("FailedWindow",),
    "solvers.driver": ("Progress",),
    "statistics.diagnosis": ("Diagnosis",),
    "model.noise": ("Flicker", "Gaussian", "Poisson"),
    "model.optics": ("Optics",),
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
