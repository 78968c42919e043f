"""Helpers that several test files use."""

import json
import os
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from smre_gpu.psf import from_fwhm
from smre_gpu.simulate import simulate

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared" / "data"
PSF = from_fwhm(3, profile="gaussian")
PSF_3D = from_fwhm((1.5, 3, 3), profile="gaussian")

needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the folder of public microscope files is not beside the checkout"
)


def distance(found, expected):
    """Relative Euclidean distance."""
    return np.linalg.norm(np.ravel(found - expected)) / np.linalg.norm(np.ravel(expected))


@cache
def scene(name="mixed", shape=(48, 56), peak=40, seed=0):
    return simulate(name, shape, PSF if len(shape) == 2 else PSF_3D, peak=peak, seed=seed)


def record(path):
    return json.loads(Path(path).read_text())


def files_in(folder="."):
    return sorted(p.relative_to(folder).as_posix() for p in Path(folder).rglob("*") if p.is_file())


def warns(result, word):
    return any(word in warning for warning in result.warnings)


def require(found, what):
    """Skip without a system package or an optional library; in CI, which installs them, fail."""
    if not found:
        (pytest.fail if os.environ.get("SMRE_TEST_EVERYTHING") else pytest.skip)(f"needs {what}")
