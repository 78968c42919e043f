"""A result as HTML: a page with the verdict, a viewer and the methods, or a notebook's cell."""

from importlib import resources

import numpy as np

from smre_gpu.core.arrays import Array, Image
from smre_gpu.core.recording import Recording, whole_box
from smre_gpu.io.record import Record
from smre_gpu.pipeline.methods import paragraphs
from smre_gpu.pipeline.outcome import Outcome
from smre_gpu.pipeline.provenance import Provenance, RestoredChannel
from smre_gpu.report import figures
from smre_gpu.report.document import render
from smre_gpu.report.frames import PAGE_BYTES, channel_frames, display_colors, select

_MOST_CHANNELS = 6


def render_page(title: str, provenance: Provenance, record: Record) -> str:
    series, channels = provenance.raw, provenance.channels
    outcome, selection = Outcome(title, "restored", record=record), select(series, len(channels))
    shown = channels[: selection.channels]
    names = [_name(series, restored.number) for restored in shown]
    colors = display_colors(series, [restored.number for restored in shown])
    corner = provenance.options.part.corner_in(provenance.recording)
    data = {
        "axes": series.space.rjust(3, " ").lower(),
        "steps": [None] * (3 - len(series.space))
        + [series.spacing.get(axis) for axis in series.space],
        "firstPlane": corner[0] + selection.box[0].start if len(selection.box) == 3 else 0,
        "times": [channels[0].plan.model.times[k] for k in selection.times],
        "channels": [
            {"name": name, "color": f"#{color:06x}"} | channel_frames(provenance, place, selection)
            for place, (name, color) in enumerate(zip(names, colors, strict=True))
        ],
    }
    return render(
        "image.html",
        (resources.files(__package__) / "templates" / "viewer.js").read_text("utf-8"),
        title=title,
        outcome=outcome,
        left_out=selection.left_out,
        megabytes=PAGE_BYTES // 10**6,
        untestable=any(restored.results[0].validity == "void" for restored in shown),
        methods=paragraphs(provenance)[: len(shown)],
        details=[(name, *_details(series, own)) for name, own in zip(names, shown, strict=True)],
        data=data,
    )


def _name(series: Recording, channel: int) -> str:
    return ": ".join(filter(None, [f"Channel {channel}", series.channel_name(channel)[:80]]))


def _details(series: Recording, restored: RestoredChannel) -> tuple[object, dict[str, bytes]]:
    """The result of its worst time point, and pictures by their captions."""
    result, drawn = max(restored.results, key=lambda result: result.violation), {}
    if (psf := restored.plan.model.psf) is not None:
        steps = [series.spacing.get(axis) for axis in series.space[-psf.ndim :]]
        drawn["Point spread function"] = figures.psf_views(psf, steps)
    if result.iterations:
        drawn["Convergence"] = figures.convergence(result.history, restored.plan.options.tol)
    return result, {caption: figures.as_png(figure, 90) for caption, figure in drawn.items()}


def as_html(provenance: Provenance) -> str:
    raw, pictures = provenance.raw, []
    sizes = [raw.spacing.get(axis) for axis in raw.space.rjust(2, "Y")[-2:]]
    for place, channel in enumerate(provenance.channels[:_MOST_CHANNELS]):
        name = raw.channel_name(channel.number) or f"channel {channel.number}"
        suffix = f", {name}" if raw.count("C") > 1 else ""
        planes = {
            f"raw{suffix}": _middle_plane(raw.volumes(channel.number)[0]),
            f"restored{suffix}": _middle_plane(provenance.volumes(place)[0]),
        }
        pictures.append(figures.as_png(figures.side_by_side(planes, sizes), 90))
    parts = {"Z": "the middle plane", "T": "the first time point"}
    shown = [text for axis, text in parts.items() if raw.count(axis) > 1 and len(raw.space) > 1]
    return render("notebook.html", outcome=Outcome.of(provenance), pictures=pictures, shown=shown)


def _middle_plane(volume: Image) -> Array:
    box = list(whole_box(volume.shape))
    if len(box) == 3:
        box[0] = slice(volume.shape[0] // 2, volume.shape[0] // 2 + 1)
    values = volume[tuple(box)]
    return np.nan_to_num(np.atleast_2d(values[0] if len(box) == 3 else values), posinf=0, neginf=0)
