"""One page for a batch, with the files that need a look first."""

import io
from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache
from html import escape
from pathlib import Path
from urllib.parse import quote

import numpy as np
from PIL import Image

from smre_gpu.core.errors import InputError
from smre_gpu.io.files import states_of
from smre_gpu.io.ownership import mark_of
from smre_gpu.io.privacy import from_home
from smre_gpu.io.reading import open_images
from smre_gpu.io.record import record_path, report_path
from smre_gpu.pipeline.outcome import LEVELS, Outcome
from smre_gpu.report.document import document, listed, picture
from smre_gpu.report.frames import display_colors

OVERVIEW_NAME = "smre-overview.html"
_SIDE = 160
_MOST_THUMBNAILS = 1000
_COUNTED = {
    "failed": "could not be restored",
    "rejected": "rejected",
    "doubtful": "in need of a look",
    "good": "in agreement with the data",
}


class Overview:
    """It keeps the thumbnails, so that the page can follow a batch as it grows."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._thumbnail = folder, lru_cache(_MOST_THUMBNAILS)(_thumbnail)

    def of(self, outcomes: Sequence[Outcome]) -> str:
        return _page(self._folder, outcomes, lambda path: self._thumbnail(path, states_of([path])))


def _page(folder: Path, outcomes: Sequence[Outcome], thumbnail: Callable[[Path], str]) -> str:
    ordered = sorted(outcomes, key=lambda outcome: LEVELS.index(outcome.judgement.level))
    counts = Counter(outcome.judgement.level for outcome in ordered)
    lead = f"Of {len(ordered)} images: " + ", ".join(
        f"{count} {_COUNTED[level]}" for level, count in counts.items()
    )
    remarks = []
    if len(ordered) > _MOST_THUMBNAILS:
        remarks.append(f"only the first {_MOST_THUMBNAILS} have a thumbnail")
    rows = "\n".join(
        _row(outcome, folder, thumbnail if k < _MOST_THUMBNAILS else None)
        for k, outcome in enumerate(ordered)
    )
    body = (
        '<div class="verdict '
        f'{ordered[0].judgement.level}"><strong>{lead}.</strong>'
        f"{listed(filter(None, remarks))}</div>"
        "<table "
        f'class="batch"><tr><th></th><th>Input</th><th>Verdict</th><th>PSF</th><th>Open</th></tr>\n{rows}</table>'
    )
    return document(
        f"Results in {from_home(folder.resolve()).name}", f"{body}<!-- {mark_of('summary')} -->"
    )


def _row(outcome: Outcome, folder: Path, pictured: Callable[[Path], str] | None) -> str:
    judgement, output, links, thumbnail = outcome.judgement, outcome.output, "", ""
    if output is not None:
        targets = {
            "viewer": report_path(output),
            "image": output,
            "record": record_path(output),
        }
        links = "<br>".join(
            "<a "
            f'href="{quote(path.relative_to(folder).as_posix(), errors="surrogateescape")}">'
            f"{name}</a>"
            for name, path in targets.items()
            if path.exists()
        )
        thumbnail = pictured(output) if pictured else ""
    given = outcome.record.given_psfs if outcome.record else []
    psfs = [f"{estimate} (estimated)" for estimate in outcome.estimates] or given
    remarks = listed(filter(None, [outcome.message, *outcome.warnings]))
    verdict = f"<strong>{escape(judgement.sentence)}</strong>{remarks}"
    cells = thumbnail, escape(outcome.listed_as), verdict, "<br>".join(map(escape, psfs)), links
    return f'<tr class="{judgement.level}">{"".join(f"<td>{cell}</td>" for cell in cells)}</tr>'


def _thumbnail(path: Path, state: object) -> str:
    """The middle plane of the first time point, in the channels' colours."""
    try:
        with open_images(path) as contents:
            series = contents.series[0]
            box = tuple(
                slice(0, n)
                if a in series.space[-2:] or series.count("Y") == 1
                else slice(n // 2, n // 2 + 1)
                for a, n in zip(series.space, series.volume_shape, strict=True)
            )
            channels = list(range(min(series.count("C"), 6)))
            planes = [
                np.atleast_2d(np.squeeze(series.volume(0, channel, box))).astype(np.float32)
                for channel in channels
            ]
    except InputError:
        return ""
    image = 0
    for plane, color in zip(planes, display_colors(series, channels), strict=True):
        step = -(-max(plane.shape) // _SIDE)
        for axis in (0, 1):
            starts = np.arange(0, plane.shape[axis], step)
            plane = np.add.reduceat(plane, starts, axis) / np.expand_dims(
                np.diff([*starts, plane.shape[axis]]), 1 - axis
            )
        low, high = plane.min(), np.quantile(plane, 0.998)
        image = image + np.clip((plane - low) / (high - low + 1e-30), 0, 1)[
            ..., None
        ] ** 0.7 * list(color.to_bytes(3))
    jpeg = io.BytesIO()
    Image.fromarray(np.minimum(image, 255).astype(np.uint8)).save(jpeg, "JPEG", quality=85)
    return picture(jpeg.getvalue(), "jpeg", path.name)
