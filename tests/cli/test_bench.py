"""`smre bench`."""

import pytest
from skimage import restoration

from smre_gpu.backend.devices import select_backend
from smre_gpu.report.timings import richardson_lucy
from tests.support import PSF, distance, files_in, record, scene


@pytest.mark.slow
def test_bench_says_which_devices_it_timed(smre):
    assert "CPU times only" in smre(
        "bench", "--sizes", "24,32", "--device", "cpu", "--seconds", 900, "--kernels", "-o", "bench"
    )
    rows = record("bench/bench.json")["rows"]
    assert {"steered_step", "PAPC iteration", "whole default run", "Richardson-Lucy, 50"} <= {
        row["name"] for row in rows
    }
    assert all(list(row["seconds"]) == ["cpu"] for row in rows)
    assert files_in("bench") == ["bench.json", "bench.png"]


def test_bench_leaves_out_what_it_has_no_time_for(smre):
    said = smre("bench", "--sizes", "32,20000", "--seconds", 1, "-o", "bench")
    assert "no time for 20000" in said
    assert {row["size"] for row in record("bench/bench.json")["rows"]} == {32}


def test_by_default_it_times_a_plane_and_a_stack_as_whole_runs(smre):
    smre("bench", "--sizes", "32", "--seconds", 900, "-o", "bench")
    rows = [(row["name"], row["shape"]) for row in record("bench/bench.json")["rows"]]
    names = "whole default run", "Richardson-Lucy, 50"
    assert rows == [(name, shape) for shape in ([32, 32], [4, 16, 16]) for name in names]


def test_its_richardson_lucy_is_scikit_images():
    raw = scene("cells", (96, 96)).raw.astype("f4")
    ours = richardson_lucy(raw, PSF, select_backend("cpu"))
    theirs = restoration.richardson_lucy(raw, PSF.astype("f4"), 50, clip=False)
    assert distance(ours[32:-32, 32:-32], theirs[32:-32, 32:-32]) < 0.01
