"""A PSF that changes from plane to plane."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from smre_gpu.core.arrays import Array, Shape
from smre_gpu.psf.arrays import Psf, alike_in_shape, measure_fwhm


@dataclass(frozen=True, eq=False)
class DepthPsf:
    """Each plane's PSF lies between those of the two nearest depths, or is the last one."""

    psfs: Array
    """One for each of the `depths`, all of one shape, with z first."""
    depths: Array
    """In rising order."""
    planes: Array
    """The depth of each plane of an image, or of each image of a batch."""
    middle: float
    """That of the whole image's middle plane."""

    @classmethod
    def of(cls, psfs: Sequence[Psf], depths: Array, planes: Array) -> "DepthPsf":
        arrays = np.array(alike_in_shape(psfs)), np.asarray(depths, float), np.asarray(planes)
        return cls(*arrays, float(np.median(planes)))

    @property
    def shape(self) -> Shape:
        return tuple(self.psfs.shape[1:])

    def shares(self, planes: Array) -> Array:
        """Of each of the `psfs`, along a first axis."""
        return np.array([np.interp(planes, self.depths, k) for k in np.eye(len(self.depths))])

    def at(self, depth: float) -> Psf:
        return np.tensordot(self.shares(depth), self.psfs, 1)

    @cached_property
    def typical(self) -> Psf:
        return self.at(self.middle)

    @cached_property
    def widths(self) -> Array:
        """For each plane, along each axis."""
        own = np.array([measure_fwhm(psf) for psf in self.psfs])
        return np.tensordot(self.shares(self.planes), own, (0, 0))

    @property
    def narrowest(self) -> Psf:
        return self.at(self.planes[self.widths[:, -1].argmin()])

    def each(self, change: Callable[[Psf], Psf]) -> "DepthPsf":
        return replace(self, psfs=np.array(alike_in_shape([change(psf) for psf in self.psfs])))

    def on_planes(self, numbers: Array) -> "DepthPsf":
        """For other planes, by their numbers among these. Beyond either end is that end."""
        return replace(self, planes=np.interp(numbers, np.arange(len(self.planes)), self.planes))
