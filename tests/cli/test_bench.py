"""`smre bench`."""

from tests.support import files_in, record


def test_bench_says_which_devices_it_timed(smre):
    assert "CPU times only" in smre("bench", "--sizes", "24,32", "--device", "cpu", "-o", "bench")
    rows = record("bench/bench.json")["rows"]
    assert {"steered_step", "PAPC iteration", "whole default run"} <= {row["name"] for row in rows}
    assert all(list(row["seconds"]) == ["cpu"] for row in rows)
    assert files_in("bench") == ["bench.json", "bench.png"]
