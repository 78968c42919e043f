"""The gate of a channel: which weights its bins of arrival time get, and the PSFs that follow."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from smre_gpu.backend.pixels import wrapped_kernel
from smre_gpu.calibration.channel import Channel
from smre_gpu.calibration.layout import Layout
from smre_gpu.calibration.timing.sample import ArrivalSample
from smre_gpu.core.arrays import Array, Box, Image, Shape
from smre_gpu.core.errors import InputError
from smre_gpu.core.microscope import Gate
from smre_gpu.core.noise import Noise, Poisson
from smre_gpu.core.notes import Note, caution, detail
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Arrivals, Recording
from smre_gpu.psf.arrays import Psf, normalized, trimmed

Estimate = Callable[[list[Image], float], Psf]
"""The PSF of some weighted volumes, which hold this share of the background."""
_MOST_NEGATIVE = 0.05
_NEARLY_AS_GOOD = 0.93
"""Calibrated weights are used where they give this share of the information of the image's own."""


@dataclass(frozen=True)
class Weighted:
    """The weighted sum of a volume's bins."""

    bins: Image
    weights: Array

    @property
    def shape(self) -> Shape:
        return self.bins.shape[1:]

    def __getitem__(self, box: Box) -> Array:
        weights, all_bins = self.weights.astype(np.float32), slice(0, len(self.weights))
        if len(box) < 3:
            return np.tensordot(weights, self.bins[(all_bins, *box)], 1).astype(np.float32)
        planes = (slice(z, z + 1) for z in range(box[0].start, box[0].stop))
        parts = [np.tensordot(weights, self.bins[(all_bins, z, *box[1:])], 1) for z in planes]
        return np.concatenate(parts).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Gating:
    """The weighted photons, which guide the prior."""

    weights: Array
    psf: Psf
    """With the axes of a volume."""
    share: float
    """The weighted photons of a specimen, over all of its photons."""
    background_share: float
    times: Array | None
    """The bins' edges in nanoseconds."""
    given: bool

    def volumes(self, recording: Recording, channel: int) -> list[Image]:
        return [Weighted(bins, self.weights) for bins in recording.bins(channel)]

    @property
    def words(self) -> str:
        if self.given and self.times is not None:
            return f"the photons that arrived after {self.times[self.weights.argmax()]:.3g} ns"
        return "the photons, weighted by their arrival times"

    @property
    def note(self) -> Note:
        return Note(
            "gate", f"the image was restored from {self.words}, and tested against all photons"
        )


@dataclass(frozen=True, eq=False)
class Timing:
    """What a channel's arrival times show, before its PSF is known."""

    sample: ArrivalSample | None = None
    background: float = 0.0
    """In the image's units."""
    weights: Array | None = None
    notes: tuple[Note, ...] = ()

    @classmethod
    def of(cls, channel: Channel, layout: Layout, noise: Noise, psfs: Array | None) -> "Timing":
        """`psfs` are those of the bins, where they were given."""
        arrivals, asked = channel.recording.arrivals, channel.options.gate
        if asked == "none" or not channel.timed:
            return cls()
        deep = len(layout.shape) == 3
        counted = isinstance(noise, Poisson) and not noise.offset
        gain = noise.gain if isinstance(noise, Poisson) else 1
        sample = (
            ArrivalSample.of(channel.recording, channel.number, gain, deep) if counted else None
        )
        if asked != "auto" and (sample is None or arrivals is None or arrivals.times is None):
            raise InputError(
                "`gate` needs photon counts with their arrival times in nanoseconds, which this "
                "image lacks; leave it out"
            )
        if sample is None or arrivals is None:
            return cls()
        timing = cls(sample, gain * sample.background)
        if why := _hindrance(channel):
            text = f"the arrival times were not used for sharpness, since {why}"
            return replace(timing, notes=((detail if asked == "auto" else caution)("gate", text),))
        weights = (
            _chosen(sample, channel, arrivals, psfs) if asked == "auto" else _after(asked, arrivals)
        )
        if weights is None or weights @ sample.means < 1e-3 * sample.means.sum():
            text = "the arrival times show no sharper photons, so all count alike"
            late = caution("gate", "`gate` was not used, since hardly any photon comes after it")
            return replace(timing, notes=(detail("gate", text) if asked == "auto" else late,))
        return replace(timing, weights=sample.in_photons(weights))

    def gating(
        self, channel: Channel, psfs: Array | None, whole: Psf, estimate: Estimate | None
    ) -> tuple[Gating, Psf] | Note:
        """With the PSF of all photons, or else the reason why there is none.

        That is `whole`, unless it lacks the early photons' halo and the gate's has an `estimate`.
        """
        arrivals, sample, weights = channel.recording.arrivals, self.sample, self.weights
        assert arrivals is not None
        assert sample is not None
        assert weights is not None
        of_background = float(weights @ sample.durations)
        if psfs is not None:
            own: Psf | None = np.tensordot(weights, psfs, 1)
            share = float(weights @ psfs.reshape(len(psfs), -1).sum(axis=1))
        elif (kernel := sample.widening(weights)) is None:
            if channel.options.gate != "auto":
                text = "`gate` was not used, since the photons after it do not show all structures"
                return caution("gate", text)
            text = "its structures differ in their arrival times, so all photons count alike"
            return Note("gate", text)
        else:
            kernel = kernel.reshape((1,) * (whole.ndim - kernel.ndim) + kernel.shape)
            own, share = narrowed(whole, kernel), 1 / kernel.sum()
            if own is None and estimate is not None:
                bins = channel.recording.bins(channel.number)
                own = estimate([Weighted(one, weights) for one in bins], of_background)
                whole = widened(own, kernel)
        if own is None:
            return Note(
                "gate",
                "the arrival times were not used, since the PSF lacks the wide halo of the early "
                "photons; leave out the PSF, or give one for each bin",
            )
        stated = channel.options.gate != "auto"
        return Gating(weights, normalized(own), share, of_background, arrivals.times, stated), whole


