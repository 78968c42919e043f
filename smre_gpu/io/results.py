"""Finding the results that lie in an output folder."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from smre_gpu.core.errors import InputError
from smre_gpu.io.record import Record, read_record

SUMMARY_NAME = "smre-summary.csv"


def folders_under(top: Path) -> Iterator[Path]:
    """Itself, and those below it that can hold results."""
    for parent, folders, _ in os.walk(top):
        folders[:] = sorted(
            name for name in folders if name[0] != "." and not name.lower().endswith(".zarr")
        )
        yield Path(parent)


def result_of(described: Path) -> tuple[Path, Record] | None:
    """The image that a file is the record of, if both are whole."""
    with suppress(InputError):
        record = read_record(described)
        if record and (output := described.parent / str(record["output"].get("file"))).exists():
            return (output, record) if output.parent == described.parent else None
    return None
