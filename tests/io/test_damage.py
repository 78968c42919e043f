"""A damaged file ends in a result or in one line, and the rest of the batch goes on."""

from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile

from tests.io.writers import (
    write_czi,
    write_ics,
    write_ims,
    write_imspector_ptu,
    write_lif,
    write_obf,
    write_oif,
    write_ome_zarr,
    write_ptu,
)
from tests.support import files_in, scene

STACK = scene("cells", (4, 20, 24)).raw.astype("u2")
WRITERS = {
    "a.tif": lambda path: tifffile.imwrite(path, STACK, imagej=True, metadata={"axes": "ZYX"}),
    "a.ome.tif": lambda path: tifffile.imwrite(
        path, STACK, compression="zlib", metadata={"axes": "ZYX"}
    ),
    "a.ics": lambda path: write_ics(path, STACK),
    "z.ics": lambda path: write_ics(path, STACK, compressed=True),
    "1.ics": lambda path: write_ics(path, STACK, version=1),
    "a.obf": lambda path: write_obf(path, {"STED": STACK}, compressed=True),
    "a.lif": lambda path: write_lif(path, [("STED", STACK, "")]),
    "a.czi": lambda path: write_czi(path, STACK),
    "a.ome.zarr": lambda path: write_ome_zarr(path, STACK),
    "a.ims": lambda path: write_ims(path, STACK),
    "a.oif": lambda path: write_oif(path, STACK),
    "a.ptu": lambda path: write_ptu(path, STACK),
    "i.ptu": lambda path: write_imspector_ptu(path, STACK[:, None, None] // 8),
    "c.obf": lambda path: write_obf(path, {"STED": STACK}, chunk=500),
    "a.png": lambda path: path.write_bytes(imagecodecs.png_encode(STACK[0])),
    "a.npy": lambda path: np.save(path, STACK),
}
DRAWS = 16


def damage(path, number, rng):
    """Odd draws are cut short. The others get new bytes, at first only in their headers."""
    content = np.fromfile(path, "u1")
    if number % 2:
        content = content[: rng.integers(len(content))]
    else:
        reach = min(len(content), 600 * (1 + number))
        content[rng.integers(reach, size=3)] = rng.integers(256, size=3)
    content.tofile(path)


@pytest.mark.parametrize("name", WRITERS)
def test_damaged_files_end_in_a_result_or_one_line(smre, rng, name):
    for number in range(DRAWS + 1):
        folder = Path("in", f"{number:02}")
        folder.mkdir(parents=True)
        WRITERS[name](folder / name)
        if number < DRAWS:
            damage(folder / rng.choice(files_in(folder)), number, rng)
    lines = smre("denoise", "in", "-o", "out", "--quiet", status=1).splitlines()
    assert [line for line in lines if not line.startswith(("error: in", "warning: "))] == []
    assert [line for line in lines if "unexpected" in line and "please report" in line] == []
    refused = 0
    for number in range(DRAWS + 1):
        refusals = sum(line.startswith(f"error: {Path('in', f'{number:02}')}") for line in lines)
        results = list(Path("out").glob(f"{number:02}/*.tif"))
        assert refusals + len(results) == 1
        refused += refusals
        assert all(np.isfinite(tifffile.imread(path)).all() for path in results)
    assert results, "the whole file comes last"
    assert refused >= DRAWS // 4, "too little of the damage reached the reader"
