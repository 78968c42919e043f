"""A figure for a paper: raw beside restored, each channel alone and all of them merged."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from smre_gpu.analysis.lines.band import Band
from smre_gpu.analysis.lines.profile import raw_columns, with_restored
from smre_gpu.arrays import Array, display_range
from smre_gpu.errors import InputError
from smre_gpu.io.outputs import Outputs
from smre_gpu.model.noise import Flicker, Noise
from smre_gpu.model.recording import Recording
from smre_gpu.report import figures
from smre_gpu.report.lines import draw_profile
from smre_gpu.report.view import View as View
from smre_gpu.restore.provenance import Provenance
from smre_gpu.statistics.units import Units

SUFFIXES = ".pdf", ".svg", ".png"
_KINDS = "raw", "restored"
_PANEL_INCHES, _PROFILE_INCHES, _DPI = 3.5, 1.9, 300
_MOST_CHANNELS = 6
_PAIR = {"green": (0, 1, 0), "magenta": (1, 0, 1)}
_SEVERAL = {
    "cyan": (0, 1, 1),
    "magenta": (1, 0, 1),
    "yellow": (1, 1, 0),
    "grey": (0.7, 0.7, 0.7),
    "blue": (0, 0.3, 1),
    "orange": (1, 0.5, 0),
}
"""No two of these are red and green, which the colour-blind would confuse."""
_MARK = "#f0e442"


class NoiseModel(NamedTuple):
    """What the interval of a channel's line needs."""

    noise: Noise
    flicker: Flicker | None
    confidence: float


def figure_of_result(
    provenance: Provenance, view: View, path: str | os.PathLike[str] | None, overwrite: bool
) -> Figure:
    origin, outputs = provenance.recording.origin, None
    if path is not None:
        inputs = *(origin.files if origin else ()), *provenance.request.files
        outputs = figure_outputs(Path(path), inputs, overwrite)
        replace(outputs, permission="give overwrite=True").require_free()
    view = view.counted_as_in(provenance.recording, provenance.request.part)
    restored = Recording("", provenance.image, "TC" + provenance.raw.space)
    noises = {
        c.number: NoiseModel(first.noise, first.flicker, provenance.request.confidence)
        for c in provenance.channels
        if (first := c.results[0]).validity != "void"
    }
    numbers = [channel.number for channel in provenance.channels]
    figure = comparison(provenance.raw, restored, numbers, view, noises)
    if outputs is not None:
        save(figure, outputs)
    return figure


def figure_outputs(path: Path, inputs: tuple[Path, ...], overwrite: bool) -> Outputs:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"the figure {path} must end in .pdf, .svg or .png")
    return Outputs("figure", (path,), inputs, overwrite)


def save(figure: Figure, outputs: Outputs) -> None:
    kind = outputs.main.suffix[1:].lower()
    made_by = {"Software" if kind == "png" else "Creator": outputs.mark}
    with outputs.writing() as hidden:
        figure.savefig(hidden[outputs.main], format=kind, dpi=_DPI, metadata=made_by)


def comparison(
    raw: Recording,
    restored: Recording,
    numbers: list[int],
    view: View,
    noises: Mapping[int, NoiseModel],
) -> Figure:
    """`restored` has the channels of `raw` with those `numbers`, in that order."""
    chosen = _chosen(numbers, view)
    if len(raw.space) < 2:
        raise InputError("a figure needs an image, and this is a line of pixels")
    planes, shown = view.planes(raw, restored, [(k, numbers.index(k)) for k in chosen])
    ranges = _ranges(planes, view)
    scaled = np.clip((planes - ranges[..., :1, None]) / np.diff(ranges)[..., None], 0, 1)
    legible = ("".join(filter(str.isprintable, raw.channel_name(k))) for k in chosen)
    names = [name[:30] or f"channel {k}" for name, k in zip(legible, chosen, strict=True)]
    rows = [
        (
            name if raw.count("C") > 1 else "",
            pair,
            [f"display range {a:.4g} to {b:.4g}" for a, b in ends],
        )
        for name, pair, ends in zip(names, scaled, ranges, strict=True)
    ]
    if len(chosen) > 1:
        palette = list((_PAIR if len(chosen) == 2 else _SEVERAL).items())[: len(chosen)]
        merged = np.einsum("ckyx,cr->kyxr", scaled, [color for _, color in palette])
        key = "\n".join(f"{color}: {name}" for (color, _), name in zip(palette, names, strict=True))
        rows.append(("merged", np.minimum(merged, 1), [key, key]))
    sizes, unit = figures.lengths([raw.spacing.get(axis) for axis in raw.space[-2:]])
    heights = [_PANEL_INCHES * figures.drawn_aspect(planes[0, 0], sizes) + 0.5] * len(rows)
    heights += [_PROFILE_INCHES] * len(chosen) if view.line else []
    figure = figures.blank(2 * _PANEL_INCHES + 0.2, sum(heights) + 0.3)
    grid = figure.add_gridspec(len(heights), 2, height_ratios=heights)
    for row, (name, pair, captions) in enumerate(rows):
        for column, kind in enumerate(_KINDS):
            panel = figure.add_subplot(grid[row, column])
            figures.show(panel, pair[column], sizes, unit, cmap="gray", vmin=0, vmax=1)
            panel.set_title(f"{name}, {kind}" if name else kind, fontsize=10, parse_math=False)
            panel.set_xlabel(captions[column], fontsize=8, parse_math=False)
            _mark(panel, pair[column], raw, view, sizes, unit)
    for place, name in enumerate(names if view.line else ()):
        panel = figure.add_subplot(grid[len(rows) + place, :])
        _profile(panel, planes[place], view, sizes, unit, noises.get(chosen[place]))
        panel.set_title(
            name if raw.count("C") > 1 else "", fontsize=10, loc="left", parse_math=False
        )
    if shown:
        figure.supxlabel(shown, fontsize=8)
    return figure


