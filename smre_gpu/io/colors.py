"""The colours of channels, and what the samples of an RGB image stand for."""

import re
from dataclasses import replace

import numpy as np

from smre_gpu.core.arrays import Array
from smre_gpu.core.errors import InputError
from smre_gpu.core.notes import Note
from smre_gpu.core.recording import Recording

_NAMED = {
    "red": 0xFF0000,
    "green": 0x00FF00,
    "blue": 0x0000FF,
    "cyan": 0x00FFFF,
    "magenta": 0xFF00FF,
}
_NAMED |= {"yellow": 0xFFFF00, "gray": 0xFFFFFF, "grey": 0xFFFFFF}


def named_color(name: str) -> int | None:
    return _NAMED.get(name.lower())


def hex_color(text: object) -> int | None:
    """The colour that RRGGBB or #AARRGGBB stands for."""
    match = re.fullmatch(r"#?(?:[0-9a-f]{2})?([0-9a-f]{6})", str(text).strip(), re.IGNORECASE)
    return match and int(match[1], 16)


def resolve_samples(entry: Recording) -> Recording:
    resolved = _resolved(entry)
    if "S" in entry.axes and resolved.axes.count("C") > 1:
        raise InputError(
            f"each of its {entry.count('C')} channels is a colour picture, and none is a count of "
            "photons; export the channel that you want as a greyscale TIFF"
        )
    return resolved


def _resolved(entry: Recording) -> Recording:
    """One channel where only one plane is live or all are equal, and otherwise one per sample."""
    position = entry.axes.find("S")
    if position < 0:
        return entry
    channels = replace(entry, axes=entry.axes.replace("S", "C"))
    samples = entry.shape[position]
    if samples not in (3, 4):
        return channels
    colors = _colors(entry, position)
    if colors is None:
        return channels
    if samples == 4 and np.ptp(colors[:, 3]) == 0:  # The fourth is an alpha plane.
        shape = *entry.shape[:position], 3, *entry.shape[position + 1 :]
        colors, channels = colors[:, :3], channels.reading(entry.image.reader, shape)
    live = np.flatnonzero(colors.any(axis=0))
    if np.all(colors[:, live] == colors[:, live[:1]]):
        single = entry.fixed(position, int(live[0]) if len(live) else 0)
        text = "the RGB planes hold one image, which was read as one channel"
        return single.noted(Note("axes", text))
    # A colour map's colours lie along a curve; those of separate channels fill an area.
    if (
        entry.dtype.itemsize == 1
        and 8 < len(colors) <= sum(len(np.unique(c)) - 1 for c in colors.T) + 1
    ):
        raise InputError(
            "it was exported as RGB through a colour map, so the counts are lost; "
            "export the raw intensities as a greyscale TIFF"
        )
    return channels


def _colors(entry: Recording, position: int) -> Array | None:
    """The distinct colours, or `None` as soon as they must be separate channels."""
    samples = entry.shape[position]
    whole = [axis in "YXS" for axis in entry.axes]
    colors = np.zeros((0, samples), entry.dtype)
    for index in np.ndindex(*(1 if w else n for w, n in zip(whole, entry.shape, strict=True))):
        box = (
            slice(0, n) if w else slice(k, k + 1)
            for w, n, k in zip(whole, entry.shape, index, strict=True)
        )
        pixels = np.moveaxis(entry.image.reader(tuple(box)), position, -1).reshape(-1, samples)
        rows = np.ascontiguousarray(np.concatenate([colors, pixels]))
        packed = np.unique(rows.view(f"V{rows[0].nbytes}"))
        colors = packed.view(entry.dtype).reshape(-1, samples)
        live = colors[:, :3][:, colors[:, :3].any(axis=0)]
        if (
            len(colors) > 1024
            and np.any(live != live[:, :1])
            and (samples == 3 or np.ptp(colors[:, 3]))
        ):
            return None
    return colors
