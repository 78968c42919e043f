"""Whether faint detail survives: the rings of a dim axon, and filaments far from a bright bead."""

import numpy as np
from scipy import signal, special

import smre_gpu
from benchmarks.common import expose, psnr
from benchmarks.invention import spots_at
from smre_gpu.psf import from_fwhm
from smre_gpu.simulate import simulate

PSF = from_fwhm(4)
SIDE, APART, PERIOD, PHOTONS = 256, 40, 9.5, 8
STRETCH = 4 * PERIOD
"""An even axon's rings are sought over this length, with any phase."""


def axons(width, modulation, rng):
    """Parallel axons, each pixel's place along them, and the number of its stretch or -1."""
    turn, (y, x) = rng.uniform(0, np.pi), np.indices((SIDE, SIDE)) - SIDE / 2
    along = x * np.cos(turn) - y * np.sin(turn)
    number, across = np.divmod(y * np.cos(turn) + x * np.sin(turn) + APART / 2, APART)
    inside = special.ndtr((width / 2 - np.abs(across - APART / 2)) / 0.5)
    truth = inside * (1 + modulation * np.cos(2 * np.pi * along / PERIOD))
    truth = truth * PHOTONS / signal.fftconvolve(inside, PSF, "same").max() + 0.03 * PHOTONS
    counted = (inside > 0.5) & (np.abs(along) < 2 * STRETCH) & (np.abs(number) <= 2)
    return truth, along, np.where(counted, 4 * (number + 2) + along // STRETCH + 2, -1).astype(int)


def ring_contrasts(image, along, stretches):
    """For each stretch, the complex amplitude of the rings' period over the mean."""
    contrasts = []
    for number in range(stretches.max() + 1):
        values, places = image[stretches == number], along[stretches == number]
        wave = np.exp(2j * np.pi * places / PERIOD)
        contrasts.append(2 * np.mean((values / values.mean() - 1) * wave))
    return np.array(contrasts)


def rings(restore, rng, goals, draws=3):
    for width, modulation in ((4, 0.5), (10, 0.3), (4, 0), (10, 0)):
        found = []
        for _ in range(draws):
            truth, *where = axons(width, modulation, rng)
            raw = expose(truth, PSF, rng)
            found.append([ring_contrasts(image, *where) for image in (restore(raw, PSF), raw)])
        if modulation:
            ours, raw = np.real(found).mean(axis=(0, 2))
            name = f"Rings of {modulation:.0%} on an axon of {width} px: contrast over the raw"
            goals.at_least(name, ours / raw, 1)
        else:
            ours, raw = np.sqrt(np.mean(np.abs(found) ** 2, axis=(0, 2)))
            goals.at_most(f"Even axon of {width} px: contrast over the raw noise's", ours / raw, 1)


def bright_bead(rng, goals, peak=60_000):
    psf, losses, blamed = from_fwhm(3.5), [], 0
    for _ in range(4):
        drawn = simulate("filaments", (SIDE, SIDE), psf, peak=30, seed=rng.integers(2**31))
        bead = spots_at(drawn.raw.shape, rng.uniform(20, 70, (1, 2)), np.ones(1), rng.uniform(1, 2))
        bead = np.maximum(signal.fftconvolve(bead, psf, "same"), 0)
        raws = drawn.raw, drawn.raw + rng.poisson(bead * peak / bead.max())
        clean, beside = (smre_gpu.deconvolve(raw, psf) for raw in raws)
        far = np.s_[:, SIDE // 2 :]
        scores = [psnr(result.image[far], drawn.truth[far]) for result in (clean, beside)]
        losses.append(scores[0] - scores[1])
        blamed += (beside.validity, beside.flicker) != (clean.validity, clean.flicker)
    goals.at_most(f"dB that a bead of {peak} photons costs the far half", max(losses), 0.3)
    goals.at_most("Such images whose detector is blamed", blamed, 0)
