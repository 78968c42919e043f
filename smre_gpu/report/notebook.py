"""A result as a notebook shows it: raw beside restored, and the verdict."""

import io
from html import escape

import numpy as np

from smre_gpu.core.arrays import Array, Image
from smre_gpu.core.recording import whole_box
from smre_gpu.pipeline.outcome import Outcome
from smre_gpu.pipeline.provenance import Provenance
from smre_gpu.report import figures
from smre_gpu.report.document import listed, picture

_MOST_CHANNELS = 6


def as_html(provenance: Provenance) -> str:
    outcome = Outcome.of(provenance)
    raw, parts = provenance.raw, []
    sizes = [raw.spacing.get(axis) for axis in raw.space.rjust(2, "Y")[-2:]]
    for place, channel in enumerate(provenance.channels[:_MOST_CHANNELS]):
        name = raw.channel_name(channel.number) or f"channel {channel.number}"
        suffix = f", {name}" if raw.count("C") > 1 else ""
        planes = {
            f"raw{suffix}": _middle_plane(raw.volumes(channel.number)[0]),
            f"restored{suffix}": _middle_plane(provenance.volumes(place)[0]),
        }
        figures.side_by_side(planes, sizes).savefig(file := io.BytesIO(), format="png", dpi=90)
        parts.append(f"<div>{picture(file.getvalue(), 'png', 'raw beside restored')}</div>")
    shown = [
        text
        for axis, text in (("Z", "the middle plane"), ("T", "the first time point"))
        if raw.count(axis) > 1
    ]
    remark = f"<p>This is {' of '.join(shown)}.</p>" if shown and len(raw.space) > 1 else ""
    verdict = f"<p><strong>{escape(outcome.judgement.sentence)}</strong></p>"
    return f"<div>{verdict}{listed(outcome.warnings)}{''.join(parts)}{remark}</div>"


def _middle_plane(volume: Image) -> Array:
    box = list(whole_box(volume.shape))
    if len(box) == 3:
        box[0] = slice(volume.shape[0] // 2, volume.shape[0] // 2 + 1)
    values = volume[tuple(box)]
    return np.nan_to_num(np.atleast_2d(values[0] if len(box) == 3 else values), posinf=0, neginf=0)
