"""The profile along a line, as a plot and in words."""

from typing import Any

from smre_gpu.analysis.lines.profile import LineProfile
from smre_gpu.analysis.objects.table import Table
from smre_gpu.report import figures


def draw_profile(panel: Any, table: Table, step: float, unit: str, confidence: float) -> None:
    """`step` is a pixel's width in that `unit`."""
    along = step * table["distance"]
    panel.plot(along, table["raw"], ".", color="0.35", markersize=3, label="raw")
    if "raw_low" in table:
        label = f"its {100 * confidence:g}% interval"
        panel.fill_between(along, table["raw_low"], table["raw_high"], color="0.85", label=label)
    panel.plot(along, table["restored"], color="#0072b2", label="restored")
    panel.set(xlabel=f"distance along the line ({unit})", ylabel="intensity")
    panel.legend(frameon=False, fontsize=8, ncols=3, loc="lower right", bbox_to_anchor=(1, 1))


def profile_png(found: LineProfile, software: str | None = None) -> bytes:
    figure = figures.blank(8, 3.4)
    panel, (step, unit) = figure.subplots(), _unit_of(found)
    draw_profile(panel, found.table, step, unit, found.confidence)
    for position in found.peaks["distance"]:
        panel.axvline(step * position, 0, 0.05, color="#d55e00")
    panel.set_title(period_text(found), fontsize=9, loc="left")
    return figures.as_png(figure, 150, software)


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
