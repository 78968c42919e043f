"""Which part of a restoration a page has room for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from smre_gpu.arrays import Box
from smre_gpu.model.recording import Recording
from smre_gpu.statistics.blocks import spread

PAGE_BYTES = 25 * 10**6
_VOXELS = 7_000_000
"""Two bytes of noise each, a little overlay and base 64 keep a page under `PAGE_BYTES`."""
_MOST_CHANNELS, _MOST_FRAMES, _LONGEST_SIDE = 6, 2000, 2048
_FEWEST = {"T": 5, "Z": 16}
"""Time points go first, then planes, then the field of view; each is first cut only this far."""
_PALETTE = 0x00FF00, 0xFF00FF, 0x00FFFF, 0xFFFF00, 0xFF4000, 0x4080FF


@dataclass(frozen=True)
class Selection:
    channels: int
    times: list[int]
    box: Box
    left_out: list[str]


def select(series: Recording, channels: int) -> Selection:
    """Pixels are never averaged, since the page is for looking at detail."""
    sizes = {axis: min(series.count(axis), _LONGEST_SIDE) for axis in "TZYX"} | {
        "C": min(channels, _MOST_CHANNELS)
    }

    def shrink(axes: str, fewest: int) -> None:
        frames = sizes["T"] * sizes["C"] * sizes["Z"] / _MOST_FRAMES if axes in _FEWEST else 0
        excess = max(math.prod(sizes.values()) / _VOXELS, frames, 1) ** (1 / len(axes))
        for axis in axes:
            sizes[axis] = min(sizes[axis], max(int(sizes[axis] / excess), fewest))

    for axes, fewest in (*_FEWEST.items(), ("YX", 256), ("T", 1), ("YX", 1), ("X", 1), ("Y", 1)):
        shrink(axes, fewest)
    starts = {axis: (series.count(axis) - sizes[axis]) // 2 for axis in series.space}
    box = tuple(slice(start, start + sizes[axis]) for axis, start in starts.items())
    left_out = [f"the first {sizes['C']} of {channels} channels"] if sizes["C"] < channels else []
    if sizes["T"] < series.count("T"):
        left_out.append(f"{sizes['T']} of {series.count('T')} time points")
    left_out += [
        f"{axis.lower()} {span.start} to {span.stop - 1} of {series.count(axis)}"
        for axis, span in zip(series.space, box, strict=True)
        if sizes[axis] < series.count(axis)
    ]
    return Selection(sizes["C"], spread(series.count("T"), sizes["T"]), box, left_out)


def display_colors(series: Recording, channels: Sequence[int]) -> list[int]:
    """The file's own, where it has distinct ones."""
    own = (
        [series.colors[c] for c in channels] if len(series.colors) == series.count("C") else [None]
    )
    if all(own) and len(set(own)) == len(own):
        return [color or 0 for color in own]
    return (
        [0xFFFFFF]
        if len(channels) == 1
        else [_PALETTE[k % len(_PALETTE)] for k in range(len(channels))]
    )