def psfs_of_bins(channel: Channel) -> Array | None:
    """Where the user gave one for each bin."""
    given, arrivals = (
        getattr(next(iter(channel.options.psf), None), "bins", None),
        channel.recording.arrivals,
    )
    return None if given is None or arrivals is None else in_bins(given, arrivals.edges.tolist())


def _hindrance(channel: Channel) -> str:
    options: Options = channel.options
    reasons = {
        "there is no PSF": channel.psf is None,
        "that takes the learned prior": not options.regularizer.pools_frames,
        "`across_time` was given": options.across_time,
        "another channel bleeds through": channel.mixing and channel.mixing.reaches(channel.number),
        "the PSF varies with depth": channel.has_kept_psf and channel.kept and channel.kept.depths,
    }
    return next((why for why, applies in reasons.items() if applies), "")


def _chosen(
    sample: ArrivalSample, channel: Channel, arrivals: Arrivals, psfs: Array | None
) -> Array | None:
    own = sample.weights(psfs)
    if psfs is not None or channel.kept is None or channel.kept.gate is None:
        return own
    # One set of weights treats a study's images alike, and helps those too dim to show their own.
    kept = _on_bins(channel.kept.gate, arrivals)
    if kept is None or not kept.any():
        return own
    rival = np.ones(len(kept)) if own is None else own
    bar = sample.information(rival) * (1 if own is None else _NEARLY_AS_GOOD)
    return kept if sample.information(kept) > bar else own


def _on_bins(gate: Gate, arrivals: Arrivals) -> Array | None:
    if gate.times is None or arrivals.times is None:
        return np.array(gate.weights) if len(gate.weights) == len(arrivals.edges) - 1 else None
    totals = np.r_[0, np.cumsum(np.multiply(gate.weights, np.diff(gate.times)))]
    return np.diff(np.interp(arrivals.times, gate.times, totals)) / np.diff(arrivals.times)


def _after(asked: str, arrivals: Arrivals) -> Array:
    times: Sequence[float] = arrivals.times
    if not (time := float(asked.removesuffix("ns"))) < times[-1]:
        raise InputError(f"`gate` {asked} lies past its last arrival time, {times[-1]:.3g} ns")
    first = np.abs(np.subtract(times[:-1], time)).argmin()
    return (np.arange(len(times) - 1) >= first).astype(float)


def widened(psf: Psf, kernel: Psf) -> Psf:
    shape = [
        scipy.fft.next_fast_len(a + b - 1) for a, b in zip(psf.shape, kernel.shape, strict=True)
    ]
    whole = scipy.fft.irfftn(scipy.fft.rfftn(psf, shape) * scipy.fft.rfftn(kernel, shape), shape)
    box = (slice(a + b - 1) for a, b in zip(psf.shape, kernel.shape, strict=True))
    return trimmed(normalized(whole[tuple(box)].clip(0)), 1e-3)


def narrowed(psf: Psf, kernel: Psf) -> Psf | None:
    """The PSF that the kernel widens to this one; `None` where this lacks the halo for that."""
    shape = tuple(a + b for a, b in zip(psf.shape, kernel.shape, strict=True))
    transfer = scipy.fft.rfftn(wrapped_kernel(kernel / kernel.sum(), shape, np.float64)).real
    whole = scipy.fft.irfftn(scipy.fft.rfftn(psf, shape) / np.maximum(transfer, 0.02), shape)
    if -whole.clip(max=0).sum() > _MOST_NEGATIVE:
        return None
    return normalized(whole[tuple(map(slice, psf.shape))].clip(0))


def in_bins(values: Array, edges: Sequence[int]) -> Array | None:
    """What has an entry for each fine or each coarse bin, for the coarse ones."""
    if len(values) == len(edges) - 1:
        return values
    return np.add.reduceat(values, edges[:-1]) if len(values) == edges[-1] else None
