"""Measured objects as pictures, and as ROIs for ImageJ."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from smre_gpu.analysis.measure import Measurement
from smre_gpu.analysis.objects.table import Table
from smre_gpu.core.arrays import Array
from smre_gpu.core.parts import Part
from smre_gpu.core.recording import Recording
from smre_gpu.io.rois import OBJECT, oval, roi_set
from smre_gpu.psf.arrays import measure_fwhm
from smre_gpu.report.document import render

KIND_COLORS = {"point": "#56b4e9", "round": "#f0e442", "elongated": "#e69f00", "other": "#cc79a7"}
"""These come from Okabe and Ito's palette, which the colour-blind can tell apart."""
_MOST_OVERLAYS = 4
_LONGEST_SIDE = 1500


def overlays(recording: Recording, table: Table, part: Part | None = None) -> list[bytes]:
    """PNGs of each channel's first measured time point, with a ring round each object."""
    from smre_gpu.report import figures  # Matplotlib is slow to import.

    channels, times = (
        table.get(name, np.zeros(len(table["x"]), int)) for name in ("channel", "time")
    )
    part, pictures = part or Part(), []
    field, box = part.field_of(recording), part.box_in(recording)
    top, left = (box[axis].start - 0.5 if axis in box else -0.5 for axis in "YX")
    for channel in np.unique(channels)[:_MOST_OVERLAYS].tolist():
        time = int(times[channels == channel].min())
        rows = (channels == channel) & (times == time)
        volume = field.volume(time, channel).astype(np.float32)
        image = np.nan_to_num(volume.reshape(-1, *volume.shape[-2:]), posinf=0, neginf=0).mean(0)
        figure = figures.blank(9, 9 * float(np.clip(image.shape[0] / image.shape[1], 0.3, 1.5)))
        panel = figure.subplots()
        extent = left, left + image.shape[1], top + image.shape[0], top
        panel.imshow(np.sqrt(image - image.min()), cmap="gray", extent=extent)
        panel.autoscale(False)
        size = float(np.clip(7000 / max(image.shape), 5, 22)) ** 2
        for kind, color in KIND_COLORS.items():
            own = rows & (table["kind"] == kind)
            style: dict[str, Any] = {"facecolors": "none", "edgecolors": color, "linewidths": 0.8}
            panel.scatter(
                table["x"][own], table["y"][own], size, label=f"{own.sum()} {kind}", **style
            )
        figure.legend(loc="outside lower center", ncols=4, facecolor="0.2", labelcolor="white")
        name = figures.channel_label(recording, channel)
        panel.set_title(
            f"Square root of the raw image, {name}, time point {time}", parse_math=False
        )
        panel.set(xticks=[], yticks=[])
        pictures.append(figures.as_png(figure, min(_LONGEST_SIDE, 2 * max(image.shape) + 500) / 9))
    return pictures


def as_rois(found: Measurement, sizes: Mapping[str, int], comment: str) -> bytes:
    """A ring round each object, named by its row. `sizes` are those of the image's axes."""
    table, rois = found.table, []
    columns = {"C": "channel", "Z": "z", "T": "time"}
    blur = max(measure_fwhm(psf)[-1] for psf in found.psf)
    diameters = 2 * np.hypot(np.nan_to_num(table["fwhm"]), blur) + np.nan_to_num(table["length"])
    for k, (kind, diameter) in enumerate(zip(table["kind"], diameters.tolist(), strict=True)):
        at = {
            axis: int(np.clip(np.rint(table[name][k]), 0, sizes[axis] - 1))
            for axis, name in columns.items()
            if sizes.get(axis, 1) > 1
        }
        rois.append(oval(f"{OBJECT}{k + 1} {kind}", (table["y"][k], table["x"][k]), diameter, at))
    return roi_set({roi.name: roi for roi in rois}, comment)


def histogram(tables: Sequence[Table], inches: float = 6) -> bytes:
    """A PNG of the objects' own widths, for each channel."""
    from smre_gpu.report import figures

    name, unit = ("fwhm_nm", "nm") if all("fwhm_nm" in t for t in tables) else ("fwhm", "px")
    widths: Array = np.concatenate([table[name] for table in tables])
    channels = np.concatenate([t.get("channel", np.zeros(len(t[name]), int)) for t in tables])
    known = np.isfinite(widths) & (np.concatenate([t["kind"] for t in tables]) != "other")
    figure = figures.blank(inches, inches / 2)
    panel, edges = figure.subplots(), np.histogram_bin_edges(widths[known], 24).tolist()
    for channel in np.unique(channels):
        own = widths[known & (channels == channel)]
        panel.hist(own, edges, histtype="step", linewidth=1.5, label=f"channel {channel}")
    panel.set(xlabel=f"width without the PSF, {unit}", ylabel="objects")
    if len(np.unique(channels)) > 1:
        panel.legend(frameon=False)
    return figures.as_png(figure, 100)


def objects_page(
    title: str,
    notes: Sequence[str],
    images: Sequence[tuple[str, Table, Sequence[str], Sequence[bytes]]],
) -> str:
    """Each image comes with its label, table, notes and overlays."""
    widths = histogram([table for _, table, *_ in images])
    return render("objects.html", title=title, notes=notes, widths=widths, images=images)
