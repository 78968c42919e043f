"""Numbered files that together are one image."""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from smre_gpu.core.arrays import Array, Box
from smre_gpu.core.errors import InputError
from smre_gpu.core.notes import Note, caution
from smre_gpu.core.recording import Recording
from smre_gpu.io.entries import Contents

_NUMBER = re.compile(
    r"[-_ .]*(?<![a-z])(z|slice|plane|time|tp|t|frame|channel|ch|c)[-_ =]?(\d+)", re.IGNORECASE
)
_WELL = re.compile(r"(?<![A-Za-z])[A-P]\d\d(?!\d)")
_COUNTER = re.compile(r"(.*?)[-_ .]*(?<!\d)(\d{3,6})((?:\.ome)?\.\w+)")
_ALIKE = "axes", "shape", "dtype", "spacing"
"""What the files of a sequence must have in common."""
_AXIS = {"z": "Z", "slice": "Z", "plane": "Z", "time": "T", "tp": "T", "t": "T", "frame": "T"}


@dataclass(frozen=True)
class Source:
    """A file, or the files of a sequence in the order of its `axes`."""

    files: tuple[Path, ...]
    axes: str = ""
    shape: tuple[int, ...] = ()
    name: str = ""
    """A sequence is named as its files are, without the numbers that vary."""

    @property
    def path(self) -> Path:
        return self.files[0].with_name(self.name) if self.name else self.files[0]

    def resolved(self) -> "Source":
        """Its folders made absolute. Links keep their names, by which sets find their members."""
        return replace(self, files=tuple(file.parent.resolve() / file.name for file in self.files))


def _numbers(path: Path) -> dict[str, re.Match[str]]:
    """The number in a file's name for each axis. If an axis has two, the later one counts."""
    return {_AXIS.get(match[1].lower(), "C"): match for match in _NUMBER.finditer(path.name)}


def _without(path: Path, axes: Iterable[str]) -> str:
    name, numbers = path.name, _numbers(path)
    for match in sorted((numbers[axis] for axis in axes), key=lambda m: -m.start()):
        name = name[: match.start()] + name[match.end() :]
    return name


def grouped(files: Iterable[Path]) -> list[list[Path]]:
    """Files whose names differ only in z, time or channel numbers, in order of first appearance."""
    files, groups = list(files), defaultdict(list)
    # C03 is a well, and no channel, where another file has B03 or the like in its place.
    plates = {
        (path.parent, path.name[: well.start()])
        for path in files
        for well in _WELL.finditer(path.name)
        if well[0][0] != "C"
    }
    for path in files:
        numbers, wells = _numbers(path), _WELL.finditer(path.name)
        own = tuple(w[0] for w in wells if (path.parent, path.name[: w.start()]) in plates)
        groups[path.parent, _without(path, numbers), frozenset(numbers), own].append(path)
    return list(groups.values())


def may_be_wells(files: list[Path]) -> Note | None:
    """For one of the groups of `grouped`. Channels are counted from 0 or 1, and wells need not."""
    if "C" not in varying_axes(files):
        return None
    matches = sorted((_numbers(path)["C"] for path in files), key=lambda match: int(match[2]))
    if matches[0][1] != "C" or len(matches[0][2]) != 2 or int(matches[0][2]) == 0:
        return None
    return caution(
        "wells",
        f"C{matches[0][2]} to C{matches[-1][2]} in the names were taken as channels; if they are "
        "wells, put each well in a folder of its own",
    )


