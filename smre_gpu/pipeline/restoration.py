"""A restored image or a part of one, with the verdict on it."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self, get_args

import numpy as np

from smre_gpu.core.arrays import Array
from smre_gpu.core.microscope import Interval
from smre_gpu.core.noise import Flicker, Noise, Validity
from smre_gpu.core.notes import Diagnosis, Note, detail, local_misfit, once, warnings_among
from smre_gpu.core.regularizers import Regularizer
from smre_gpu.physics.tiles import Tile
from smre_gpu.solvers.driver import Progress, StopReason

FAILED_WINDOWS_PER_SIDE = 5
"""Enough to find the worst places, and few enough for a record."""
_WORST_FIRST: tuple[StopReason, ...] = ("callback", "max_iter", "empty region", "converged")


@dataclass(frozen=True)
class FailedWindow:
    """A window that the result does not meet."""

    corner: tuple[int, ...]
    """The index of its first pixel."""
    side: int
    excess: float
    """How far it lies outside its interval, in half-widths. It is positive where the fit is too
    bright."""


@dataclass(frozen=True, eq=False)
class Restoration:
    """A restored image, and how far to trust it."""

    image: Array = field(repr=False)
    """The specimen, in the input's shape and units."""
    fitted: Array = field(repr=False)
    """The blurred specimen plus the background, to compare with the input."""
    converged: bool
    stop_reason: StopReason
    iterations: int
    error_estimate: float
    """The estimated relative Euclidean distance to the exact solution; 1 if none was reached."""
    violation: float
    """The worst window's excess over its interval, as a share of that interval's half-width."""
    consistent: bool
    """Whether `fitted` passes the multiscale test, to within `tol`."""
    strength: float | None
    noise: Noise
    device: str
    history: tuple[Progress, ...] = field(repr=False)
    regularizer: Regularizer
    windows: tuple[int, ...]
    threshold: tuple[float, ...]
    validity: Validity
    """Whether the confidence statement is exact, approximate or void for this noise."""
    notes: tuple[Note, ...] = ()
    """What was assumed, changed or noticed."""
    diagnosis: Diagnosis | None = None
    """The likely cause, where no image agrees with the data."""
    failed_windows: tuple[FailedWindow, ...] = field(default=(), repr=False)
    """Of the windows that are not met, the worst few of each side, smallest side first."""
    psf: Array | None = field(default=None, repr=False)
    """The PSF as it was given or estimated, on the host. It is `None` for `denoise`."""
    background: Array = field(default=0.0, repr=False)
    """The background as it was given or estimated."""
    fwhm: tuple[float, ...] | None = None
    """The PSF's width along each axis in pixels, if the user gave no PSF."""
    failed_share: float = field(default=0.0, repr=False)
    """The share of the image that failed windows cover."""
    weights: str | None = field(default=None, repr=False)
    """The SHA-256 of the weights that drew the image, if the prior is the learned one."""
    skirt: float | None = field(default=None, repr=False)
    """The Lorentzian's share of the PSF's peak, if any of the PSF was left open."""
    psf_source: Mapping[str, str] | None = field(default=None, repr=False)
    """Then also where its `lateral` and `axial` widths and its `skirt` came from."""
    flicker: Flicker | None = field(default=None, repr=False)
    """Noise along the scan's lines that was found, and allowed for."""
    fwhm_estimate: Interval | None = field(default=None, kw_only=True)
    """The likeliest lateral width in pixels and its 90% interval, unless it was given. `fwhm`
    errs on the narrow side of it."""

    @property
    def warnings(self) -> tuple[Note, ...]:
        """Those of the `notes` that say the picture may be wrong."""
        return warnings_among(self.notes)

    def noted(self, *notes: Note) -> Self:
        return replace(self, notes=(*self.notes, *notes))

    def of_tile(self, tile: Tile, tiles: int) -> "Restoration":
        """Cut to the tile's kept part, and with its places counted in the whole image."""
        fitted = None if self.fitted is None else self.fitted[tile.kept]
        kept = replace(self, image=self.image[tile.kept], fitted=fitted)
        kept = (
            kept.noted(detail("tiles", f"restored in {tiles} overlapping tiles"))
            if tiles > 1
            else kept
        )
        return relocated(kept, tile.place)


def worst_of_each_side(windows: Sequence[FailedWindow]) -> tuple[FailedWindow, ...]:
    ordered = sorted(windows, key=lambda window: (window.side, -abs(window.excess)))
    sides = itertools.groupby(ordered, key=lambda window: window.side)
    return tuple(w for _, group in sides for w in itertools.islice(group, FAILED_WINDOWS_PER_SIDE))


def merge(parts: Sequence[Restoration], sizes: Sequence[int] | None = None) -> Restoration:
    """One result for an image that was restored in parts: each figure is the worst part's."""
    worst = max(parts, key=lambda part: part.violation)
    slowest = max(parts, key=lambda part: part.iterations)
    return replace(
        worst,
        failed_share=float(np.average([part.failed_share for part in parts], weights=sizes)),
        validity=max((part.validity for part in parts), key=get_args(Validity).index),
        converged=all(part.converged for part in parts),
        stop_reason=min((part.stop_reason for part in parts), key=_WORST_FIRST.index),
        iterations=slowest.iterations,
        history=slowest.history,
        error_estimate=max(part.error_estimate for part in parts),
        device="+".join(dict.fromkeys(part.device for part in parts)),
        notes=once(note for part in parts for note in part.notes),
        failed_windows=worst_of_each_side([w for part in parts for w in part.failed_windows]),
        diagnosis=_common_diagnosis(parts),
    )


def _common_diagnosis(parts: Sequence[Restoration]) -> Diagnosis | None:
    """The worst part's, but a misfit is local only if it is so in every part."""
    found = [p.diagnosis for p in sorted(parts, key=lambda p: -p.violation) if p.diagnosis]
    general = [diagnosis for diagnosis in found if diagnosis.cause != "local"]
    if general or not found:
        return next(iter(general), None)
    return local_misfit([place for diagnosis in found for place in diagnosis.places])


def relocated(
    result: Restoration, place: Callable[[tuple[int, ...]], Sequence[int]]
) -> Restoration:
    """The result with its failed windows and places in a larger image's coordinates."""
    moved = (replace(w, corner=tuple(place(w.corner))) for w in result.failed_windows)
    diagnosis = result.diagnosis
    if diagnosis is not None and diagnosis.places:
        diagnosis = local_misfit([tuple(place(p)) for p in diagnosis.places])
    return replace(result, failed_windows=tuple(moved), diagnosis=diagnosis)
