"""The viewer's projection, contrast for each channel, and saving."""

import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.support import scene

STACK = np.stack([scene(name, (4, 32, 40)).raw for name in ("spots", "filaments")], 1)


@pytest.mark.slow
def test_a_projection_is_shown_and_saved(smre, visit):
    described = {"axes": "ZCYX", "unit": "um"}
    tifffile.imwrite(
        "a.tif", STACK.astype("u2"), imagej=True, resolution=(50, 50), metadata=described
    )
    smre("denoise", "a.tif", "-o", "out.tif", "--report")
    page = visit("out.html")

    def saved(button):
        with page.expect_download() as download:
            page.click(button)
        return download.value.path()

    page.check("#projection")
    page.evaluate("line = { from: { x: 0.5, y: 9.5 }, to: { x: 39.5, y: 9.5 } }; draw()")
    table = np.loadtxt(saved("#save-profile"), delimiter=",", skiprows=1)
    np.testing.assert_allclose(table[:, 0], 20 * np.arange(40))
    np.testing.assert_array_equal(table[:, [1, 3]].T, STACK.max(axis=0)[:, 9])

    before = np.asarray(Image.open(saved("#save-view"))).mean(axis=(0, 1))
    page.locator("#contrasts input").first.fill("2")
    after = np.asarray(Image.open(saved("#save-view"))).mean(axis=(0, 1))
    assert after[1] > 1.2 * before[1]
    assert after[0] == pytest.approx(before[0])
