"""Pictures by Matplotlib. They use none of its global state, so any thread may draw them."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.figure import Figure

from smre_gpu.core.arrays import Array
from smre_gpu.core.microscope import ChannelCalibration
from smre_gpu.core.psfs import MeasuredPsf
from smre_gpu.core.recording import Recording
from smre_gpu.psf.arrays import measure_fwhm
from smre_gpu.solvers.driver import Progress

ON_A_PICTURE: dict[str, Any] = {
    "color": "white",
    "fontsize": 8,
    "parse_math": False,
    "path_effects": [patheffects.withStroke(linewidth=2, foreground="black")],
}
"""The style of a label."""


def channel_label(recording: Recording, number: int) -> str:
    return (
        "".join(filter(str.isprintable, recording.channel_name(number)))[:30] or f"channel {number}"
    )


def blank(width: float, height: float) -> Figure:
    """The sides are in inches."""
    return Figure((width, height), layout="constrained")


def as_png(figure: Figure, dpi: float, software: str | None = None) -> bytes:
    figure.savefig(file := io.BytesIO(), format="png", dpi=dpi, metadata={"Software": software})
    return file.getvalue()


def side_by_side(images: dict[str, Array], steps: Sequence[float | None]) -> Figure:
    """Planes whose pixels have `steps` in micrometres, each scaled to its brightest 0.1%."""
    first, (sizes, unit) = next(iter(images.values())), lengths(steps)
    figure = blank(4.6 * len(images), 4.6 * drawn_aspect(first, sizes) + 0.5)
    for panel, (title, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        panel.set_title(title)
        show(panel, image, sizes, unit, cmap="magma", vmax=np.percentile(image, 99.9))
    return figure


_PSF_ROW = 9.2, 2.9


def psf_views(psf: Array, steps: Sequence[float | None]) -> Figure:
    """`steps` are in micrometres."""
    figure = Figure(_PSF_ROW, layout="constrained")
    _draw_psf(figure, psf, steps)
    return figure


def psfs_of_channels(channels: Sequence[ChannelCalibration]) -> Figure:
    rows: list[tuple[str, MeasuredPsf | None, ChannelCalibration | None]] = []
    for channel in channels:
        ends = channel.depths[:: len(channel.depths) - 1] if channel.depths else ()
        rows += [(f"{channel.label}, plane {plane:.0f}", psf, None) for plane, psf in ends]
        title = channel.label + ("" if channel.psf else ": no PSF")
        rows.append((title, channel.psf, channel if ends else None))
    figure = Figure((_PSF_ROW[0], 1.1 * _PSF_ROW[1] * len(rows)), layout="constrained")
    for row, (title, psf, varying) in zip(
        figure.subfigures(len(rows), squeeze=False)[:, 0], rows, strict=True
    ):
        row.suptitle(title, parse_math=False)
        if varying is not None:
            _draw_widths(row, varying.depths)
        elif psf is not None:
            _draw_psf(row, psf.values, [psf.spacing.get(axis) for axis in psf.space or ""])
    return figure


def _draw_widths(figure: Any, depths: Sequence[tuple[float, MeasuredPsf]]) -> None:
    sizes, unit = lengths([depths[0][1].spacing.get(axis) for axis in "ZYX"])
    planes = np.array([plane for plane, _ in depths])
    widths = np.multiply([measure_fwhm(psf.values) for _, psf in depths], sizes)
    for panel, name, axis in zip(figure.subplots(1, 2), ("lateral", "axial"), (2, 0), strict=True):
        panel.plot(planes * sizes[0], widths[:, axis], "o-")
        panel.set(
            xlabel=f"depth ({unit})",
            ylabel=f"{name} FWHM ({unit})",
            ylim=(0, 1.1 * widths[:, axis].max()),
        )


def _draw_psf(figure: Any, psf: Array, steps: Sequence[float | None]) -> None:
    sizes, unit = lengths(steps)
    centre = tuple(n // 2 for n in psf.shape)
    *pictures, curves = figure.subplots(1, psf.ndim, squeeze=False)[0]
    cuts = [("focal plane", psf[centre[:-2]], sizes[-2:])] if psf.ndim > 1 else []
    cuts += [("xz", psf[:, centre[1]], sizes[::2])] if psf.ndim == 3 else []
    for panel, (title, cut, own) in zip(pictures, cuts, strict=True):
        show(panel, np.sqrt(cut), own, unit, cmap="magma")
        panel.set_title(f"{title} (square root)")
    for axis, name in enumerate("zyx"[-psf.ndim :]):
        line = psf[(*centre[:axis], slice(None), *centre[axis + 1 :])]
        curves.plot(
            (np.arange(len(line)) - centre[axis]) * sizes[axis], line / psf.max(), ".-", label=name
        )
    curves.set(xlabel=unit, title="profiles")
    curves.legend(frameon=False)


def convergence(history: Sequence[Progress], tol: float) -> Figure:
    figure = Figure((9.2, 2.6), layout="constrained")
    panel, floor = figure.subplots(), max(tol, 1e-9) / 100
    for name in ("error_estimate", "violation"):
        values = np.maximum([getattr(check, name) for check in history], floor)
        panel.semilogy(
            [check.iteration for check in history], values, ".-", label=name.replace("_", " ")
        )
    panel.axhline(max(tol, floor), color="0.5", linestyle=":", label="tolerance")
    panel.set(xlabel="iteration")
    panel.legend(frameon=False)
    return figure


def lengths(steps: Sequence[float | None]) -> tuple[list[float], str]:
    """If one step is unknown, lengths are in pixels."""
    known = [step for step in steps if step]
    return (known, "µm") if len(known) == len(steps) else ([1.0] * len(steps), "px")


def drawn_aspect(image: Array, sizes: Sequence[float]) -> float:
    """Height over width as drawn: true to scale, unless that would be a sliver or a tower."""
    return float(np.clip(image.shape[0] * sizes[0] / (image.shape[1] * sizes[1]), 0.12, 1.6))


def show(panel: Any, image: Array, sizes: Sequence[float], unit: str, **style: Any) -> None:
    aspect = drawn_aspect(image, sizes) * image.shape[1] / image.shape[0]
    panel.imshow(image, aspect=aspect, interpolation="none", **style)
    panel.set(xticks=[], yticks=[])
    quarter = image.shape[1] * sizes[1] / 4
    decade = 10 ** math.floor(math.log10(quarter))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= quarter)
    label = f"{1000 * length:g} nm" if unit == "µm" and length < 1 else f"{length:g} {unit}"
    left = 0.96 - length / (4 * quarter)
    white: dict[str, Any] = {"color": "white", "transform": panel.transAxes}
    edge = [patheffects.withStroke(linewidth=4, foreground="black", capstyle="butt")]
    panel.plot([left, 0.96], [0.05] * 2, lw=3, solid_capstyle="butt", path_effects=edge, **white)
    edge = [patheffects.withStroke(linewidth=1.5, foreground="black")]
    panel.text(0.96, 0.07, label, ha="right", va="bottom", path_effects=edge, **white)
