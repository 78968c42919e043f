"""The multiscale test of one file against another, channel by channel."""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from smre_gpu.batch.blur import psf_for
from smre_gpu.batch.recipe import Recipe
from smre_gpu.errors import InputError
from smre_gpu.io.reading import Overrides, only_series, open_images
from smre_gpu.io.series import Series
from smre_gpu.io.writing import Header, Spool, is_ome_name, replacing, write_tiff
from smre_gpu.restore.verdict import Verdict, check

_KEYWORDS = ("noise", "background", "confidence", "windows", "threshold", "boundary", "tol")


@dataclass(frozen=True)
class Finding:
    label: str
    verdict: Verdict
    space: str

    @property
    def worst(self) -> str:
        sizes = np.abs(self.verdict.map)
        place = np.median(np.argwhere(sizes == sizes.max())[:4096], axis=0).astype(int)
        where = ", ".join(f"{a.lower()} {k}" for a, k in zip(self.space, place, strict=True))
        kind = "too bright" if self.verdict.map.flat[sizes.argmax()] > 0 else "too dim"
        return (
            f"failed windows cover {np.mean(sizes > 0):.2%} of the image, and the worst, near "
            f"{where}, is {kind} by {self.verdict.violation:.2f} half-widths"
        )


def check_files(
    raw: Path, restored: Path, recipe: Recipe, fit_scale: bool, output: Path | None
) -> Iterator[Finding]:
    """A finding per channel and time point; after the last, their maps are written to `output`."""
    with ExitStack() as stack:
        recorded = _open(stack, raw, recipe.overrides, recipe.series)
        candidate = _open(stack, restored, None, ())
        channels = recipe.channels_of(recorded)
        if not _fits(candidate, recorded, channels) and candidate.shape == recorded.shape:
            candidate = _open(stack, restored, Overrides(recorded.axes), ())  # labels were lost
        if not _fits(candidate, recorded, channels):
            raise InputError(
                f"{restored} is {candidate.sizes} and {raw} {recorded.sizes}; they must match"
            )
        header, spool = Header.like(recorded, channels), None
        if output is not None:
            output.parent.mkdir(parents=True, exist_ok=True)
            spool = stack.enter_context(closing(Spool(header, output.parent)))
        keywords = {name: getattr(recipe.settings, name) for name in _KEYWORDS}
        for (place, channel), time in itertools.product(
            enumerate(channels), range(recorded.count("T"))
        ):
            psf, notes = psf_for(recipe.blurs, recorded, channels, channel)
            own = channel if candidate.count("C") == recorded.count("C") else place
            image = recorded.volume(time, channel)
            other = candidate.volume(time, own).reshape(image.shape)
            verdict = check(image, other, psf, fit_scale=fit_scale, **keywords)
            if spool is not None:
                whole = {axis: slice(0, recorded.count(axis)) for axis in recorded.space}
                spool.put(time, place, whole, verdict.map)
            label = str(restored) + f", channel {channel}" * ("C" in recorded.axes)
            label += f", time point {time}" * ("T" in recorded.axes)
            notes = [*recorded.notes, *notes, *verdict.notes] if time == 0 else []
            yield Finding(label, replace(verdict, notes=tuple(notes)), recorded.space)
        if output is not None and spool is not None:
            with replacing(output) as partial:
                write_tiff(partial, header, spool.planes(), ome=is_ome_name(output))


def _open(
    stack: ExitStack, path: Path, overrides: Overrides | None, wanted: tuple[str, ...]
) -> Series:
    try:
        return only_series(stack.enter_context(open_images(path, overrides)).series, wanted)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _fits(candidate: Series, recorded: Series, channels: list[int]) -> bool:
    same = all(candidate.count(axis) == recorded.count(axis) for axis in "TZYX")
    return same and candidate.count("C") in (recorded.count("C"), len(channels))
