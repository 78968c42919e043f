"""From fitted objects to the columns and the notes that a user reads."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from smre_gpu.analysis.objects import shapes
from smre_gpu.analysis.objects.crowds import merged_by_chance
from smre_gpu.analysis.objects.detection import Detection
from smre_gpu.analysis.objects.field import Field
from smre_gpu.analysis.objects.shapes import PHOTONS, VARIANCE, PsfModel
from smre_gpu.analysis.psf_error import PsfError
from smre_gpu.calibration.channel import Channel
from smre_gpu.core.arrays import Array
from smre_gpu.core.notes import Note, caution
from smre_gpu.psf.arrays import FWHM_PER_SIGMA

Table = dict[str, Array]
_LENGTHS = {f"{axis.lower()}{end}": axis for end in ("", "_error") for axis in "ZYX"}
_LENGTHS |= dict.fromkeys(("length", "fwhm", "fwhm_low", "fwhm_high", "neighbour", "within"), "X")
"""The columns that have a twin in nanometres, with the axis whose step they count."""

_CROWDED = 0.05
"""With over this share of the objects' light in crowds, a count draws a warning."""
_NARROWER, SHARE_NARROWER = 0.12, 0.25
"""A PSF is too wide where that share of the objects clearly lack this much of its variance."""
_MERGED, _LEAST_MERGED = 0.1, 5
"""A count draws a warning where it lacks about this share and this many of the objects."""


def columns(detected: Detection, psf: PsfModel, of_psf: PsfError, confidence: float) -> Table:
    objects, other = detected.objects, detected.shapeless
    sigmas = -special.ndtri((1 - confidence) / 2)
    errors = np.where(other[:, None], np.nan, detected.errors)
    table = dict(zip("zyx", objects[:, shapes.POSITION].T, strict=True))
    intensity = objects[:, PHOTONS]
    own = objects[:, VARIANCE], errors[:, VARIANCE], psf.widths_at(objects)[..., 2], sigmas
    for name, values in (
        ("photons", of_psf.photons_interval(intensity, errors[:, PHOTONS], sigmas)),
        ("fwhm", of_psf.width_interval(*own)),
    ):
        table |= dict(zip((name, f"{name}_low", f"{name}_high"), values, strict=True))
    half = objects[:, shapes.HALF]
    long, angles = ~other & half.any(axis=1), np.arctan2(half[:, 0] / psf.aspect, half[:, 1])
    kinds = [other, long, table["fwhm_low"] > 0], ["other", "elongated", "round"]
    return table | {
        "kind": np.select(*kinds, "point"),
        "length": np.where(long, 2 * psf.lateral(half), np.nan),
        "angle": np.where(long, np.degrees(angles) % 180, np.nan),
        "rough": other.astype(int),
        **{
            f"{a}_error": sigmas * e
            for a, e in zip("zyx", errors[:, shapes.POSITION].T, strict=True)
        },
    }


def with_nanometres(table: Table, spacing: Mapping[str, float]) -> Table:
    """`spacing` is in micrometres."""
    return table | {
        f"{name}_nm": 1000 * spacing[axis] * table[name]
        for name, axis in _LENGTHS.items()
        if name in table and axis in spacing
    }


def positions_in(table: Table) -> Array:
    return np.transpose([table[axis] for axis in "zyx"])


def joined(tables: Sequence[Table]) -> Table:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def narrower_than(psf: PsfModel, detected: Detection) -> list[Note]:
    variances, errors = detected.objects[:, VARIANCE], detected.errors[:, VARIANCE]
    narrower = variances + 1.5 * errors < -_NARROWER * (psf.widths[2] / FWHM_PER_SIGMA) ** 2
    if narrower.sum() < max(3, SHARE_NARROWER * len(narrower)):
        return []
    text = (
        "many objects are narrower than the PSF, so the PSF is too wide and all sizes are too "
        "small; measure it on beads, or leave it out"
    )
    return [caution("psf too wide", text)]


def in_crowds(share: float) -> list[Note]:
    text = (
        f"{share:.0%} of the objects' photons lie in filaments, crowds or texture that cannot be "
        "counted; a filament or a crowd is one row of the kind other"
    )
    return [Note("crowds", text, "warning" if share > _CROWDED else "note")] * (share >= 0.01)


def too_dense(field: Field, detected: Detection) -> list[Note]:
    objects = detected.objects[~detected.shapeless]
    if (merged := merged_by_chance(field, objects)) < max(_MERGED * len(objects), _LEAST_MERGED):
        return []
    text = (
        "the objects are so dense that, if they lie at random, many rows stand for two; the count "
        f"is then too low by {round(merged / (len(objects) + merged), 1):.0%} or more"
    )
    return [caution("dense", text)]


def outside(table: Table) -> list[Note]:
    if "region" not in table or len(table["region"]) < 5 or table["region"].any():
        return []
    text = "none of the objects lies in a region; check that the mask is 0 outside the cells"
    return [caution("outside regions", text)]


def not_undone(channel: Channel) -> list[Note]:
    text = "bleaching is not undone in measuring, so the photons are those that were recorded"
    return [caution("bleaching kept", text)] * ("bleaching" in channel.options.correct)
