"""Whether the period and the widths along a line hold, in simulated and in real axons."""

import numpy as np
from scipy import signal, special

import smre_gpu
from benchmarks.common import SHARED
from benchmarks.spots import PSF
from smre_gpu.analysis.lines.band import Band
from smre_gpu.analysis.lines.profile import Profiler
from smre_gpu.calibration.channel import Channel
from smre_gpu.pipeline.arguments import understood

PERIOD, SHAPE = 9.5, (96, 176)
REAL_AXONS = (
    ("actin_axon_1", (85, 1), (119, 137)),
    ("actin_axon_3", (0, 66), (66, 30)),
    ("actin_axon_3", (112, 160), (82, 222)),
)
"""Lines along the straight stretches of axon."""


def raw_profile(image, path, width, psf=PSF):
    """`line_profile` with no restoring."""
    recording, options = understood(image, psf=psf)
    ((_, profiler),) = Profiler.by_time(Channel.of(recording, 0, options, False))
    return profiler.along(Band.of(path, width), None)


def along_a_line(pattern, rng):
    """An image of `pattern(along, across)` with a peak of 1, and the ends of a line on it."""
    turn, (y, x) = rng.uniform(-0.4, 0.4), np.indices(SHAPE) - np.reshape(SHAPE, (2, 1, 1)) / 2
    places = (x + 1j * y) * np.exp(-1j * turn)
    truth = np.pad(pattern(places.real, places.imag), len(PSF) // 2, "edge")
    half = 75 * np.array([np.sin(turn), np.cos(turn)])
    return signal.fftconvolve(truth, PSF, "valid"), np.divide(SHAPE, 2) + np.array([-half, half])


def axon(modulation, rng, grainy=False):
    """It is 8 pixels wide, and has 5 photons a pixel."""
    phase = rng.uniform(0, 2 * np.pi)

    def pattern(along, across):
        rings = 1 + modulation * np.cos(2 * np.pi * along / PERIOD + phase)
        label = special.ndtr(8 - 2 * np.abs(across)) * rings
        return rng.poisson(0.3 * label) / 0.3 if grainy else label

    image, ends = along_a_line(pattern, rng)
    return raw_profile(rng.poisson(0.15 + 7 * np.maximum(image, 0)), ends, 10).period


def curved_axon(period, modulation, rng, side=200):
    """An arc of radius 50 to 150 pixels, and a line along it as a shaking hand would draw it."""
    radius, turn = rng.uniform(50, 150), rng.uniform(0, 2 * np.pi)
    y, x = np.indices((side, side)) - side / 2
    places = (x + 1j * y) * np.exp(-1j * turn) + radius
    rings = 1 + modulation * np.cos(2 * np.pi * radius * np.angle(places) / period)
    label = special.ndtr(8 - 2 * np.abs(np.abs(places) - radius)) * rings
    image = rng.poisson(0.15 + 7 * signal.fftconvolve(label, PSF, "same").clip(0))
    freehand = rng.random() < 0.5
    angles = np.linspace(-80, 80, 160 if freehand else 7) / radius
    drawn = (radius * np.exp(1j * angles) - radius) * np.exp(1j * turn)
    return image, np.rint(
        np.c_[drawn.imag, drawn.real] + side / 2 + rng.normal(0, 0.5, (len(drawn), 2))
    )


def ridges(width, rng):
    """Five of them cross the band."""
    places = np.arange(-56, 57, 28) + rng.uniform(-3, 3, 5)

    def pattern(along, _):
        return np.exp(-2.773 * ((along[..., None] - places) / width) ** 2).sum(axis=2)

    image, ends = along_a_line(pattern, rng)
    return raw_profile(rng.poisson(1 + 20 * image / image.max()), ends, 12).peaks


def report(goals, rng):
    periods = [axon(0.5, rng) for _ in range(100)]
    holds = np.mean([own is not None and own.low <= PERIOD <= own.high for own in periods])
    goals.at_least("Periods of 9.5 px at 5 photons that are covered", holds, 0.85)
    for name, grainy in (("Even axons", False), ("Even but grainy axons", True)):
        given = np.mean([axon(0, rng, grainy) is not None for _ in range(100)])
        goals.at_most(f"{name} that get a period", given, 0.1)
    errors = []
    for period in (9, 11) * 30:
        own = raw_profile(*curved_axon(period, 0.5, rng), 10).period
        errors.append(abs(own.value / period - 1) if own else 1)
    goals.at_most("Curved axons of 180 and 220 nm: worst error", max(errors), 0.03)
    given = [raw_profile(*curved_axon(9, 0, rng), 10).period is not None for _ in range(100)]
    goals.at_most("Even curved axons that get a period", np.mean(given), 0.1)
    found = [(width, ridges(width, rng)) for width in (2, 4, 7) for _ in range(10)]
    holds = np.concatenate([(p["fwhm_low"] <= w) & (w <= p["fwhm_high"]) for w, p in found])
    goals.between("Peaks found for each ridge", len(holds) / (5 * len(found)), 0.97, 1.03)
    goals.between("Their widths that are covered", holds.mean(), 0.85, 0.97)
    for name, *ends in REAL_AXONS if SHARED.is_dir() else ():
        image = smre_gpu.read(SHARED / f"sted/{name}.tif")[0].image
        period = raw_profile(image, ends, 10, "auto").period
        nanometres = 20 * period.value if period else np.nan
        goals.between(f"{name}, from {ends[0]}: period, nm", nanometres, 180, 205)
