"""A benchmark's figures, each beside its goal and the baseline that was recorded for it.

A benchmark fails only when a figure falls behind its baseline, so a goal that is not met yet
hides no loss. With SMRE_RECORD_BASELINE=1 a run writes its figures to `baseline.json`.
"""

import json
import math
import os
from dataclasses import dataclass
from pathlib import Path

from benchmarks.common import print_row

BASELINE = Path(__file__).with_name("baseline.json")
DECIBELS = 0.1
"""The slack of a score in dB."""
_SLACK, _SLACK_OF_TIMES = 0.05, 0.5
"""As shares. Processors round differently, and the ratio of two times depends on the machine."""


@dataclass(frozen=True)
class Figure:
    value: float
    low: float | None
    high: float | None
    """The goal lies between these. `None` is a side with no goal, and infinity a good side."""
    slack: float | None = None
    timed: bool = False

    @property
    def goal(self):
        if self.low is None or self.high is None:
            return ""
        if math.isinf(self.low) or math.isinf(self.high):
            return f"<= {self.high}" if math.isinf(self.low) else f">= {self.low}"
        return f"{self.low} to {self.high}"

    @property
    def meets_goal(self):
        return bool(self.goal) and self.low <= self.value <= self.high

    def is_behind(self, baseline):
        """A baseline of `None` says that there was no value. A time that meets its goal passes."""
        if baseline is None or (self.timed and self.meets_goal):
            return False
        if math.isnan(self.value):
            return True
        ends = [end for end in (self.low, self.high) if end is not None and math.isfinite(end)]
        share = _SLACK_OF_TIMES if self.timed else _SLACK
        if len(ends) == 2:
            outside = [max(self.low - k, k - self.high, 0) for k in (self.value, baseline)]
            return outside[0] - outside[1] > share * (self.high - self.low)
        slack = share * max(map(abs, [baseline, *ends])) if self.slack is None else self.slack
        if self.low == -math.inf:
            return self.value > baseline + slack
        # A ratio that should be high gets as much room as its inverse would.
        return self.value < baseline - (slack / (1 + share) if self.timed else slack)


class Goals:
    def __init__(self, benchmark, usual=True):
        """Only a run with the `usual` seed and sizes can be compared with the baseline."""
        self._benchmark, self._usual, self._figures = benchmark, usual, {}

    def at_most(self, name, value, goal, **how):
        self._add(name, Figure(float(value), -math.inf, goal, **how))

    def at_least(self, name, value, goal, **how):
        self._add(name, Figure(float(value), goal, math.inf, **how))

    def between(self, name, value, low, high):
        self._add(name, Figure(float(value), low, high))

    def report(self):
        """Prints the table, and returns the exit status."""
        if self._usual and os.environ.get("SMRE_RECORD_BASELINE") == "1":
            self._record()
        recorded = _read().get(self._benchmark, {}) if self._usual else {}
        behind = [k for k, own in self._figures.items() if own.is_behind(recorded.get(k))]
        print()
        print_row("Measure", "Figure", "Goal", "Met", "Baseline", header=True)
        for name, own in self._figures.items():
            met = own.goal and ("yes" if own.meets_goal else "not yet")
            then = "none" if recorded.get(name) is None else f"{recorded[name]:.4g}"
            print_row(name, f"{own.value:.4g}", own.goal, met, then + ", BEHIND" * (name in behind))
        print(f"\n{len(behind)} of {len(self._figures)} figures fell behind the baseline.")
        return int(bool(behind))

    def _add(self, name, figure):
        if name in self._figures:
            raise ValueError(f"two figures are named {name!r}")
        self._figures[name] = figure

    def _record(self):
        every = _read()
        every.setdefault(self._benchmark, {}).update(
            (name, float(f"{own.value:.4g}") if math.isfinite(own.value) else None)
            for name, own in self._figures.items()
        )
        text = json.dumps(dict(sorted(every.items())), indent=1, ensure_ascii=False)
        BASELINE.write_text(text + "\n", "utf-8")


def _read():
    return json.loads(BASELINE.read_text("utf-8"))
