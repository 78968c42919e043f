"""The folder through which a macro and the command talk.

The macro saves `input.tif` and any `drawn.zip` or `selection.roi`, and then rewrites `waiting`
until `done` appears. All text that goes back is percent-encoded, as ImageJ reads no fixed encoding.
"""

import csv
import os
import shlex
import shutil
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from urllib.parse import quote

from smre_gpu.core.errors import InputError
from smre_gpu.core.progress import listening
from smre_gpu.io.record import read_record
from smre_gpu.io.rois import Kind, Roi, read_rois, roi_set

_BEAT, _PATIENCE = 0.2, 100
"""In seconds; and after so many beats with no sign of the macro, it has been cancelled."""
_OUTPUTS = {"deconvolve": "restored.tif", "measure": "objects.csv", "line": "profiles.csv"}
_DRAWN: dict[str, tuple[Kind, str]] = {"measure": ("outline", "regions"), "line": ("line", "line")}


@dataclass(frozen=True)
class Job:
    folder: Path
    command: str
    values: Mapping[str, str]
    """The fields of the macro's dialog."""
    said: list[str] = field(default_factory=list)

    def arguments(self) -> list[str]:
        """Those of the command."""
        given = {name: text.strip() for name, text in self.values.items() if text.strip()}
        words = shlex.shlex(given.pop("more", ""), posix=True)
        words.whitespace_split, words.commenters, words.escape = True, "", ""  # For Windows' paths.
        try:
            more = list(words)
        except ValueError as error:
            raise InputError("a quotation mark in the further options is not closed") from error
        own_slice = given.pop("own-slice", "") == "1" or self.command == "line"
        shown = [int(number) for number in given.pop("shown", "0 0").split()]
        if self.command in _OUTPUTS:
            given["output"] = str(self.folder / _OUTPUTS[self.command])
        if self.command in _DRAWN and (drawn := self._drawn(own_slice, shown)):
            given[_DRAWN[self.command][1]] = str(drawn)
        elif self.command == "line":
            raise InputError("draw a line first, or add lines to the ROI Manager")
        switches = [f"--{name}" for name in given.pop("switches", "").split()]
        flags = [f"--{name}={text}" for name, text in given.items()]
        return [self.command, str(self.folder / "input.tif"), *flags, *switches, *more]

    def _drawn(self, own_slice: bool, shown: list[int]) -> Path | None:
        """The ROI Manager's of the kind that the command takes, or else the selection."""
        for name, origin in (("drawn.zip", "the ROI Manager"), ("selection.roi", "the selection")):
            rois = read_rois(self.folder / name) if (self.folder / name).exists() else []
            if not (used := [roi for roi in rois if roi.kind == _DRAWN[self.command][0]]):
                continue
            self.said.append(f"{len(used)} {used[0].kind}{'s' * (len(used) > 1)} from {origin}")
            for roi in rois:
                roi.stored.name = roi.name
                if not own_slice:
                    _placed(roi, 0, 0)
                elif name == "selection.roi":
                    _placed(roi, *shown)
            (path := self.folder / "used.zip").write_bytes(
                roi_set({str(r.number): r.stored for r in rois})
            )
            return path
        return None

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """The count in `progress` tells the macro that this process lives."""
        shares, ended = [0.0], threading.Event()

        def beat() -> None:
            last, missed = b"", 0
            for number in count():
                with suppress(OSError):
                    (self.folder / "progress").write_text(f"{number} {shares[0]:.3f}")
                sign = b""
                with suppress(OSError):
                    sign = (self.folder / "waiting").read_bytes()
                last, missed = sign, missed + 1 if sign == last else 0
                if missed > _PATIENCE:
                    if sign:  # Only a macro's own folder has one.
                        shutil.rmtree(self.folder, ignore_errors=True)
                    os._exit(1)
                if ended.wait(_BEAT):
                    return

        (thread := threading.Thread(target=beat)).start()
        try:
            with listening(lambda share: shares.__setitem__(0, share)):
                yield
        finally:
            ended.set()
            thread.join()

    def finish(self, status: int, printed: str) -> None:
        lines = [*self.said, *self._tidied(printed)]
        if not status and (record := read_record(self.folder / "restored.json")):
            lines += [f"Methods: {paragraph}" for paragraph in record.methods]
        for table in self.folder.glob("*.csv"):
            _for_imagej(table)
        for rois in list(self.folder.glob("objects_rois/*.zip")):
            if read_rois(rois):  # ImageJ calls an empty set an error.
                rois.rename(self.folder / "objects.zip")
        shutil.rmtree(self.folder / "objects_rois", ignore_errors=True)
        (partial := self.folder / "nearly").write_text("\n".join([str(status), *map(quote, lines)]))
        partial.replace(self.folder / "done")

    def _tidied(self, printed: str) -> Iterator[str]:
        """The files in the folder mean nothing to the user."""
        for line in printed.replace(f"{self.folder}{os.sep}", "").splitlines():
            if self.command == "deconvolve" and line.startswith("wrote "):
                yield line.partition(" s: ")[2]
            elif line and not (line.startswith("wrote ") and self.command in _OUTPUTS):
                yield line.replace("input.tif: ", "").replace("input.tif", "the image")


def _placed(roi: Roi, plane: int, frame: int) -> None:
    """They count from 1, and 0 stands for all."""
    own = roi.stored
    own.position, own.c_position, own.z_position, own.t_position = 0, 0, plane, frame


def _for_imagej(table: Path) -> None:
    with table.open(encoding="utf-8-sig", newline="") as file:
        heads, *rows = csv.reader(file)
    kept = [k for k, name in enumerate(heads) if name != "series"]
    # ImageJ's split drops empty cells, so each name gets a first letter, which the macro drops.
    cells = (
        [quote("n" + v) if heads[k] == "name" else v or "NaN" for k, v in enumerate(row)]
        for row in rows
    )
    table.write_text("".join(",".join(row[k] for k in kept) + "\n" for row in (heads, *cells)))
