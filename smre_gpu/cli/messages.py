"""How commands talk: one line per message, and an exit status that scripts can test."""

import logging
import os
import shlex
import subprocess
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import typer

from smre_gpu.core.errors import InputError
from smre_gpu.core.notes import Note, spelled

FAILED, WRONG_USAGE, INTERRUPTED = 1, 2, 130


def one_line(text: object) -> str:
    """Names from files may hold line breaks, or codes that would steer the terminal."""
    line = "".join(c if c.isprintable() else " " for c in spelled(str(text)))
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return line.encode(encoding, "replace").decode(encoding)


def say(text: object) -> None:
    print(one_line(text), flush=True)


def complain(kind: str, text: object) -> None:
    print(f"{kind}: {one_line(text)}", file=sys.stderr, flush=True)


class Notes:
    """Says each note once. `quiet` hides all but warnings, and only `verbose` shows details.

    A command that has no `--verbose` shows them, since its user could not ask.
    """

    def __init__(self, quiet: bool, verbose: bool = True) -> None:
        self.quiet, self.verbose, self._said = quiet, verbose, set[str]()

    @classmethod
    def of(cls, flags: Mapping[str, bool]) -> "Notes":
        return cls(flags["quiet"], flags.get("verbose", True))

    def say(self, *lines: str) -> None:
        for line in () if self.quiet else lines:
            say(line)

    def tell(self, note: Note, subject: object = None) -> None:
        text = note if subject is None else f"{subject}: {note}"
        warning = note.severity == "warning"
        wanted = not self.quiet and (self.verbose or note.severity != "detail")
        if text not in self._said and (warning or wanted):
            self._said.add(text)
            complain("warning" if warning else "note", text)

    def tell_all(self, notes: Sequence[Note], subject: object = None) -> None:
        """Warnings come first."""
        for note in sorted(notes, key=lambda note: note.severity != "warning"):
            self.tell(note, subject)


def print_table(heads: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Folded to a terminal's width; in a pipe, each row stays one line."""
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    table = Table(*(Column(name, overflow="fold") for name in heads), box=None)
    for row in rows:
        table.add_row(*(Text(one_line(cell)) for cell in row))
    Console(width=None if Console().is_terminal else 10_000).print(table)


@contextmanager
def refusing(status: int, subject: object = None) -> Iterator[None]:
    """Turn bad input into one line and an exit with `status`."""
    for library in ("tifffile", "liffile", "czifile"):
        logging.getLogger(library).setLevel(logging.CRITICAL)  # We say what matters ourselves.
    prefix = "" if subject is None else f"{subject}: "
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: complain("warning", message)
            # The package hides its own false ones on an Apple M4, and these are its libraries'.
            warnings.filterwarnings("ignore", ".* encountered in matmul", RuntimeWarning)
            yield
    except InputError as error:
        complain("error", f"{prefix}{error}")
        raise typer.Exit(status) from None
    except OSError as error:
        name = f"{error.filename}: " if error.filename else prefix
        complain("error", f"{name}{error.strerror or error}; check space and permissions")
        raise typer.Exit(FAILED) from None
    except MemoryError:
        complain("error", f"{prefix}the machine ran out of memory")
        raise typer.Exit(FAILED) from None
    except KeyboardInterrupt:
        complain("interrupted", "the same command again finishes the rest")
        raise typer.Exit(INTERRUPTED) from None


def quoted(path: Path) -> str:
    """As it would be typed in this system's shell."""
    return subprocess.list2cmdline([str(path)]) if os.name == "nt" else shlex.quote(str(path))
