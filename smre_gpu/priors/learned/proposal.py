"""From any data that `deconvolve` takes to the image that the network proposes for them."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from smre_gpu.arrays import Array, Shape, namespace, three_axes
from smre_gpu.backend.devices import backend_of
from smre_gpu.backend.network import steps
from smre_gpu.errors import Detail
from smre_gpu.noise import Flicker
from smre_gpu.operators.convolution import Grid
from smre_gpu.priors.learned import binning
from smre_gpu.priors.learned.network import CELL, Exposure, infer
from smre_gpu.priors.learned.optics import Optics
from smre_gpu.priors.learned.smoothing import resmoothed
from smre_gpu.priors.observation import Observation
from smre_gpu.psf.arrays import Psf, trimmed
from smre_gpu.settings import Boundary

_BRIGHTEST = {True: 25_000.0, False: 160.0}
"""Photons or sigmas at the peak. Brighter data are shown to the network dimmed: it draws them no
better for knowing their low noise, and far past this it can diverge."""
_REFINEMENTS = (0, 0), (400, 2), (1200, 4)
"""Pairs of (peak photons, refinement passes): brighter images get more passes, and each adds a
fifth to the time."""
_MOST_NEGATIVE = 0.5
"""In sigmas of a pixel. Noise alone seldom takes a local mean further below zero."""
_OUTSIDE_LIGHT = 0.02
"""Each edge has a margin of its own that holds all but this share of the PSF."""
_MARGINS = (1, 5), (6, 16), (6, 16)
"""The least and the most of that margin, in bins."""
_BANDS = 0, 40, 40
"""Across a narrower band, the network would take one edge for the surroundings of the other."""
_WRAP_MARGIN = 32
"""About as far as the network looks."""
_LIGHT_KEPT_OVER = ((1.0, 3.0, 4.0),), ((1.0, 3.0, 16.0),)
"""Light is kept within these Gaussians. The first holds round sharp peaks, lest a faint spot take
light from around it; elsewhere it would add texture."""


@dataclass(frozen=True)
class Proposer:
    """The network, set up for the images of one channel. Its PSF and bins have three axes."""

    psf: Psf
    poisson: bool
    boundary: Boundary
    bins: Shape
    trust: float
    """The factor by which data too bright for the network are dimmed."""
    smoothing: tuple[float, float] | None = None
    """The weight of curvature against the data: as asked for, and as the network implies."""
    refinements: int = 0
    flicker: Flicker | None = None
    usual_gain: float | None = None
    """The gain at which the network sees plain photon noise; by default, the data's mean."""

    @classmethod
    def suited_to(
        cls,
        shape: Shape,
        psf: Psf | None,
        poisson: bool,
        level: float,
        boundary: Boundary,
        peak: float = 0,
        flicker: Flicker | None = None,
    ) -> "Proposer":
        kernel = np.ones((1, 1, 1)) if psf is None else psf.reshape(three_axes(psf.shape, 1))
        bins = binning.choose_bins(three_axes(shape, 1), kernel, level if poisson else None)
        summing = math.prod(bins) ** (1 if poisson else 0.5)
        trust = min(_BRIGHTEST[poisson] / (max(level, peak) * summing), 1)
        photons = (peak * summing * trust) ** (1 if poisson else 2)
        refinements = max(count for least, count in _REFINEMENTS if photons >= least)
        return cls(kernel, poisson, boundary, bins, trust, refinements=refinements, flicker=flicker)

    @property
    def period(self) -> Shape:
        """A tile that starts at a multiple of this is treated as it would be in the whole image."""
        return tuple(k * cell for k, cell in zip(self.bins, (1, CELL, CELL), strict=True))

    def notes(self) -> list[str]:
        notes: list[str] = []
        if math.prod(self.bins) > 1:
            sides = " x ".join(map(str, self.bins[self.bins[0] == 1 :]))
            text = (
                "the PSF is many pixels wide or the image very dim, so the learned prior saw sums "
                f"of {sides} pixels; the test used every pixel"
            )
            notes.append(Detail(text))
        if self.trust < 1:
            text = (
                "the noise is lower than the learned prior knows, so it saw the image as noisier; "
                "the test used the true noise"
            )
            notes.append(Detail(text))
        return notes

    def grid(self, shape: Shape) -> Grid:
        """With open edges, one unmeasured band lies between the two edges of an axis.

        It is as wide as the PSF reaches, so no light passes from one edge to the other.
        """
        if self.boundary == "periodic":
            return Grid(shape, None, "periodic")
        sizes, frame, core = [], [], trimmed(self.psf, _OUTSIDE_LIGHT).shape
        volume = three_axes(shape, 1)
        for axis, (length, k, (least, most)) in enumerate(
            zip(volume, self.bins, _MARGINS, strict=True)
        ):
            reach = math.ceil(core[axis] // 2 / k)
            margin = k * min(max(reach, least), most) if length > 1 else 0
            band = max(2 * margin, self.psf.shape[axis] // 2, min(k * _BANDS[axis], length // 3))
            periods = math.ceil((length + band) / self.period[axis])
            sizes.append(self.period[axis] * scipy.fft.next_fast_len(periods, real=axis == 2))
            frame.append(slice(margin, margin + length))
        return Grid.framing(tuple(sizes[-len(shape) :]), tuple(frame[-len(shape) :]))

    def propose(self, seen: Observation) -> Array:
        """The specimens for a batch on `grid`."""
        xp, shape = namespace(seen.data), three_axes(seen.data.shape[1:], 1)
        volumes = seen.mapped(lambda a: xp.ascontiguousarray(a, np.float32).reshape(-1, *shape))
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
        return xp.ascontiguousarray(proposal, seen.data.dtype).reshape(seen.data.shape)

    def _on_whole_cells(self, seen: Observation) -> Array:
        if (size := math.prod(self.bins)) == 1:
            return self._in_range(seen, self.psf, self.trust)
        summed = seen.mapped(lambda a: binning.binned(a, self.bins))
        background = summed.background * (1 if np.ndim(seen.background) else size)
        summed = replace(
            summed, background=background, gain=None if seen.gain is None else summed.gain / size
        )
        scale = self.trust * (1 if self.poisson else size**-0.5)
        return binning.unbinned(
            self._in_range(summed, binning.binned_psf(self.psf, self.bins), scale), self.bins
        )

    def _in_range(self, seen: Observation, psf: Psf, scale: float) -> Array:
        backend = backend_of(seen.data)
        step, optics = backend.network.pointwise, Optics(psf, seen.data.shape[1:], backend)
        usual = self.usual_gain or 1.0
        if seen.gain is not None and self.usual_gain is None:
            usual = math.exp(float(backend.xp.log(seen.gain).mean()))
        scale *= usual
        if self.flicker is not None:
            scale /= (1 + self.flicker.excess) ** (1 if self.poisson else 0.5)
        exposure = self._exposure(seen, scale, usual)
        if np.ndim(exposure.floor) or exposure.floor:
            exposure = _not_below_zero(exposure, optics)
        x = infer(exposure, optics, self.refinements)
        if self.smoothing is not None:
            x = resmoothed(x, exposure, optics, *self.smoothing, self.bins)
        # The network keeps light only on average over the scenes that it has seen.
        fitted, sharpness = step(steps.sharpness, x, optics.blurred(x), exposure.measured)
        wanted, found = step(
            steps.sums_to_match,
            *optics.smoothed(exposure.light, *_LIGHT_KEPT_OVER),
            *optics.smoothed(fitted, *_LIGHT_KEPT_OVER),
            *optics.smoothed(sharpness, _LIGHT_KEPT_OVER[0]),
        )
        (x,) = step(steps.matched_light, x, wanted, found, exposure.floor, 1 / scale)
        if np.ndim(exposure.floor) or exposure.floor:
            return x
        # Local ratios leave the total up to about 1% off.
        (fitted,) = step(steps.multiply_add, optics.blurred(x), exposure.measured, 0.0)
        light, drawn = (a.sum(axis=(1, 2, 3), keepdims=True) for a in (exposure.light, fitted))
        return x * backend.xp.minimum((light + 1e-6) / (drawn * scale + 1e-6), 1.02)

    def _exposure(self, seen: Observation, scale: float, usual_gain: float) -> Exposure:
        """The light that an unbleached specimen would give, times `scale`, and its noise."""
        step = backend_of(seen.data).network.pointwise
        factor = scale if seen.gain is None else scale / seen.gain
        light, measured = step(steps.measured_light, seen.data, seen.background, factor)
        # Dimming and summing are meant to leave the noise as the network knows it; a gain is not.
        excess = 1.0 if seen.gain is None else usual_gain / seen.gain
        if not self.poisson:
            return Exposure(light, measured, False, 0.0, excess**2)
        if np.ndim(seen.background):
            return Exposure(
                light,
                measured,
                True,
                excess,
                step(steps.multiply_add, seen.background, factor * excess, 0.0)[0],
            )
        return Exposure(light, measured, True, excess, seen.background * factor * excess)


def _not_below_zero(exposure: Exposure, optics: Optics) -> Exposure:
    """Where too much background was taken off, whole areas are negative. No specimen explains
    them and training showed none, so the network sees them raised. The test sees them as they
    are."""
    (mean,) = optics.smoothed(exposure.light, ((1.0, 0.5, 1.5),))
    xp, beyond_noise = namespace(mean), -mean - _MOST_NEGATIVE * exposure.floor**0.5
    lacking = xp.maximum(xp.minimum(4 * beyond_noise, -mean), 0)
    return replace(exposure, light=exposure.light + exposure.measured * lacking)
