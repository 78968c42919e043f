"""Helpers for tests of whole batches."""

import time
from pathlib import Path

import numpy as np
import tifffile

from tests.support import files_in, scene


def write_folder(count, shape=(48, 56)):
    Path("in").mkdir()
    for seed in range(count):
        tifffile.imwrite(f"in/{seed}.tif", scene(shape=shape, seed=seed).raw.astype("u2"))


def assert_same_results(folder, other):
    assert files_in(folder) == files_in(other)
    for path in Path(folder).glob("*.tif"):
        np.testing.assert_allclose(
            tifffile.imread(path), tifffile.imread(Path(other, path.name)), atol=1e-3
        )


def wait_for(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)
