"""How often the truth passes the test at 90% confidence, and what setting the threshold costs.

It also tries scans that flicker, which photon statistics alone do not describe.

python -m benchmarks.confidence
"""

import itertools
import sys

import numpy as np

import smre_gpu
from benchmarks.common import flickering, timed
from benchmarks.goals import Goals
from smre_gpu.simulate import SCENES, simulate
from smre_gpu.statistics.region import default_windows, thresholds

DRAWS = 500


def coverage(shape, mean, draws=DRAWS):
    """The share of draws that accept a structured truth; `mean=None` is for unit Gaussian noise."""
    rng = np.random.default_rng(0)
    truth = simulate("mixed", shape, np.ones((3,) * len(shape))).expected
    truth *= (mean or 10) / truth.mean()
    noise = smre_gpu.Poisson() if mean else smre_gpu.Gaussian(1)
    images = (rng.poisson(truth) if mean else rng.normal(truth) for _ in range(draws))
    return np.mean([smre_gpu.check(image, truth, noise=noise).consistent for image in images])


def roughness(image, truth, axis):
    """That of the error across the scan lines, over that along them."""
    error = image - truth
    return np.diff(error, axis=1 - axis).std() / np.diff(error, axis=axis).std()


def flicker(goals, draws=100):
    rng, passed, accused, ratios = np.random.default_rng(0), [], [], []
    for k in range(draws):
        width, axis = rng.uniform(3, 5), k // len(SCENES) % 2
        psf, peak = smre_gpu.psf.from_fwhm(width), 10 ** rng.uniform(1, 2.5)
        drawn = simulate(SCENES[k % len(SCENES)], (160, 160), psf, peak=peak, seed=k)
        raw = flickering(drawn.expected, width, axis, rng)
        passed.append(smre_gpu.check(raw, drawn.expected).consistent)
        accused.append(smre_gpu.check(drawn.raw, drawn.expected).flicker is not None)
        if k < 2 * len(SCENES):
            first, clean = (smre_gpu.deconvolve(image, psf).image for image in (raw, drawn.raw))
            ratios.append(roughness(first, drawn.truth, axis) / roughness(clean, drawn.truth, axis))
    goals.at_least("Flickering scans in which the truth passes", np.mean(passed), 0.85)
    goals.at_most("Clean scans that are said to flicker", np.mean(accused), 0.02)
    goals.between("Streaks under flicker, over a clean scan's", np.mean(ratios), 0.85, 1.15)


def main():
    goals = Goals("confidence")
    for shape, mean in itertools.product(((96, 96), (12, 32, 32)), (0.05, 1, 20, 1000, None)):
        size, noise = " x ".join(map(str, shape)), f"{mean} photons" if mean else "Gaussian noise"
        name, share = f"Draws in which the truth passes, {size}, {noise}", coverage(shape, mean)
        if mean:
            goals.at_least(name, share, 0.9, slack=2 * np.sqrt(0.09 / DRAWS))
        else:  # A threshold that is too high would show here.
            goals.between(name, share, 0.9, 0.97)
    psf = smre_gpu.psf.from_fwhm(3)
    image = simulate("mixed", (96, 96), psf).raw
    smre_gpu.deconvolve(image, psf)
    run = timed(lambda: smre_gpu.deconvolve(image, psf))[0]
    setting = timed(lambda: thresholds(image.shape, default_windows(image.shape), 0.9))[0]
    goals.at_most("Setting the threshold, over a 96 x 96 run", setting / run, 0.1, timed=True)
    flicker(goals)
    return goals.report()


if __name__ == "__main__":
    sys.exit(main())
