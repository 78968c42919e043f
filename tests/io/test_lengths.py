"""Lengths as users type them."""

import pytest

from smre_gpu.core.lengths import parse_lengths


@pytest.mark.parametrize(
    "text", ["60nm", "60 nm", "60NM", "0.06µm", "0.06μm", ".06 um", "6e-2micron"]
)
def test_ways_to_write_a_length(text):
    assert parse_lengths(text, "--fwhm")[0].value == 0.06


@pytest.mark.parametrize(
    "text", ["60", "0,06um", "60,600nm", "-60nm", "0px", "60nm,1um,2um", "60 furlongs", ""]
)
def test_ambiguous_lengths_are_refused(smre, raw, text):
    assert (
        smre("deconvolve", "raw.tif", f"--fwhm={text}", "-o", "out.tif", status=2).count("\n") == 1
    )
