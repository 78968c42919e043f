"""A figure for a paper: raw beside restored, each channel alone and all of them merged."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from smre_gpu.analysis.lines.band import Band
from smre_gpu.analysis.lines.profile import raw_columns, with_restored
from smre_gpu.core.arrays import Array, Box, display_range
from smre_gpu.core.errors import InputError
from smre_gpu.core.noise import Flicker, Noise
from smre_gpu.core.recording import Recording
from smre_gpu.io.outputs import Outputs
from smre_gpu.physics.units import Units
from smre_gpu.pipeline.provenance import Provenance
from smre_gpu.report import figures
from smre_gpu.report.lines import draw_profile
from smre_gpu.report.view import MOST_CHANNELS, PLAIN, channel_maps, coloured
from smre_gpu.report.view import View as View

SUFFIXES = ".pdf", ".svg", ".png"
_KINDS = "raw", "restored"
_PANEL_INCHES, _PROFILE_INCHES, _DPI = 3.5, 1.9, 300
_MARK = "#f0e442"


class NoiseModel(NamedTuple):
    """What the interval of a channel's line needs."""

    noise: Noise
    flicker: Flicker | None
    confidence: float


class _Row(NamedTuple):
    """Raw and restored, from 0 to 1: of one channel, or of all as red, green and blue."""

    name: str
    pair: Array
    captions: list[str]
    colours: Colormap | None = None
    enlarged: bool = False


