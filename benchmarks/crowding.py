"""Whether `measure` counts every spot: in clusters and cells, blinking, and in real images."""

import numpy as np
from scipy import ndimage, optimize, spatial

import smre_gpu
from benchmarks.common import SHARED
from benchmarks.invention import lattice
from benchmarks.spots import PSF, blurred
from smre_gpu.psf import from_fwhm


def clusters(side, gap, rng):
    """Clusters of up to 14 places, packed at random until none is nearer to another than `gap`."""
    places = np.zeros((0, 2))
    for centre in lattice(side, 64, rng):
        for tried in centre + rng.uniform(-2.2 * gap, 2.2 * gap, (40, 2)):
            near = np.linalg.norm(places - tried, axis=1)
            if np.all(near >= gap) and np.sum(near < 32) < 14:
                places = np.vstack([places, tried])
    return places


def glow(side, rng):
    """Cells with sharp edges and uneven insides."""
    outline, inside = (ndimage.gaussian_filter(rng.normal(size=(side, side)), s) for s in (22, 15))
    cells = (outline > 0) * rng.uniform(5, 25) * np.exp(0.1 * inside / inside.std())
    return ndimage.convolve(cells, PSF)


def matched(places, table, reach):
    """How many places have a row of their own within `reach`."""
    gaps = spatial.distance.cdist(places, np.c_[table["y"], table["x"]])
    return int(np.sum(gaps[optimize.linear_sum_assignment(np.minimum(gaps, 2 * reach))] <= reach))


def in_clusters(glowing, rng, side=320, psf=PSF):
    """The share of spots that have a row, and of rows that are a spot."""
    places = clusters(side, 6, rng)
    photons = np.exp(rng.uniform(np.log(500), np.log(3000), len(places)))
    mean = 1 + blurred((side, side), places, photons, 0, psf) + (glow(side, rng) if glowing else 0)
    table = smre_gpu.measure(rng.poisson(np.maximum(mean, 0)), psf).table
    found = matched(places, table, 2)
    return found / len(places), found / len(table["x"])


def blinking_pairs(error, rng, side=256):
    """The share that are two rows. Each emitter's brightness changes from line to line."""
    centres, mean = lattice(side, 42, rng), np.ones((side, side))
    centres = centres[np.all(centres < side - 12, axis=1)]
    turns = rng.uniform(0, 2 * np.pi, len(centres))
    halves = 3 * np.c_[np.sin(turns), np.cos(turns)]
    for places, photons in ((centres + halves, 9000), (centres - halves, 3000)):
        lit = rng.gamma(1 / 0.3**2, 0.3**2, (side, side // 42 + 1)).repeat(42, 1)[:, :side]
        mean += lit * blurred((side, side), places, photons, 0, PSF)
    table = smre_gpu.measure(rng.poisson(np.maximum(mean, 0)), from_fwhm(4 * error)).table
    nearest = spatial.KDTree(centres).query(np.c_[table["y"], table["x"]])[1]
    return np.mean(np.bincount(nearest, minlength=len(centres)) == 2)


def plain_peaks(raw):
    """Those of the smoothed counts that stand ten sigmas above their surround."""
    core, surround = (ndimage.gaussian_filter(raw.astype(float), sigma) for sigma in (2, 6))
    sigmas = (core - surround) / np.sqrt(np.maximum(surround, 0.05) / (16 * np.pi))
    inside = np.pad(np.ones(np.subtract(raw.shape, 8), bool), 4)
    return np.argwhere((core == ndimage.maximum_filter(core, 7)) & (sigmas > 10) & inside)


def synapses(goals, rng):
    (recording,) = smre_gpu.read(SHARED / "references/synapses_two_colour.tif")
    for channel, raw in enumerate(recording.image.astype(int)):
        found = smre_gpu.measure(recording, channel=channel, pixel_size="15nm")
        table, name = found.table, f"Synapses, channel {channel}"
        gaps = spatial.KDTree(np.c_[table["y"], table["x"]]).query(plain_peaks(raw))[0]
        goals.at_least(f"{name}: plain peaks with a row", np.mean(gaps <= 4), 0.97)
        brightest = table["kind"][np.argsort(-table["photons"])[:20]]
        goals.at_most(f"{name}: of the 20 brightest, other", np.sum(brightest == "other"), 5)
        half = rng.binomial(raw, 0.5)
        first, second = (smre_gpu.measure(part, found.psf[0]).table for part in (half, raw - half))
        again = matched(np.c_[first["y"], first["x"]], second, 4) / len(first["x"])
        goals.at_least(f"{name}: rows of one half that the other has too", again, None)


def report(goals, rng):
    for glowing in (False, True):
        rows, true = np.mean([in_clusters(glowing, rng) for _ in range(8)], axis=0)
        name = f"Spots in clusters on a {'glowing' if glowing else 'flat'} background"
        goals.at_least(f"{name}: with a row", rows, 0.95)
        goals.at_least(f"{name}: rows that are true", true, 0.97)
    for error in (0.8, 1, 1.2):
        name = f"Blinking pairs that are two rows, with the PSF's width times {error}"
        goals.at_least(name, np.mean([blinking_pairs(error, rng) for _ in range(2)]), 0.8)
    if SHARED.is_dir():
        synapses(goals, rng)
