"""`read`: any supported file as arrays."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from smre_gpu.backend.arrays import Array
from smre_gpu.errors import InputError
from smre_gpu.io.reading import open_images, pick_series
from smre_gpu.io.series import AXES


@dataclass(frozen=True, eq=False)
class Recording:
    """One image of a file."""

    name: str
    image: Array = field(repr=False)
    axes: str
    """Those of TCZYX that it has, in that order."""
    spacing: Mapping[str, float]
    """In micrometres, for those of Z, Y and X where the file gives it."""
    interval: float | None
    """Seconds between time points."""
    channel_names: tuple[str, ...]
    colors: tuple[int | None, ...]
    """As 0xRRGGBB. Both are empty where the file has none."""
    notes: tuple[str, ...]


def read(path: str | os.PathLike[str]) -> list[Recording]:
    """Every image of a file, whole. Masks, curves and lifetime maps are left out."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file, not {path!r}")
    recordings = []
    with open_images(Path(path)) as contents:
        for series in (contents.series[k] for k in pick_series(contents.series, ())):
            axes = "".join(axis for axis in AXES if axis in series.axes)
            image = series.reader(tuple(slice(0, n) for n in series.shape)).transpose(
                [series.axes.index(a) for a in axes]
            )
            names = series.channel_names * (len(series.channel_names) == series.count("C"))
            colors = series.colors * (len(series.colors) == series.count("C"))
            recordings.append(
                Recording(
                    series.name,
                    image,
                    axes,
                    series.spacing,
                    series.interval,
                    names,
                    colors,
                    series.notes,
                )
            )
    return recordings
