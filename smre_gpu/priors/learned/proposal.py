"""From any data that `deconvolve` takes to the image that the network proposes for them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from smre_gpu.backend import steps
from smre_gpu.backend.devices import backend_of
from smre_gpu.core.arrays import Array, Shape, namespace, three_axes
from smre_gpu.core.noise import Flicker
from smre_gpu.core.notes import Note, detail
from smre_gpu.core.options import Boundary
from smre_gpu.physics.depth import DepthBlur
from smre_gpu.physics.model import ImagingModel
from smre_gpu.physics.observation import Observation
from smre_gpu.physics.operators import Binning
from smre_gpu.priors.learned.binning import choose_bins, unbinned
from smre_gpu.priors.learned.network import (
    CELL,
    Exposure,
    Optics,
    infer,
    with_total_kept,
    without_dark_rings,
)
from smre_gpu.priors.learned.smoothing import resmoothed
from smre_gpu.psf.arrays import Psf, off_centre
from smre_gpu.psf.depth import DepthPsf
from smre_gpu.solvers.convolution import Convolution, Grid

_OUTSIDE_TAIL = 0.02
"""Each edge has a margin of its own that holds all but this share of the PSF."""
_MARGINS = (1, 5), (6, 16), (6, 16)
"""The least and the most of that margin, in bins."""
_BANDS = 0, 16, 16
"""Across a narrower band, the network would take one edge for the surroundings of the other."""
_WRAP_MARGIN = 32
"""About as far as the network looks."""


@dataclass(frozen=True)
class Proposer:
    """The network, set up for the images of one channel. Its bins have three axes."""

    boundary: Boundary
    bins: Shape
    smoothing: tuple[float, float] | None = None
    """The weight of curvature against the data: as asked for, and as the network implies."""
    flicker: Flicker | None = None

    @classmethod
    def suited_to(
        cls,
        shape: Shape,
        model: ImagingModel,
        level: float,
        boundary: Boundary,
        flicker: Flicker | None = None,
    ) -> "Proposer":
        bins = choose_bins(three_axes(shape, 1), _psf_of(model), level if model.poisson else None)
        return cls(boundary, bins, flicker=flicker)

    @property
    def period(self) -> Shape:
        """A tile that starts at a multiple of this is treated as it would be in the whole image."""
        return tuple(k * cell for k, cell in zip(self.bins, (1, CELL, CELL), strict=True))

    def notes(self) -> list[Note]:
        if math.prod(self.bins) == 1:
            return []
        sides = " x ".join(map(str, self.bins[self.bins[0] == 1 :]))
        text = (
            "the PSF is many pixels wide or the image very dim, so the learned prior saw sums "
            f"of {sides} pixels; the test used every pixel"
        )
        return [detail("binned", text)]

    def grid(self, model: ImagingModel, shape: Shape) -> Grid:
        """With open edges, one unmeasured band lies between the two edges of an axis.

        It is as wide as the PSF reaches, so no light passes from one edge to the other.
        """
        if self.boundary == "periodic":
            return Grid(shape, None, "periodic")
        sizes, frame, core = [], [], model.core(_OUTSIDE_TAIL)
        volume, psf = three_axes(shape, 1), _psf_of(model)
        for axis, (length, k, (least, most)) in enumerate(
            zip(volume, self.bins, _MARGINS, strict=True)
        ):
            reach = math.ceil(core[axis] // 2 / k)
            margin = k * min(max(reach, least), most) if length > 1 else 0
            band = max(2 * margin, psf.shape[axis] // 2, min(k * _BANDS[axis], length // 3))
            periods = math.ceil((length + band) / self.period[axis])
            sizes.append(self.period[axis] * scipy.fft.next_fast_len(periods))
            frame.append(slice(margin, margin + length))
        return Grid.framing(tuple(sizes[-len(shape) :]), tuple(frame[-len(shape) :]))

    def propose(self, observed: Observation) -> Array:
        """The specimens for a batch on `grid`."""
        xp, shape, psf = (
            namespace(observed.data),
            three_axes(observed.data.shape[1:], 1),
            observed.model.psf,
        )
        if psf is not None and any(offset := off_centre(psf)):
            # The network knows only PSFs that peak at their centre.
            back, axes = tuple(-k for k in offset), tuple(range(-psf.ndim, 0))
            moved = _changed(
                observed.model, lambda own: np.roll(np.pad(own, np.abs([offset] * 2).T), back, axes)
            )
            centred = replace(observed, model=observed.model.with_psf(moved, observed.model.shape))
            return xp.roll(self.propose(centred), back, axes)
        volumes = observed.mapped(lambda a: xp.ascontiguousarray(a, np.float32).reshape(-1, *shape))
        # Only a periodic image can have sides that the period does not divide. It goes on as it
        # began.
        sides = list(zip(shape, self.period, self.bins, strict=True))
        widths = [
            (_WRAP_MARGIN * k, _WRAP_MARGIN * k + -n % p) if n % p else (0, 0) for n, p, k in sides
        ]
        if np.any(widths):
            volumes = volumes.mapped(lambda a: xp.pad(a, [(0, 0), *widths], mode="wrap"))
        frame = (slice(before, before + n) for (before, _), n in zip(widths, shape, strict=True))
        proposal = self._on_whole_cells(volumes)[(..., *frame)]
        return xp.ascontiguousarray(proposal, observed.data.dtype).reshape(observed.data.shape)

    def with_all_photons(self, proposal: Array, observed: Observation) -> Array:
        """Scaled to the local sums of all photons, since weights favour some lifetimes."""
        xp, shape = namespace(proposal), three_axes(proposal.shape[1:], 1)
        if shape[1] % CELL or shape[2] % CELL:
            return proposal
        volumes = observed.mapped(lambda a: xp.ascontiguousarray(a, np.float32).reshape(-1, *shape))
        optics = Optics(Convolution(_psf_of(observed.model), shape), backend_of(proposal))
        x = xp.ascontiguousarray(proposal, np.float32).reshape(-1, *shape)
        x = with_total_kept(x, self._exposure(volumes), xp.maximum(optics.blurred(x), 0), optics)
        return x.astype(proposal.dtype, copy=False).reshape(proposal.shape)

    def _on_whole_cells(self, observed: Observation) -> Array:
        backend, shape = backend_of(observed.data), observed.data.shape[1:]
        exposure, blur, psf = self._exposure(observed), observed.model.blur, _psf_of(observed.model)
        if (varying := observed.model.depth_psf) is not None:
            extra = shape[0] - len(varying.planes)  # A periodic image has gone on as it began.
            before = _WRAP_MARGIN * self.bins[0] * (extra > 0)
            varying = replace(
                varying, planes=np.pad(varying.planes, (before, extra - before), "wrap")
            )
        if (size := math.prod(self.bins)) > 1:
            binning = Binning(shape, self.bins)
            # A sum has the noise of all its pixels, so the variance keeps its form.
            intensity, shot, floor = (
                binning.of_counts(a) if np.ndim(a) else a * size
                for a in (exposure.intensity, exposure.shot, exposure.floor)
            )
            exposure = Exposure(intensity, shot / size, floor)
            shape, psf = intensity.shape[1:], binning.of_psf(psf)
            if varying is not None:
                centres = np.arange(shape[0]) * self.bins[0] + (self.bins[0] - 1) / 2
                varying = varying.each(binning.of_psf).on_planes(centres)
        if blur is None or three_axes(blur.shape, 1) != shape or size > 1:
            blur = Convolution(psf, shape) if varying is None else DepthBlur(varying, shape)
        optics = Optics(blur, backend)
        x = infer(exposure, optics)
        if self.smoothing is not None:
            x = resmoothed(x, exposure, optics, *self.smoothing, self.bins)
        x = without_dark_rings(x, optics)
        return x if size == 1 else unbinned(x, self.bins)

    def _exposure(self, observed: Observation) -> Exposure:
        """The light that an unbleached specimen would give, and its noise."""
        noisier, offset = (
            1.0 if self.flicker is None else 1 + self.flicker.excess,
            observed.background,
        )
        shot, floor = (noisier, noisier * offset) if observed.poisson else (0.0, noisier)
        if observed.model.gain is None:
            intensity = observed.data - offset if np.ndim(offset) or offset else observed.data
            return Exposure(intensity, shot, floor)
        step = backend_of(observed.data).network.pointwise
        return Exposure(
            *step(steps.at_full_gain, observed.data, observed.model.gain, offset, floor, shot)
        )


def _psf_of(model: ImagingModel) -> Psf:
    psf = np.ones(1) if model.psf is None else model.psf
    return psf.reshape(three_axes(psf.shape, 1))


def _changed(model: ImagingModel, change: Callable[[Psf], Psf]) -> Psf | DepthPsf:
    assert model.psf is not None
    return change(model.psf) if model.depth_psf is None else model.depth_psf.each(change)
