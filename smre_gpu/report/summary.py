"""A batch as a table for a spreadsheet, and as a page with the files that need a look first."""

import io
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from urllib.parse import quote

import numpy as np
from PIL import Image

from smre_gpu.core import limits
from smre_gpu.core.errors import InputError
from smre_gpu.core.notes import spelled
from smre_gpu.core.recording import whole_box
from smre_gpu.io.files import states_of
from smre_gpu.io.outputs import Outputs
from smre_gpu.io.ownership import mark_of
from smre_gpu.io.privacy import from_home, without_home
from smre_gpu.io.reading import open_images
from smre_gpu.io.record import record_path, report_path
from smre_gpu.io.results import SUMMARY_NAME, folders_under, result_of, was_edited
from smre_gpu.pipeline.outcome import LEVELS, Outcome
from smre_gpu.report.document import render
from smre_gpu.report.frames import display_colors
from smre_gpu.report.tables import as_text, spreadsheet

_EDITED = "it was changed after the run, so the run's verdict does not hold for it"
OVERVIEW_NAME = "smre-overview.html"
_COLUMNS = "input", "status", "output", "seconds", "converged", "consistent", "message"
_SIDE = 160
_MOST_THUMBNAILS = 1000
_COUNTED = {
    "failed": "could not be restored",
    "rejected": "rejected",
    "doubtful": "in need of a look",
    "good": "consistent with the photon counts",
}


class Summary:
    """The table and the page of an output folder, which can be written again and again."""

    def __init__(self, folder: Path) -> None:
        self.table, self.page = folder / SUMMARY_NAME, folder / OVERVIEW_NAME
        self._folder = folder
        # Both are kept, so that the page can follow a batch as it grows.
        self._thumbnail = lru_cache(_MOST_THUMBNAILS)(_thumbnail)
        self._recalled = lru_cache(limits.FILES)(self._recall)

    def write(
        self,
        outcomes: Sequence[Outcome],
        passed_over: Mapping[str, str],
        always_paged: bool = False,
    ) -> None:
        """A run's outcomes, and the folder's other results.

        A page that is there already is rewritten in any case, or it would be stale.
        """
        listed = sorted([*self._earlier(outcomes), *outcomes], key=lambda own: own.listed_as)
        contents = {}
        if listed and (always_paged or len(listed) > 1 or self.page.exists()):
            contents[self.page] = self._overview(listed).encode("utf-8", "replace")
        contents[self.table] = _table(self._folder, listed, passed_over)
        Outputs("summary", tuple(contents), overwrite=True).write(contents)

    def _overview(self, outcomes: Sequence[Outcome]) -> str:
        ordered = sorted(outcomes, key=lambda outcome: LEVELS.index(outcome.judgement.level))
        counts = Counter(outcome.judgement.level for outcome in ordered)
        return render(
            "overview.html",
            title=f"Results in {from_home(self._folder.resolve()).name}",
            outcomes=ordered,
            counts=[f"{count} {_COUNTED[level]}" for level, count in counts.items()],
            most=_MOST_THUMBNAILS,
            thumbnail=lambda path: self._thumbnail(path, states_of([path])),
            links=lambda output: self._links(output) if output else (),
            mark=mark_of("summary"),
        )

    def _links(self, output: Path) -> Iterator[tuple[str, str]]:
        targets = {"viewer": report_path(output), "image": output, "record": record_path(output)}
        for name, path in targets.items():
            if path.exists():
                address = path.relative_to(self._folder).as_posix()
                yield name, quote(address, errors="surrogateescape")

    def _earlier(self, outcomes: Sequence[Outcome]) -> Iterator[Outcome]:
        own = {record_path(outcome.output) for outcome in outcomes if outcome.output}
        for folder in folders_under(self._folder):
            for described in sorted(set(folder.glob("*.json")) - own):
                images = (described.with_suffix(ending) for ending in ("", ".tif", ".tiff"))
                if found := self._recalled(described, states_of([described, *images])):
                    yield found

    def _recall(self, described: Path, states: object) -> Outcome | None:
        if (found := result_of(described)) is None:
            return None
        output, record = found
        place = output.parent.relative_to(self._folder) / record.input.file
        name = record.listed_as or place.as_posix()
        outcome = Outcome(name, "restored", output, record=record, listed_as=name).in_brief()
        if was_edited(output, record):
            return replace(outcome, status="edited", message=_EDITED, record=None)
        return outcome


def _table(folder: Path, outcomes: Sequence[Outcome], passed_over: Mapping[str, str]) -> bytes:
    rows = [[*_COLUMNS, "estimated psf"]]
    for outcome in outcomes:
        flags = [
            all(getattr(result, name) for result in outcome.results) if outcome.results else ""
            for name in ("converged", "consistent")
        ]
        message = "; ".join(filter(None, [outcome.message, *outcome.warnings, *outcome.notes]))
        output = outcome.output.relative_to(folder).as_posix() if outcome.output else ""
        seconds = f"{outcome.seconds:.1f}" if outcome.seconds else ""
        widths, told = " ".join(map(str, outcome.estimates)), without_home(spelled(message))
        cells = outcome.listed_as, outcome.status, output, seconds, *flags, told, widths
        rows.append([as_text(str(cell)) for cell in cells])
    for name, reason in passed_over.items():
        rows.append([as_text(name), "passed over", *[""] * 4, without_home(spelled(reason)), ""])
    return spreadsheet(rows)


def _thumbnail(path: Path, state: object) -> bytes:
    """A JPEG of the middle plane of the first time point, in the channels' colours."""
    try:
        with open_images(path) as contents:
            series = contents.series[0]
            box = list(whole_box(series.volume_shape))
            if len(box) == 3 and series.count("Y") > 1:
                box[0] = slice(series.count("Z") // 2, series.count("Z") // 2 + 1)
            channels = list(range(min(series.count("C"), 6)))
            parts = [series.volume(0, channel, tuple(box)) for channel in channels]
    except InputError:
        return b""
    image = 0
    for part, color in zip(parts, display_colors(series, channels), strict=True):
        plane = np.atleast_2d(np.squeeze(part)).astype(np.float32)
        step = -(-max(plane.shape) // _SIDE)
        for axis in (0, 1):
            starts = np.arange(0, plane.shape[axis], step)
            plane = np.add.reduceat(plane, starts, axis) / np.expand_dims(
                np.diff([*starts, plane.shape[axis]]), 1 - axis
            )
        low, high = plane.min(), np.quantile(plane, 0.998)
        shade = np.clip((plane - low) / (high - low + 1e-30), 0, 1) ** 0.7
        image = image + shade[..., None] * list(color.to_bytes(3))
    jpeg = io.BytesIO()
    Image.fromarray(np.minimum(image, 255).astype(np.uint8)).save(jpeg, "JPEG", quality=85)
    return jpeg.getvalue()
