"""A benchmark fails when a figure falls behind its baseline, and not when it misses its goal."""

import math

import pytest

from benchmarks import goals


@pytest.mark.parametrize(
    ("kind", "goal", "how", "recorded", "passing", "failing"),
    [
        ("at_most", [0.05], {}, 0.37, [0.01, 0.38], [0.4, math.nan]),
        ("at_most", [0], {}, 0, [0], [1]),
        ("at_least", [0.8], {}, 0.56, [0.53, 0.9], [0.5]),
        ("at_least", [0.8], {}, 1, [0.96], [0.9]),
        ("at_least", [None], {"slack": 0.1}, 22.3, [22.25], [22.1]),
        ("at_most", [2.4], {"timed": True}, 1, [2.4], [2.5]),
        ("at_most", [None], {"timed": True}, 1, [1.4], [1.6]),
        ("between", [27, 38], {}, 22, [22, 38, 43], [21, 44]),
        ("between", [180, 205], {}, math.nan, [math.nan, 100], []),
    ],
)
def test_the_exit_status(tmp_path, monkeypatch, kind, goal, how, recorded, passing, failing):
    def status(value, usual=True):
        own = goals.Goals("one", usual)
        getattr(own, kind)("figure", value, *goal, **how)
        return own.report()

    monkeypatch.setattr(goals, "BASELINE", tmp_path / "baseline.json")
    goals.BASELINE.write_text("{}")
    with monkeypatch.context() as recording:
        recording.setenv("SMRE_RECORD_BASELINE", "1")
        assert status(recorded) == 0
    assert [status(value) for value in passing + failing] == [0] * len(passing) + [1] * len(failing)
    assert not any(status(value, usual=False) for value in failing)
