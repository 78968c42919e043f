"""`--watch` in a terminal: rounds of a batch, until Ctrl-C."""

import signal
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from smre_gpu.batch.watch import Watch
from smre_gpu.batch.workers import Workers
from smre_gpu.cli.batches import Where, conclude, outcomes_of, running, tell
from smre_gpu.cli.messages import Notes
from smre_gpu.core.errors import InputError
from smre_gpu.core.notes import caution
from smre_gpu.core.options import Options
from smre_gpu.report.summary import Summary

_WORK_PER_SUMMARY = 10
"""In a long backlog, the summary is rewritten after so many times as long as that takes."""


def run_watch(
    inputs: Sequence[str], output: Path, options: Options, where: Where, notes: Notes
) -> None:
    with running(options, where, notes):
        watch = Watch(inputs, output, options)
        summary = _CurrentSummary(Summary(output), watch, notes)
        with (
            suppress(KeyboardInterrupt),
            _ended_as_by_ctrl_c(),
            where.start(options.device, notes, options.memory is None) as pool,
        ):
            notes.say(f"watching {', '.join(inputs)}; Ctrl-C ends it")
            while True:
                _one_round(watch, pool, summary, notes)
                time.sleep(watch.pause)
        for outcome in watch.end():
            tell(outcome, notes)
            summary.outdated = True
        summary.update()
        if watch.outcomes:
            conclude(summary.files, watch.outcomes, notes.quiet)


def _one_round(watch: Watch, pool: Workers, summary: "_CurrentSummary", notes: Notes) -> None:
    if (found := watch.look()) is not None:
        with closing(outcomes_of(found, watch.options, pool, notes, watch.folder)) as finished:
            for file, outcome in finished:
                summary.outdated = True
                if watch.settle(file, outcome):
                    tell(outcome, notes)
                if time.monotonic() > summary.due:
                    summary.update()
    summary.update()
    if pool.failure is not None:
        raise InputError(pool.failure)


class _CurrentSummary:
    def __init__(self, files: Summary, watch: Watch, notes: Notes) -> None:
        self.files, self._watch, self._notes = files, watch, notes
        self.outdated, self.due = False, 0.0

    def update(self) -> None:
        """A spreadsheet may have the table open, which must not end the watch."""
        if not self.outdated:
            return
        started = time.monotonic()
        try:
            self.files.write(self._watch.outcomes, self._watch.passed_over, always_paged=True)
            self.outdated = False
        except (InputError, OSError) as error:
            self._notes.tell(caution("summary", f"the summary cannot be kept current: {error}"))
        self.due = time.monotonic() + _WORK_PER_SUMMARY * (time.monotonic() - started)


@contextmanager
def _ended_as_by_ctrl_c() -> Iterator[None]:
    """A service manager ends a program with SIGTERM."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)
