"""Whether colocalisation depends on brightness: `python -m benchmarks.colocalization [SEED]`."""

import sys
from contextlib import suppress

import numpy as np
from scipy import ndimage

import smre_gpu
from benchmarks.common import SHARED
from benchmarks.goals import Goals
from benchmarks.imperfect import PSF, blurred
from smre_gpu.simulate import simulate

SEED, SIDE = 46, 192
SCENES = "spots", "filaments", "membranes", "cells", "mixed"
PEAKS = 3, 10, 30, 100


def two_stains(rng, name, shared):
    """Noise-free light with peaks of 1. This share of the second is the first's structure."""
    if name == "spots":
        specimens = (rng.random((3, SIDE, SIDE)) < 0.006) * rng.lognormal(0, 0.25, (3, SIDE, SIDE))
        partners = rng.random((SIDE, SIDE)) < shared
        first, second = (
            blurred(own, PSF) for own in (specimens[0], np.where(partners, *specimens[:2]))
        )
    else:
        first, other = (
            simulate(name, (SIDE, SIDE), PSF, seed=rng.integers(999)).expected for _ in range(2)
        )
        second = shared * first + (1 - shared) * other
    return np.array([0.03 + own / own.max() for own in (first, second)])


def noise_free(light):
    """Pearson's coefficient, and Manders' as the manual defines them."""
    from skimage.filters import threshold_otsu

    smooth = ndimage.gaussian_filter(light, (0, 1.5, 1.5)).reshape(2, -1)
    above = np.array([own > threshold_otsu(own, 4096) for own in smooth])
    signal = [own - own[~bright].mean() for own, bright in zip(smooth, above, strict=True)]
    shares = (
        own[above.all(0)].sum() / own[bright].sum()
        for own, bright in zip(signal, above, strict=True)
    )
    return np.array([np.corrcoef(light.reshape(2, -1))[0, 1], *shares])


def figures(table):
    """By coefficient: the value and the ends of its interval."""
    names, ends = ("pearson", "manders_1", "manders_2"), ("", "_low", "_high")
    return np.array([[table[name + end][0] for end in ends] for name in names])


def simulated(goals, rng):
    scenes = [two_stains(rng, name, shared) for name in SCENES for shared in (0, 0.3, 0.6, 1) * 2]
    truths = np.array([noise_free(light) for light in scenes])
    for peak in PEAKS:
        tables = [
            smre_gpu.colocalize(rng.poisson(peak * own), axes="CYX", crosstalk=0).table
            for own in scenes
        ]
        value, low, high = np.moveaxis([figures(table) for table in tables], -1, 0)
        errors, holds = np.abs(value - truths), (low - 1e-3 <= truths) & (truths <= high + 1e-3)
        given = np.isfinite(value[:, 1])
        plain = np.abs([table["plain_pearson"][0] for table in tables] - truths[:, 0])
        goals.at_most(f"Pearson at {peak} photons: worst error", errors[:, 0].max(), 0.05)
        goals.at_least(f"Pearson at {peak} photons: covered", holds[:, 0].mean(), 0.85)
        goals.at_least(f"Plain Pearson at {peak} photons: worst error", plain.max(), 0)
        goals.at_most(f"Manders at {peak} photons: mean error", np.nanmean(errors[:, 1:]), 0.05)
        goals.at_least(f"Manders at {peak} photons: covered", holds[given, 1:].mean(), 0.85)
        goals.at_least(f"Manders at {peak} photons: given", given.mean(), 0)
    errors = []
    for name in SCENES * 2:
        light, mixing = two_stains(rng, name, 0.3), [[1, 0.05], [0.2, 1]]
        counts = rng.poisson(np.tensordot(mixing, light * [[[60]], [[10]]], 1))
        found = smre_gpu.colocalize(counts, axes="CYX", crosstalk=mixing).table["pearson"][0]
        errors.append(abs(found - noise_free(light)[0]))
    goals.at_most("Pearson under a known leak of 20%: worst error", max(errors), 0.05)


def real(goals, rng):
    """A tenth of a real image's photons must give what all of them do."""
    for path in sorted((SHARED / "references").glob("*.tif")):
        recording = smre_gpu.read(path)[0]
        if recording.count("C") != 2:
            continue
        with suppress(smre_gpu.InputError):  # Not all are raw counts.
            whole, dim = (
                smre_gpu.colocalize(own, axes=recording.axes, crosstalk=0).table["pearson"][0]
                for own in (recording.image, rng.binomial(recording.image, 0.1))
            )
            goals.at_most(f"{path.stem}: change of Pearson", abs(dim - whole), 0.05)


def main():
    seed = int(sys.argv[1]) if sys.argv[1:] else SEED
    goals = Goals("colocalization", seed == SEED)
    for number, part in enumerate([simulated, *[real] * SHARED.is_dir()]):
        part(goals, np.random.default_rng([seed, number]))
    return goals.report()


if __name__ == "__main__":
    sys.exit(main())
