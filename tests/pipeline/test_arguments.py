"""Bad arguments are refused by name."""

import numpy as np
import pytest

import smre_gpu
from smre_gpu import InputError, deconvolve
from tests.support import PSF, scene


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"image": np.zeros((2, 2, 2, 2))}, "1, 2 or 3 axes"),
        ({"image": np.zeros((0, 4))}, "empty"),
        ({"image": np.full((4, 4), np.nan)}, "no finite pixels"),
        ({"image": np.ones((4, 4), complex)}, "real numbers"),
        ({"image": -np.ones((9, 9)), "noise": smre_gpu.Poisson()}, "cannot be negative"),
        ({"psf": np.zeros((3, 3))}, "no positive value"),
        ({"psf": np.full((3, 3), np.nan)}, "NaN"),
        ({"psf": np.ones((3, 3, 3))}, "3 axes"),
        ({"psf": None}, "denoise"),
        ({"estimate": "best"}, "sharp, conservative"),
        ({"regularizer": "l1"}, "unknown `regularizer`"),
        ({"estimate": "conservative", "regularizer": "steered"}, "sharp only"),
        ({"estimate": "conservative", "strength": 1}, "no effect"),
        ({"strength": -1}, "positive"),
        ({"confidence": 90}, "between 0 and 1"),
        ({"windows": (1, 2.5)}, "whole numbers"),
        ({"windows": (1, 2), "threshold": (3, 3, 3)}, "3 values"),
        ({"spacing": (1, 1, 1)}, "3 values for 2 axes"),
        ({"background": np.ones(3)}, "does not fit"),
        ({"background": -1}, "cannot be negative"),
        ({"dtype": np.float16}, "float32, float64"),
        ({"device": "gpu"}, "unknown device"),
        ({"tol": np.nan}, "tol"),
        ({"memory": "2"}, "600MB"),
        ({"memory": "1kB"}, "smallest tile"),
    ],
)
def test_bad_input_names_its_cause(changes, cause):
    with pytest.raises(InputError, match=cause):
        deconvolve(**{"image": scene().raw, "psf": PSF} | changes)


def test_a_psf_with_its_peak_at_index_0_is_centred():
    wrapped = deconvolve(scene().raw, np.fft.ifftshift(PSF))
    np.testing.assert_allclose(wrapped.image, deconvolve(scene().raw, PSF).image, atol=1e-3)
    assert any("index 0" in note for note in wrapped.notes)


def test_widths_are_no_psf():
    with pytest.raises(InputError, match=r"psf .* from_fwhm|psf .*\.from_fwhm"):
        deconvolve(scene().raw, (3.0, 3.0))


def test_a_camera_offset_declared_as_counts_voids_the_statement():
    result = deconvolve(scene().raw + 1000, PSF, noise=smre_gpu.Poisson())
    assert result.validity == "void"
    assert any("offset" in warning for warning in result.warnings)


ODD = [None, True, 0, -1, 3, 0.5, 1e30, 1e-30, np.nan, np.inf, 2j, "", "auto", b"x", (), (1, 2)]
ODD += [[[1]], {}, np.ones((2, 3)), np.float32(2), object(), len]
FITTING = {
    "psf": [PSF, np.ones((1, 1)), PSF[3], "auto"],
    "estimate": ["conservative"],
    "regularizer": ["steered", "tv", smre_gpu.Huber(1), smre_gpu.Learned(5, 0.1)],
    "noise": ["gaussian", smre_gpu.Poisson(2, -3), smre_gpu.Gaussian(1e-6)],
    "boundary": ["periodic"],
    "solver": ["papc"],
    "dtype": ["float64", np.float32],
    "correct": ["lines", ("drift", "bleaching")],
    "device": ["cpu"],
    "memory": ["1GB"],
}
FITTING |= {name: [] for name in ("strength", "background", "confidence", "windows", "threshold")}
FITTING |= {name: [] for name in ("nonnegative", "spacing", "tol", "max_iter")}


@pytest.mark.parametrize("seed", range(4))
def test_any_keywords_end_in_a_finite_result_or_a_refusal_that_names_one(seed):
    rng = np.random.default_rng(seed)
    for _ in range(80):
        drawn = {}
        for name in rng.choice(list(FITTING), rng.integers(1, 4), replace=False):
            values = FITTING[name] if FITTING[name] and rng.random() < 0.7 else ODD
            drawn[str(name)] = values[rng.integers(len(values))]
        arguments = {"psf": PSF, "max_iter": 10} | drawn
        try:
            sound = np.isfinite(deconvolve(scene(shape=(16, 20)).raw, **arguments).image).all()
        except InputError as error:
            sound = any(name in str(error).lower() for name in drawn) or print(error)
        except Exception as error:
            sound = print(repr(error))
        assert sound, drawn


@pytest.mark.parametrize("mean", [3, np.linspace(1, 30, 32)], ids=["even", "sloped"])
def test_the_image_and_the_fit_are_arrays_of_their_own_in_the_type_asked_for(rng, mean):
    noise = smre_gpu.Poisson(np.float64(2), np.float64(0))
    for options in ({}, {"noise": noise}):
        counts = 2 * rng.poisson(mean, (32, 32)) if options else rng.poisson(mean, (32, 32))
        result = smre_gpu.denoise(counts, boundary="periodic", **options)
        assert not np.shares_memory(result.image, result.fitted)
        assert result.image.dtype == result.fitted.dtype == np.float32
