import shutil
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.support import require


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    require(program and find_spec("playwright"), "Chromium and the extra `viewers`")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture
def visit(browser):
    """Opens a file at laptop width. The page must fetch nothing, and report no error."""
    page, faults = browser.new_page(viewport={"width": 1366, "height": 768}, offline=True), []
    page.on("console", lambda line: faults.append(line.text) if line.type == "error" else None)
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on(
        "request",
        lambda sent: (
            None
            if sent.is_navigation_request() or sent.url.startswith("data:")
            else faults.append(sent.url)
        ),
    )

    def open_file(path):
        page.goto(Path(path).resolve().as_uri())
        if page.locator("#view").count():
            page.wait_for_selector("body[data-ready]")
        return page

    yield open_file
    page.close()
    assert faults == []
