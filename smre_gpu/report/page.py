"""One page per image: the verdict, a viewer, the methods, and the solver's details folded away."""

import json
from html import escape

from smre_gpu.core.notes import spelled
from smre_gpu.core.recording import Recording
from smre_gpu.io.record import Record
from smre_gpu.pipeline.methods import paragraphs
from smre_gpu.pipeline.outcome import Outcome
from smre_gpu.pipeline.provenance import Provenance, RestoredChannel
from smre_gpu.report import figures
from smre_gpu.report.document import asset, document, listed, picture
from smre_gpu.report.frames import PAGE_BYTES, channel_frames, display_colors, select


def render_page(title: str, provenance: Provenance, record: Record) -> str:
    series, channels = provenance.raw, provenance.channels
    outcome, selection = Outcome(title, "restored", record=record), select(series, len(channels))
    shown, judgement = channels[: selection.channels], outcome.judgement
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
    remarks = []
    if selection.left_out:
        remarks.append(
            f"To stay under {PAGE_BYTES // 10**6} MB, this page shows only "
            f"{', '.join(selection.left_out)}. The verdict is for the whole image."
        )
    if any(restored.results[0].validity == "void" for restored in shown):
        remarks.append("No evidence is marked in a channel whose noise is not that of raw data.")
    body = [
        f'<div class="verdict {judgement.level}" '
        f'id="verdict"><strong>{escape(judgement.sentence)}</strong> '
        f"{escape(spelled(judgement.advice))}{listed(outcome.warnings[:8])}</div>",
        asset("viewer.html"),
        *(f'<p class="hint remark">{escape(remark)}</p>' for remark in remarks),
        "<h2>Methods</h2>",
        *(
            f"<blockquote>{escape(text)}</blockquote>"
            for text in paragraphs(provenance)[: len(shown)]
        ),
        f"<details><summary>Details of the run</summary>{listed(outcome.notes[:30])}",
        *(_details(name, series, restored) for name, restored in zip(names, shown, strict=True)),
        "</details>",
        '<script type="application/json" id="data">'
        + json.dumps(data).replace("<", "\\u003c")
        + "</script>",
    ]
    return document(title, "\n".join(body), asset("viewer.js"))


def _name(series: Recording, channel: int) -> str:
    names = series.channel_names
    return f"Channel {channel}" + (
        f": {names[channel][:80]}" if len(names) == series.count("C") and names[channel] else ""
    )


def _details(name: str, series: Recording, restored: RestoredChannel) -> str:
    result, psf = (
        max(restored.results, key=lambda result: result.violation),
        restored.plan.model.psf,
    )
    strength = "" if result.strength is None else f", strength {result.strength:.3g}"
    rows = {
        "Noise": str(result.noise),
        "Regulariser": result.regularizer.name + strength,
        "Run": f"{result.iterations} iterations on {result.device}: {result.stop_reason}",
        "Estimated solver error": f"{result.error_estimate:.2%}",
        "Worst window": f"{result.violation:.1%} of a half-width outside its interval",
    }
    drawn = {}
    if psf is not None:
        steps = [series.spacing.get(axis) for axis in series.space[-psf.ndim :]]
        drawn["Point spread function"] = figures.psf_views(psf, steps)
    if result.iterations:
        drawn["Convergence"] = figures.convergence(result.history, restored.plan.options.tol)
    parts = [
        f"<h3>{escape(name)}</h3><table>",
        *(f"<tr><td>{key}</td><td>{escape(value)}</td></tr>" for key, value in rows.items()),
        "</table>",
    ]
    for caption, figure in drawn.items():
        parts.append(picture(figures.as_png(figure, 90), "png", caption))
    return "".join(parts)
