"""The viewer and the overview, driven in a real browser."""

import base64
import os
import shutil
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile

from smre_gpu.cli.app import app
from tests.support import scene

pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name == "nt", reason="for its file names")]
MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A time-lapse of two-channel stacks, a file with a blinking spot, and a broken one."""
    from typer.testing import CliRunner

    folder = tmp_path_factory.mktemp("pages")
    (folder / "in").mkdir()
    volumes = [[scene(n, (3, 40, 48), 60, t).raw for n in ("spots", "cells")] for t in range(2)]
    metadata = {"axes": "TCZYX", "PhysicalSizeX": 0.02, "PhysicalSizeY": 0.02}
    metadata["Channel"] = {"Name": [f"</script>{MARKUP}", "b"], "Color": [-16776961, 16711935]}
    pixels = np.array(volumes, "u2")
    tifffile.imwrite(
        folder / f"in/{MARKUP}.ome.tif", pixels, photometric="minisblack", metadata=metadata
    )
    blinking = scene("cells", (96, 96), 30).raw.astype("u2")
    blinking[40, 47:54] += np.array([20, 90, 220, 300, 220, 90, 20], "u2")
    tifffile.imwrite(folder / "in/blinking.tif", blinking)
    shutil.copy(__file__, folder / "in/broken.tif")
    options = "--fwhm", "3px", "--profile", "gaussian", "--report", "-o", str(folder / "out")
    assert CliRunner().invoke(app, ["deconvolve", str(folder / "in"), *options]).exit_code == 1
    return folder / "out"


@pytest.fixture
def page(visit, folder):
    return visit(folder / f"{MARKUP}.ome.html")


def shown(page, canvas="view"):
    address = page.evaluate("id => document.getElementById(id).toDataURL()", canvas)
    return imagecodecs.png_decode(base64.b64decode(address.partition(",")[2])).astype(int)


def drag(page, start, stop):
    box = page.locator("#view").bounding_box()
    page.mouse.move(box["x"] + start * box["width"], box["y"] + box["height"] / 2)
    page.mouse.down()
    page.mouse.move(box["x"] + stop * box["width"], box["y"] + box["height"] / 2, steps=3)
    page.mouse.up()


@pytest.mark.parametrize(("slider", "value"), [("z", 0), ("t", 1), ("zoom", 2), ("contrast", 1)])
def test_a_slider_changes_the_picture_and_changes_it_back(page, slider, value):
    before, usual = shown(page), page.input_value(f"#{slider}")
    page.fill(f"#{slider}", str(value))
    assert np.any(shown(page) != before, axis=2).mean() > 0.2
    page.fill(f"#{slider}", usual)
    np.testing.assert_array_equal(shown(page), before)


def test_the_wipe_uncovers_the_rougher_raw_image(page):
    def roughness():
        return np.abs(np.diff(shown(page), axis=1)).mean()

    page.fill("#wipe", "0")
    restored = roughness()
    page.fill("#wipe", "50")
    drag(page, 0.5, 0.99)
    assert int(page.input_value("#wipe")) > 95
    assert roughness() > 1.2 * restored


def test_the_wheel_zooms_and_a_drag_pans(page):
    fitted, bar = shown(page), page.get_attribute("#view", "data-scale")
    page.hover("#view")
    for _ in range(4):
        page.mouse.wheel(0, -300)
    page.wait_for_function("document.getElementById('zoom').value > 1.9")
    zoomed = shown(page)
    assert bar != page.get_attribute("#view", "data-scale")
    assert bar.endswith("nm")
    drag(page, 0.2, 0.4)
    assert np.any(shown(page) != zoomed)
    page.click("#reset")
    np.testing.assert_array_equal(shown(page), fitted)


def test_a_line_gives_its_profile(page):
    empty = shown(page, "profile")
    page.click("#draw")
    drag(page, 0.3, 0.7)
    assert np.any(shown(page, "profile") != empty)


def test_channels_have_their_colours(page):
    page.locator("#channels input").nth(1).uncheck()
    red, green = shown(page)[40:-40, :, :2].sum(axis=(0, 1))
    assert red > 3 * green


@pytest.mark.parametrize(
    ("name", "overlay", "colour"),
    [(f"{MARKUP}.ome", "evidence", (255, 200, 50)), ("blinking", "failed", (255, 48, 48))],
)
def test_overlays_come_and_go(visit, folder, name, overlay, colour):
    page, counts = visit(folder / f"{name}.html"), []
    for state in (False, True):
        page.set_checked(f"#{overlay}", state)
        counts.append(np.count_nonzero(np.abs(shown(page)[..., :3] - colour).max(axis=2) < 70))
    assert counts[1] > counts[0] + 50


def test_markup_in_names_stays_text(page):
    assert MARKUP in page.inner_text("h1")
    assert f"</script>{MARKUP}" in page.inner_text("#channels")
    assert "network" in page.inner_text("blockquote >> nth=0")
    assert not page.locator("details").evaluate("details => details.open")


def test_the_overview_puts_the_doubtful_first_and_its_links_lead_on(visit, folder):
    page = visit(folder / "smre-overview.html")
    names = page.locator("tr td:nth-child(2)").all_inner_texts()
    assert [Path(name).name for name in names] == [
        "broken.tif",
        "blinking.tif",
        f"{MARKUP}.ome.tif",
    ]
    assert page.locator("img").evaluate_all("all => all.map(i => i.naturalWidth)") == [96, 48]
    page.click("text=viewer >> nth=1")
    assert MARKUP in page.inner_text("h1")
