import numpy as np
import pytest
import tifffile
from hypothesis import settings
from typer.testing import CliRunner

from smre_gpu.backend import threads
from smre_gpu.cli.app import app
from tests.support import PSF, ROOT, scene

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_ignore_collect(collection_path, config):
    """The GPU's tests must run where the packages that other tests import are missing."""
    if config.option.markexpr == "gpu" and collection_path.is_file():
        return collection_path.parent != ROOT / "tests" / "cuda" or None


@pytest.fixture
def rng():
    return np.random.default_rng(5)


@pytest.fixture
def three_threads(monkeypatch):
    monkeypatch.setenv("SMRE_THREADS", "3")
    monkeypatch.setattr(threads, "_ELEMENTS_PER_THREAD", 1)


@pytest.fixture
def smre(tmp_path, monkeypatch):
    """Runs a command in an empty folder, checks its exit status and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        result = CliRunner().invoke(app, [str(a) for a in arguments], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    return run


@pytest.fixture
def raw(tmp_path):
    """Writes raw.tif, with 20 nm pixels, and psf.tif; returns the counts."""
    counts = scene().raw.astype(np.uint16)
    calibration = {"imagej": True, "resolution": (50, 50), "metadata": {"unit": "um"}}
    tifffile.imwrite(tmp_path / "raw.tif", counts, **calibration)
    tifffile.imwrite(tmp_path / "psf.tif", PSF.astype(np.float32), **calibration)
    return counts


@pytest.fixture
def image(rng):
    """Four noisy plateaus, few enough pixels for CVXPY."""
    return np.kron(rng.random((2, 2)), np.ones((4, 4)))[:7] + 0.05 * rng.normal(size=(7, 8))