def figure_of_result(
    provenance: Provenance, view: View, path: str | os.PathLike[str] | None, overwrite: bool
) -> Figure:
    origin, outputs = provenance.recording.origin, None
    if path is not None:
        inputs = *(origin.files if origin else ()), *provenance.options.files
        outputs = figure_outputs(Path(path), inputs, overwrite)
        replace(outputs, permission="give overwrite=True").require_free()
    view = view.counted_as_in(provenance.recording, provenance.options.part)
    restored = Recording("", provenance.image, "TC" + provenance.raw.space)
    noises = {
        c.number: NoiseModel(first.noise, first.flicker, provenance.options.confidence)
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
    chosen, spans = _chosen(numbers, view), view.shown_in(raw)
    planes, shown = view.planes(raw, restored, [(k, numbers.index(k)) for k in chosen])
    if len(view.names) not in (0, len(chosen)):
        raise InputError(f"give `name` once for each of the {len(chosen)} channels")
    unnamed = raw.count("C") == 1 and not raw.channel_name(0)
    names = list(view.names) or ["" if unnamed else figures.channel_label(raw, k) for k in chosen]
    rows, inset, line = _rows(planes, names, view), _inset(view, raw), _line(view, raw)
    # An enlargement stands under a lone row, and beside each of several.
    across = 1 if inset is None or len(rows) == 1 else 2
    if inset is not None:
        rows = [own for row in rows for own in (row, _enlarged(row, inset))]
    sizes, unit = figures.lengths([raw.spacing.get(axis) for axis in spans])
    inches = _PANEL_INCHES / math.sqrt(across)
    aspects = [figures.drawn_aspect(row.pair[0], sizes) for row in rows]
    heights = list(inches * np.reshape(aspects, (-1, across)).max(axis=1) + 0.5)
    heights += [_PROFILE_INCHES] * len(chosen) if line else []
    figure = figures.blank(2 * across * inches + 0.2, sum(heights) + 0.3)
    grid = figure.add_gridspec(len(heights), 2 * across, height_ratios=heights)
    for index, row in enumerate(rows):
        for column in range(2):
            panel = figure.add_subplot(grid[2 * index + column])
            _draw(panel, row, column, sizes, unit)
            _mark(panel, row.enlarged, inset, line)
    for index, name in enumerate(names if line else ()):
        panel = figure.add_subplot(grid[index - len(names), :])
        noise = noises.get(chosen[index])
        if noise and noise.flicker and "".join(spans) != raw.space[-2:]:
            noise = None  # Flicker is known only within a plane.
        _profile(panel, planes[index], replace(view, line=line), sizes, unit, noise)
        panel.set_title(name, fontsize=10, loc="left", parse_math=False)
    gamma = f"gamma {view.gamma:g}" * (view.gamma != 1)
    if caption := ", ".join(
        filter(None, [shown, gamma, _distortion(planes[0, 0], spans, sizes, unit)])
    ):
        figure.supxlabel(caption, fontsize=8)
    return figure


def _rows(planes: Array, names: list[str], view: View) -> list[_Row]:
    ranges, (alone, merging) = _ranges(planes, view), channel_maps(view.colormaps, len(names))
    scaled = np.clip((planes - ranges[..., :1, None]) / np.diff(ranges)[..., None], 0, 1)
    scaled **= view.gamma
    rows = [
        _Row(name, pair, [f"display range {a:.4g} to {b:.4g}" for a, b in ends], colours)
        for name, pair, ends, colours in zip(names, scaled, ranges, alone, strict=True)
    ]
    if len(rows) > 1:
        merged = sum(map(coloured, scaled, merging))
        key = "\n".join(f"{own.name}: {name}" for own, name in zip(merging, names, strict=True))
        rows.append(_Row("merged", np.minimum(merged, 1), [key, key]))
    return rows


def _enlarged(row: _Row, inset: Box) -> _Row:
    return row._replace(pair=row.pair[(slice(None), *inset)], captions=["", ""], enlarged=True)


def _draw(panel: Any, row: _Row, column: int, sizes: list[float], unit: str) -> None:
    figures.show(panel, row.pair[column], sizes, unit, cmap=row.colours, vmin=0, vmax=1)
    title = ", ".join(filter(None, [row.name, _KINDS[column], "enlarged" * row.enlarged]))
    panel.set_title(title, fontsize=10, parse_math=False)
    panel.set_xlabel(row.captions[column], fontsize=8, parse_math=False)
    if row.colours is not None and row.colours.name not in PLAIN and column:
        key = panel.inset_axes((1.02, 0, 0.03, 1))
        panel.figure.colorbar(panel.images[0], key).set_ticks([0, 1], labels=["low", "high"])
        key.tick_params(labelsize=7, length=0)


def _distortion(image: Array, axes: Iterable[str], sizes: list[float], unit: str) -> str:
    """A scale bar lies across the picture, and must not be taken for its height too."""
    true = image.shape[0] * sizes[0] / (image.shape[1] * sizes[1])
    sideways = "Z" in axes and unit == "px"
    return "heights are not to scale" * (sideways or figures.drawn_aspect(image, sizes) != true)


def _chosen(numbers: list[int], view: View) -> list[int]:
    if absent := [k for k in view.channels if k not in numbers]:
        raise InputError(f"the result has no channel {absent[0]}; it has {numbers}")
    chosen = list(dict.fromkeys(view.channels)) or numbers
    if len(chosen) > MOST_CHANNELS:
        raise InputError(f"a figure holds {MOST_CHANNELS} channels; choose them with `channel`")
    return chosen


def _ranges(planes: Array, view: View) -> Array:
    """Over channel, raw or restored, and the two ends. They are rounded, so as to be stated."""
    if not view.display:
        found = np.array([[display_range(plane) for plane in pair] for pair in planes])
        found = np.vectorize(lambda value: float(f"{value:.3g}"))(found)
        found[..., 1] = np.where(found[..., 1] > found[..., 0], found[..., 1], found[..., 0] + 1)
        return found
    if len(view.display) not in (1, len(planes)):
        raise InputError(f"give `display` once, or once for each of the {len(planes)} channels")
    return np.broadcast_to(np.array(view.display)[:, None], (len(planes), 2, 2))


def _inset(view: View, raw: Recording) -> Box | None:
    """Within the picture that is shown."""
    if view.inset is None:
        return None
    asked, box = view.inset.box_in(raw), []
    if not set(asked) & set(shown := view.shown_in(raw)):
        raise InputError(f"`inset` must name {' or '.join(shown).lower()}, which this view shows")
    for axis, span in shown.items():
        own = asked.get(axis, span)
        start, stop = max(own.start, span.start), min(own.stop, span.stop)
        if start >= stop:
            raise InputError("`inset` lies outside `crop`; both count from the result's corner")
        box.append(slice(start - span.start, stop - span.start))
    return tuple(box)


def _line(view: View, raw: Recording) -> tuple[float, ...]:
    """Within the picture that is shown."""
    if not view.line:
        return ()
    first, last = np.array([(s.start, s.stop - 1) for s in view.shown_in(raw).values()]).T
    ends = np.reshape(view.line, (2, 2))
    if np.any(ends < first) or np.any(ends > last):
        size = " x ".join(map(str, last - first + 1))
        whole = "`crop`" if view.crop else f"the image of {size} pixels"
        raise InputError(f"`line` must lie inside {whole}")
    return tuple((ends - first).ravel().tolist())


def _mark(panel: Any, enlarged: bool, inset: Box | None, line: tuple[float, ...]) -> None:
    if enlarged:
        panel.spines[:].set(color=_MARK, linewidth=1.5)
        return
    if line:
        panel.plot(line[1::2], line[::2], color=_MARK, linewidth=0.7, scalex=False, scaley=False)
    if inset is not None:
        (top, height), (left, width) = ((s.start - 0.5, s.stop - s.start) for s in inset)
        frame = Rectangle((left, top), width, height, fill=False, color=_MARK, linewidth=0.7)
        panel.add_patch(frame)


def _profile(
    panel: Any, pair: Array, view: View, sizes: list[float], unit: str, noise: NoiseModel | None
) -> None:
    """As `smre line` draws it. The brightest of several planes has no interval."""
    band = replace(Band.of((view.line[:2], view.line[2:]), view.width), aspect=sizes[1] / sizes[0])
    sums = band.sums(pair[0])
    table = {"distance": sums.positions, "raw": sums.means}
    if noise is not None and not view.projection:
        units = Units(noise.noise, "float64")
        table = raw_columns(band, units.data(pair[0]), units, noise.flicker, noise.confidence)
    confidence = noise.confidence if noise else 0
    draw_profile(panel, with_restored(table, band, pair[1]), sizes[1], unit, confidence)
