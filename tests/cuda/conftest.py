"""Tests marked `gpu` run on a card, or over the pretended driver from `test_host_driver.py`."""

import sys

import pytest

from smre_gpu import DeviceError
from smre_gpu.backend.cuda import backend as cuda


@pytest.fixture
def gpu():
    try:
        backend = cuda.cuda_backend(0)
    except DeviceError as error:
        pytest.skip(f"no usable GPU: {error}")
    assert backend.note is None
    return backend


@pytest.fixture
def unopened(gpu):
    """CuPy, with a GPU that is probed and checked anew at its next use."""
    cuda.forget_devices()
    yield gpu.xp
    cuda.forget_devices()


@pytest.fixture
def driver(gpu):
    """The pretended driver, which counts what it is asked for."""
    if "hostgpu" not in sys.modules:
        pytest.skip("only the pretended driver can tell")
    return sys.modules["hostgpu"]


@pytest.fixture
def pool(gpu):
    """CuPy's pool, empty."""
    pool = gpu.xp.get_default_memory_pool()
    gpu.xp.fft.config.get_plan_cache().clear()
    gpu.network.kept.clear()
    pool.free_all_blocks()
    yield pool
    pool.set_limit(size=0)
