"""Series that show the same field, as the channels of an Imspector measurement do."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from smre_gpu.core.arrays import Array, Box
from smre_gpu.core.recording import Recording


def path_and_name(name: str) -> tuple[str, str]:
    """The acquisition that a series is filed under, and the series' own name.

    >>> path_and_name("Overview 1/Image 1/14:03:01/STAR RED"), path_and_name("640/775 {3}")
    (('Overview 1/Image 1/14:03:01', 'STAR RED'), ('', '640/775 {3}'))
    """
    # A single slash may only stand between two wavelengths or dyes.
    if name.count("/") == 1 and re.search(r"\{\d+\}|\d{3}/\d", name):
        return "", name
    path, _, own = name.rpartition("/")
    return path, own


def same_fields(series: Sequence[Recording], unplaced: bool = False) -> list[list[int]]:
    """Groups of single channels with one size and position, from one acquisition.

    Series that state no position may be of different fields, and count only with `unplaced`.
    """
    groups = defaultdict(list)
    for number, one in enumerate(series):
        placed = unplaced or one.position or one.detector[1] > 1
        if placed and not one.auxiliary and "C" not in one.axes:
            lengths = (
                sorted((a, f"{v:.5g}") for a, v in m.items()) for m in (one.spacing, one.position)
            )
            path = path_and_name(one.name)[0]
            groups[path, one.axes, one.shape, *map(tuple, lengths)].append(number)
    return [numbers for numbers in groups.values() if len(numbers) > 1]


def as_channels(series: Sequence[Recording]) -> list[Recording]:
    """Each such group becomes one image, in the place of its first member."""
    groups = {numbers[0]: numbers for numbers in same_fields(series, unplaced=True)}
    absorbed = {number for numbers in groups.values() for number in numbers[1:]}
    return [
        _stacked([series[k] for k in groups[number]]) if number in groups else one
        for number, one in enumerate(series)
        if number not in absorbed
    ]


def _stacked(channels: list[Recording]) -> Recording:
    first, dtype = channels[0], np.result_type(*(channel.dtype for channel in channels))
    index = len(first.axes) - 2

    def read(box: Box) -> Array:
        parts = [one.image[box[:index] + box[index + 1 :]] for one in channels[box[index]]]
        return np.stack(parts, index).astype(dtype, copy=False)

    return first.reading(
        read,
        (*first.shape[:index], len(channels), *first.shape[index:]),
        dtype,
        name=" + ".join(channel.name for channel in channels if channel.name),
        axes=f"{first.axes[:index]}C{first.axes[index:]}",
        channel_names=tuple(
            channel.channel_name(0) or path_and_name(channel.name)[1] for channel in channels
        ),
        colors=tuple(next(iter(channel.colors), None) for channel in channels),
        optics=tuple(channel.optics_of(0) for channel in channels),
        notes=tuple(dict.fromkeys(note for channel in channels for note in channel.notes)),
        lossy=any(channel.lossy for channel in channels),
        detector=(0, 1),
    )
