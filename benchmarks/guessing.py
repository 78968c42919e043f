"""What a guessed PSF does to soft and to sharp scenes, drawn otherwise than for training."""

import numpy as np
from scipy import signal

import smre_gpu
from benchmarks.common import expose, psnr
from benchmarks.goals import DECIBELS
from smre_gpu.psf import from_fwhm
from smre_gpu.simulate import SCENES, simulate

PIXEL = 20
"""In nanometres, as are all sizes here."""
SOFT_KINDS = "spots", "balls", "discs"


def soft_scene(kind, size, psf, peak, rng, side=192):
    """Objects of about one size, which is a spot's FWHM or a ball's diameter. None overlap."""
    y, x = np.indices((side, side))
    truth, pitch = np.zeros((side, side)), round(max(size / PIXEL * rng.uniform(2, 4), 20))
    spread, uneven = rng.choice([0, 0.15]), rng.choice([0, 0.4])
    for corner in np.ndindex(side // pitch, side // pitch):
        centre = pitch * (np.add(corner, 0.5) + rng.uniform(-0.2, 0.2, 2))
        own = size / PIXEL * rng.uniform(1, 1 + 2 * spread)
        reach = 2 * np.hypot(y - centre[0], x - centre[1]) / own
        truth += (
            rng.lognormal(0, uneven)
            * {
                "spots": 2 ** -np.minimum(reach**2, 99),
                "balls": np.sqrt(np.maximum(1 - reach**2, 0)),
                "discs": np.clip((1 - reach) * own / 2 + 0.5, 0, 1),
            }[kind]
        )
    truth *= peak / signal.fftconvolve(truth, psf, "same").max()
    return truth + peak * rng.choice([0.002, 0.02, 0.06])


def soft_cases(rng, count):
    for k in range(count):
        width, (size, peak) = (
            rng.uniform(50, 90),
            np.exp(rng.uniform(*np.log([[120, 15], [400, 300]]))),
        )
        psf = from_fwhm(width / PIXEL, profile=rng.choice([0, 0.5]))
        truth = soft_scene(SOFT_KINDS[k % 3], size, psf, peak, rng)
        yield f"{SOFT_KINDS[k % 3]} of {size:.0f} nm, {peak:.0f} photons", width, psf, truth


def guessed(raw, k):
    """Every other image knows its pixel size."""
    return smre_gpu.deconvolve(raw, pixel_size=f"{PIXEL}nm" if k // 6 % 2 else None)


def soft(goals, rng, count=120):
    gains, peaks, covered = [], [], []
    for k, (_, width, psf, truth) in enumerate(soft_cases(rng, count)):
        result = guessed(raw := expose(truth, psf, rng), k)
        gains.append(psnr(result.image, truth) - psnr(raw, truth))
        peaks.append(result.image.max() / truth.max())
        covered.append(result.fwhm_estimate.low <= width / PIXEL <= result.fwhm_estimate.high)
    goals.at_least("Soft scenes: least gain on raw, dB", min(gains), 0.5, slack=2 * DECIBELS)
    goals.at_least("Soft scenes: median gain on raw, dB", np.median(gains), None, slack=DECIBELS)
    goals.at_most("Soft scenes: highest peak over the truth's", max(peaks), 1.4)
    goals.at_least("Soft scenes: 90% intervals that hold the width", np.mean(covered), 0.8)


def sharp_folder(rng, count=8):
    """Images of several kinds under one PSF."""
    psf = from_fwhm(rng.uniform(55, 85) / PIXEL, profile=rng.choice([0, 0.5, 0.5]))
    kinds, peaks = rng.choice(SCENES, count), np.exp(rng.uniform(np.log(15), np.log(300), count))
    return psf, [
        simulate(kind, (192, 192), psf, peak=peak, seed=rng.integers(2**31))
        for kind, peak in zip(kinds, peaks, strict=True)
    ]


def sharp(goals, rng, folders=9):
    alone, together = [], []
    for k in range(folders):
        psf, scenes = sharp_folder(rng)
        size = {"pixel_size": f"{PIXEL}nm" if k % 2 else None}
        microscope = smre_gpu.calibrate([scene.raw for scene in scenes], **size)
        for scene in scenes:
            known, own, shared = (
                psnr(smre_gpu.deconvolve(scene.raw, **size, **given).image, scene.truth)
                for given in ({"psf": psf}, {}, {"microscope": microscope})
            )
            alone.append(known - own)
            together.append(known - shared)
    goals.at_most("Sharp scenes: median loss, dB", np.median(alone), 2, slack=DECIBELS)
    goals.at_most("The same in folders of eight", np.median(together), 2, slack=DECIBELS)
