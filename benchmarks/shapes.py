"""Whether small objects keep their shape, and empty frames stay empty."""

import numpy as np
from scipy import ndimage

from benchmarks.common import expose, psnr
from benchmarks.goals import DECIBELS
from benchmarks.invention import lattice, spots_at
from smre_gpu.psf import from_fwhm

PSF = from_fwhm(4)
SIDE, APART = 256, 32
THICKNESS = 1.2 / 2.355
"""As a sigma, in pixels."""
BAND = np.linspace(-1.5, 1.5, 7)
"""Along a bare line, the pixel grid alone can make a thin rod dip."""


def has_dip(profile):
    """Whether it falls by a fifth between two peaks."""
    rim = np.minimum(np.maximum.accumulate(profile), np.maximum.accumulate(profile[::-1])[::-1])
    return bool(np.any((profile < 0.8 * rim) & (rim > 0.3 * profile.max())))


def scattered(offsets, photons, rng):
    """Copies of an object made of points at `offsets` (along, across), their centres and ways."""
    centres = lattice(SIDE, APART, rng)
    ways = np.exp(1j * rng.uniform(0, np.pi, len(centres)))
    turned = ways[:, None] * (offsets[:, 0] + 1j * offsets[:, 1])
    points = (centres[:, None] + np.stack([turned.imag, turned.real], 2)).reshape(-1, 2)
    light = np.full(len(points), photons / len(offsets))
    truth = 1 + spots_at((SIDE, SIDE), points, light, THICKNESS)
    return truth, centres, np.stack([ways.imag, ways.real], 1)


def rod(length):
    return np.c_[length * ((np.arange(24) + 0.5) / 24 - 0.5), np.zeros(24)]


def pair(distance):
    return np.array([[-distance / 2, 0], [distance / 2, 0]])


def disc(diameter):
    radii, angles = diameter / 2 * np.sqrt((np.arange(90) + 0.5) / 90), 2.39996 * np.arange(90)
    return np.c_[radii * np.cos(angles), radii * np.sin(angles)]


def share_split(image, centres, ways, band=(0,)):
    """`band` lists the offsets across the object over which its profile is summed."""
    along = centres[:, None] + np.linspace(-7, 7, 57)[:, None] * ways[:, None]
    sideways = (ways[:, ::-1] * (1, -1))[:, None]
    profiles = sum(ndimage.map_coordinates(image, (along + k * sideways).T).T for k in band)
    return np.mean([has_dip(profile) for profile in profiles])


def spread(image, centres, radius):
    """The root of the mean second moment above the background."""
    grid, total, moment = np.indices(image.shape), 0.0, 0.0
    for centre in centres:
        squares = np.sum((grid - centre[:, None, None]) ** 2, axis=0)
        light = (image - 1) * (squares <= radius**2)
        total, moment = total + light.sum(), moment + np.sum(light * squares)
    return np.sqrt(moment / total)


def objects(restore, rng, goals):
    def drawn(offsets, photons):
        truth, centres, ways = scattered(offsets, photons, rng)
        image = restore(expose(truth, PSF, rng), PSF)
        return share_split(image, centres, ways), image, truth, centres, ways

    for length in (6, 9):
        for photons in (400, 2000, 10_000):
            split, image, truth, *places = drawn(rod(length), photons)
            name = f"Rods of {length} px and {photons} photons drawn as two"
            goals.at_most(name, split, 0.25)
            goals.at_most(f"{name}, over a band", share_split(image, *places, BAND), 0.25)
            goals.at_most(f"{name}, over a band of the truth", share_split(truth, *places, BAND), 0)
    for distance, photons in ((5, 400), (4, 2000)):
        split = drawn(pair(distance), photons)[0]
        goals.at_least(f"Pairs {distance} px apart, {photons} photons, drawn as two", split, 0.65)
    broken, errors = [], []
    for diameter in (6, 10):
        for photons in (2000, 10_000):
            split, image, truth, centres, _ = drawn(disc(diameter), photons)
            widths = [spread(a, centres, diameter / 2 + 4) for a in (image, truth)]
            broken.append(split)
            errors.append(abs(widths[0] / widths[1] - 1))
    goals.at_most("Even discs drawn as dots or rings", max(broken), 0.25)
    goals.at_most("Error of the discs' width", max(errors), 0.1)


def unnamed(restore, rng, goals):
    """Shapes that no term of the network's loss names, each a few PSF widths across."""
    steps = np.linspace(0, 1, 90)
    corners = 7 * np.exp(2j * np.pi * np.arange(4) / 3)
    outlines = {
        "Triangles": np.interp(3 * steps, range(4), corners),
        "Hooks": (1.5 + 5 * steps) * np.exp(7j * steps),
        "Crosses": np.outer([1, np.exp(1.1j)], 14 * (steps[::2] - 0.5)).ravel(),
    }
    for name, outline in outlines.items():
        for photons in (1000, 10_000):
            truth = scattered(np.c_[outline.real, outline.imag], photons, rng)[0]
            image = restore(expose(truth, PSF, rng), PSF)
            # Light that lies over a pixel from any of the specimen's is in the wrong place.
            stray = np.maximum(image - ndimage.maximum_filter(truth, 3), 0).sum() / np.sum(
                truth - 1
            )
            goals.at_least(
                f"{name} of {photons} photons: dB", psnr(image, truth), None, slack=DECIBELS
            )
            goals.at_most(f"{name} of {photons} photons: share of stray light", stray, None)


def empty_frames(restore, rng, goals):
    peaks, found = [], []
    for level in (0.002, 0.01, 0.05, 0.3):
        image = restore(rng.poisson(level, (500, 500)), PSF)
        peaks.append(image.max() / image.mean())
        places = lattice(SIDE, 2 * APART, rng)
        truth = level + spots_at((SIDE, SIDE), places, np.full(len(places), 30), THICKNESS)
        tops = ndimage.maximum_filter(restore(expose(truth, PSF, rng), PSF), 7)
        found.append(np.mean(tops[tuple(np.rint(places).astype(int).T)] > 3 * level))
    goals.at_most("Brightest place in pure noise, over the mean", max(peaks), 3)
    goals.at_least("Spots of 30 photons that are drawn on such noise", min(found), 0.8)
