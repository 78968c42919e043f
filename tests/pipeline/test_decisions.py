"""What is decided for a channel holds for all of its tiles, and the result says what happened."""

import hashlib
import os
import subprocess
import sys

import numpy as np
import pytest

from smre_gpu import deconvolve
from smre_gpu.priors.learned.proposal import Proposer
from smre_gpu.psf import from_fwhm
from smre_gpu.simulate import simulate
from tests.support import PSF, ROOT, distance, record, scene


def test_a_result_that_was_given_up_is_not_called_converged():
    raw = simulate("filaments", (96, 96), from_fwhm(2.8), peak=200, seed=3).raw
    result = deconvolve(raw, from_fwhm(7))
    assert (result.consistent, result.diagnosis.cause) == (False, "psf too wide")
    assert (result.converged, result.error_estimate) == (False, 1)


def test_one_tile_that_defeats_the_network_changes_the_prior_of_all(monkeypatch):
    raw, propose, calls = scene("mixed", (40, 420)).raw, Proposer.propose, []

    def fail_once(self, seen):
        calls.append(None)
        return propose(self, seen) * (np.nan if len(calls) == 2 else 1)

    monkeypatch.setattr(Proposer, "propose", fail_once)
    result = deconvolve(raw, PSF, memory="2.6MB")
    assert len(calls) > 1
    assert (result.regularizer.name, result.weights) == ("curvature", None)
    classical = deconvolve(raw, PSF, regularizer=result.regularizer, memory="2.6MB")
    assert distance(result.image, classical.image) < 1e-5


def test_all_tiles_are_proposed_with_one_psf(monkeypatch):
    """Only the left half has the detail that shows the PSF to be too wide."""
    raw = scene("filaments", (64, 640), 200).raw.copy()
    raw[:, 260:] = np.random.default_rng(0).poisson(4 + np.linspace(0, 30, 380), (64, 380))
    propose, last = Proposer.propose, {}

    def remember(self, seen):
        if seen.data.shape[-1] > 150:  # Smaller images are the diagnosis's own.
            last[float(np.nansum(seen.data))] = seen.model.psf.max()
        return propose(self, seen)

    monkeypatch.setattr(Proposer, "propose", remember)
    result = deconvolve(raw, from_fwhm(7, profile="gaussian"), memory="5MB")
    assert result.diagnosis.cause == "psf too wide"
    assert len(last) > 1
    assert len(set(last.values())) == 1


def test_the_record_names_the_weights(smre, raw):
    smre("deconvolve", "raw.tif", "--psf", "psf.tif", "-o", "out.tif")
    (weights,) = (ROOT / "smre_gpu/priors").rglob("weights.npz")
    wanted = hashlib.sha256(weights.read_bytes()).hexdigest()
    assert record("out.json")["results"][0]["weights"] == wanted


ON_A_NODE = """
import sys
from llvmlite import binding
features = binding.get_host_cpu_features()
features["avx512f"] = sys.argv[1] == "wide"
binding.get_host_cpu_features = lambda: features
from smre_gpu.backend.cpu import sweeps
from tests.priors.test_network import sweep_error
print(sweeps.ROWS, sweep_error((1, 1, 16, 64)) < 1e-4)
"""


@pytest.mark.slow
def test_unlike_processors_can_share_a_cache(tmp_path):
    """On a cluster, Numba is told to compile for a generic processor so that nodes can share."""
    generic = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    answers = [
        subprocess.check_output([sys.executable, "-c", ON_A_NODE, node], env=generic, text=True)
        for node in ("wide", "narrow")
    ]
    assert answers == ["6 True\n"] * 2
