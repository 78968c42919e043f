"""Maximum likelihood for some objects on a sloping background, in many patches at once."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from smre_gpu.analysis.objects import shapes
from smre_gpu.analysis.objects.shapes import COLUMNS, PHOTONS, PLACE, Blur
from smre_gpu.arrays import Array, Shape
from smre_gpu.model.noise import Flicker

_FLOOR = 0.03
"""Photons that are added to the data and the model alike, so that no empty pixel weighs too
much."""
_MOST_STEPS, _MOST_DAMPING = 16, 5.0
SETTLED = 0.7
"""A step that would lower the deviance by less than this is the last, and is taken on trust."""
_NARROWEST = -0.12
"""The least variance, as a share of the PSF's width squared."""
_VARIANCES = slice(shapes.VARIANCE, shapes.DEPTH_VARIANCE + 1)
"""They belong to x and z, which is every second axis from the end."""


@dataclass(frozen=True)
class Patches:
    data: Array
    """(patch, pixel), in noise units, with NaN where not measured."""
    known: Array
    """The light of the objects that are not being fitted, and the glow."""
    glow: Array
    """The part of it that is the uneven background."""
    shape: Shape
    poisson: bool
    flicker: Flicker | None

    def __getitem__(self, chosen: Array) -> "Patches":
        return Patches(
            self.data[chosen],
            self.known[chosen],
            self.glow[chosen],
            self.shape,
            self.poisson,
            self.flicker,
        )

    def without_glow(self) -> "Patches":
        return replace(self, known=self.known - self.glow, glow=0 * self.glow)

    def variance(self, mean: Array) -> Array:
        """Infinite where a pixel was not measured."""
        noise = np.maximum(mean + _FLOOR, _FLOOR / 2) if self.poisson else np.ones_like(mean)
        return np.where(np.isnan(self.data), np.float32(np.inf), noise)

    def deviance(self, mean: Array) -> Array:
        if not self.poisson:
            return np.nansum((self.data - mean) ** 2, axis=1, dtype=np.float64)
        counts, kept = self.data + _FLOOR, np.maximum(mean + _FLOOR, _FLOOR / 2)
        terms = 2 * (kept - counts + counts * np.log(counts / kept))
        # Below its least value, the mean is pulled back as the weights of a step pull it.
        terms += ((mean - self.data) ** 2 - (kept - counts) ** 2) / kept
        return np.nansum(terms, axis=1, dtype=np.float64)


@dataclass(frozen=True)
class Fit:
    objects: Array
    """(patch, object, column)."""
    errors: Array
    """Their standard errors."""
    mean: Array
    deviance: Array
    lights: Array
    """(patch, object, pixel): each object's image, before the last small step."""

    def __getitem__(self, chosen: Array) -> "Fit":
        return Fit(*(part[chosen] for part in vars(self).values()))


def fit(patches: Patches, blur: Blur, start: Array, settled: float = SETTLED) -> Fit:
    """By damped Fisher scoring. An object that starts with no length stays round."""
    model = _Model(patches.shape, blur, start)
    values, everyone = model.first_values(patches, start), np.arange(len(start))
    mean, slopes = model.at(values, patches.known)
    deviance, damping, active = patches.deviance(mean), np.full(len(start), 1e-3), everyone
    for _ in range(_MOST_STEPS):
        part = patches[active]
        own = slopes[active]
        weighted = own * (1 / part.variance(mean[active]))[:, None]
        gradient = weighted @ np.nan_to_num(part.data - mean[active])[..., None]
        inverse = _inverse(weighted @ own.transpose(0, 2, 1), damping[active])
        step = (inverse @ gradient)[..., 0]
        expected = np.sum(step * gradient[..., 0], axis=1)
        going = expected > settled
        if len(done := active[~going]):
            last = model.stepped(values[done], step[~going])
            mean[done] += ((last - values[done])[:, None].astype(np.float32) @ slopes[done])[:, 0]
            values[done], deviance[done] = last, part[~going].deviance(mean[done])
        active, part = active[going], part[going]
        if not len(active):
            break
        tried = model.stepped(values[active], step[going])
        new_mean, new_slopes = model.at(tried, part.known)
        gain = deviance[active] - part.deviance(new_mean)
        better, kept = gain > 0, active[gain > 0]
        values[kept], mean[kept], slopes[kept] = tried[better], new_mean[better], new_slopes[better]
        deviance[kept] -= gain[better]
        damping[active] = np.where(better, damping[active] / 5, 10 * damping[active] + 0.02)
        # A step that a limit has cut short promises much and gains little, again and again.
        active = active[np.where(better, gain > settled / 2, damping[active] < _MOST_DAMPING)]
    errors = _standard_errors(patches, mean, slopes)
    objects = model.objects(values)
    lights = model.unit_images(slopes) * objects[..., PHOTONS, None].astype(np.float32)
    return Fit(objects, model.objects(errors), mean, deviance, lights)


