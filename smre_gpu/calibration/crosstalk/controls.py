"""The crosstalk from single stains."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from smre_gpu.calibration.crosstalk.mixing import can_leak, noises_of
from smre_gpu.calibration.crosstalk.peaks import Blocks
from smre_gpu.calibration.crosstalk.ratios import LEAK_ERROR, Copies
from smre_gpu.core.arrays import Array
from smre_gpu.core.errors import InputError
from smre_gpu.core.microscope import Leak, identity_of
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Recording

_FEWEST_PEAKS = 3
_STRAYS = 0.15
"""A single stain may have this share of peaks of another colour, such as specks of dirt."""
_SIGMAS = 4.0
_ALIKE = 0.7
"""With this share of a dye's photons in a second channel, the two channels show nearly the same."""


@dataclass(frozen=True)
class Control:
    """What one single stain shows."""

    channels: tuple[tuple[str, int], ...]
    """The name and the place of each."""
    home: int
    """The channel that gets most of its photons."""
    shares: Array
    errors: Array
    """For each channel, relative to the home channel."""


def control_of(recording: Recording, options: Options) -> Control | None:
    """`None` if it shows nothing. Raises `InputError` if it is no single stain."""
    if (count := recording.count("C")) < 2:
        raise InputError(
            "it has one channel, and a control must be recorded in all; if the channels are "
            "separate series, add `as_channels`"
        )
    possible = can_leak([recording.optics_of(k) for k in range(count)])
    noises, dyes = noises_of(recording, options), np.flatnonzero(possible.any(axis=0))
    peaks = [own.significant(k, noises) for k, own in enumerate(Blocks.of(recording).peaks)]
    powers = [np.sum(p.heights[:, k] ** 2 / p.variances(noises)[:, k]) for k, p in enumerate(peaks)]
    home = max(dyes.tolist(), key=powers.__getitem__, default=0)
    if len(peaks[home]) < _FEWEST_PEAKS:
        return None
    shares, errors = np.eye(count)[home], np.zeros(count)
    for other in set(dyes.tolist()) - {home}:
        copies = Copies(peaks[home], home, other, noises).at_their_best()
        share, error = copies.refined(max(float(np.median(copies.ratios)), 0))
        # The other channel's peaks must all be copies too.
        theirs = peaks[other].heights
        own = np.sum(theirs[:, other] > 2 * share * theirs[:, home] + 0.5 * theirs[:, other])
        strays = own + np.sum(np.abs(copies.deviations(share)) > _SIGMAS)
        if strays >= max(_FEWEST_PEAKS, _STRAYS * len(peaks[home])):
            raise InputError(
                f"it is no single stain: channels {home} and {other} show different objects, or "
                "the same at different ratios; give samples with one dye each"
            )
        if share > _ALIKE * copies.unit:
            raise InputError(
                f"channels {home} and {other} cannot be told apart: it shows nearly alike in both, "
                "as beads of several colours do; give samples with one dye each"
            )
        shares[other], errors[other] = share, error
    return Control(tuple(identity_of(recording, k) for k in range(count)), home, shares, errors)


def leaks_from(controls: Sequence[Control], labels: Sequence[str]) -> list[tuple[Leak, ...]]:
    """For each channel of the first control. `labels` name the controls."""
    channels, by_dye = controls[0].channels, dict[int, list[tuple[str, Array, Array]]]()
    for control, label in zip(controls, labels, strict=True):
        order = [Leak(*channel, 0).among(control.channels) for channel in channels]
        if None in order or len(control.channels) != len(channels):
            raise InputError(f"{label} has other channels than {labels[0]}; record all alike")
        own = label, control.shares[order], control.errors[order]
        by_dye.setdefault(order.index(control.home), []).append(own)
    leaks: list[tuple[Leak, ...]] = [()] * len(channels)
    for home, own_controls in sorted(by_dye.items()):
        names, *columns = zip(*own_controls, strict=True)
        shares, errors = np.array(columns)
        weights = 1 / (errors**2 + (LEAK_ERROR * shares.mean(axis=0)) ** 2 + 1e-12)
        mean, error = np.average(shares, axis=0, weights=weights), weights.sum(axis=0) ** -0.5
        if (apart := np.abs(shares - mean) * weights**0.5).max() > _SIGMAS:
            low, high = np.argsort(shares[:, apart.max(axis=0).argmax()])[[0, -1]]
            raise InputError(
                f"the channels cannot be told apart: {names[low]} and {names[high]} are both "
                f"brightest in channel {home}, but leak differently; each dye needs a channel in "
                "which it is brightest, and all controls the same settings"
            )
        for target in sorted(set(range(len(channels))) - {home}):
            share = float(f"{mean[target]:.4g}") * (mean[target] > 2 * error[target])
            leaks[target] += (Leak(*channels[home], float(share), "controls"),)
    return leaks
