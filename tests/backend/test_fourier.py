"""The CPU's own FFT against NumPy's in double precision."""

import math

import numpy as np
import pytest

from smre_gpu.backend.cpu import fourier
from smre_gpu.backend.devices import select_backend
from tests.support import distance

SHAPES = [(1, 16), (3, 18), (33, 22), (64, 70), (7, 1, 30), (5, 12, 154), (36, 50, 16), (121, 1056)]


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("shape", SHAPES)
def test_both_ways_match_numpy(rng, three_threads, shape, batch):
    images, axes = rng.normal(size=(*batch, *shape)).astype("f4"), tuple(range(-len(shape), 0))
    wanted = np.fft.rfftn(images.astype(float), axes=axes)
    assert distance(fourier.rfft(images, shape), wanted) < 3e-7
    # These are no real image's, so the parts that an inverse must ignore are not zero.
    spectra = (rng.normal(size=wanted.shape) + 1j * rng.normal(size=wanted.shape)).astype("c8")
    wanted = np.fft.irfftn(spectra.astype(complex), shape, axes) * math.prod(shape)
    assert distance(fourier.irfft(spectra, shape), wanted) < 3e-7


def test_neither_the_batch_nor_the_threads_change_an_image(rng, monkeypatch):
    cpu, images = select_backend("cpu"), rng.normal(size=(3, 330, 700)).astype("f4")
    images[0], images[2] = np.nan, 1e9
    monkeypatch.setattr(fourier, "HAS_WIDE_VECTORS", True)
    assert fourier.can_transform(images.shape[1:])
    monkeypatch.setenv("SMRE_THREADS", "1")
    alone = cpu.irfft(cpu.rfft(images[1], 2), images.shape[1:])
    monkeypatch.setenv("SMRE_THREADS", "3")
    np.testing.assert_array_equal(cpu.irfft(cpu.rfft(images, 2), images.shape[1:])[1], alone)


@pytest.mark.parametrize("shape", [(520, 512), (512, 729), (32000, 8), (2**18,)])
def test_other_shapes_are_left_to_scipy(rng, shape):
    image = rng.normal(size=shape).astype("f4")
    assert not fourier.can_transform(shape)
    assert distance(select_backend("cpu").rfft(image, len(shape)), np.fft.rfftn(image)) < 1e-6