def numbered_planes(
    files: list[Path], open_file: Callable[[Path], AbstractContextManager[Contents]]
) -> list[Source]:
    """Stacks that were saved as name0000.tif, name0001.tif and so on, as Fiji does."""
    runs: dict[tuple[Path, str, int], dict[int, Path]] = defaultdict(dict)
    for path in files:
        if match := _COUNTER.fullmatch(path.name):
            runs[path.parent, match[1] + match[3], len(match[2])][int(match[2])] = path
    sources = []
    for (folder, name, _), run in runs.items():
        numbers = sorted(run)
        if len(run) < 2 or numbers[0] > 1 or numbers[-1] - numbers[0] >= len(run):
            continue
        with suppress(InputError), open_file(run[numbers[0]]) as contents:
            if len(contents.series) == 1 and not set("TZ") & set(contents.series[0].axes):
                named = folder.resolve().name + name if name.startswith(".") else name
                sources.append(Source(tuple(run[k] for k in numbers), "Z", (len(run),), named))
    return sources


def varying_axes(files: list[Path]) -> str:
    numbers = [_numbers(path) for path in files]
    return "".join(a for a in "TZC" if a in numbers[0] and len({int(n[a][2]) for n in numbers}) > 1)


def sequence_of(files: list[Path]) -> Source:
    """One of the groups of `grouped`."""
    axes = varying_axes(files)
    placed = {tuple(int(_numbers(path)[axis][2]) for axis in axes): path for path in files}
    if len(placed) < len(files):
        raise InputError("two files of its sequence have the same numbers; remove one")
    steps = [sorted(set(numbers)) for numbers in zip(*placed, strict=True)]
    for axis, numbers in zip(axes, steps, strict=True):
        gaps = np.diff(numbers)
        if axis != "C" and np.ptp(gaps):
            missing = numbers[int(np.argmax(gaps))] + gaps.min()
            raise InputError(
                f"its sequence lacks the file with {axis.lower()} {missing}; "
                "put it beside the others"
            )
    if absent := next((index for index in itertools.product(*steps) if index not in placed), None):
        which = ", ".join(f"{axis.lower()} {k}" for axis, k in zip(axes, absent, strict=True))
        raise InputError(f"its sequence lacks the file with {which}; put it beside the others")
    name = _without(files[0], axes).lstrip("-_ ")
    name = (files[0].resolve().parent.name if name.startswith(".") else "") + name
    return Source(
        tuple(placed[index] for index in sorted(placed)),
        axes,
        tuple(map(len, steps)),
        name if axes else "",
    )


def joined(
    source: Source, open_file: Callable[[Path], AbstractContextManager[Contents]]
) -> Recording:
    """Its files are opened one at a time, when their pixels are read."""

    def only(contents: Contents, path: Path) -> Recording:
        if len(contents.series) > 1 or set(source.axes) & set(contents.series[0].axes):
            raise InputError(
                f"{path.name} is a stack or several images already, so it "
                "cannot be part of a sequence"
            )
        return contents.series[0]

    def head(path: Path) -> Recording:
        with open_file(path) as contents:
            return only(contents, path)

    files, split = np.array(source.files, object).reshape(source.shape), len(source.shape)
    first = head(source.files[0])
    along_c = (
        np.moveaxis(files, source.axes.index("C"), -1).reshape(-1, source.shape[-1])[0]
        if "C" in source.axes
        else ()
    )
    channels = [head(path) for path in along_c] or [first]

    def read_file(path: Path, box: Box) -> Array:
        with open_file(path) as contents:
            own = only(contents, path)
            if any(getattr(own, name) != getattr(first, name) for name in _ALIKE):
                raise InputError(
                    f"{path.name} differs from the rest of its sequence in size, type or voxel size"
                )
            return own.image.reader(box)

    def read(box: Box) -> Array:
        parts = [read_file(path, box[split:]) for path in files[box[:split]].flat]
        return np.stack(parts).reshape([part.stop - part.start for part in box])

    text = f"{len(source.files)} files were joined along {', '.join(source.axes.lower())}"
    return first.reading(
        read,
        source.shape + first.shape,
        axes=source.axes + first.axes,
        channel_names=tuple(name for channel in channels for name in channel.channel_names),
        optics=tuple(optics for channel in channels for optics in channel.optics),
        colors=tuple(color for channel in channels for color in channel.colors),
    ).noted(Note("files joined", text))
