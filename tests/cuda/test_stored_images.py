"""Images as users have them give the CPU's result and the CPU's notes, and cross the bus once."""

import copy
import pickle

import numpy as np
import pytest
from scipy import ndimage

import smre_gpu
from smre_gpu.backend.devices import select_backend
from smre_gpu.calibration import sampling
from tests.cuda.support import codes, scene
from tests.support import distance

pytestmark = [pytest.mark.cuda, pytest.mark.gpu]

PLANE, PSF = scene((48, 56))
STACK, PSF_3D = scene((5, 24, 32), peak=200)


def changed(image, index, value):
    image = image.astype(np.result_type(image, value))
    image[index] = value
    return image


def shifted_lines(image):
    return changed(image, np.s_[1::2], np.roll(image[1::2], 3, axis=1))


def noise(shape, mean):
    return np.random.default_rng(1).poisson(mean, shape)


CASES = {
    "border": (changed(PLANE, np.s_[:, :9], 0), {}, "zero fill"),
    "rotated": (ndimage.rotate(PLANE + noise(PLANE.shape, 20), 9, order=0), {}, "zero fill"),
    "stopped scan": (changed(STACK, np.s_[-1], 0), {}, "zero fill"),
    "saturated": (np.minimum(PLANE, 40), {}, "saturated"),
    "hot": (changed(PLANE, (20, 20), 4000), {}, "hot pixels"),
    "infinite": (changed(PLANE, np.s_[3, 4:6], np.inf), {}, "not finite"),
    "empty": (noise((40, 40), 3), {}, "drawn even"),
    "empty on a slope": (
        noise((40, 40), np.linspace(3, 9, 40)),
        {"background": np.linspace(2, 8, 40)},
        "drawn even",
    ),
    "constant": (np.full((16, 16), 7), {}, "drawn even"),
    "dim plane": (changed(STACK, 2, STACK[2] // 3), {"correct": "bleaching"}, "bleaching"),
    "lines": (shifted_lines(scene((96, 96), 300)[0]), {"correct": "lines"}, "lines"),
    "camera": (3.7 * PLANE + 100, {"background": "auto"}, "background"),
    "too dark": (PLANE, {"background": 30}, None),
}


@pytest.mark.parametrize("case", CASES)
def test_both_devices_find_and_draw_the_same(gpu, case):
    image, options, code = CASES[case]
    psf = PSF_3D if image.ndim == 3 else PSF
    wanted = smre_gpu.deconvolve(image, psf, device="cpu", **options)
    assert code in codes(wanted) if code else wanted.diagnosis.cause == "background too high"
    for given in (image, gpu.xp.asarray(image)):
        found = smre_gpu.deconvolve(given, psf, device="cuda", **options)
        assert type(found.image) is type(found.fitted) is type(given)
        assert (found.notes, found.diagnosis) == (wanted.notes, wanted.diagnosis)
        assert distance(gpu.xp.asnumpy(found.image), wanted.image) < 1e-3
        assert distance(gpu.xp.asnumpy(found.fitted), wanted.fitted) < 1e-3


@pytest.mark.parametrize(
    "stored",
    ["?", "u1", "i1", "u2", ">u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", ">f4", "f8", "g"],
)
def test_every_stored_type_is_read(gpu, stored):
    image = (PLANE[::-1].T - 3 * (np.dtype(stored).kind in "if")).astype(stored)
    data, largest = gpu.pixels.in_units(gpu.asarray(image), 2, 1, False, "float32")
    np.testing.assert_array_equal(data.get(), (image.astype(float) - 1) / 2)
    assert largest == np.abs(data.get()).max()


def test_the_signs_of_a_fill_are_the_hosts_at_every_brightness(gpu, rng):
    means = np.geomspace(0.02, 9, 300)[:, None, None] * rng.lognormal(0, 0.3, (300, 45, 1))
    planes = rng.poisson(means, (300, 45, 70)).astype(np.uint16)
    for plane in planes[::2]:
        walk = np.cumsum(rng.integers(-1, 2, (2, rng.integers(10, 60))), axis=1)
        plane[(walk[0] + rng.integers(45)) % 45, (walk[1] + rng.integers(70)) % 70] = 0
    planes[::3, 7:9, 5:50] = 0
    planes[1::6, 3:40, -2:] = 0
    wanted = select_backend("cpu").pixels.zero_signs(planes)
    assert 50 < wanted[1].sum() < 250
    np.testing.assert_array_equal(gpu.pixels.zero_signs(gpu.asarray(planes)), wanted)


def test_a_cupy_result_splits_saves_and_draws(gpu, tmp_path):
    image = np.stack([PLANE, PLANE[::-1]], axis=-1)
    found, wanted = (
        smre_gpu.deconvolve(given, PSF, axes="YXC") for given in (gpu.xp.asarray(image), image)
    )
    assert distance(found.channels[1].image.get(), wanted.image[..., 1]) < 1e-5
    assert distance(found.channels[1].fitted.get(), wanted.fitted[..., 1]) < 1e-5
    np.testing.assert_array_equal(found.recording.image, image)
    saved = smre_gpu.read(found.save(tmp_path / "out.tif"))[0]
    np.testing.assert_array_equal(saved.image, found.image.get().transpose(2, 0, 1))
    assert found.figure().axes
    assert "<img" in found._repr_html_()


def test_a_cupy_result_outlasts_its_input_and_being_copied(gpu):
    frames = gpu.asarray(np.stack([PLANE] * 3))
    result = smre_gpu.deconvolve(frames[0], PSF)
    frames.fill(0)
    np.testing.assert_array_equal(result.recording.image, PLANE)
    for own in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result), result):
        assert type(own.image) is type(own.fitted) is gpu.xp.ndarray


def test_counts_go_up_once_as_stored_and_the_fit_comes_down_when_asked_for(gpu, driver):
    def moved(work):
        before = driver.totals()
        value, used = work(), driver.totals() - before
        return value, used["to_device_bytes"], used["to_host_bytes"]

    small, large = (scene((side, side))[0].astype(np.uint16) for side in (32, 256))
    smre_gpu.deconvolve(small, PSF)
    weights = moved(lambda: smre_gpu.deconvolve(small, PSF))[1] - small.nbytes
    result, up, down = moved(lambda: smre_gpu.deconvolve(large, PSF))
    assert up - weights == large.nbytes
    assert 1 <= down / (4 * large.size) < 1.05
    assert moved(lambda: result.fitted)[2] == 4 * large.size
    assert moved(lambda: result.fitted)[2] == 0


def test_of_a_cupy_image_only_samples_come_down(gpu, driver, monkeypatch):
    def fetched(height):
        image = gpu.asarray(np.vstack([part, part[::-1]] * (height // 256)), np.uint16)
        before = driver.totals()
        assert isinstance(smre_gpu.deconvolve(image, PSF).image, gpu.xp.ndarray)
        return (driver.totals() - before)["to_host_bytes"], image.nbytes

    part = scene((128, 512))[0]
    fetched(256)
    (less, smaller), (more, larger) = fetched(768), fetched(1280)
    assert smaller > 2 * sampling.SURVEYED_PIXELS
    assert more - less < 0.15 * (larger - smaller)
