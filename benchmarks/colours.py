"""Two colours: distances, the shift between channels, and associations that are not there."""

import numpy as np

import smre_gpu
from benchmarks.invention import lattice
from benchmarks.spots import PSF, blurred


def recorded(places, shift, rng, side, photons=1500):
    """`places` has those of each channel, and the second is recorded `shift` pixels off."""
    moved = places[0], places[1] + shift
    means = [1 + blurred((side, side), own, photons, 0, PSF) for own in moved]
    counts = rng.poisson(np.maximum(means, 0))
    return smre_gpu.Recording("", counts, "CYX", {"Y": 0.02, "X": 0.02})


def shifted_microscope(shift, rng):
    beads = lattice(200, 40, rng)
    return smre_gpu.calibrate(recorded((beads, beads), shift, rng, 200, 20_000), beads=True)


def planted_pairs(shift, microscope, rng, side=200):
    """Of pairs that lie 100 nm apart."""
    first = lattice(side, 28, rng)
    turns = rng.uniform(0, 2 * np.pi, len(first))
    second = first + 5 * np.c_[np.sin(turns), np.cos(turns)]
    image = recorded((first, second), shift, rng, side)
    return smre_gpu.measure(image, microscope=microscope, within="150nm")


def independent(rng, side=128):
    """Each channel's spots gather in clusters of its own."""
    centres = rng.uniform(0, side, (2, 8, 1, 2))
    places = (centres + rng.normal(0, 8, (2, 8, 3, 2))).reshape(2, -1, 2) % side
    return smre_gpu.measure(recorded(places, 0, rng, side, 600), PSF, within="150nm")


def report(goals, rng):
    errors, distances = [], []
    for shift in rng.uniform(-3, 3, (4, 2)):
        microscope = shifted_microscope(shift, rng)
        found = microscope.channels[1].shift
        errors.append(np.hypot(found["Y"] - shift[0], found["X"] - shift[1]))
        distances.append(np.median(planted_pairs(shift, microscope, rng).table["neighbour_nm"]))
    goals.at_most("Worst error of a shift between channels, px", max(errors), 0.2)
    goals.at_most("Worst error of a distance of 100 nm", np.abs(np.array(distances) - 100).max(), 5)
    called = np.mean([independent(rng).association["associated"].any() for _ in range(60)])
    goals.at_most("Images whose independent channels are called associated", called, 0.1)
