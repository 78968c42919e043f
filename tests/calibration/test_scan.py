"""Faults of the scan are named, and undone on request."""

import numpy as np
import pytest

from benchmarks.common import psnr
from smre_gpu import deconvolve
from smre_gpu.psf import from_fwhm
from smre_gpu.simulate import simulate
from tests.support import PSF, PSF_3D, scene, warns


@pytest.mark.parametrize("shift", [-3, 2])
def test_shifted_lines_are_named_and_undone(shift):
    drawn = scene("filaments", (90, 120), 40, seed=8)
    faulty = drawn.raw.copy()
    faulty[1::2] = np.roll(faulty[1::2], shift, axis=1)
    clean = deconvolve(drawn.raw, PSF)
    assert warns(deconvolve(faulty, PSF), "--correct")
    assert not clean.warnings
    mended, inner = deconvolve(faulty, PSF, correct=("lines",)).image, np.s_[8:-8, 8:-8]
    best = max(psnr(np.roll(mended, k, 1)[inner], drawn.truth[inner]) for k in range(-3, 4))
    assert best > psnr(clean.image[inner], drawn.truth[inner]) - 0.5


@pytest.mark.slow
def test_jitter_between_planes_is_named_and_lessened(rng):
    drawn = simulate("mixed", (8, 120, 120), from_fwhm((3, 3, 3)), peak=60, seed=5)
    psf = from_fwhm((3, 3, 3))
    faulty = np.stack([np.roll(plane, rng.integers(-3, 4, 2), (0, 1)) for plane in drawn.raw])
    untreated = deconvolve(faulty, psf)
    assert warns(untreated, "drift")
    mended, inner = deconvolve(faulty, psf, correct=("drift",)).image, np.s_[:, 8:-8, 8:-8]
    shifts = [(y, x) for y in range(-4, 5) for x in range(-4, 5)]
    best = max(psnr(np.roll(mended, k, (1, 2))[inner], drawn.truth[inner]) for k in shifts)
    assert best > psnr(untreated.image[inner], drawn.truth[inner]) + 0.5


def test_bleaching_is_named_and_undone(rng):
    plane = scene("cells", (40, 40), 80).expected
    faulty = rng.poisson(plane * np.geomspace(1, 0.1, 10)[:, None, None])
    assert warns(deconvolve(faulty, PSF_3D), "bleaching")
    totals = deconvolve(faulty, PSF_3D, correct=("bleaching",)).image.sum(axis=(1, 2))
    assert totals[1:-1].max() < 1.15 * totals[1:-1].min()
