"""A batch as a table for a spreadsheet."""

import csv
import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from smre_gpu.core import limits
from smre_gpu.core.notes import spelled
from smre_gpu.io.files import states_of
from smre_gpu.io.outputs import Outputs
from smre_gpu.io.privacy import without_home
from smre_gpu.io.record import record_path
from smre_gpu.io.results import SUMMARY_NAME, folders_under, result_of, was_edited
from smre_gpu.pipeline.outcome import Outcome
from smre_gpu.report.overview import OVERVIEW_NAME, Overview

_EDITED = "it was changed after the run, so the run's verdict does not hold for it"


class Summary:
    """The table and the page of an output folder, which can be written again and again."""

    def __init__(self, folder: Path) -> None:
        self.table, self.page = folder / SUMMARY_NAME, folder / OVERVIEW_NAME
        self._folder, self._overview = folder, Overview(folder)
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
            contents[self.page] = self._overview.of(listed).encode("utf-8", "replace")
        contents[self.table] = _table(self._folder, listed, passed_over)
        Outputs("summary", tuple(contents), overwrite=True).write(contents)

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
    text = io.StringIO()
    table = csv.writer(text)
    table.writerow(
        [
            "input",
            "status",
            "output",
            "seconds",
            "converged",
            "consistent",
            "message",
            "estimated psf",
        ]
    )
    for outcome in outcomes:
        flags = [
            all(getattr(result, name) for result in outcome.results) if outcome.results else ""
            for name in ("converged", "consistent")
        ]
        message = "; ".join(filter(None, [outcome.message, *outcome.warnings, *outcome.notes]))
        output = outcome.output.relative_to(folder).as_posix() if outcome.output else ""
        seconds = f"{outcome.seconds:.1f}" if outcome.seconds else ""
        cells = [outcome.listed_as, outcome.status, output, seconds]
        widths = " ".join(map(str, outcome.estimates))
        table.writerow(
            as_text(str(cell)) for cell in (*cells, *flags, without_home(spelled(message)), widths)
        )
    for name, reason in passed_over.items():
        table.writerow(
            [as_text(name), "passed over", "", "", "", "", without_home(spelled(reason)), ""]
        )
    return text.getvalue().encode("utf-8-sig", "replace")  # Excel needs the byte order mark.


def as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
