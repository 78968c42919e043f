"""How well the blur is read from simulated images, drawn otherwise than those of the training."""

import numpy as np
from scipy import signal

from benchmarks.common import flickering
from smre_gpu.calibration.channel import Channel
from smre_gpu.calibration.model import build_model
from smre_gpu.pipeline.arguments import understood
from smre_gpu.psf import StedOptics, from_fwhm, from_optics, measure_fwhm
from smre_gpu.psf.profiles import light_beyond
from smre_gpu.simulate import SCENES, simulate

KINDS = *SCENES, "points"


def estimate_of(image, channel=0, **options):
    """Without restoring anything."""
    recording, options = understood(image, psf="auto", **options)
    return build_model(Channel.of(recording, channel, options)).psf_found


def beyond(psf, width):
    """The share of a plane's light that lies over `width` pixels from its centre."""
    y, x = (np.arange(n) - n // 2 for n in psf.shape)
    return float(np.sum(psf * np.clip(np.hypot(y[:, None], x) - width + 0.5, 0, 1)) / psf.sum())


def focus(width, theory, depleted, rng):
    if not theory:
        return from_fwhm(width, profile=rng.choice([0.15, 0.5, 0.9]) if depleted else 0)
    optics = StedOptics(saturation=rng.choice([5, 20]) * depleted, halo=rng.uniform(0, 0.3))
    pixel = 5 * measure_fwhm(from_optics(optics, (5, 5)))[-1] / width
    return from_optics(optics, (max(pixel, 2),) * 2)


def expected_of(kind, shape, psf, peak, rng):
    if kind != "points":
        return simulate(kind, shape, psf, peak=peak, seed=rng.integers(2**31)).expected
    points, widths = np.zeros(shape), measure_fwhm(psf)
    count = round(np.prod(np.divide(shape, widths)) / 10 ** rng.uniform(1.3, 2.3)) + 3
    points[tuple(rng.integers(0, shape, (count, len(shape))).T)] = rng.lognormal(0, 0.4, count)
    blurred = np.maximum(signal.fftconvolve(points, psf, "same"), 0)
    return peak * (blurred / blurred.max() + 0.02)


def lateral_cases(rng, count):
    """Half of the PSFs come from diffraction theory, and a third of the scans flicker."""
    for k in range(count):
        width, peak = np.exp(rng.uniform(np.log([2, 3]), np.log([35, 5000])))
        psf = focus(width, k % 2, rng.random() < (0.6 if width < 10 else 0.2), rng)
        side = 256 if width < 12 else 512
        expected = expected_of(KINDS[k % len(KINDS)], (side, side), psf, peak, rng)
        flickers = rng.random() < 1 / 3
        raw = (
            flickering(expected, width, k // 2 % 2, rng, 1.5) if flickers else rng.poisson(expected)
        )
        yield KINDS[k % len(KINDS)], peak, width, beyond(psf, width), raw


def axial_cases(rng, count):
    for k in range(count):
        depth, width, peak = np.exp(rng.uniform(np.log([1.5, 2.5, 3]), np.log([6, 6, 5000])))
        psf = from_fwhm((depth, width, width), profile=rng.choice([0, 0.5]))
        if k % 2:
            optics = StedOptics(saturation=rng.choice([0, 20]))
            along, _, across = measure_fwhm(from_optics(optics, (40, 15, 15)))
            psf = from_optics(optics, (40 * along / depth, *[15 * across / width] * 2))
        yield depth, rng.poisson(expected_of(KINDS[k % len(KINDS)], (20, 96, 96), psf, peak, rng))


def report(goals, rng):
    near, covered, halos, deep = [], [], [], []
    for _, _, width, light, raw in lateral_cases(rng, 30 * len(KINDS)):
        found = estimate_of(raw)
        near.append(abs(found.interval.value / width - 1) <= 1 / 4)
        covered.append(found.interval.low <= width <= found.interval.high)
        halos.append(abs(light_beyond(found.likeliest_halo) - light) <= 0.12)
    for depth, raw in axial_cases(rng, 6 * len(KINDS)):
        own = estimate_of(raw).axial_interval
        deep.append((abs(own.value / depth - 1) <= 1 / 3, own.low <= depth <= own.high))
    goals.at_least("Lateral widths of 2 to 35 px found to within a quarter", np.mean(near), 0.88)
    goals.between("Lateral 90% intervals that hold the truth", np.mean(covered), 0.85, 0.95)
    goals.at_least("Light beyond one width found to within 0.12", np.mean(halos), 0.85)
    goals.at_least("Axial widths found to within a third", np.mean(deep, 0)[0], 0.85)
    goals.between("Axial 90% intervals that hold the truth", np.mean(deep, 0)[1], 0.85, 0.95)
