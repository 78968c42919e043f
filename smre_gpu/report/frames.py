"""The pixels of a page, as the viewer's script takes them, and which of them it has room for."""

import base64
import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import cycle, islice
from typing import Any

import numpy as np

from smre_gpu.analysis.check import Check
from smre_gpu.analysis.evidence import EvidenceMapper
from smre_gpu.core.arrays import Array, Box, three_axes
from smre_gpu.core.recording import Recording, whole_box
from smre_gpu.pipeline.provenance import Provenance, RestoredChannel
from smre_gpu.statistics.blocks import spread

PAGE_BYTES = 25 * 10**6
_VOXELS = 7_000_000
"""Two bytes of noise each, a little overlay and base 64 keep a page under `PAGE_BYTES`."""
_MOST_CHANNELS, _MOST_FRAMES, _LONGEST_SIDE = 6, 2000, 2048
_FEWEST = {"T": 5, "Z": 16}
"""Time points go first, then planes, then the field of view; each is first cut only this far."""
_PALETTE = 0x00FF00, 0xFF00FF, 0x00FFFF, 0xFFFF00, 0xFF4000, 0x4080FF

EVIDENCE, FAILED = 1, 2
"""The bits of the overlay."""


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
    own = series.of_channels(channels)["colors"]
    if own and all(own) and len(set(own)) == len(own):
        return list(own)
    return list(islice(cycle(_PALETTE), len(channels))) if len(channels) > 1 else [0xFFFFFF]


def channel_frames(provenance: Provenance, place: int, selection: Selection) -> dict[str, Any]:
    """The raw and restored pixels in 8 bits each, and the overlay, over time, z, y and x."""
    restored, box, results = provenance.channels[place], selection.box, provenance.volumes(place)
    model = restored.plan.model
    field = provenance.options.part.field_of(provenance.recording)
    recorded = model.alignment.applied(field.volumes(restored.number))
    raw = np.stack([recorded[model.times[step]][box] for step in selection.times])
    result = np.stack([results[step][box] for step in selection.times])
    overlay = np.zeros(raw.shape, np.uint8)
    if model.noise.validity != "void" and np.isfinite(raw).any():
        mapper = EvidenceMapper(list(raw), model)
        for k in range(len(raw)):
            mapper.of(k, partial(_mark, overlay[k], whole_box(raw.shape[1:]), EVIDENCE, 0))
    if failed := [
        (k, t) for k, t in enumerate(selection.times) if not restored.results[t].consistent
    ]:
        check = Check(model, field, may_hold_leak=False)
        for k, step in failed:
            marker = partial(_mark, overlay[k], box, FAILED, model.options.tol)
            check.of(model.times[step], results[step], False, marker)
            _mark_listed_windows(overlay[k], box, restored, step)
    shape = [len(raw), *three_axes(raw.shape[1:], 1)]
    return {
        "shape": shape,
        "raw": _coded(raw),
        "restored": _coded(result),
        "overlay": _packed(overlay),
    }


def _mark(overlay: Array, shown: Box, bit: int, least: float, box: Box, part: Array) -> None:
    """Set a bit of an overlay, which shows the `shown` box of a volume, from a part of a map."""
    here, there = [], []
    for own, other in zip(shown, box, strict=True):
        start, stop = max(own.start, other.start), min(own.stop, other.stop)
        if start >= stop:
            return
        here.append(slice(start - own.start, stop - own.start))
        there.append(slice(start - other.start, stop - other.start))
    overlay[*here] |= np.uint8(bit) * (np.abs(part[*there]) > least)


def _mark_listed_windows(overlay: Array, shown: Box, restored: RestoredChannel, time: int) -> None:
    """Near an edge a check is lenient, so the run's own worst windows are added."""
    separate = restored.plan.model.layout.separate
    for window in restored.results[time].failed_windows:
        sides = [1 if axis < separate else window.side for axis in range(len(shown))]
        box = tuple(
            slice(start, start + side) for start, side in zip(window.corner, sides, strict=True)
        )
        _mark(overlay, shown, FAILED, 0, box, np.ones(sides))


def _coded(values: Array) -> dict[str, Any]:
    """A value is `low + span * (code / 255) ** power`. Small counts are exact; else dark gets more
    codes.
    """
    finite = np.isfinite(values)
    low, high = (
        (float(values[finite].min()), float(values[finite].max())) if finite.any() else (0.0, 1.0)
    )
    shifted = np.where(finite, values, low).astype(np.float32) - np.float32(low)
    exact = high - low <= 255 and np.array_equal(shifted, np.rint(shifted))
    span, power = (255.0, 1) if exact else (high - low or 1.0, 2)
    codes = np.rint(255 * np.clip(shifted / span, 0, 1) ** (1 / power)).astype(np.uint8)
    flat = shifted.ravel()
    # It takes two neighbours to set the white, so that a hot pixel does not darken the rest.
    peak = float(np.minimum(flat[1:], flat[:-1]).max(initial=0))
    white = max(float(np.quantile(flat[::5], 0.999)), 0.2 * peak) or 1.0
    return {"low": low, "span": span, "power": power, "white": white, "codes": _packed(codes)}


def _packed(codes: Array) -> str:
    return base64.b64encode(zlib.compress(codes.tobytes(), 3)).decode()
