"""The even background under a specimen."""

import numpy as np
from scipy import ndimage

from smre_gpu.arrays import Array
from smre_gpu.errors import InputError
from smre_gpu.model.notes import Note
from smre_gpu.model.settings import Settings
from smre_gpu.statistics.units import Units

_SIDE = 15
"""Of the squares that are compared. Wider ones would not fit between the structures."""
_DARKEST_SHARE = 0.06
"""More would take in the specimen's haze, and fewer pixels make a noisier mean."""
_SIGMAS = 4.5
"""The darkest square may lie this far under the background by chance."""


def settle_background(
    given: Array, data: Array, units: Units, settings: Settings
) -> tuple[Array, list[Note]]:
    """In the image's units, with notes: as given, or for `"auto"` from blocks in noise units."""
    if isinstance(given, str):
        found = (estimate_background(data, units.poisson) - units.background(0.0)) * units.scale
        level = float(f"{max(found, 0) if units.poisson else found:.6g}")
        return level, [Note("background", f"the background was estimated as {level:.4g}")]
    if units.poisson and np.any(np.less(given, 0)):
        raise InputError("a background of photons cannot be negative")
    offset, level = units.specimen(0.0), float(np.mean(given))
    # Other programs ask for a camera's dark level as the background. Here the noise model has it.
    if 0 < offset < 2 * level and (settings.noise == "auto" or level >= offset):
        darkest = estimate_background(data, units.poisson) * units.scale
        if level - darkest > offset / 2:
            note = (
                f"the detector's offset of {offset:.4g} is allowed for already, so only the part "
                "of "
                "the background above it was taken as light"
            )
            above = np.maximum(np.subtract(given, offset), 0)
            return above if np.ndim(given) else float(above), [Note("background", note)]
    return given, []


def estimate_background(data: Array, poisson: bool) -> float:
    """The mean of the darkest parts of a host batch in noise units.

    Half of the pixels say where it is dark and the other half how dark, for dark places chosen
    by their own noise would come out too dark.
    """
    planes = data.reshape(-1, *data.shape[-2:])
    measured, values = np.isfinite(planes), np.nan_to_num(planes)
    black = np.indices(planes.shape[1:]).sum(axis=0) % 2 == 0

    def around(chosen: Array) -> tuple[Array, Array]:
        total, count = (
            ndimage.uniform_filter(a * 1.0, (1, _SIDE, _SIDE), mode="constant")
            for a in (values * chosen, chosen)
        )
        return total / np.maximum(count, 1e-6), count * _SIDE**2

    samples, ceiling = [], np.inf
    for judges in (black, ~black):
        (mean, count), scored = around(measured & judges), measured & ~judges
        if (usable := scored & (count > 0.5)).any():
            mean, count = mean[usable], count[usable]
            samples.append(values[usable][mean <= np.quantile(mean, _DARKEST_SHARE)])
            variance = np.maximum(mean, 0) + _SIGMAS**2 / count if poisson else 1.0
            ceiling = min(ceiling, np.min(mean + _SIGMAS * np.sqrt(variance / count)))
    # Where the specimen leaves little of the background bare, no place may be darker than it.
    return float(min(np.concatenate(samples).mean(), ceiling)) if samples else 0.0