def _chosen(numbers: list[int], view: View) -> list[int]:
    if absent := [k for k in view.channels if k not in numbers]:
        raise InputError(f"the result has no channel {absent[0]}; it has {numbers}")
    chosen = list(dict.fromkeys(view.channels)) or numbers
    if len(chosen) > _MOST_CHANNELS:
        raise InputError(f"a figure holds {_MOST_CHANNELS} channels; choose them with --channel")
    return chosen


def _ranges(planes: Array, view: View) -> Array:
    """Over channel, raw or restored, and the two ends. They are rounded, so as to be stated."""
    if not view.display:
        found = np.array([[display_range(plane) for plane in pair] for pair in planes])
        found = np.vectorize(lambda value: float(f"{value:.3g}"))(found)
        found[..., 1] = np.where(found[..., 1] > found[..., 0], found[..., 1], found[..., 0] + 1)
        return found
    if len(view.display) not in (1, len(planes)):
        raise InputError(f"give --display once, or once for each of the {len(planes)} channels")
    return np.broadcast_to(np.array(view.display)[:, None], (len(planes), 2, 2))


def _mark(
    panel: Any, image: Array, raw: Recording, view: View, sizes: list[float], unit: str
) -> None:
    """The line and the inset, where they are asked for."""
    height, width = image.shape[:2]
    if view.line:
        y, x = np.reshape(view.line, (2, 2)).T
        if min(*y, *x) < 0 or y.max() > height - 1 or x.max() > width - 1:
            raise InputError(f"--line must lie inside the image of {height} x {width} pixels")
        panel.plot(x, y, color=_MARK, linewidth=0.7, scalex=False, scaley=False)
    if view.inset is None:
        return
    spans = view.inset.box_in(raw)
    rows, columns = (
        spans.get(axis, slice(0, n))
        for axis, n in zip(raw.space[-2:], (height, width), strict=True)
    )
    part = image[rows, columns]
    corner = columns.start - 0.5, rows.start - 0.5
    panel.add_patch(Rectangle(corner, *part.shape[1::-1], fill=False, color=_MARK, linewidth=0.7))
    # The inset takes the upper corner that is further from what it enlarges.
    left = 0.02 if columns.start + columns.stop > width else 0.56
    inset = panel.inset_axes((left, 0.56, 0.42, 0.42), anchor="NW" if left < 0.5 else "NE")
    figures.show(inset, part, sizes, unit, cmap="gray", vmin=0, vmax=1)
    inset.spines[:].set_color(_MARK)
    for label in inset.texts:
        label.set_fontsize(7)


def _profile(
    panel: Any, pair: Array, view: View, sizes: list[float], unit: str, noise: NoiseModel | None
) -> None:
    """As `smre line` draws it. The brightest of several planes has no interval."""
    band = replace(Band.of(view.line[:2], view.line[2:], view.width), aspect=sizes[1] / sizes[0])
    sums = band.sums(pair[0])
    table = {"distance": sums.places, "raw": sums.means}
    if noise is not None and not view.projection:
        units = Units(noise.noise, "float64")
        table = raw_columns(band, units.data(pair[0]), units, noise.flicker, noise.confidence)
    confidence = noise.confidence if noise else 0
    draw_profile(panel, with_restored(table, band, pair[1]), sizes[1], unit, confidence)
