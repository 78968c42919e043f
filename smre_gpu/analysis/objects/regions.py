"""Regions of an image, such as cells, from a picture of their labels."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from smre_gpu.analysis.objects.table import Table
from smre_gpu.core.arrays import Array
from smre_gpu.core.errors import InputError
from smre_gpu.core.parts import Part
from smre_gpu.core.recording import Recording

_OF_MASKS = 1, 255, 65535
"""What programs put inside a binary mask."""


@dataclass(frozen=True, eq=False)
class Regions:
    labels: Array
    """Along z, y and x of the part that is measured. One plane stands for all. 0 is no region."""

    @classmethod
    def of(cls, labels: Array, recording: Recording, part: Part) -> "Regions":
        """The labels have the shape of a whole volume of the recording, or of one plane.

        Each connected part of a binary mask is a region.
        """
        shape, labels = recording.volume_shape, np.asarray(labels)
        if labels.shape not in (shape, shape[-2:]):
            raise InputError(
                f"the regions are {labels.shape}, which does not fit the image's {shape}; they "
                "must have the image's size, or that of one plane"
            )
        if labels.dtype.kind not in "biuf" or not np.all((labels >= 0) & (labels % 1 == 0)):
            raise InputError(
                "the regions must be a label image: 0 outside, and a whole number for each region"
            )
        if labels.max() in _OF_MASKS and np.isin(labels, (0, labels.max())).all():
            labels, _ = ndimage.label(labels, np.ones((3,) * labels.ndim))
        box, axes = part.box_in(recording), recording.space[-labels.ndim :]
        labels = labels[tuple(box.get(axis, slice(None)) for axis in axes)].astype(np.int64)
        return cls(labels.reshape(-1, *labels.shape[-2:]))

    def at(self, positions: Array) -> Array:
        """`positions` have z, y and x along their last axis."""
        nearest = np.clip(np.rint(positions).astype(int), 0, np.subtract(self.labels.shape, 1))
        return self.labels[tuple(np.moveaxis(nearest, -1, 0))]

    @cached_property
    def numbers(self) -> Array:
        return np.unique(self.labels[self.labels > 0])

    def means_of(self, volume: Array) -> Array:
        values = volume.mean(axis=0, keepdims=True) if len(self.labels) == 1 else volume
        return np.asarray(ndimage.mean(values, self.labels, self.numbers))

    def counted(self, found: Array, measured: Array, recording: Recording) -> Table:
        """A row for each region, from the label under each object.

        Only the part of it that was `measured` counts as its size.
        """
        numbers = self.numbers
        seen = measured.any(axis=0, keepdims=True) if len(self.labels) == 1 else measured
        pixels = ndimage.sum_labels(seen, self.labels, numbers).astype(np.int64)
        counts = np.bincount(np.searchsorted(numbers, found[found > 0]), minlength=len(numbers))
        name, axes, unit = (
            ("area", "YX", "um2") if len(self.labels) == 1 else ("volume", "ZYX", "um3")
        )
        density = counts / np.where(pixels, pixels, np.nan)
        table = {"region": numbers, name: pixels, "count": counts, "density": density}
        if set(axes) <= set(recording.spacing):
            size = math.prod(recording.spacing[axis] for axis in axes)
            table |= {f"{name}_{unit}": pixels * size, f"density_per_{unit}": density / size}
        return table
