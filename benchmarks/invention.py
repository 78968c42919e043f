"""Does the default draw what is not in the specimen, and does it keep the light of what is?

Each measure takes a function `restore(raw, psf)` that gives an image, and a seed.
"""

import itertools

import numpy as np
from scipy import ndimage, signal

from benchmarks.common import best_iterate, expose, print_row, psnr
from smre_gpu.psf import from_fwhm

PSFS = {
    "gaussian 3": (3, "gaussian"),
    "mixed 3.5": (3.5, "mixed"),
    "lorentzian 4.5": (4.5, "lorentzian"),
}


def lucy_best(raw, psf, truth):
    return best_iterate(raw, psf, lambda x, _: -psnr(x, truth))[1]


def spots_at(shape, places, photons, sigma=0.7):
    rows, columns = (
        np.exp(-0.5 * ((np.arange(n) - p[:, None]) / sigma) ** 2)
        for n, p in zip(shape, np.transpose(places), strict=True)
    )
    rows *= (photons / (rows.sum(axis=1) * columns.sum(axis=1)))[:, None]
    return rows.T @ columns


def lattice(side, pitch, rng):
    ticks = np.arange(pitch // 2, side, pitch)
    places = np.array(list(itertools.product(ticks, ticks)), float)
    return places + rng.uniform(-3, 3, places.shape)


def distances(shape, places):
    return np.linalg.norm(np.indices(shape)[..., None] - places.T[:, None, None], axis=0)


def flat_background(restore, psf, photons, rng):
    """Far from bright spots, the scatter over the raw image's; and the darkest ring round them."""
    places = lattice(160, 40, rng)
    raw = expose(10 + spots_at((160, 160), places, photons), psf, rng)
    image, radius = restore(raw, psf), distances(raw.shape, places).min(axis=2)
    rings = ndimage.mean(image, np.rint(radius).astype(int), range(1, 13))
    return image[radius > 12].std() / raw[radius > 12].std(), rings.min() / 10


def coherence(image):
    root = np.sqrt(np.maximum(image, 0))
    y, x = (ndimage.gaussian_filter(root, 1, order=order) for order in ((1, 0), (0, 1)))
    yy, xx, xy = (ndimage.gaussian_filter(product, 3) for product in (y * y, x * x, x * y))
    return np.mean(np.hypot(yy - xx, 2 * xy) / (yy + xx + 1e-12))


def strands_in_grain(restore, psf, sigma, contrast, photons, rng):
    """How much more direction there is in the result than in Richardson-Lucy's best."""
    noise = ndimage.gaussian_filter(rng.normal(size=(160, 160)), sigma, mode="wrap")
    truth = np.exp(contrast * noise / noise.std())
    truth *= photons / truth.mean()
    raw = expose(truth, psf, rng)
    return coherence(restore(raw, psf)) - coherence(lucy_best(raw, psf, truth))


def beads_on_lines(restore, psf, crest, rng):
    """The relative scatter along even lines, over that in Richardson-Lucy's best."""
    turn, pitch = rng.uniform(0, np.pi), 24
    y, x = np.indices((160, 160)) - 80
    across = (y * np.cos(turn) + x * np.sin(turn) + pitch / 2) % pitch - pitch / 2
    truth = np.exp(-0.5 * (across / 0.8) ** 2)
    truth = truth * crest / signal.fftconvolve(truth, psf, "same").max() + 0.03 * crest
    raw, along = expose(truth, psf, rng), np.arange(-45, 46)
    offsets = pitch * np.arange(-2, 3)[:, None]
    crests = 80 + np.array(
        [
            offsets * np.cos(turn) - along * np.sin(turn),
            offsets * np.sin(turn) + along * np.cos(turn),
        ]
    )
    values = (
        ndimage.map_coordinates(a, crests) for a in (restore(raw, psf), lucy_best(raw, psf, truth))
    )
    ours, theirs = (np.mean(v.std(axis=1) / v.mean(axis=1)) for v in values)
    return ours / theirs


def joined_spots(restore, psf, members, gap, photons, rng):
    """How many gaps there are in pairs or rows of spots, how many of them Richardson-Lucy's best
    shows, and how many of those the result fills.

    A gap shows if it is under 0.8 of the dimmer spot beside it, and is filled if it is over 0.9.
    """
    centres = lattice(192, 24 if members == 2 else 48, rng)
    turns = rng.uniform(0, np.pi, len(centres))
    ways = np.stack([np.sin(turns), np.cos(turns)], axis=1)
    along = gap * (np.arange(2 * members - 1) - members + 1) / 2
    points = centres[:, None] + along[:, None] * ways[:, None]
    truth = 1 + spots_at((192, 192), points[:, ::2].reshape(-1, 2), photons)
    raw = expose(truth, psf, rng)
    values = (
        ndimage.map_coordinates(a, points.T)
        for a in (restore(raw, psf), lucy_best(raw, psf, truth))
    )
    ours, theirs = (v[1::2] / np.maximum(np.minimum(v[:-1:2], v[2::2]), 1e-9) for v in values)
    return np.array([theirs.size, np.sum(theirs < 0.8), np.sum((theirs < 0.8) & (ours > 0.9))])


def photometry(restore, psf, rng, draws=24):
    """The worst error of the total, and of the ratio between two of several brightnesses."""
    levels, totals, found = np.geomspace(200, 20_000, 4), [], []
    for _ in range(draws):
        places, photons = lattice(160, 40, rng), np.tile(levels, 4)
        raw = expose(2 + spots_at((160, 160), places, photons), psf, rng)
        image, radius = restore(raw, psf), distances(raw.shape, places)
        totals.append(image.sum() / raw.sum() - 1)
        light = np.tensordot(image - 2, radius < 6, 2) / photons
        found.append(light.reshape(4, 4).mean(axis=0))
    return np.abs(totals).max(), np.max(np.mean(found, 0)) / np.min(np.mean(found, 0)) - 1


def report(restore, seed, goals):
    """Print the worst case of each measure for each PSF."""
    measures = {
        "Texture on a flat background": 0.25,
        "Darkest ring round a spot": 0.85,
        "Strands in grain": 0.025,
        "Beads on an even line": 0.9,
        "Gaps between spots that are filled, where RL shows most gaps": 0.05,
        "The same with fainter spots, of which RL shows only some gaps": 0.05,
        "Error of the total": 0.01,
        "Error of a ratio between spots": 0.05,
    }
    columns = []
    for number, (width, profile) in enumerate(PSFS.values()):
        psf, rng = from_fwhm(width, profile=profile), np.random.default_rng([seed, number])
        flat = np.array([flat_background(restore, psf, n, rng) for n in (500, 3000, 20_000)])
        grains = itertools.product((1, 1.5), (0.5, 0.9), (3, 12, 40))
        rows = itertools.product((2, 6), (1.1 * width, 1.5 * width), (150, 1000))
        gaps = np.array([joined_spots(restore, psf, *row, rng) for row in rows])
        _, shown, filled = gaps.sum(axis=0)
        _, clear, lost = gaps[gaps[:, 1] >= 0.75 * gaps[:, 0]].sum(axis=0)
        strands = max(strands_in_grain(restore, psf, *grain, rng) for grain in grains)
        beads = max(beads_on_lines(restore, psf, crest, rng) for crest in (4, 9, 20))
        texture, ring = flat[:, 0].max(), flat[:, 1].min()
        columns.append(
            [
                texture,
                ring,
                strands,
                beads,
                lost / clear,
                filled / shown,
                *photometry(restore, psf, rng),
            ]
        )
    print("\nInvention and photometry: the worst case for each PSF\n")
    print_row("Measure", *PSFS, header=True)
    for (name, limit), values in zip(measures.items(), np.transpose(columns), strict=True):
        print_row(name, *(f"{value:.3f}" for value in values))
        if "ring" in name:
            goals.at_least(name, values.min(), limit)
        else:
            goals.at_most(name, values.max(), limit)
