"""Numbered files that together are one image."""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from smre_gpu.arrays import Array, Box
from smre_gpu.errors import InputError
from smre_gpu.io.entries import Contents
from smre_gpu.recording import Recording

_NUMBER = re.compile(
    r"[-_ .]*(?<![a-z])(z|slice|plane|time|tp|t|frame|channel|ch|c)[-_ =]?(\d+)", re.IGNORECASE
)
_AXIS = {"z": "Z", "slice": "Z", "plane": "Z", "time": "T", "tp": "T", "t": "T", "frame": "T"}


@dataclass(frozen=True)
class Source:
    """A file, or the files of a sequence in the order of its `axes`."""

    files: tuple[Path, ...]
    axes: str = ""
    shape: tuple[int, ...] = ()
    name: str = ""
    """Of a sequence: its files' name without the numbers that vary."""

    @property
    def path(self) -> Path:
        return self.files[0].with_name(self.name) if self.name else self.files[0]

    def resolved(self) -> "Source":
        """Its folders made absolute. Links keep their names, by which sets find their members."""
        return replace(self, files=tuple(file.parent.resolve() / file.name for file in self.files))


def _numbers(path: Path) -> dict[str, re.Match[str]]:
    """By axis; of two for one axis, the later counts."""
    return {_AXIS.get(match[1].lower(), "C"): match for match in _NUMBER.finditer(path.name)}


def _without(path: Path, axes: Iterable[str]) -> str:
    name, numbers = path.name, _numbers(path)
    for match in sorted((numbers[axis] for axis in axes), key=lambda m: -m.start()):
        name = name[: match.start()] + name[match.end() :]
    return name


def grouped(files: Iterable[Path]) -> list[list[Path]]:
    """Files whose names differ only in z, time or channel numbers, in order of first appearance."""
    groups = defaultdict(list)
    for path in files:
        numbers = _numbers(path)
        groups[path.parent, _without(path, numbers), frozenset(numbers)].append(path)
    return list(groups.values())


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
        name * bool(axes),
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
            if (own.axes, own.shape, own.dtype, own.spacing) != (
                first.axes,
                first.shape,
                first.dtype,
                first.spacing,
            ):
                raise InputError(
                    f"{path.name} differs from the rest of its sequence in size, type or voxel size"
                )
            return own.image.reader(box)

    def read(box: Box) -> Array:
        parts = [read_file(path, box[split:]) for path in files[box[:split]].flat]
        return np.stack(parts).reshape([part.stop - part.start for part in box])

    return first.reading(
        read,
        source.shape + first.shape,
        axes=source.axes + first.axes,
        channel_names=tuple(name for channel in channels for name in channel.channel_names),
        optics=tuple(optics for channel in channels for optics in channel.optics),
        colors=tuple(color for channel in channels for color in channel.colors),
    ).noted(f"{len(source.files)} files were joined along {', '.join(source.axes.lower())}")
