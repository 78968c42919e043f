"""A batch as a table for a spreadsheet."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path

from smre_gpu.io.outputs import Outputs
from smre_gpu.report.overview import OVERVIEW_NAME, Overview
from smre_gpu.restore.outcome import Outcome

SUMMARY_NAME = "smre-summary.csv"


class Summary:
    """The table and the page of an output folder, which can be written again and again."""

    def __init__(self, folder: Path) -> None:
        self.table, self.page = folder / SUMMARY_NAME, folder / OVERVIEW_NAME
        self._overview = Overview(folder)

    def write(
        self, outcomes: Sequence[Outcome], passed_over: Mapping[Path, str], paged: bool
    ) -> None:
        """A page that is there already is rewritten in any case, or it would be stale."""
        contents = {}
        if outcomes and (paged or self.page.exists()):
            contents[self.page] = self._overview.of(outcomes).encode("utf-8", "replace")
        contents[self.table] = _table(outcomes, passed_over)
        Outputs("summary", tuple(contents), overwrite=True).write(contents)


def _table(outcomes: Sequence[Outcome], passed_over: Mapping[Path, str]) -> bytes:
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
            all(result[name] for result in outcome.results) if outcome.results else ""
            for name in ("converged", "consistent")
        ]
        message = "; ".join(filter(None, [outcome.message, *outcome.warnings, *outcome.notes]))
        cells = [outcome.label, outcome.status, outcome.output or "", f"{outcome.seconds:.1f}"]
        widths = " ".join(map(str, outcome.estimates))
        table.writerow(as_text(str(cell)) for cell in (*cells, *flags, message, widths))
    for path, reason in passed_over.items():
        table.writerow([as_text(str(path)), "passed over", "", "", "", "", reason, ""])
    return text.getvalue().encode("utf-8-sig", "replace")  # Excel needs the byte order mark.


def as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
