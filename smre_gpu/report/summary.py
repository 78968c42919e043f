"""A batch as a table for a spreadsheet."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path

from smre_gpu.io.files import write_text
from smre_gpu.restore.outcome import Outcome

SUMMARY_NAME = "smre-summary.csv"


def write_summary(
    folder: Path, outcomes: Sequence[Outcome], passed_over: Mapping[Path, str] | None = None
) -> Path:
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
    for path, reason in (passed_over or {}).items():
        table.writerow([as_text(str(path)), "passed over", "", "", "", "", reason, ""])
    # Excel needs the byte order mark.
    write_text(folder / SUMMARY_NAME, text.getvalue(), "utf-8-sig")
    return folder / SUMMARY_NAME


def as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
