"""One image from its file to its result: plan each channel, restore its pieces, and publish."""

import os
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

from smre_gpu.batch.discovery import Job
from smre_gpu.batch.output import publish_result
from smre_gpu.batch.recipe import Recipe
from smre_gpu.batch.record import (
    Record,
    checksum,
    describe_request,
    describe_result,
    finished_record,
    record_path,
)
from smre_gpu.batch.tasks import Assignment, plan_channel, restore_part
from smre_gpu.batch.workers import Value, Workers
from smre_gpu.io.files import locked
from smre_gpu.io.header import Header
from smre_gpu.io.reading import open_images
from smre_gpu.io.series import Series
from smre_gpu.io.spool import Spool
from smre_gpu.progress import Listener
from smre_gpu.restore.planning import Piece, Plan
from smre_gpu.restore.result import Result, merge


class JobRun:
    """`advance` is told the share of the job that is done."""

    def __init__(
        self,
        job: Job,
        recipe: Recipe,
        workers: Workers,
        advance: Callable[[float], None],
        cancelled: threading.Event,
    ) -> None:
        self._job, self._recipe, self._workers = job, recipe, workers
        self._advance, self._cancelled = advance, cancelled
        self._done: dict[object, float] = {}

    def run(self) -> tuple[Record, bool]:
        """The record, and whether it was made now."""
        job, recipe = self._job, self._recipe
        with open_images(job.source, recipe.overrides) as contents:
            series, sha256 = contents.series[job.series], checksum(sorted(contents.files))
            channels = recipe.channels_of(series)
            for channel in channels:  # refuse before any work
                recipe.blur_for(series, channel), recipe.settings_for(series, channel)
            record = describe_request(job.source.path.name, sha256, job.series, series, recipe)
            # Of two runs at once, the second waits here and then finds the first's result.
            with locked(record_path(job.output), self._heed_cancellation):
                if finished := finished_record(job.output, record, recipe):
                    return finished, False
                proof = None if self._workers.in_process else sha256
                self._restore(
                    series,
                    [Assignment(job, recipe, channel, proof) for channel in channels],
                    record,
                )
        return record, True

    def _restore(self, series: Series, assignments: list[Assignment], record: Record) -> None:
        job, channels = self._job, [assignment.channel for assignment in assignments]
        self._advance(0)
        listeners = [
            self._listener(("plan", k), job.planning / job.work / len(channels)) for k in channels
        ]
        planning = [
            self._submit(plan_channel, listener, a)
            for a, listener in zip(assignments, listeners, strict=True)
        ]
        plans = [self._finish(*pair) for pair in zip(planning, listeners, strict=True)]
        parts: dict[tuple[int, int], list[Result]] = defaultdict(list)
        with closing(
            Spool(Header.like(series, channels), series.space, job.output.parent)
        ) as spool:
            for place, piece, results in self._restored(assignments, plans):
                for image, result in zip(piece.images, results, strict=True):
                    time, box = plans[place].place(image, piece)
                    spool.put(time, place, box, result.image)
                    parts[channels[place], time].append(replace(result, image=None))
            merged = {key: merge(pieces, None, None) for key, pieces in parts.items()}
            record["uses"] = [
                _path_from(job.output.parent, path) for path in dict.fromkeys(self._recipe.files)
            ]
            record["results"] = [
                describe_result(result, time, channel) for (channel, time), result in merged.items()
            ]
            page = None
            if self._recipe.report:
                from smre_gpu.report.page import render_page
                from smre_gpu.report.selection import Restored

                views = [
                    Restored(
                        channel,
                        plan,
                        spool.volumes(k),
                        [merged[channel, t] for t in range(series.count("T"))],
                    )
                    for k, (channel, plan) in enumerate(zip(channels, plans, strict=True))
                ]
                page = render_page(
                    f"{job.source.path.name} {series.name}".strip(), series, views, record
                )
            publish_result(job.output, spool, self._recipe.output_type, record, page)

    def _restored(
        self, assignments: list[Assignment], plans: list[Plan]
    ) -> Iterator[tuple[int, Piece, list[Result]]]:
        """Pieces in order, with just enough in flight to keep the workers busy."""
        flying: deque[tuple[int, Piece, Future[list[Result]], Listener]] = deque()
        waiting = deque((place, piece) for place, plan in enumerate(plans) for piece in plan.pieces)
        weight = (1 - self._job.planning / self._job.work) / len(waiting)
        bare = [replace(plan, pieces=[]) for plan in plans]
        try:
            while waiting or flying:
                while waiting and len(flying) < self._workers.slots:
                    (place, piece), listener = waiting[0], self._listener(len(waiting), weight)
                    future = self._submit(
                        restore_part, listener, assignments[place], bare[place], piece
                    )
                    flying.append((*waiting.popleft(), future, listener))
                place, piece, future, listener = flying[0]
                results = self._finish(future, listener)
                flying.popleft()
                yield place, piece, results
        finally:
            for _, _, future, _ in flying:
                future.cancel()

    def _submit(
        self, task: Callable[..., Value], listener: Listener, *arguments: object
    ) -> Future[Value]:
        return self._workers.submit(
            task, *arguments, listener if self._workers.in_process else None
        )

    def _finish(self, future: Future[Value], listener: Listener) -> Value:
        value = self._workers.result(future, self._heed_cancellation)
        listener(1)
        return value

    def _listener(self, task: object, weight: float) -> Listener:
        return partial(self._note_progress, task, weight)

    def _note_progress(self, task: object, weight: float, share: float) -> None:
        self._heed_cancellation()
        self._done[task] = max(self._done.get(task, 0), weight * share)
        self._advance(min(sum(list(self._done.values())), 1))

    def _heed_cancellation(self) -> None:
        if self._cancelled.is_set():
            raise CancelledError


def _path_from(folder: Path, path: Path) -> str:
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # on another drive
        return path.resolve().as_posix()
