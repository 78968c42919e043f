"""The pictures of a report. They use no global Matplotlib state, so any thread may draw them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from scipy import ndimage

from smre_gpu.backend.arrays import Array, Box
from smre_gpu.solvers.driver import Progress

_ZOOM = 64
_MARK = "#35d0ff"


@dataclass(frozen=True)
class View:
    """Which part of a 2D or 3D image to show, and its pixel sizes."""

    axes: str
    sizes: tuple[float, ...]
    unit: str
    point: tuple[int, ...]
    """A bright place away from the edges, through which planes and the profile run."""

    @classmethod
    def of(cls, image: Array, axes: str, sizes: Sequence[float] | None) -> "View":
        smooth = ndimage.uniform_filter(np.nan_to_num(image).astype(np.float32), 3)
        inner = tuple(slice(n // 6, n - n // 6) for n in image.shape)
        peak = np.unravel_index(smooth[inner].argmax(), smooth[inner].shape)
        point = tuple(int(k) + part.start for k, part in zip(peak, inner, strict=True))
        return cls(axes, tuple(sizes or [1.0] * image.ndim), "µm" if sizes else "px", point)

    def plane(self, image: Array) -> Array:
        return image[self.point[:-2]]

    def zoom(self, image: Array) -> Box:
        spans = zip(self.point[-2:], image.shape[-2:], strict=True)
        starts = [(max(min(k - _ZOOM // 2, n - _ZOOM), 0), n) for k, n in spans]
        return tuple(slice(start, min(start + _ZOOM, n)) for start, n in starts)


def side_by_side(images: dict[str, Array], view: View, zoom: bool = True) -> Figure:
    """One column per image: the plane, a zoomed crop and, for stacks, two orthogonal cuts."""
    first = next(iter(images.values()))
    rows: list[tuple[str, Any, tuple[float, ...]]] = [("", view.point[:-2], view.sizes[-2:])]
    if zoom and max(first.shape[-2:]) > 1.5 * _ZOOM:
        rows.append(("zoom", (*view.point[:-2], *view.zoom(first)), view.sizes[-2:]))
    if first.ndim == 3:
        rows.append(("xz", (slice(None), view.point[1]), view.sizes[::2]))
        rows.append(("yz", (..., view.point[2]), view.sizes[:2]))
    heights = [_aspect(first[index], sizes) for _, index, sizes in rows]
    figure = Figure((4.6 * len(images), 4.6 * sum(heights) + 0.5), layout="constrained")
    grid = figure.subplots(len(rows), len(images), squeeze=False, height_ratios=heights)
    for column, (title, image) in zip(grid.T, images.items(), strict=True):
        column[0].set_title(title)
        for panel, (label, index, sizes) in zip(column, rows, strict=True):
            shown = image[index][np.isfinite(image[index])]
            top = np.percentile(shown, 99.9) if shown.size else 1
            _show(panel, image[index], sizes, view.unit, cmap="magma", vmax=top)
            panel.text(0.01, 0.98, label, color="white", va="top", transform=panel.transAxes)
        if len(rows) > 1 and rows[1][0] == "zoom":
            down, across = view.zoom(first)
            size = across.stop - across.start, down.stop - down.start
            corner = across.start - 0.5, down.start - 0.5
            column[0].add_patch(Rectangle(corner, *size, fill=False, edgecolor=_MARK, linewidth=1))
    return figure


def profile(raw: Array, restored: Array, fitted: Array, view: View) -> Figure:
    figure = Figure((9.2, 2.8), layout="constrained")
    panel, across = figure.subplots(), view.zoom(raw)[1]
    line, places = (*view.point[:-1], across), np.arange(across.start, across.stop) * view.sizes[-1]
    panel.plot(places, raw[line], ".", color="0.45", label="raw")
    panel.plot(places, restored[line], color="#c2366b", label="restored")
    panel.plot(places, fitted[line], color="#1f77b4", linewidth=1, label="restored, blurred again")
    panel.set(xlabel=f"{view.axes[-1].lower()} ({view.unit})", ylabel="intensity")
    panel.legend(frameon=False)
    return figure


def residuals(sigmas: Array, rejected: Array, view: View) -> Figure:
    """`rejected` is shown at its worst along z, so that no failed window is hidden."""
    worst = rejected.reshape(-1, *rejected.shape[-2:])
    worst = np.take_along_axis(worst, np.abs(worst).argmax(axis=0)[None], 0)[0]
    figure = Figure((9.2, 3.8 * _aspect(worst, view.sizes[-2:]) + 0.5), layout="constrained")
    title = "Rejected windows" if worst.any() else "No window is rejected"
    parts = (
        (view.plane(sigmas), "Raw minus fit", 4.0, "sigmas"),
        (-worst, title, max(float(np.abs(worst).max()), 0.1), "missing light, in half-widths"),
    )
    for panel, (image, name, limit, label) in zip(figure.subplots(1, 2), parts, strict=True):
        shown = _show(
            panel,
            image,
            view.sizes[-2:],
            view.unit,
            "black",
            cmap="RdBu_r",
            vmin=-limit,
            vmax=limit,
        )
        figure.colorbar(shown, label=label, shrink=0.8)
        panel.set_title(name)
    return figure


def psf_views(psf: Array, sizes: Sequence[float], unit: str) -> Figure:
    centre = tuple(n // 2 for n in psf.shape)
    figure = Figure((9.2, 2.9), layout="constrained")
    *pictures, curves = figure.subplots(1, psf.ndim)
    cuts = [("focal plane", psf[centre[:-2]], sizes[-2:])]
    cuts += [("xz", psf[:, centre[1]], sizes[::2])] if psf.ndim == 3 else []
    for panel, (title, cut, steps) in zip(pictures, cuts, strict=True):
        _show(panel, np.sqrt(cut), steps, unit, cmap="magma")
        panel.set_title(f"{title} (square root)")
    for axis, name in enumerate("zyx"[-psf.ndim :]):
        line = psf[(*centre[:axis], slice(None), *centre[axis + 1 :])]
        curves.plot(
            (np.arange(len(line)) - centre[axis]) * sizes[axis], line / psf.max(), ".-", label=name
        )
    curves.set(xlabel=unit, title="profiles")
    curves.legend(frameon=False)
    return figure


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


def _aspect(image: Array, sizes: Sequence[float]) -> float:
    """Height over width as drawn: true to scale, unless that would be a sliver or a tower."""
    return float(np.clip(image.shape[0] * sizes[0] / (image.shape[1] * sizes[1]), 0.12, 1.6))


def _show(
    panel: Any, image: Array, sizes: Sequence[float], unit: str, ink: str = "white", **style: Any
) -> Any:
    aspect = _aspect(image, sizes) * image.shape[1] / image.shape[0]
    shown = panel.imshow(image, aspect=aspect, **style)
    panel.set(xticks=[], yticks=[])
    quarter = image.shape[1] * sizes[1] / 4
    decade = 10 ** math.floor(math.log10(quarter))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= quarter)
    label = f"{1000 * length:g} nm" if unit == "µm" and length < 1 else f"{length:g} {unit}"
    left = 0.96 - length / (4 * quarter)
    panel.plot([left, 0.96], [0.05, 0.05], color=ink, linewidth=3, transform=panel.transAxes)
    panel.text(
        0.96,
        0.07,
        label,
        color=ink,
        ha="right",
        va="bottom",
        transform=panel.transAxes,
    )
    return shown
