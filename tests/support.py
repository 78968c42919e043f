"""Helpers that several test files use."""

from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared" / "data"

needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the folder of public microscope files is not beside the checkout"
)


def distance(found, expected):
    """Relative Euclidean distance."""
    return np.linalg.norm(np.ravel(found - expected)) / np.linalg.norm(np.ravel(expected))
