"""What a user should know of the objects that were found."""

from smre_gpu.analysis.objects.census import Census
from smre_gpu.analysis.objects.crowds import merged_by_chance
from smre_gpu.analysis.objects.field import Field
from smre_gpu.analysis.objects.shapes import VARIANCE, Blur
from smre_gpu.analysis.objects.table import Table
from smre_gpu.calibration.channel import Channel
from smre_gpu.model.notes import Note, caution
from smre_gpu.psf.arrays import FWHM_PER_SIGMA

_CROWDED = 0.05
"""With over this share of the objects' light in crowds, a count draws a warning."""
_NARROWER, SHARE_NARROWER = 0.12, 0.25
"""A PSF is too wide where that share of the objects clearly lack this much of its variance."""
_MERGED, _LEAST_MERGED = 0.1, 5
"""A count draws a warning where it lacks about this share and this many of the objects."""


def narrower_than(blur: Blur, census: Census) -> list[Note]:
    variances, errors = census.objects[:, VARIANCE], census.errors[:, VARIANCE]
    narrower = variances + 1.5 * errors < -_NARROWER * (blur.widths[2] / FWHM_PER_SIGMA) ** 2
    if narrower.sum() < max(3, SHARE_NARROWER * len(narrower)):
        return []
    text = (
        "many objects are narrower than the PSF, so the PSF is too wide and all sizes are too "
        "small; measure it on beads, or leave it out"
    )
    return [caution("psf too wide", text)]


def in_crowds(share: float) -> list[Note]:
    text = (
        f"{share:.0%} of the objects' light lies in filaments, crowds or texture that cannot be "
        "counted; a filament or a crowd is one row of the kind other"
    )
    return [Note("crowds", text, "warning" if share > _CROWDED else "note")] * (share >= 0.01)


def too_dense(field: Field, census: Census) -> list[Note]:
    objects = census.objects[~census.shapeless]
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
    return [caution("bleaching kept", text)] * ("bleaching" in channel.request.correct)
