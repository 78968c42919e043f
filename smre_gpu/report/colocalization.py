"""The regions of an image, each with its coefficient."""

import numpy as np
from scipy import ndimage

from smre_gpu.analysis.colocalization import Colocalization
from smre_gpu.analysis.regions import Drawn, Regions
from smre_gpu.core.arrays import display_range
from smre_gpu.core.parts import Part
from smre_gpu.core.recording import Recording

_MOST_PAIRS = 3


def regions_on_their_image(
    recording: Recording, found: Colocalization, drawn: Drawn | None, part: Part
) -> list[bytes]:
    """A PNG for each pair of channels, at the first time point that has a row."""
    from smre_gpu.report import figures  # Matplotlib is slow to import.

    table, field, pictures = found.table, part.field_of(recording), []
    times = table.get("time", np.zeros(len(table["pearson"]), int))
    time, pairs = int(times.min()), np.c_[table["channel_1"], table["channel_2"]]
    cells = [] if drawn is None else Regions.by_time(drawn, recording, part)[time].each
    for pair in np.unique(pairs, axis=0)[:_MOST_PAIRS].tolist():
        green, magenta = (_shaded(field, time, k) for k in pair)
        figure = figures.blank(8, 8 * float(np.clip(len(green) / green.shape[1], 0.3, 1.5)) + 0.4)
        panel, rows = figure.subplots(), np.flatnonzero((pairs == pair).all(1) & (times == time))
        panel.imshow(np.stack([magenta, green, magenta], axis=-1))
        panel.autoscale(False)
        ends = (table[name][rows] for name in ("pearson", "pearson_low", "pearson_high"))
        texts = [pearson_text(*own) for own in zip(*ends, strict=True)]
        for cell, text in zip(cells, texts, strict=False):
            y, x = (np.arange(own.start - 1, own.stop + 1) for own in cell.box[1:])
            panel.contour(
                x, y, np.pad(cell.mask.any(axis=0), 1), [0.5], colors="white", linewidths=0.7
            )
            label = f"{cell.name or cell.number}\n{text}"
            panel.text(x.mean(), y.mean(), label, ha="center", **figures.ON_A_PICTURE)
        first, second = (figures.channel_label(recording, k) for k in pair)
        whole = "" if cells else f": {texts[0]}"
        title = f"Pearson's coefficient of {first} (green) and {second} (magenta){whole}"
        panel.set_title(title, fontsize=10, parse_math=False)
        panel.set(xticks=[], yticks=[])
        pictures.append(figures.as_png(figure, 120))
    return pictures


def pearson_text(value: float, low: float, high: float) -> str:
    return "only noise" if np.isnan(value) else f"{value:.2f} ({low:.2f} to {high:.2f})"


def _shaded(recording: Recording, time: int, channel: int) -> np.ndarray:
    volume = np.nan_to_num(recording.volume(time, channel).astype(np.float32), posinf=0, neginf=0)
    image = ndimage.gaussian_filter(volume.reshape(-1, *volume.shape[-2:]).mean(axis=0), 1)
    low, high = display_range(image)
    return np.asarray(np.clip((image - low) / (high - low + 1e-30), 0, 1))
