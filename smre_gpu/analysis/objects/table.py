"""From fitted objects to the columns that a user reads."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from smre_gpu.analysis.objects import shapes
from smre_gpu.analysis.objects.census import Census
from smre_gpu.analysis.objects.shapes import FWHM_PER_SIGMA, PHOTONS, VARIANCE
from smre_gpu.arrays import Array

Table = dict[str, Array]
_LENGTHS = {"z": "Z", "y": "Y", "x": "X", "length": "X"} | dict.fromkeys(
    ("fwhm", "fwhm_low", "fwhm_high"), "X"
)
"""The columns that have a twin in nanometres, with the axis whose step they count."""


def columns(census: Census, psf_width: float, confidence: float) -> Table:
    """Intervals are symmetric in the logarithms of the light and of the image's variance, whose
    errors are nearer to normal than those of the width itself."""
    objects, errors, other = census.objects, census.errors, census.shapeless
    margins = -special.ndtri((1 - confidence) / 2) * np.where(other[:, None], np.nan, errors)
    table = dict(zip("zyx", objects[:, shapes.PLACE].T, strict=True))
    light = objects[:, PHOTONS]
    factor = np.exp(np.minimum(margins[:, PHOTONS] / light, 10))
    table |= {"photons": light, "photons_low": light / factor, "photons_high": light * factor}
    blur = 1.5 * (psf_width / FWHM_PER_SIGMA) ** 2
    total = np.where(other, np.nan, objects[:, VARIANCE] + blur)
    factor = np.exp(np.minimum(margins[:, VARIANCE] / total, 10))
    for name, scaled in (
        ("fwhm", total),
        ("fwhm_low", total / factor),
        ("fwhm_high", total * factor),
    ):
        table[name] = FWHM_PER_SIGMA * np.sqrt(np.maximum(scaled - blur, 0))
    half_y, half_x = objects[:, shapes.HALF].T
    long = ~other & (np.hypot(half_y, half_x) > 0)
    kinds = np.select(
        [other, long, table["fwhm_low"] > 0], ["other", "elongated", "round"], "point"
    )
    return table | {
        "kind": kinds,
        "length": np.where(long, 2 * np.hypot(half_y, half_x), np.nan),
        "angle": np.where(long, np.degrees(np.arctan2(half_y, half_x)) % 180, np.nan),
    }


def with_nanometres(table: Table, spacing: Mapping[str, float]) -> Table:
    """`spacing` is in micrometres."""
    return table | {
        f"{name}_nm": 1000 * spacing[axis] * table[name]
        for name, axis in _LENGTHS.items()
        if name in table and axis in spacing
    }


def joined(tables: Sequence[Table]) -> Table:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
