"""The profile along a line, as a plot and in words."""

from typing import Any

import numpy as np

from smre_gpu.analysis.lines.measure import Lines
from smre_gpu.analysis.lines.profile import LineProfile
from smre_gpu.analysis.objects.table import Table
from smre_gpu.core.recording import Recording
from smre_gpu.report import figures

_FIT, _MOST_DRAWN = "#d55e00", 24


def draw_profile(panel: Any, table: Table, step: float, unit: str, confidence: float) -> None:
    """`step` is a pixel's width in that `unit`."""
    along = step * table["distance"]
    panel.plot(along, table["raw"], ".", color="0.35", markersize=3, label="raw")
    if "raw_low" in table:
        label = f"its {100 * confidence:g}% interval"
        panel.fill_between(along, table["raw_low"], table["raw_high"], color="0.85", label=label)
    panel.plot(along, table["restored"], color="#0072b2", label="restored")
    panel.set(xlabel=f"distance along the line ({unit})", ylabel="intensity")
    panel.legend(frameon=False, fontsize=8, ncols=4, loc="lower right", bbox_to_anchor=(1, 1))


def profile_png(found: LineProfile, software: str | None = None) -> bytes:
    figure = figures.blank(8, 3.4)
    _draw_with_fit(figure.subplots(), found)
    return figures.as_png(figure, 150, software)


def _draw_with_fit(panel: Any, found: LineProfile) -> None:
    (step, unit), table = _unit_of(found), found.table
    if found.fwhm is not None:
        panel.plot(step * table["distance"], table["fit"], color=_FIT, lw=1, label="Gaussian fit")
    draw_profile(panel, table, step, unit, found.confidence)
    for position in found.peaks["distance"]:
        panel.axvline(step * position, 0, 0.05, color=_FIT)
    title = "; ".join([period_text(found), *_main_peak_text(found)])
    panel.set_title(title, fontsize=9, loc="left", pad=22)


def lines_on_their_image(recording: Recording, lines: Lines) -> list[bytes]:
    """A PNG for each of the first: its band on the raw image, beside its profile and its fit."""
    pictures = []
    for line, channel, time, found in lines.each[:_MOST_DRAWN]:
        volume = recording.volume(time, channel)
        plane = volume.reshape(-1, *volume.shape[-2:])[found.plane].astype(np.float32)
        reach = 12 + line.band.width + 0.1 * found.length
        low, high = line.band.points.min(axis=0) - reach, line.band.points.max(axis=0) + reach
        (top, left), (bottom, right) = np.clip([low, high], 0, plane.shape).astype(int)
        part = np.nan_to_num(plane[top:bottom, left:right], posinf=0, neginf=0)
        figure = figures.blank(11, 3.6)
        picture, plot = figure.subplots(1, 2, width_ratios=(1, 2))
        extent = left - 0.5, right - 0.5, bottom - 0.5, top - 0.5
        picture.imshow(np.sqrt(part - part.min()), cmap="gray", extent=extent)
        picture.autoscale(False)
        for y, x in line.band.edges():
            picture.plot(x, y, color="#f0e442", linewidth=0.6)
        picture.text(*line.band.points[0, ::-1], "0", clip_on=True, **figures.ON_A_PICTURE)
        words = [line.name, figures.channel_label(recording, channel)]
        words += [f"plane {found.plane}"] * (recording.count("Z") > 1)
        words += [f"time point {time}"] * (recording.count("T") > 1)
        picture.set_title(", ".join(filter(None, words)), fontsize=9, parse_math=False)
        picture.set(xticks=[], yticks=[])
        _draw_with_fit(plot, found)
        pictures.append(figures.as_png(figure, 90))
    return pictures


def lines_in_words(lines: Lines) -> list[str]:
    """A lone line's peaks are all named."""
    if len(lines.each) == 1:
        found = lines.each[0].profile
        return [*peak_texts(found), *_main_peak_text(found), period_text(found)]
    if len(lines.each) > _MOST_DRAWN:
        return [f"{len(lines.each)} profiles"]
    return [
        f"{line.name or 'the line'}, channel {channel}: "
        + "; ".join([period_text(found), *_main_peak_text(found)])
        for line, channel, _, found in lines.each
    ]


def _main_peak_text(found: LineProfile) -> list[str]:
    if found.fwhm is None or found.own_fwhm is None:
        return []
    step, unit = _unit_of(found)
    plain, own = (
        f"{step * width.value:.{int(unit == 'px')}f} {unit}"
        for width in (found.fwhm, found.own_fwhm)
    )
    return [f"the main peak has a FWHM of {plain}, or {own} without the PSF"]


def period_text(found: LineProfile) -> str:
    if found.period is None:
        return "no period is significant in the raw photons"
    (step, unit), own = _unit_of(found), found.period
    return f"period {step * own.value:.4g} {unit} ({step * own.low:.4g} to {step * own.high:.4g})"


def peak_texts(found: LineProfile) -> list[str]:
    step, unit = _unit_of(found)
    names = "distance", "fwhm", "fwhm_low", "fwhm_high"
    digits = 1 if unit == "px" else 0
    rows = zip(*(step * found.peaks[name] for name in names), strict=True)
    return [
        f"peak at {position:.{digits}f} {unit}: {width:.{digits}f} {unit} wide without the PSF "
        f"({low:.{digits}f} to {high:.{digits}f})"
        for position, width, low, high in rows
    ]


def _unit_of(found: LineProfile) -> tuple[float, str]:
    return (found.pixel_nm, "nm") if found.pixel_nm else (1, "px")
