"""The background under a specimen: an even one, or a recorded one with noise of its own.

A detector's fixed pattern is in the image too, and the frame's noise is not. That tells how much
noise there is, and a Wiener filter takes it out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.fft
from scipy import ndimage

from smre_gpu.core.arrays import Array, Image, to_host
from smre_gpu.core.errors import InputError
from smre_gpu.core.notes import Note, detail
from smre_gpu.core.options import Options
from smre_gpu.physics.units import Units

_SIDE = 15
"""Of the squares that are compared. Wider ones would not fit between the structures."""
_DARKEST_SHARE = 0.06
"""More would take in the specimen's haze, and fewer pixels make a noisier mean."""
_CEILING_SIGMAS = 4.5
"""The darkest square may lie this far under the background by chance."""

_SHORTEST_SIDE = 16
_FINE = 0.5
"""Past this share of the highest frequency, a frame holds only noise and fixed pattern."""
_RINGS = 24
_SIGMAS = 3.0
_LOCAL_SIGMAS = 2.0, 2.0, 1.0, 1.0
_NEGLIGIBLE = 0.003
"""A frame whose noise has under this share of the image's variance is taken as exact."""


def settle_background(
    given: Array, data: Array, units: Units, options: Options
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
    if 0 < offset < 2 * level and (options.noise == "auto" or level >= offset):
        darkest = estimate_background(data, units.poisson) * units.scale
        if level - darkest > offset / 2:
            note = (
                f"the detector's offset of {offset:.4g} is allowed for already, so only the part "
                "of the background above it was taken as signal"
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
            variance = np.maximum(mean, 0) + _CEILING_SIGMAS**2 / count if poisson else 1.0
            ceiling = min(ceiling, np.min(mean + _CEILING_SIGMAS * np.sqrt(variance / count)))
    # Where the specimen leaves little of the background bare, no place may be darker than it.
    return float(min(np.concatenate(samples).mean(), ceiling)) if samples else 0.0


@dataclass(frozen=True)
class BackgroundFrame:
    values: Array
    """In the image's units."""
    error: Array | None = None
    """The spectrum of the error that is left, over the variance of an image of it alone."""
    repeats: bool = False
    """Whether all planes share that error."""

    @property
    def notes(self) -> list[Note]:
        text = "the background image has noise of its own, which was filtered and allowed for"
        return [] if self.error is None else [detail("background noise", text)]

    def doubt(self, units: Units) -> float:
        """The standard error of a pixel, in noise units."""
        if self.error is None:
            return 0.0
        level = units.background(float(np.mean(self.values))) if units.poisson else 1
        return float(np.sqrt(np.mean(self.error) * level))

    def widened(self, boxes: Sequence[Sequence[int]], limits: Sequence[float]) -> tuple[float, ...]:
        """The test's thresholds for windows of these shapes."""
        if self.error is None:
            return tuple(limits)
        widened = []
        for box, limit in zip(boxes, limits, strict=True):
            along = zip(box[-2:], self.error.shape, strict=True)
            passed = np.outer(*(np.sinc(side * np.arange(n) / (2 * n)) ** 2 for side, n in along))
            planes = box[0] if self.repeats and len(box) == 3 else 1
            widened.append(
                limit * float(1 + planes * np.average(self.error, weights=passed)) ** 0.5
            )
        return tuple(widened)


def without_its_noise(background: Array, images: Sequence[Image], units: Units) -> BackgroundFrame:
    """`background` is a number, or has an entry for each of the first `images`."""
    if np.ndim(background) < 3 or min(background.shape[-2:]) < _SHORTEST_SIDE:
        return BackgroundFrame(background)
    planes = background.reshape(-1, *background.shape[-2:])
    repeats = all(np.array_equal(plane, planes[0]) for plane in planes[1:])
    spectra = scipy.fft.dctn(planes[:1] if repeats else planes, axes=(1, 2), norm="ortho")
    number, *depth = np.unravel_index(len(planes) // 2, background.shape[:-2])
    box = *(slice(z, z + 1) for z in depth), *(slice(0, n) for n in planes.shape[1:])
    image = to_host(images[int(number)][box]).reshape(planes.shape[1:])
    y, x = np.ix_(*(np.arange(n) / n for n in image.shape))
    noise = _unshared_power(spectra[len(spectra) // 2], image, (y > 0) & (x > 0), np.hypot(y, x))
    variance = units.scale**2 * (units.background(planes.mean()) if units.poisson else 1)
    if noise <= _NEGLIGIBLE * variance or variance <= 0:
        return BackgroundFrame(background)
    # Rows or columns with offsets of their own lie along the axes, so those have their own bands.
    rings = np.ceil(_RINGS * np.hypot(y, x) ** 0.5).astype(int)
    bands = 3 * rings + (y == 0) + 2 * (x == 0)
    counts = np.maximum(np.bincount(bands.ravel()), 1) * len(spectra)
    power = np.bincount(bands.ravel(), np.sum(spectra**2, axis=0).ravel()) / counts
    by_chance = noise * (1 + _SIGMAS * np.sqrt(2 / counts))
    gain = np.where(power > by_chance, 1 - noise / (power + 1e-300), 0)[bands]
    gain[0, 0] = 1
    filtered = scipy.fft.idctn(gain * spectra, axes=(1, 2), norm="ortho")
    filtered = _with_what_stands_out(filtered, planes[: len(filtered)], noise, units.poisson)
    filtered = np.broadcast_to(np.maximum(filtered, min(planes.min(), 0)), planes.shape)
    # The error is the noise that was passed, or else the faint detail that was not.
    error = np.maximum(gain, np.clip(power / noise - 1, 0, 1)[bands]) * noise / variance
    return BackgroundFrame(filtered.reshape(background.shape), error, repeats)


def _with_what_stands_out(filtered: Array, planes: Array, noise: float, poisson: bool) -> Array:
    """One filter for the whole frame flattens its few sharp places, which would then be drawn."""
    intensity = np.maximum(filtered, 0) + 0.1 * abs(planes.mean()) + 1e-300
    variance = noise * intensity / intensity.mean() if poisson else noise
    for sigma in _LOCAL_SIGMAS:
        smooth = partial(ndimage.gaussian_filter, sigma=(0, sigma, sigma))
        left = smooth(planes - filtered)
        passed = 1 / (4 * np.pi * sigma**2)
        # A lone photon in the dark is many sigmas, but no proof.
        chance = passed * variance + poisson * (passed * noise / intensity.mean()) ** 2
        certain = np.clip(np.abs(left) / np.sqrt(chance) - _SIGMAS - 1, 0, 1)
        filtered = filtered + left * np.minimum(3 * smooth(certain), 1)
    return filtered


def _unshared_power(spectrum: Array, image: Array, off_axes: Array, radii: Array) -> float:
    measured = np.isfinite(image)
    filled = np.where(measured, image, image[measured].mean() if measured.any() else 0)
    fine = off_axes & (radii > _FINE)
    own, other = spectrum[fine], scipy.fft.dctn(filled.astype(float), norm="ortho")[fine]
    products = own * other
    shared, error = products.mean(), products.std() / len(products) ** 0.5
    # Where there is a pattern, doubt about its size counts for keeping it.
    return float(np.mean(own**2) - (shared + error if shared > _SIGMAS * error else 0))
