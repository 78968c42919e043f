"""Tables as a spreadsheet opens them."""

import csv
import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from smre_gpu.core.arrays import Array

_FIRST = "time", "channel", "z", "y", "x"


def as_csv(images: Sequence[tuple[str, int, Mapping[str, Array]]]) -> bytes:
    """The rows of each file and series. A cell with no value is empty."""
    present = dict.fromkeys(name for *_, table in images for name in table)
    names = [name for name in _FIRST if name in present] + [n for n in present if n not in _FIRST]
    rows: list[list[Any]] = [["file", "series", *names]]
    for file, series, table in images:
        for row in range(len(next(iter(table.values()), ()))):
            cells = (_cell(table[name][row]) if name in table else "" for name in names)
            rows.append([as_text(file), series, *cells])
    return spreadsheet(rows)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.7g}" if np.isfinite(value) else ""
    return as_text(value) if isinstance(value, str) else str(value)


def spreadsheet(rows: Sequence[Sequence[object]]) -> bytes:
    csv.writer(text := io.StringIO()).writerows(rows)
    return text.getvalue().encode("utf-8-sig", "replace")  # Excel needs the byte order mark.


def as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
