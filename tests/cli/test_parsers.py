"""Whatever is typed or edited is understood, or refused in words."""

import json
import math
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

from smre_gpu import InputError
from smre_gpu.cli.app import app
from smre_gpu.core.lengths import parse_lengths
from smre_gpu.core.options import Options
from tests.support import record

NUMBERS = st.floats().map(str) | st.integers().map(str) | st.sampled_from(["1e999", "9" * 400, "٣"])
UNITS = st.sampled_from(["", "nm", " µm", "px", "MB", "GiB", "k", ",", ",2um"])
TEXTS = st.text(max_size=8) | st.tuples(NUMBERS, UNITS).map("".join)


@pytest.mark.parametrize(
    "parse",
    [
        lambda text: [length.value for length in parse_lengths(text, "--fwhm")],
        lambda text: [Options.of(memory=text).memory],
    ],
    ids=["lengths", "sizes"],
)
def test_lengths_and_sizes(parse):
    outcomes = Counter()

    @settings(max_examples=400)
    @given(TEXTS)
    def tried(text):
        try:
            values = parse(text)
        except InputError:
            outcomes["refused"] += 1
        else:
            outcomes["understood"] += 1
            assert values
            assert all(0 < value < math.inf for value in values)

    tried()
    assert min(outcomes["refused"], outcomes["understood"]) >= 10, outcomes


@given(st.text("TCZYXQ0 ", max_size=6))
@example("TYX")
@example("YY")
def test_axes(text):
    if set(text) <= set("TCZYX") and len(set(text)) == len(text) > 0:
        assert Options.of(axes=text).read.axes == text
    else:
        with pytest.raises(InputError, match="`axes`"):
            Options.of(axes=text)


def places(value, path=()):
    keys = (
        value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    )
    for key in keys:
        yield (*path, key)
        yield from places(value[key], (*path, key))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_edited_records(smre, raw, seed):
    restore = ["deconvolve", "raw.tif", "psf.tif", "--fwhm", "3px", "-o", "out"]
    smre(*restore)
    rng, whole = np.random.default_rng(seed), Path("out/raw.json").read_text()
    values = [None, -1, 1e308, "text", "", [], [None], {}, {"name": 3}, True]
    paths = list(places(record("out/raw.json")))
    outcomes = Counter()
    for _ in range(60):
        edited = part = json.loads(whole)
        *parents, key = paths[rng.integers(len(paths))]
        for name in parents:
            part = part[name]
        part[key] = values[rng.integers(len(values))]
        if rng.random() < 0.2:
            del part[key]
        Path("out/raw.json").write_text(json.dumps(edited))
        for arguments in (restore, ["check", "raw.tif", "out/raw.tif"]):
            result = CliRunner().invoke(app, arguments, catch_exceptions=False)
            assert "please report" not in result.output, (parents, key)
            assert (
                result.exit_code == 0 or "error: " in result.output or "rejected" in result.output
            )
            outcomes[arguments[0], result.exit_code == 0] += 1
    assert len(outcomes) == 4, "each command both accepts and refuses"
    assert min(outcomes.values()) >= 10, outcomes
