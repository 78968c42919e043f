"""A card that other programs use too: the pool keeps to its budget, and ends empty."""

import sys

import numpy as np
import pytest

import smre_gpu
from smre_gpu.backend import devices
from smre_gpu.backend.cuda.backend import cuda_backend
from smre_gpu.backend.kernels import ArrayKernels
from smre_gpu.report import timings
from tests.cuda.pool import Pool
from tests.support import PSF, PSF_3D, distance, record, scene

pytestmark = pytest.mark.cuda

MOVIE = np.stack([scene(shape=(40, 48), peak=8, seed=0).expected] * 4)
CASES = {
    "plane": (lambda: scene(shape=(200, 420)).raw, PSF, {}, 19e6),
    "stack": (lambda: scene(shape=(4, 40, 330)).raw, PSF_3D, {}, 46e6),
    "movie": (
        lambda: np.random.default_rng(0).poisson(MOVIE),
        PSF,
        {"axes": "TYX", "across_time": True},
        6e6,
    ),
}


def test_the_stand_ins_pool_splits_blocks_and_frees_only_whole_ones(machine):
    pool, free = Pool(machine), machine.free
    pool.free(pool.malloc(4000))
    small = pool.malloc(1)
    pool.free_all_blocks()
    assert (pool.total_bytes(), pool.used_bytes()) == (4096, 512)
    pool.set_limit(size=8000)
    with pytest.raises(MemoryError):
        pool.malloc(4000)
    pool.free(small)
    assert pool.malloc(6000).size == pool.total_bytes() == free - machine.free == 6144


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_pool_stays_within_the_budget_and_ends_empty(trusted, case):
    make, psf, options, free = CASES[case]
    trusted.free = int(free)
    result = smre_gpu.deconvolve(make(), psf, **options)
    assert result.device == "cuda:0"
    assert not any(note.code == "gpu memory" for note in result.notes), "the plan must hold"
    assert case == "movie" or any(note.code == "tiles" for note in result.notes)
    assert 0.4 * free < trusted.pool.peak <= 0.8 * free
    assert (trusted.pool.total_bytes(), trusted.pool.get_limit()) == (0, 0)
    on_cpu = smre_gpu.deconvolve(make(), psf, device="cpu", **options)
    assert distance(result.image, on_cpu.image) < 0.01


def test_frames_are_pooled_on_the_device(trusted):
    make, psf, options, _ = CASES["movie"]
    smre_gpu.deconvolve(make()[:3, :24, :24], psf, **options)
    assert trusted.operations["cupyx.ndimage.maximum_filter"] == 3


@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
def test_memory_is_given_back_after_a_failure(trusted, monkeypatch, error):
    def fail(*_, **__):
        raise error

    cuda_backend(0)
    monkeypatch.setattr(sys.modules["cupyx.scipy.fft"], "irfftn", fail, raising=False)
    try:
        assert smre_gpu.deconvolve(scene().raw, PSF).device == "cpu"
    except KeyboardInterrupt:
        assert trusted.pool.total_bytes() == 0, "also while a notebook keeps the traceback"
    assert trusted.pool.total_bytes() == 0 < trusted.pool.peak


def test_the_users_own_arrays_and_limit_are_left_alone(trusted):
    own = cuda_backend(0).xp.ones(1000)
    trusted.pool.set_limit(size=10**7)
    smre_gpu.deconvolve(scene(shape=(20, 24)).raw, PSF)
    assert trusted.pool.peak <= trusted.pool.get_limit() == 10**7
    assert trusted.pool.total_bytes() == 8192 >= own.nbytes


def test_a_gpu_that_was_full_is_tried_again(trusted):
    image, free, trusted.free = scene(shape=(20, 24)).raw, trusted.free, 0
    result = smre_gpu.deconvolve(image, PSF)
    assert result.device == "cpu"
    assert any("no free memory" in note for note in result.notes), result.notes
    trusted.free = free
    assert smre_gpu.deconvolve(image, PSF).device == "cuda:0"


def test_workers_on_one_card_divide_it(trusted, monkeypatch):
    monkeypatch.setattr(devices, "_gpu_users", 1)
    alone = devices.usable_memory(cuda_backend(0))
    devices.share_the_gpu(2)
    assert devices.usable_memory(cuda_backend(0)) == alone // 2


@pytest.mark.slow
@pytest.mark.parametrize("wrong", [False, True])
def test_bench_checks_that_the_devices_agree(trusted, smre, monkeypatch, wrong):
    monkeypatch.setattr(timings, "_WARM_UP_SIDE", 16)
    gpu = cuda_backend(0)
    gpu.kernels = ArrayKernels(gpu.xp)  # only for speed
    if wrong:
        monkeypatch.setattr(gpu.kernels, "filter_spectrum", lambda *_: None)
        monkeypatch.setattr(timings, "_restored", timings.richardson_lucy)
    said = smre("bench", "--sizes", 32, "--seconds", 900, "-o", "b", status=int(wrong))
    assert ("differ from the CPU's" in said) == wrong
    assert all(list(row["seconds"]) == ["cpu", "cuda:0"] for row in record("b/bench.json")["rows"])
