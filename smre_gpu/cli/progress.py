"""Progress bars, and the time that is left."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from datetime import timedelta

from rich import progress as bars
from rich.console import Console
from rich.table import Column

from smre_gpu.batch.discovery import Job
from smre_gpu.cli.messages import one_line
from smre_gpu.core.progress import current_listener, listening

_WARM_SHARE = 0.03
"""The pace is measured from here on, after libraries have loaded and kernels have compiled."""


class Pace:
    """The share of a batch that is done, by the work of its jobs, and the time left."""

    def __init__(self, jobs: Sequence[Job], clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._total = clock, sum(job.work for job in jobs)
        self._done, self._shares = 0.0, dict[Job, float]()
        self._warm: tuple[float, float] | None = None

    @property
    def share(self) -> float:
        return min(self._done / self._total, 1) if self._total > 0 else 1

    def advance(self, job: Job, share: float) -> None:
        self._done += job.work * (share - self._shares.get(job, 0))
        self._shares[job] = share
        if self._warm is None and self.share >= _WARM_SHARE:
            self._warm = self._clock(), self._done

    def drop(self, job: Job) -> None:
        """The rest of a job that was skipped or that failed takes no time."""
        self._total -= job.work * (1 - self._shares.get(job, 0))

    def seconds_left(self) -> float | None:
        if self._warm is None or self._done - self._warm[1] < _WARM_SHARE * self._total:
            return None
        seconds, done = self._clock() - self._warm[0], self._done - self._warm[1]
        return seconds * max(self._total - self._done, 0) / done


class Bars:
    """One bar for the batch, with the time left, and one for each open file of several."""

    def __init__(self, jobs: Sequence[Job]) -> None:
        console = Console(stderr=True)
        self.display = bars.Progress(
            bars.TextColumn("{task.description}", markup=False, table_column=Column(no_wrap=True)),
            bars.BarColumn(),
            bars.TaskProgressColumn(),
            bars.TimeElapsedColumn(),
            bars.TextColumn("{task.fields[left]}"),
            console=console,
            transient=True,
            redirect_stdout=Console().is_terminal,
            disable=not console.is_terminal,
        )
        self._pace, self._several = Pace(jobs), len(jobs) > 1
        self._overall = self.display.add_task(f"{len(jobs)} images", total=1, left="")
        self._open: dict[Job, bars.TaskID] = (
            {} if self._several else dict.fromkeys(jobs, self._overall)
        )
        self._lock = threading.Lock()

    def advance(self, job: Job, share: float) -> None:
        name = one_line(job.output.name)[-30:]
        if share * job.work < job.planning:
            name += ": measuring the image"
        with self._lock:
            if job not in self._open:
                self._open[job] = self.display.add_task(name, total=1, left="")
            self.display.update(self._open[job], completed=share, description=name)
            self._pace.advance(job, share)
            seconds = self._pace.seconds_left()
        left = "" if seconds is None else f"{timedelta(seconds=round(seconds))} left"
        self.display.update(self._overall, completed=self._pace.share, left=left)

    def finish(self, job: Job) -> None:
        with self._lock:
            self._pace.drop(job)
            if self._several and job in self._open:
                self.display.update(self._open[job], visible=False)


@contextmanager
def single_bar(name: str, quiet: bool) -> Iterator[None]:
    """It follows the progress that is reported inside, unless somebody listens already."""
    console = Console(stderr=True)
    display = bars.Progress(console=console, transient=True, redirect_stdout=Console().is_terminal)
    task = display.add_task(name, total=1)
    shown = nullcontext() if quiet or not console.is_terminal else display
    with (
        shown,
        listening(current_listener() or (lambda share: display.update(task, completed=share))),
    ):
        yield
