"""Any request survives JSON."""

import json
from pathlib import Path

from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import smre_gpu
from smre_gpu.core.lengths import Length
from smre_gpu.core.options import OPTIONS, Options
from smre_gpu.core.psfs import BackgroundImage, EstimatedPsf, GivenImage, MeasuredPsf, PsfWidths
from smre_gpu.io.settings import keywords_in, settings_of

POSITIVE = st.floats(0.06, 1e4)
SMALL = st.integers(1, 40)
PROFILES = st.sampled_from(["gaussian", "mixed", "lorentzian"])
IMAGES = arrays.arrays(float, arrays.array_shapes(max_side=3), elements=st.floats(0, 9))
PATHS = st.none() | st.just(Path("file.tif"))
SPANS = st.builds(lambda a, n: slice(a, n and a + n), st.integers(0, 99), st.none() | SMALL)


def some(items, least=1, most=3):
    return st.lists(items, min_size=least, max_size=most, unique=True).map(tuple)


WIDTHS = st.builds(
    PsfWidths,
    some(st.builds(Length, POSITIVE, st.booleans()), 1, 2),
    PROFILES,
    st.none() | POSITIVE,
)
BLURS = st.builds(EstimatedPsf, PROFILES) | WIDTHS | st.builds(MeasuredPsf, IMAGES, PATHS)
KEYWORDS = {
    "regularizer": st.sampled_from(["learned", "tv", "l2", "hessian", "quadratic"])
    | st.builds(smre_gpu.Huber, POSITIVE)
    | st.builds(smre_gpu.Learned, POSITIVE, POSITIVE)
    | st.builds(smre_gpu.Steered, st.booleans(), POSITIVE),
    "strength": POSITIVE,
    "noise": st.sampled_from(["auto", "poisson", "gaussian"])
    | st.builds(smre_gpu.Poisson, POSITIVE, st.floats(-9, 9))
    | st.builds(smre_gpu.Gaussian, POSITIVE),
    "confidence": st.floats(0.01, 0.99),
    "windows": some(SMALL),
    "threshold": some(POSITIVE),
    "nonnegative": st.booleans(),
    "boundary": st.just("periodic"),
    "spacing": some(POSITIVE),
    "solver": st.just("papc"),
    "device": st.just("cuda:1"),
    "dtype": st.just("float64"),
    "tol": st.floats(0, 1),
    "max_iter": SMALL,
    "correct": some(st.sampled_from(["lines", "drift", "bleaching"])),
    "psf": some(BLURS, 0),
    "background": some(
        st.floats(-9, 9) | st.just("auto") | st.builds(BackgroundImage, IMAGES, PATHS)
    ),
    "axes": st.permutations("TCZYX").map("".join),
    "pixel_size": st.sampled_from(["20nm", "0.0123um,333nm"]),
    "channel": some(SMALL),
    "crop": st.dictionaries(st.sampled_from("zyx"), SPANS, min_size=1),
    "time": SPANS | some(SMALL),
    "memory": st.sampled_from(["2GB", 12345]),
    "output_type": st.just("uint16"),
    "series": some(st.text(max_size=5)),
    **{name: st.booleans() for name in ("sequence", "report", "overwrite", "redo")},
}


@settings(max_examples=150)
@given(st.fixed_dictionaries({}, optional=KEYWORDS) | st.just({"estimate": "conservative"}))
def test_any_request_survives_json(keywords):
    request = Options.of(**keywords)
    files = [part for part in (*request.psf, *request.background) if isinstance(part, GivenImage)]

    def find(kind, described):
        return next(f for f in files if type(f) is kind and f.describe() == described)

    text = json.dumps(settings_of(request), allow_nan=False)
    assert Options.of(**keywords_in(json.loads(text), OPTIONS, find)) == request
