"""From fitted objects to the columns that a user reads."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from smre_gpu.analysis.objects import shapes
from smre_gpu.analysis.objects.census import Census
from smre_gpu.analysis.objects.shapes import PHOTONS, VARIANCE, Blur
from smre_gpu.analysis.psf_error import PsfError
from smre_gpu.arrays import Array

Table = dict[str, Array]
_LENGTHS = {f"{axis.lower()}{end}": axis for end in ("", "_error") for axis in "ZYX"}
_LENGTHS |= dict.fromkeys(("length", "fwhm", "fwhm_low", "fwhm_high", "neighbour", "within"), "X")
"""The columns that have a twin in nanometres, with the axis whose step they count."""


def columns(census: Census, blur: Blur, of_psf: PsfError, confidence: float) -> Table:
    objects, other = census.objects, census.shapeless
    sigmas = -special.ndtri((1 - confidence) / 2)
    errors = np.where(other[:, None], np.nan, census.errors)
    table = dict(zip("zyx", objects[:, shapes.PLACE].T, strict=True))
    light = objects[:, PHOTONS]
    own = objects[:, VARIANCE], errors[:, VARIANCE], blur.widths[2], sigmas
    for name, values in (
        ("photons", of_psf.light_interval(light, errors[:, PHOTONS], sigmas)),
        ("fwhm", of_psf.width_interval(*own)),
    ):
        table |= dict(zip((name, f"{name}_low", f"{name}_high"), values, strict=True))
    half = objects[:, shapes.HALF]
    long, angles = ~other & half.any(axis=1), np.arctan2(half[:, 0] / blur.aspect, half[:, 1])
    kinds = [other, long, table["fwhm_low"] > 0], ["other", "elongated", "round"]
    return table | {
        "kind": np.select(*kinds, "point"),
        "length": np.where(long, 2 * blur.lateral(half), np.nan),
        "angle": np.where(long, np.degrees(angles) % 180, np.nan),
        "rough": other.astype(int),
        **{f"{a}_error": sigmas * e for a, e in zip("zyx", errors[:, shapes.PLACE].T, strict=True)},
    }


def with_nanometres(table: Table, spacing: Mapping[str, float]) -> Table:
    """`spacing` is in micrometres."""
    return table | {
        f"{name}_nm": 1000 * spacing[axis] * table[name]
        for name, axis in _LENGTHS.items()
        if name in table and axis in spacing
    }


def places_in(table: Table) -> Array:
    return np.transpose([table[axis] for axis in "zyx"])


def joined(tables: Sequence[Table]) -> Table:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def of_rows(rows: Sequence[Mapping[str, object]]) -> Table:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]} if rows else {}