class _Model:
    """A patch's values are its background's levels and slopes, and then its objects' columns."""

    def __init__(self, shape: Shape, blur: Blur, start: Array) -> None:
        self._shape, self._blur, self._count = shape, blur, start.shape[1]
        unused: tuple[int, ...] = () if blur.deep else (shapes.Z, shapes.DEPTH_VARIANCE)
        unused += () if start[..., shapes.HALF].any() else (shapes.HALF_Y, shapes.HALF_X)
        self._columns = tuple(column for column in range(COLUMNS) if column not in unused)
        z, y, x = np.indices(shape).reshape(3, -1)
        # Light from out of focus changes with depth in any way, so each plane has its own level.
        levels = [z == plane for plane in range(shape[0])]
        ramps = [(k - (n - 1) / 2) / n for k, n in zip((y, x), shape[1:], strict=True)]
        self._background = np.array(levels + ramps, np.float32)

    def first_values(self, patches: Patches, start: Array) -> Array:
        flat = np.zeros((len(start), len(self._background)))
        values = np.hstack([flat, start[..., self._columns].reshape(len(start), -1)])
        light = start[..., PHOTONS].sum(axis=1, keepdims=True) / patches.data.shape[1]
        level = np.nanmean(patches.data - patches.known - light, axis=1)
        least = 0.2 * np.nanmean(patches.data, axis=1) if patches.poisson else -np.inf
        values[:, : self._shape[0]] = np.maximum(level, np.minimum(least, np.abs(level)))[:, None]
        return values

    def objects(self, values: Array) -> Array:
        objects = np.zeros((len(values), self._count, COLUMNS))
        own = values[:, len(self._background) :]
        objects[..., self._columns] = own.reshape(len(values), self._count, len(self._columns))
        return objects

    def at(self, values: Array, known: Array) -> tuple[Array, Array]:
        """The mean of each pixel, and its derivatives by each value."""
        mean = known + values[:, : len(self._background)].astype(np.float32) @ self._background
        terms, objects = len(self._background), self.objects(values).reshape(-1, COLUMNS)
        slopes = np.empty((*values.shape, mean.shape[1]), np.float32)
        slopes[:, :terms] = self._background
        if not self._count:
            return mean, slopes
        images = self._images(objects)
        slopes[:, terms:] = images.reshape(len(values), -1, mean.shape[1])
        photons = objects[:, PHOTONS].reshape(len(values), 1, -1).astype(np.float32)
        return mean + (photons @ self.unit_images(slopes))[:, 0], slopes

    def unit_images(self, slopes: Array) -> Array:
        """Each object's image with one photon, which is the derivative by its light."""
        return slopes[:, len(self._background) :: len(self._columns)]

    def _images(self, objects: Array) -> Array:
        """A round object costs a sixth of a long one, and has no derivatives along its length."""
        if shapes.HALF_X not in self._columns:
            return self._blur.images(objects, self._shape, self._columns)
        images = np.zeros((len(objects), len(self._columns), math.prod(self._shape)), np.float32)
        long = objects[:, shapes.HALF].any(axis=1)
        for chosen, columns in ((long, self._columns), (~long, self._columns[:-2])):
            if chosen.any():
                images[chosen, : len(columns)] = self._blur.images(
                    objects[chosen], self._shape, columns
                )
        return images

    def stepped(self, values: Array, step: Array) -> Array:
        """No object may jump by more than its size, or leave its patch."""
        terms, size = len(self._background), np.array(self._shape)
        moved = values + step
        old, new = self.objects(values), self.objects(moved)
        widths = self._blur.total_widths(old)
        least, most = np.empty_like(old), np.empty_like(old)
        least[..., PHOTONS], most[..., PHOTONS] = old[..., PHOTONS] / 4, np.inf
        least[..., PLACE] = np.minimum(np.maximum(old[..., PLACE] - widths / 2, -1), size)
        most[..., PLACE] = np.maximum(np.minimum(old[..., PLACE] + widths / 2, size), -1)
        narrowest = _NARROWEST * self._blur.widths[::-2] ** 2
        least[..., _VARIANCES] = np.maximum(old[..., _VARIANCES] / 5 - 1, narrowest)
        most[..., _VARIANCES] = np.minimum(widths[..., ::-2] ** 2 / 2, size[::-2] ** 2 / 9)
        least[..., shapes.HALF], most[..., shapes.HALF] = -size[2] / 2, size[2] / 2
        new = np.minimum(np.maximum(new, least), most)
        moved[:, terms:] = new[..., self._columns].reshape(len(values), -1)
        return moved


def _inverse(information: Array, damping: Array) -> Array:
    information = information.astype(np.float64)
    scale = np.sqrt(np.abs(np.einsum("nii->ni", information))) + 1e-12
    scales = scale[:, None] * scale[..., None]
    return (
        np.linalg.inv(information / scales + damping[:, None, None] * np.eye(scale.shape[1]))
        / scales
    )


def _standard_errors(patches: Patches, mean: Array, slopes: Array) -> Array:
    whitened = slopes / np.sqrt(patches.variance(mean))[:, None]
    inverse = _inverse(whitened @ whitened.transpose(0, 2, 1), np.full(len(mean), 1e-5))
    variances = np.einsum("nii->ni", inverse)
    if (flicker := patches.flicker) is not None:
        pull = (inverse @ whitened).reshape(*variances.shape, *patches.shape)
        shared = ndimage.gaussian_filter1d(pull, flicker.sigma, -1 if flicker.axis == "x" else -2)
        variances = variances + flicker.excess * np.sum(shared**2, axis=(2, 3, 4))
    return np.sqrt(np.abs(variances))
