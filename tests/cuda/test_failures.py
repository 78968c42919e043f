"""What happens where the GPU is broken or full."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import smre_gpu
from smre_gpu.backend.cuda import launcher
from smre_gpu.backend.cuda.backend import cuda_backend
from smre_gpu.backend.cuda.self_check import KERNELS
from smre_gpu.backend.kernels import ArrayKernels
from smre_gpu.backend.network import NetworkKernels
from smre_gpu.backend.pixels import PixelKernels
from tests.cuda.support import allocations, codes, scene
from tests.support import distance

pytestmark = [pytest.mark.cuda, pytest.mark.gpu]

IMAGE, PSF = scene((20, 24))
WITH_GAPS = np.where(np.random.default_rng(0).random(IMAGE.shape) < 0.05, np.nan, IMAGE)
USES = {
    "steered": {"regularizer": "steered", "strength": 3.0},
    "curvature": {"regularizer": "curvature", "strength": 0.1},
    "tv": {"regularizer": "tv", "strength": 1.0, "solver": "papc"},
    "conservative": {"estimate": "conservative"},
}


def restore(image=IMAGE, **options):
    return smre_gpu.deconvolve(image, PSF, **{"device": "cuda"} | options)


def test_wrong_device_number(gpu):
    with pytest.raises(smre_gpu.DeviceError, match="no GPU cuda:99; choose from cuda:0"):
        restore(device="cuda:99")


def test_a_sound_device_passes_its_self_check_and_doctor_says_so(gpu, smre):
    assert f"{gpu.model()}," in (report := smre("doctor"))
    assert "self-check passed" in report


@pytest.mark.parametrize(
    ("edits", "regularizer"),
    [
        ({"old + step * point[i]": "old - step * point[i]"}, "steered"),
        ({"old + step * point[i]": "not C++"}, "learned"),
        ({"+= cells[n": "-= cells[n", "total += source[i": "total -= source[i"}, "learned"),
        ({"(image[i] - origin) / scale": "(image[i] + origin) / scale"}, "learned"),
    ],
)
def test_a_failed_self_check_runs_array_code(unopened, monkeypatch, edits, regularizer):
    def edited(module, text=launcher.source_text):
        code = text(module)
        for right, wrong in edits.items():
            code = code.replace(right, wrong)
        return code

    monkeypatch.setattr(launcher, "source_text", edited)
    options = {"regularizer": regularizer, "strength": 0.2, "noise": smre_gpu.Poisson(2, 10)}
    with pytest.warns(RuntimeWarning, match="failed their self-check"):
        result = restore(2 * IMAGE + 10, **options)
    assert result.device == "cuda:0"
    assert any("failed their self-check" in note for note in result.notes)
    assert distance(result.image, restore(2 * IMAGE + 10, device="cpu", **options).image) < 1e-4


@pytest.mark.parametrize("kernel", KERNELS)
def test_each_kernels_fallback_restores_an_image_with_gaps(gpu, monkeypatch, kernel):
    calls, plain = [], getattr(ArrayKernels(gpu.xp), kernel)
    monkeypatch.setattr(gpu.kernels, kernel, lambda *given: calls.append(plain(*given)))
    for options in USES.values():
        options = options | {"tol": 0, "max_iter": 12, "threshold": 2.5}
        # The padding round an image with no gaps is NaN too, and the kernels are not told of it.
        for image in (WITH_GAPS, IMAGE):
            found, wanted = (restore(image, device=d, **options).image for d in ("cuda", "cpu"))
            assert distance(found, wanted) < 1e-4
        if calls:
            break
    assert calls


@pytest.mark.parametrize(("name", "plain"), [("network", NetworkKernels), ("pixels", PixelKernels)])
def test_each_sets_fallback_restores_an_image_with_gaps(gpu, monkeypatch, name, plain):
    monkeypatch.setattr(gpu, name, plain(gpu.xp))
    assert distance(restore(WITH_GAPS).image, restore(WITH_GAPS, device="cpu").image) < 1e-4


def test_threads_open_a_device_once_and_each_has_its_own(unopened):
    last = unopened.cuda.runtime.getDeviceCount() - 1

    def work(number):
        backend = cuda_backend(number)
        return backend, restore(device=backend.name).device

    with ThreadPoolExecutor(4) as threads:
        opened = list(threads.map(cuda_backend, [last] * 4))
        assert threads.submit(work, last).result() == (opened[0], f"cuda:{last}")
    assert len(set(opened)) == 1
    result = restore(unopened.asarray(IMAGE), device=f"cuda:{last}")
    assert (result.device, result.image.device.id) == (f"cuda:{last}", 0)
    assert unopened.cuda.runtime.getDevice() == 0


def test_a_result_is_kept_where_the_gpu_has_no_room_for_it(gpu):
    image = gpu.asarray(IMAGE, np.uint8)
    with allocations(gpu.xp, largest=1900):
        result = restore(image)
    assert isinstance(result.image, np.ndarray)
    assert isinstance(result.fitted, np.ndarray)
    assert any("no room for the result" in note for note in result.notes)


def test_a_card_with_no_room_to_sample_a_cupy_image_leaves_it_to_the_host(gpu, monkeypatch):
    def full(*_, **__):
        raise MemoryError

    monkeypatch.setattr(gpu.xp, "stack", full)
    assert distance(restore(gpu.asarray(IMAGE)).image.get(), restore().image) < 1e-6


def test_out_of_memory_gives_smaller_tiles(gpu):
    image = scene((40, 420))[0]
    with allocations(gpu.xp, largest=380_000):
        result = restore(image, **USES["steered"])
    assert result.device == "cuda:0"
    assert any("smaller tiles" in note for note in result.notes)
    assert distance(result.image, restore(image, device="cpu", **USES["steered"]).image) < 0.02


def test_out_of_memory_at_any_size_gives_the_cpu(gpu):
    with allocations(gpu.xp, largest=1000):
        result = restore()
    assert (result.device, codes(result)) == ("cpu", {"gpu memory"})
    np.testing.assert_array_equal(result.image, restore(device="cpu").image)


@pytest.mark.parametrize("message", ["CUFFT_ALLOC_FAILED", "CUDA_ERROR_OUT_OF_MEMORY"])
def test_the_drivers_own_lack_of_memory_counts_too(gpu, monkeypatch, message):
    def fail(*_):
        raise RuntimeError(message)

    monkeypatch.setattr(gpu, "rfft", fail)
    assert restore().device == "cpu"
