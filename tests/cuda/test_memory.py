"""A card that other programs use too: the pool keeps to its budget, and ends empty."""

import pickle

import numpy as np
import pytest
import tifffile

import smre_gpu
from smre_gpu.backend import devices
from smre_gpu.backend.cuda import memory
from smre_gpu.report import timings
from tests.cuda.support import allocations, codes
from tests.support import PSF, PSF_3D, distance, record, scene

pytestmark = [pytest.mark.cuda, pytest.mark.gpu]

MOVIE = np.stack([scene(shape=(40, 48), peak=8, seed=0).expected] * 4)
CASES = {
    "plane": (lambda: scene(shape=(200, 420)).raw, PSF, {}, 19e6),
    "stack": (lambda: scene(shape=(4, 40, 330)).raw, PSF_3D, {}, 24e6),
    "movie": (
        lambda: np.random.default_rng(0).poisson(MOVIE),
        PSF,
        {"axes": "TYX", "across_time": True},
        6e6,
    ),
}
SMALL = scene(shape=(20, 24)).raw


@pytest.mark.parametrize("case", CASES)
def test_the_pool_stays_within_the_budget_and_ends_empty(gpu, pool, monkeypatch, case):
    make, psf, options, free = CASES[case]
    monkeypatch.setattr(gpu, "free_memory", lambda: free)
    with allocations(gpu.xp) as sizes:
        result = smre_gpu.deconvolve(make(), psf, **options)
    assert result.device == "cuda:0"
    assert "gpu memory" not in codes(result), "the plan must hold"
    assert case == "movie" or "tiles" in codes(result)
    assert 0.3 * free < max(sizes) <= 0.8 * free
    assert (pool.total_bytes(), pool.get_limit()) == (0, 0)
    on_cpu = smre_gpu.deconvolve(make(), psf, device="cpu", **options)
    assert distance(result.image, on_cpu.image) < 0.01
    assert distance(result.fitted, on_cpu.fitted) < 0.01


def test_a_cupy_image_in_tiles_comes_back_whole(gpu, monkeypatch):
    make, psf, _, free = CASES["plane"]
    monkeypatch.setattr(gpu, "free_memory", lambda: free)
    found, wanted = (smre_gpu.deconvolve(image, psf) for image in (gpu.asarray(make()), make()))
    assert "tiles" in codes(found)
    assert distance(found.image.get(), wanted.image) < 1e-5
    assert distance(found.fitted.get(), wanted.fitted) < 1e-5


@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
def test_memory_is_given_back_after_a_failure(gpu, pool, monkeypatch, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(gpu, "irfft", fail)
    with allocations(gpu.xp) as sizes:
        try:
            assert smre_gpu.deconvolve(scene().raw, PSF).device == "cpu"
        except KeyboardInterrupt:
            assert pool.total_bytes() == 0, "also while a notebook keeps the traceback"
    assert pool.total_bytes() == 0 < max(sizes)


def test_the_users_own_arrays_and_limit_are_left_alone(gpu, pool):
    own = gpu.xp.ones(1000)
    pool.set_limit(size=10**7)
    with allocations(gpu.xp) as sizes:
        assert smre_gpu.deconvolve(SMALL, PSF).device == "cuda:0"
    assert max(sizes) <= pool.get_limit() == 10**7
    assert pool.total_bytes() == 8192 >= own.nbytes


def test_free_memory_counts_the_pool_and_leaves_it_alone(gpu, pool, monkeypatch):
    gpu.xp.zeros(10**6, np.float32)
    idle = pool.free_bytes()
    monkeypatch.setattr(gpu.xp.cuda.runtime, "memGetInfo", lambda: (5000, 10**9))
    assert gpu.free_memory() == 5000 + idle
    assert pool.free_bytes() == idle >= 4 * 10**6


def test_a_gpu_that_was_full_is_tried_again(unopened, monkeypatch):
    monkeypatch.setattr(devices, "_REPAYS_A_GPU", 0)
    with allocations(unopened, largest=0):
        result = smre_gpu.deconvolve(SMALL, PSF)
    assert result.device == "cpu"
    assert any("no free memory" in note for note in result.notes), result.notes
    assert smre_gpu.deconvolve(SMALL, PSF).device == "cuda:0"


def test_workers_on_one_card_divide_it(gpu, monkeypatch):
    monkeypatch.setattr(gpu, "free_memory", lambda: 10**9)
    monkeypatch.setattr(devices, "_gpu_users", 1)
    alone = devices.usable_memory(gpu)
    devices.share_the_gpu(2)
    assert devices.usable_memory(gpu) == alone // 2


def test_a_folder_gives_its_memory_back_once(gpu, pool, smre, monkeypatch, tmp_path):
    (tmp_path / "raw").mkdir()
    for k in range(3):
        tifffile.imwrite(f"raw/{k}.tif", scene(shape=(20, 24 + 8 * k)).raw.astype(np.uint16))
    returns, give_back = [], memory.Memory.give_back
    monkeypatch.setattr(memory.Memory, "give_back", lambda own: returns.append(give_back(own)))
    smre("deconvolve", "raw", "--fwhm", "3px", "--device", "cuda", "-o", "out")
    assert {record(f"out/{k}.json")["results"][0]["device"] for k in range(3)} == {"cuda:0"}
    assert (len(returns), pool.total_bytes()) == (1, 0)


def test_unasked_fits_take_a_small_part_of_the_card_and_are_pickled_on_the_host(gpu, monkeypatch):
    def waits(result):
        return bool(result.provenance.fitted.make.__self__._waiting)

    room = gpu._memory._optional + 2.5 * 4 * SMALL.size
    monkeypatch.setattr(memory, "_OPTIONAL_SHARE", room / gpu.xp.cuda.runtime.memGetInfo()[1])
    results = [smre_gpu.deconvolve(SMALL, PSF) for _ in range(3)]
    assert list(map(waits, results)) == [True, True, False]
    pickled = pickle.dumps(results[0])
    assert b"cupy" not in pickled
    np.testing.assert_array_equal(pickle.loads(pickled).fitted, results[2].fitted)
    assert waits(smre_gpu.deconvolve(SMALL, PSF))


@pytest.mark.parametrize("wrong", [False, True])
def test_bench_checks_that_the_devices_agree(gpu, smre, monkeypatch, wrong):
    monkeypatch.setattr(timings, "_WARM_UP_SIDE", 16)
    monkeypatch.setattr(timings, "_MOST_REPEATS", 1)
    if wrong:
        monkeypatch.setattr(gpu.kernels, "filter_spectrum", lambda spectrum, *_: spectrum.fill(1))
        monkeypatch.setattr(timings, "restored", lambda image, *_: image * 1.0)
    said = smre("bench", "--sizes", 32, "--seconds", 900, "-o", "b", status=int(wrong))
    assert ("differ from the CPU's" in said) == wrong
    assert all(list(row["seconds"]) == ["cpu", "cuda:0"] for row in record("b/bench.json")["rows"])
