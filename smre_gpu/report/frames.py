"""The pixels of a page, as the viewer's script takes them."""

import base64
import zlib
from typing import Any

import numpy as np

from smre_gpu.analysis.evidence import Prover
from smre_gpu.analysis.multiscale_test import Check
from smre_gpu.arrays import Array, Box, three_axes
from smre_gpu.model.recording import whole_box
from smre_gpu.report.selection import Selection
from smre_gpu.restore.provenance import Provenance, RestoredChannel

EVIDENCE, FAILED = 1, 2
"""The bits of the overlay."""


def channel_frames(provenance: Provenance, place: int, selection: Selection) -> dict[str, Any]:
    """The raw and restored pixels in 8 bits each, and the overlay, over time, z, y and x."""
    restored, box, results = provenance.channels[place], selection.box, provenance.volumes(place)
    model, volumes = (
        restored.plan.model,
        provenance.request.part.field_of(provenance.recording).volumes(restored.number),
    )
    recorded = model.alignment.applied(volumes)
    raw = np.stack([recorded[model.times[step]][box] for step in selection.times])
    result = np.stack([results[step][box] for step in selection.times])
    overlay = np.zeros(raw.shape, np.uint8)
    if model.noise.validity != "void" and np.isfinite(raw).any():
        prover = Prover(list(raw), model)
        for k in range(len(raw)):
            prover.of(k, _Marker(overlay[k], whole_box(raw.shape[1:]), EVIDENCE, 0))
    if failed := [
        (k, t) for k, t in enumerate(selection.times) if not restored.results[t].consistent
    ]:
        check = Check(model, volumes)
        for k, step in failed:
            marker = _Marker(overlay[k], box, FAILED, model.settings.tol)
            check.of(model.times[step], results[step], False, marker)
            _mark_listed_windows(overlay[k], box, restored, step)
    shape = [len(raw), *three_axes(raw.shape[1:], 1)]
    return {
        "shape": shape,
        "raw": _coded(raw),
        "restored": _coded(result),
        "overlay": _packed(overlay),
    }


class _Marker:
    """Sets a bit of an overlay, which shows the `shown` box of a volume, from parts of a map."""

    def __init__(self, overlay: Array, shown: Box, bit: int, least: float) -> None:
        self._overlay, self._shown, self._bit, self._least = overlay, shown, np.uint8(bit), least

    def __call__(self, box: Box, part: Array) -> None:
        common = [
            (max(a.start, b.start), min(a.stop, b.stop))
            for a, b in zip(box, self._shown, strict=True)
        ]
        if all(start < stop for start, stop in common):
            here, there = (
                tuple(
                    slice(a - s.start, b - s.start) for (a, b), s in zip(common, spans, strict=True)
                )
                for spans in (self._shown, box)
            )
            self._overlay[here] |= self._bit * (np.abs(part[there]) > self._least)


def _mark_listed_windows(overlay: Array, shown: Box, restored: RestoredChannel, time: int) -> None:
    """Near an edge a check is lenient, so the run's own worst windows are added."""
    separate = restored.plan.model.layout.separate
    for window in restored.results[time].failed_windows:
        sides = [1 if axis < separate else window.side for axis in range(len(shown))]
        box = tuple(
            slice(start, start + side) for start, side in zip(window.corner, sides, strict=True)
        )
        _Marker(overlay, shown, FAILED, 0)(box, np.ones(sides))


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
    white = max(float(np.quantile(shifted.ravel()[::5], 0.999)), 0.2 * (high - low)) or 1.0
    return {"low": low, "span": span, "power": power, "white": white, "codes": _packed(codes)}


def _packed(codes: Array) -> str:
    return base64.b64encode(zlib.compress(codes.tobytes(), 3)).decode()
