"""From a fit to its verdict, with the cause where the counts reject it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from smre_gpu.calibration.model import ChannelModel
from smre_gpu.core.arrays import Array, any_of, namespace, to_host, total
from smre_gpu.core.notes import MOST_PLACES, Diagnosis, local_misfit
from smre_gpu.physics.observation import Observation
from smre_gpu.pipeline.plan import Plan
from smre_gpu.pipeline.result import FAILED_WINDOWS_PER_SIZE, FailedWindow, Result
from smre_gpu.statistics.region import Failures

_FEW_PLACES, _MOST_PIXELS = 3, 0.25
"""So few places are a local misfit if they cover under this share of the image."""
_FEW_PIXELS = 0.03
"""More places are one if they cover under this share."""
_SATURATED_REACH = 9
"""A saturated pixel spoils the fit over a square of about this side."""


@dataclass(frozen=True)
class Clues:
    """What the pixels of one image say of its failures. The masks are on the host."""

    failures: Failures
    failed: Array
    """The measured pixels under the failed windows."""
    share: float
    """The share of the image that those windows cover."""
    too_dark: bool
    """Whether the failed pixels hold less than their background."""
    hot: Array | None
    saturated: Array | None

    @classmethod
    def of(
        cls, failures: Failures, observed: Observation, hot: Array | None, saturated: Array | None
    ) -> "Clues":
        """From arrays on any device."""
        xp, covered = namespace(observed.data), failures.cover()
        failed = xp.asarray(covered) & ~xp.isnan(observed.data)
        lit = (
            any_of(observed.background != 0)
            if np.ndim(observed.background)
            else observed.background != 0
        )
        too_dark = (
            lit and float(total(xp.where(failed, observed.data - observed.background, 0))) < 0
        )
        masks = (None if mask is None else to_host(mask) for mask in (hot, saturated))
        share = np.count_nonzero(covered) / covered.size
        return cls(failures, to_host(failed), share, too_dark, *masks)


def judged(result: Result, clues: Clues | None, plan: Plan) -> Result:
    """With all that the host has to say of it. There are `clues` if any window fails."""
    result = replace(result, notes=(*plan.notes, *result.notes))
    if clues is None:
        return result
    diagnosis = _diagnosis(clues, plan.model) if result.stop_reason == "empty region" else None
    windows = _worst_windows(clues.failures)
    return replace(result, failed_windows=windows, diagnosis=diagnosis, failed_share=clues.share)


def _diagnosis(clues: Clues, model: ChannelModel) -> Diagnosis:
    failed, hot, saturated = clues.failed, clues.hot, clues.saturated
    places = list(clues.failures.places())
    if clues.too_dark and model.leak is not None:
        advice = "the image is darker than its bleed-through and background; lower one of them"
        return Diagnosis("background too high", advice)
    if clues.too_dark:
        return Diagnosis(
            "background too high", "the image is darker than the stated background; lower it"
        )
    if hot is not None and all(hot[extent].any() for _, extent in places):
        return Diagnosis(
            "outliers", "isolated pixels disagree with their neighbours, as hot pixels do"
        )
    if (
        saturated is not None
        and np.mean(ndimage.maximum_filter(saturated, _SATURATED_REACH)[failed]) > 0.5
    ):
        return Diagnosis("saturated", "the detector was saturated there; record with less light")
    general = model.general_cause
    if general.diagnosis is not None and general.certain:
        return general.diagnosis
    few = failed.mean() < (_MOST_PIXELS if len(places) <= _FEW_PLACES else _FEW_PIXELS)
    if few and len(places) <= MOST_PLACES:
        return local_misfit([place for place, _ in places])
    return general.diagnosis or Diagnosis(
        "unknown",
        f"the cause is unknown: windows fail over {failed.mean():.0%} of the image, and no test "
        "points to the noise, the scan or the PSF's width; check that these are the raw data",
    )


def _worst_windows(failures: Failures) -> tuple[FailedWindow, ...]:
    """For each window size, the worst window at each of the worst few places."""
    worst: list[FailedWindow] = []
    for side in np.unique(failures.sides).tolist():
        own = np.flatnonzero(failures.sides == side)
        corners = np.transpose(np.unravel_index(failures.corners[own], failures.shape))
        sizes = np.abs(failures.excess[own])
        while (
            sizes.any() and sum(window.side == side for window in worst) < FAILED_WINDOWS_PER_SIZE
        ):
            k = sizes.argmax()
            worst.append(
                FailedWindow(tuple(corners[k].tolist()), side, float(failures.excess[own[k]]))
            )
            sizes = np.where(np.abs(corners - corners[k]).max(axis=1) <= side, 0, sizes)
    return tuple(worst)
