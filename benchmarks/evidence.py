"""How often `evidence` marks what is not there, how much it finds, and how well `resolution`
agrees.

    python -m benchmarks.evidence
"""

import argparse
import itertools
import sys

import numpy as np
from scipy import ndimage, signal, special

import smre_gpu
from benchmarks.common import print_row, timed
from benchmarks.goals import Goals
from benchmarks.invention import lattice, spots_at
from smre_gpu.psf import from_fwhm
from smre_gpu.simulate import simulate

FIELDS = "flat", "sloping", "stepped"
SHAPES = (96, 96), (12, 48, 48)
LEVELS = 0.1, 2, 50, 1000


def featureless(kind, shape, level, rng):
    """Expected counts with no spot or ridge, which change in a random direction."""
    way = rng.normal(size=len(shape))
    along = np.tensordot(way / np.linalg.norm(way), np.indices(shape), 1)
    along -= along.mean()
    shapes = {
        "flat": 0.5 + 0 * along,
        "sloping": 0.5 + along / np.ptp(along),
        "stepped": special.expit(along / rng.uniform(1, 3)),
    }
    return level * (0.3 + 1.4 * shapes[kind])


def false_alarms(kind, shape, level, draws, rng):
    images = (rng.poisson(featureless(kind, shape, level, rng)) for _ in range(draws))
    return np.mean([smre_gpu.evidence(image, noise="poisson").map.any() for image in images])


def spots_found(side, rng):
    places = lattice(side, 32, rng)
    found = smre_gpu.evidence(rng.poisson(2 + spots_at((side, side), places, 150, 3.5 / 2.355))).map
    return np.mean(ndimage.maximum_filter(found, 3)[tuple(np.rint(places).astype(int).T)] > 0)


def two_image_resolution(first, second):
    """The textbook ring correlation of two square images, read at 1/7."""
    side = len(first)
    window = np.outer(*[signal.windows.tukey(side, 0.25)] * 2)
    a, b = (np.fft.fft2((image - image.mean()) * window) for image in (first, second))
    rings = np.rint(side * np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2))).astype(int).ravel()
    cross, power_a, power_b = (
        np.bincount(rings, values.real.ravel())[1 : side // 2]
        for values in (a * b.conj(), a * a.conj(), b * b.conj())
    )
    curve = ndimage.uniform_filter1d(cross / np.sqrt(power_a * power_b), 7)
    below = int(np.argmax(curve < 1 / 7))
    return side / np.interp(1 / 7, curve[[below, below - 1]], [below + 1, below])


def resolution_error(scene, width, peak, rng):
    expected = simulate(
        scene, (384, 384), from_fwhm(width), peak=peak, seed=rng.integers(2**31)
    ).expected
    return (
        smre_gpu.resolution(rng.poisson(expected))
        / two_image_resolution(*rng.poisson([expected / 2] * 2))
        - 1
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=100)
    draws, rng = parser.parse_args().draws, np.random.default_rng(2026)
    goals = Goals("evidence", usual=draws == parser.get_default("draws"))
    print(f"Share of {draws} draws with any evidence, at 90% confidence\n")
    print_row("field", *(f"{level} photons" for level in LEVELS), header=True)
    shares = []
    for shape, kind in itertools.product(SHAPES, FIELDS):
        shares.append([false_alarms(kind, shape, level, draws, rng) for level in LEVELS])
        print_row(f"{kind}, {len(shape)}D", *(f"{share:.0%}" for share in shares[-1]))
    goals.at_most(
        "Worst share of draws with evidence",
        np.max(shares),
        round(0.1 + 2 * np.sqrt(0.09 / draws), 2),
    )
    goals.at_least("Share of 1024 faint spots found in 1024 x 1024", spots_found(1024, rng), 0.9)
    for shape, widths in (((1024, 1024), 3.5), ((16, 256, 256), (2.5, 3.5, 3.5))):
        raw = simulate("mixed", shape, psf := from_fwhm(widths)).raw
        seconds = np.median(
            [
                (
                    timed(lambda raw=raw: smre_gpu.evidence(raw))[0],
                    timed(lambda raw=raw, psf=psf: smre_gpu.deconvolve(raw, psf))[0],
                )
                for _ in range(3)
            ],
            axis=0,
        )
        goals.at_most(
            f"Time over a default run's, {' x '.join(map(str, shape))}",
            seconds[0] / seconds[1],
            0.5,
            timed=True,
        )
    cases = itertools.product(("filaments", "spots", "mixed"), (3, 5), (5, 100))
    goals.at_most(
        "Worst error of 12 resolutions",
        max(abs(resolution_error(*case, rng)) for case in cases),
        0.1,
    )
    return goals.report()


if __name__ == "__main__":
    sys.exit(main())
