"""Carrying one job from its input to its files."""

import json
import math
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import closing
from dataclasses import replace
from functools import partial

from smre_gpu.batch.blur import psf_for
from smre_gpu.batch.discovery import Job
from smre_gpu.batch.recipe import Recipe
from smre_gpu.batch.record import (
    Record,
    checksum,
    describe_request,
    describe_result,
    finished_record,
    read_record,
    record_path,
    report_path,
)
from smre_gpu.batch.stored import locate
from smre_gpu.batch.tasks import ChannelPlan, Piece, plan_channel, restore_piece
from smre_gpu.batch.workers import Workers
from smre_gpu.io.reading import open_images
from smre_gpu.io.writing import Header, Spool, is_ome_name, replacing, write_text, write_tiff
from smre_gpu.restore.result import Result, merge, relocated
from smre_gpu.solvers.driver import Progress

_CALIBRATION_SHARE = 0.25
"""Of the progress bar, for a channel of one piece."""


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
        self._parts: dict[tuple[int, int], list[Result]] = defaultdict(list)
        self._sections: list[str] = []
        self._done: dict[tuple[int, int], float] = {}
        self._total = 1.0

    def run(self) -> tuple[Record, bool]:
        """The record, and whether it was made now."""
        job, recipe = self._job, self._recipe
        with open_images(job.source, recipe.overrides) as contents:
            series = self._series = contents.series[job.series]
            channels = recipe.channels_of(series)
            for channel in channels:
                psf_for(recipe.blurs, series, channels, channel)  # refuse before any work
            record = describe_request(contents.files, job.series, series, recipe)
        if finished := finished_record(job.output, record, recipe):
            return finished, False
        self._advance(0)
        planning = [
            self._workers.submit(plan_channel, job, recipe, channel) for channel in channels
        ]
        plans = [future.result() for future in planning]
        self._total = sum(len(plan.pieces) for plan in plans)
        self._note_progress((-1, -1), 0)
        header = Header.like(series, channels)
        job.output.parent.mkdir(parents=True, exist_ok=True)
        with closing(Spool(header, job.output.parent)) as spool:
            for place, piece, results in self._restored(plans):
                self._store(spool, place, plans[place], piece, results)
            self._write(record, header, spool)
        return record, True

    def _restored(self, plans: list[ChannelPlan]) -> Iterator[tuple[int, Piece, list[Result]]]:
        """Pieces in order, with just enough in flight to keep the workers busy."""
        flying: deque[tuple[int, int, Future[tuple[list[Result], str | None]]]] = deque()
        waiting = deque((p, k) for p, plan in enumerate(plans) for k in range(len(plan.pieces)))
        try:
            while waiting or flying:
                if self._cancelled.is_set():
                    raise CancelledError
                while waiting and len(flying) < self._workers.slots:
                    place, number = waiting.popleft()
                    flying.append((place, number, self._submit(plans[place], place, number)))
                place, number, future = flying.popleft()
                results, section = future.result()
                self._sections += [section] if section else []
                self._note_progress((place, number), 1)
                yield place, plans[place].pieces[number], results
        finally:
            for _, _, future in flying:
                future.cancel()

    def _submit(
        self, plan: ChannelPlan, place: int, number: int
    ) -> Future[tuple[list[Result], str | None]]:
        shown = self._recipe.report and number == len(plan.pieces) // 2
        callback = partial(self._on_check, (place, number)) if self._workers.in_process else None
        arguments = replace(plan, pieces=[]), plan.pieces[number], shown, callback
        return self._workers.submit(restore_piece, self._job, self._recipe, *arguments)

    def _on_check(self, piece: tuple[int, int], progress: Progress) -> None:
        if self._cancelled.is_set():
            raise CancelledError
        # Convergence is about linear, so the digits gained measure the way gone.
        tol = self._recipe.settings.tol
        left = min(max(progress.error_estimate, progress.violation, tol, 1e-12), 1)
        gained = math.log(left) / math.log(tol) if 0 < tol < 1 else 0
        spent = progress.iteration / self._recipe.settings.iteration_limit
        self._note_progress(piece, 0.95 * max(gained, spent))

    def _note_progress(self, piece: tuple[int, int], share: float) -> None:
        self._done[piece] = max(self._done.get(piece, 0), share)
        head = _CALIBRATION_SHARE / (1 - _CALIBRATION_SHARE)
        self._advance((head + sum(list(self._done.values()))) / (head + self._total))

    def _store(
        self, spool: Spool, place: int, plan: ChannelPlan, piece: Piece, results: list[Result]
    ) -> None:
        for image, result in zip(piece.images, results, strict=True):
            time, box = locate(plan.layout, image, piece.tile.inner)
            spool.put(time, place, dict(zip(self._series.space, box, strict=True)), result.image)
            in_image = relocated(replace(result, image=None), piece.tile.place)
            in_volume = relocated(in_image, partial(plan.layout.corner, image % plan.layout.count))
            self._parts[plan.channel, time].append(in_volume)

    def _write(self, record: Record, header: Header, spool: Spool) -> None:
        """The image takes its name last, so that where it stands the rest is complete."""
        output = self._job.output
        with replacing(output) as partial_image:
            write_tiff(partial_image, header, spool.planes(), ome=is_ome_name(output))
            record["output"] = {
                "file": output.name,
                "sha256": checksum([partial_image]),
                "axes": header.axes,
            }
            record["results"] = [
                describe_result(merge(parts, None, None), time, channel)
                for (channel, time), parts in self._parts.items()
            ]
            earlier = read_record(record_path(output)) or {}
            if self._sections:
                record["output"]["report"] = report_path(output).name
            write_text(record_path(output), json.dumps(record, indent=2) + "\n")
            if self._sections:
                from smre_gpu.report.page import render_page

                title = f"{self._job.source.name} {self._series.name}".strip()
                write_text(report_path(output), render_page(title, self._sections))
            elif earlier.get("output", {}).get("report"):
                report_path(output).unlink(missing_ok=True)  # it shows the image being replaced
