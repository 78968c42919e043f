"""What arrival times add to the sum: a background, and weights that favour the sharp photons.

Depletion takes time, so early photons come from a wide PSF. Each bin is weighted by the fine detail
that it holds for each photon. The weighted image guides the prior, and the test takes all photons.

That gains more than the best single gate, and as much as weights for each frequency, which are too
noisy to find in the data.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
import scipy.fft
from scipy import ndimage, special

from smre_gpu.backend.pixels import wrapped_kernel
from smre_gpu.calibration.noise.background import estimate_background
from smre_gpu.calibration.scan.detail import busiest_box
from smre_gpu.calibration.timing.bands import Bands
from smre_gpu.core.arrays import Array, to_host
from smre_gpu.core.recording import Recording
from smre_gpu.psf.arrays import Psf
from smre_gpu.statistics.blocks import fading, spread

_SIDE, _STACK_SIDE, _PLANES, _FRAMES = 384, 160, 10, 6
"""The sample is the busiest box of a plane or a stack, summed over some frames."""
_WINDOW_SIGMA, _DIM = 5.0, 0.1
"""The specimen lies where the sample, so smoothed, has this share of its usual intensity."""
_AS_GOOD = 0.96
"""Of the weights with this share of the most information, the latest are taken."""
_FOR_FREEDOM = 25.0
"""In nats: what a free weight for each bin must gain over weights that rise."""
_RINGS, _AXIAL_BANDS, _SECTORS = 24, 3, 8
_LATERAL_SIGMAS, _AXIAL_SIGMAS = (1.0, 1.7, 2.9, 4.9, 8.3), (0.0, 1.5)
"""The sum's PSF is the weighted photons', widened by a mixture of such Gaussians."""
_MOST_MISFIT = 1.25
"""What that mixture leaves may have this many times the power of noise."""
_LOCAL_SIGMAS, _LOCAL_SHARE, _LOCAL_SCALES = 4.5, 0.15, (2.0, 4.0)
"""No spot of these sizes may misfit by so many sigmas, beyond this share of its own photons."""
_BEFORE_PULSE, _SIGMAS = 1.3, 3.0
"""Bins before the pulse have at most this many times the lowest rate, within so many sigmas."""


@dataclass(frozen=True, eq=False)
class ArrivalSample:
    """A box of a channel's bins, in photons."""

    counts: Array
    durations: Array
    """Of each bin, as a share of all."""
    by_frame: Array
    """The photons of each frame in each bin."""
    deep: bool
    """Whether its planes share a PSF. Otherwise each is an image of its own."""

    @classmethod
    def of(
        cls, recording: Recording, channel: int, gain: float, deep: bool
    ) -> "ArrivalSample | None":
        """`None` where the bins are not those of the image, as after it was edited."""
        arrivals, shape = recording.arrivals, recording.volume_shape
        if (
            arrivals is None
            or tuple(arrivals.counts.shape[1:]) != recording.shape
            or len(shape) < 2
        ):
            return None
        times = spread(recording.count("T"), min(recording.count("T"), _FRAMES))
        planes = [slice(max((n - _PLANES) // 2, 0), min((n + _PLANES) // 2, n)) for n in shape[:-2]]
        whole = *planes, *(slice(0, n) for n in shape[-2:])
        total: Array = sum(
            to_host(recording.volume(t, channel, whole)).astype(np.float32) for t in times
        )
        side = _STACK_SIDE if planes and shape[0] > 1 else _SIDE
        lateral = busiest_box(np.reshape(total, (-1, *shape[-2:])).sum(axis=0), side)
        box, bins = (slice(0, arrivals.counts.shape[0]), *planes, *lateral), recording.bins(channel)
        counts: Array = 0
        by_frame = []
        for time in times:
            counts = counts + (frame := bins[time][box].astype(np.float32))
            by_frame.append(np.nansum(frame.reshape(len(frame), -1), axis=1, dtype=float) / gain)
        if not np.allclose(counts.sum(axis=0), total[..., *lateral], 1e-3, equal_nan=True):
            return None
        measured = np.isfinite(counts).all(axis=0)
        means = np.where(measured, counts, 0).reshape(len(counts), -1).sum(axis=1) / max(
            measured.sum(), 1
        )
        counts[:, ~measured] = means[:, None]
        durations = np.diff(arrivals.edges) / arrivals.edges[-1]
        return cls(
            counts.reshape(len(counts), -1, *counts.shape[-2:]) / gain,
            durations,
            np.array(by_frame),
            deep,
        )

    @cached_property
    def _window(self) -> Array:
        """It fades out at the edges and where there is no specimen, which would only add noise."""
        shape = self.counts.shape[1:]
        smooth = ndimage.gaussian_filter(self.counts.sum(axis=0), (self.deep, *[_WINDOW_SIGMA] * 2))
        lit = np.maximum(smooth - np.quantile(smooth, 0.2), 0).astype(float) + 1e-9
        near = ndimage.gaussian_filter(
            lit / (lit + _DIM * np.sum(lit**2) / lit.sum()), (0, *[_WINDOW_SIGMA] * 2)
        )
        window = np.minimum(2 * near / near.max(), 1) * fading(shape if self.deep else shape[1:])
        return np.asarray(window / np.sqrt(np.mean(window**2)), np.float32)

    @cached_property
    def means(self) -> Array:
        """Of each bin, where the specimen is."""
        weights = self._window.astype(float) ** 2
        return np.maximum(np.tensordot(self.counts, weights / weights.sum(), 3), 1e-12)

    @cached_property
    def background(self) -> float:
        """The photons in a frame's pixel that no pulse brought; 0 unless the bins show them."""
        pixels, means = self.counts[0].size, self.counts.mean(axis=(1, 2, 3), dtype=float)
        rates, errors = means / self.durations, np.sqrt(means.clip(0) / pixels) / self.durations
        low = rates - _SIGMAS * errors <= _BEFORE_PULSE * (rates + errors).min()
        before = low & (np.arange(len(low)) < rates.argmax()) & (rates < rates.max() / 2)
        if not before.any():
            return 0.0
        # These bins also hold the end of the last pulse's decay, which follows the specimen.
        early, rest = (self.counts[own].sum(axis=0) for own in (before, ~before))
        specimen = ndimage.gaussian_filter(rest, (0, 3, 3)).ravel()
        early, centred = early.ravel().astype(float), specimen - specimen.mean()
        leverage = 1 / pixels - specimen.mean() * centred / (centred @ centred + 1e-30)
        level, error = leverage @ early, math.sqrt(leverage**2 @ np.maximum(early, 0))
        level = min(level, early.mean()) * (level > _SIGMAS * error) / self.durations[before].sum()
        darkest = estimate_background(self.counts.sum(axis=0).astype(float), True) if level else 0
        # One level serves all frames, and a higher one than its own would dim a frame's specimen.
        frames = self.by_frame[:, before].sum(axis=1)
        if frames.min() < frames.mean() - _SIGMAS * math.sqrt(frames.mean()):
            level *= (frames.min() - math.sqrt(frames.min())) / frames.mean()
        return float(max(min(level, darkest), 0)) / len(frames)

    def weights(self, psfs: Array | None = None) -> Array | None:
        """`None` unless they beat the plain sum. `psfs` are those of the bins, if known."""
        if psfs is not None:
            whole = self._expected_bands(psfs)
            weights = whole.best_weights()
            return weights if whole.gains_by(weights, whole.information(weights)) else None
        halves = self._halves
        whole, shaped = halves[0] + halves[1], self._rising_weights()
        scores = np.array([whole.information(own) for own in shaped])
        weights = shaped[np.flatnonzero(scores >= _AS_GOOD * scores.max())[-1]]
        # Free weights need many photons. Each half of the frequencies judges those of the other.
        free, rising = (
            sum(other.information(best(own)) for own, other in itertools.permutations(halves))
            for best in (Bands.best_weights, lambda own: max(shaped, key=own.information))
        )
        weights = whole.best_weights() if free > rising + _FOR_FREEDOM else weights
        return weights if whole.gains_by(weights, whole.information(weights)) else None

    def _rising_weights(self) -> list[Array]:
        """Each bin's share of dye, times a sharpness that rises from the pulse on."""
        rates = self.means / self.durations
        start = int(np.argmax(np.diff(np.sqrt(rates), prepend=np.sqrt(rates[-1]))))
        while rates[start - 1] > 2 * rates.min() and rates[start - 1] < rates[start]:
            start -= 1
        dye = (
            np.maximum(self.means - self.background * len(self.by_frame) * self.durations, 0)
            + 1e-12
        )
        order = np.roll(np.arange(len(dye)), -start)
        elapsed = np.empty(len(dye))
        elapsed[order] = (np.cumsum(dye[order]) - dye[order] / 2) / dye.sum()
        ways = itertools.product((0.03, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.75), (0.04, 0.1, 0.2))
        return [dye / self.means * special.expit((elapsed - mid) / width) for mid, width in ways]

    def information(self, weights: Array) -> float:
        return (self._halves[0] + self._halves[1]).information(weights)

    def in_photons(self, weights: Array) -> Array:
        """Scaled so that the weighted image's variance is its mean, as that of counts is."""
        return np.asarray(weights * (weights @ self.means) / (weights**2 @ self.means))

    def widening(self, weights: Array) -> Psf | None:
        """The kernel that turns the weighted image into the sum, and so does not sum to 1.

        It is `None` where none does, as when structures differ in their lifetimes.
        """
        spectra, ones = self._spectra, np.ones(len(weights))
        guide, total = (np.tensordot(own, spectra, 1) for own in (weights, ones))
        noises = weights**2 @ self.means, weights @ self.means, self.means.sum()
        power, shared, whole = (
            (a * b.conj()).real - noise
            for (a, b), noise in zip(
                ((guide, guide), (guide, total), (total, total)), noises, strict=True
            )
        )
        clear = np.maximum(self._by_band(power), 0)
        trust = (clear / (clear + 3 * noises[0]))[self._labels] * (self._labels > 0)
        axial = _AXIAL_SIGMAS if self.deep else (0.0,)
        sigmas = np.array([(0, 0), *itertools.product(axial, _LATERAL_SIGMAS)])
        along, across = (-2 * (np.pi * own) ** 2 for own in self._frequencies)
        gains = np.exp([z * z * along + xy * xy * across + 0 * trust for z, xy in sigmas])
        gains, trust = gains.reshape(len(sigmas), -1), trust.ravel()
        gram, wanted = (gains * trust * power.ravel()) @ gains.T, gains @ (trust * shared.ravel())
        sizes, ways = np.linalg.eigh(gram)
        if sizes[-1] <= 0:
            return None
        roots = np.sqrt(np.maximum(sizes, 1e-6 * sizes[-1]))
        shares = scipy.optimize.nnls(roots[:, None] * ways.T, ways.T @ wanted / roots)[0]
        fit = shares @ gains
        left = trust @ (whole.ravel() - 2 * fit * shared.ravel() + fit**2 * power.ravel())
        noise = trust @ (noises[2] - 2 * fit * noises[1] + fit**2 * noises[0])
        if not shares.any() or left > (_MOST_MISFIT - 1) * noise + 0.01 * trust @ whole.ravel():
            return None
        reach = np.ceil(3.5 * sigmas[shares > 0].max(axis=0)).astype(int)[[0, 1, 1]]
        point = np.pad(np.ones((1, 1, 1)), np.c_[reach, reach])
        bells = (ndimage.gaussian_filter(point, (z, xy, xy), mode="constant") for z, xy in sigmas)
        kernel = sum(share * bell for share, bell in zip(shares, bells, strict=True))
        if self._misfits_somewhere(weights, kernel):
            return None
        return np.asarray(kernel if self.deep else np.asarray(kernel)[0])

    def _misfits_somewhere(self, weights: Array, kernel: Array) -> bool:
        """A few spots of a short lifetime hardly change a spectrum, and weights would fade them."""
        total = self.counts.sum(axis=0)
        guide, squares = (np.tensordot(w, self.counts, 1) for w in (weights, weights**2))
        for sigma in _LOCAL_SCALES:
            point = np.pad(np.ones((1, 1, 1)), [(0, 0), *[(int(6 * sigma),) * 2] * 2])
            near, far = (ndimage.gaussian_filter(point, (0, s, s)) for s in (sigma, 2.5 * sigma))
            own = np.pad(near - far, [(n // 2, n // 2) for n in kernel.shape])
            wide = _filtered(own, kernel)
            seen = _filtered(total, own)
            variance = _filtered(total, own**2) + _filtered(squares, wide**2)
            variance += 2 * (own.max() ** 2 - _filtered(guide, own * wide))
            excess = (1 - _LOCAL_SHARE) * seen - _filtered(guide, wide)
            misfits, rim = (
                (seen > 0) & (excess > _LOCAL_SIGMAS * np.sqrt(np.abs(variance))),
                int(4 + sigma),
            )
            if misfits[:, rim:-rim, rim:-rim].any():  # Mirrored pixels share their noise.
                return True
        return False

    @cached_property
    def _spectra(self) -> Array:
        """Scaled so that noise has the power of a pixel's variance."""
        centred = (self.counts - self.means[:, None, None, None].astype(np.float32)) * self._window
        return scipy.fft.rfftn(centred, axes=(1, 2, 3)[not self.deep :], norm="ortho")

    @cached_property
    def _frequencies(self) -> tuple[Array, Array]:
        """Along z and laterally."""
        depth, height, width = self.counts.shape[1:]
        across = np.hypot(np.fft.fftfreq(height)[:, None], np.fft.rfftfreq(width))
        return self.deep * np.abs(np.fft.fftfreq(depth))[:, None, None], across

    @cached_property
    def _labels(self) -> Array:
        """The band of each frequency. Band 0 holds the mean."""
        along, across = self._frequencies
        rings = np.minimum(np.ceil(2 * _RINGS * across), _RINGS)
        return (
            rings
            + (_RINGS + 1) * np.minimum(2 * _AXIAL_BANDS * along, _AXIAL_BANDS - 1).astype(int)
        ).astype(int)

    def _by_band(self, values: Array) -> Array:
        labels = self._labels.ravel()
        return np.bincount(labels, values.ravel()) / np.maximum(np.bincount(labels), 1)

    @cached_property
    def _halves(self) -> list["Bands"]:
        """Of alternate directions, whose noises are independent."""
        height, width = self.counts.shape[2:]
        angles = np.arctan2(np.fft.fftfreq(height)[:, None], np.fft.rfftfreq(width))
        odd = np.rint(_SECTORS * angles / np.pi) % 2 == 1
        return [self._bands(self._spectra, np.where(own, self._labels, 0)) for own in (odd, ~odd)]

    def _bands(self, spectra: Array, labels: Array) -> "Bands":
        order, counts = (
            np.argsort(labels, None, "stable"),
            np.bincount(labels.ravel(), minlength=self._labels.max() + 1),
        )
        parts = np.split(
            spectra.reshape(len(spectra), -1)[:, order], np.cumsum(counts)[:-1], axis=1
        )
        sums = np.array([(own @ own.conj().T).real for own in parts[1:]], float)
        # Under a window, neighbouring frequencies share their noise.
        independent = 1 / float(np.mean(self._window**4))
        return Bands(independent * sums, independent * counts[1:], self.means)

    def _expected_bands(self, psfs: Array) -> "Bands":
        """The specimen's power in each band is that which gives the sum its own."""
        shape = self.counts.shape[1:]
        psfs = psfs.reshape(len(psfs), -1, *psfs.shape[-2:])
        psfs = psfs if self.deep else psfs.sum(axis=1, keepdims=True)
        size = (shape[0] if self.deep else 1, *shape[1:])
        transfers = scipy.fft.rfftn(
            [wrapped_kernel(own, size, np.float32) for own in psfs], axes=(1, 2, 3)
        )
        model = self._bands(np.broadcast_to(transfers, self._spectra.shape), self._labels)
        seen, ones = self._halves[0] + self._halves[1], np.ones(len(psfs))
        power = seen.signal(ones) * seen.counts / (model.sums.sum(axis=(1, 2)) + 1e-30)
        noise = model.counts[:, None, None] * np.diag(self.means)
        return Bands(power[:, None, None] * model.sums + noise, model.counts, self.means)


def _filtered(volume: Array, kernel: Array) -> Array:
    from scipy import signal  # It is slow to import, and few images have arrival times.

    wide = np.pad(volume, [(n // 2, n // 2) for n in kernel.shape], "symmetric")
    return np.asarray(signal.fftconvolve(wide, kernel, "valid"))
