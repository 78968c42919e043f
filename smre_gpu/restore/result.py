"""What a restoration returns."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from smre_gpu.backend.arrays import Array
from smre_gpu.model.regularizers import Regularizer
from smre_gpu.solvers.driver import Progress, StopReason
from smre_gpu.statistics.diagnosis import Diagnosis
from smre_gpu.statistics.noise import Noise
from smre_gpu.statistics.noise_estimation import Validity

FAILED_WINDOWS_PER_SIDE = 5
_WORST_FIRST: tuple[StopReason, ...] = ("callback", "max_iter", "empty region", "converged")


@dataclass(frozen=True)
class FailedWindow:
    """A window that the result does not meet."""

    corner: tuple[int, ...]
    """The index of its first pixel."""
    side: int
    excess: float
    """In half-widths of its interval; positive where the fit is too bright."""


@dataclass(frozen=True, eq=False)
class Result:
    """A restored image, and how far to trust it."""

    image: Array = field(repr=False)
    """The specimen, in the input's shape and units."""
    fitted: Array = field(repr=False)
    """The blurred specimen plus the background, to compare with the input."""
    converged: bool
    stop_reason: StopReason
    iterations: int
    error_estimate: float
    """The estimated relative Euclidean distance to the exact solution."""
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
    notes: tuple[str, ...] = ()
    """What was assumed, changed or noticed."""
    diagnosis: Diagnosis | None = None
    """Where the region is empty, the likely cause."""
    failed_windows: tuple[FailedWindow, ...] = field(default=(), repr=False)
    """Of the windows that are not met, the worst few of each side, smallest side first."""


def worst_of_each_side(windows: Sequence[FailedWindow]) -> tuple[FailedWindow, ...]:
    ordered = sorted(windows, key=lambda window: (window.side, -abs(window.excess)))
    sides = itertools.groupby(ordered, key=lambda window: window.side)
    return tuple(w for _, group in sides for w in itertools.islice(group, FAILED_WINDOWS_PER_SIDE))


def merge(parts: Sequence[Result], image: Array, fitted: Array) -> Result:
    """One result for an image that was restored in parts: each figure is the worst part's."""
    worst = max(parts, key=lambda part: part.violation)
    slowest = max(parts, key=lambda part: part.iterations)
    return replace(
        worst,
        image=image,
        fitted=fitted,
        converged=all(part.converged for part in parts),
        stop_reason=min((part.stop_reason for part in parts), key=_WORST_FIRST.index),
        iterations=slowest.iterations,
        history=slowest.history,
        error_estimate=max(part.error_estimate for part in parts),
        device="+".join(dict.fromkeys(part.device for part in parts)),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        failed_windows=worst_of_each_side([w for part in parts for w in part.failed_windows]),
    )


def relocated(result: Result, place: Callable[[tuple[int, ...]], Sequence[int]]) -> Result:
    """With the corners of failed windows mapped into a larger image's coordinates."""
    moved = (replace(w, corner=tuple(place(w.corner))) for w in result.failed_windows)
    return replace(result, failed_windows=tuple(moved))
