"""Naming why the data reject a result. A cause is named only on evidence, and else is unknown."""

import numpy as np
from scipy import ndimage

from smre_gpu.arrays import Array
from smre_gpu.calibration.model import ChannelModel
from smre_gpu.priors.observation import Observation
from smre_gpu.statistics.diagnosis import MOST_PLACES, Diagnosis, local_misfit
from smre_gpu.statistics.failures import Failures

_FEW_PLACES, _MOST_PIXELS = 3, 0.25
"""So few places are a local misfit if they cover under this share of the image."""
_FEW_PIXELS = 0.03
"""More places are one if they cover under this share."""
_SATURATED_REACH = 9
"""A saturated pixel spoils the fit over a square of about this side."""


def diagnose(
    failures: Failures,
    seen: Observation,
    hot: Array | None,
    saturated: Array | None,
    model: ChannelModel,
) -> Diagnosis:
    """For one image on the host. `hot` and `saturated` mark its pixels of those kinds."""
    failed = failures.cover() & ~np.isnan(seen.data)
    places = list(failures.places())
    if np.any(seen.background) and np.mean((seen.data - seen.background)[failed]) < 0:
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
