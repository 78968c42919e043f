"""How often the truth passes the test at 90% confidence, and what setting the threshold costs.

It also tries scans that flicker, which photon statistics alone do not describe.

python -m benchmarks.confidence
"""

import sys

import numpy as np

import smre_gpu
from benchmarks.common import Limits, flickering, print_row, timed
from smre_gpu.simulate import SCENES, simulate
from smre_gpu.statistics.thresholds import default_sides, thresholds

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


def flicker(limits, draws=100):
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
    limits.at_least("Flickering scans in which the truth passes", np.mean(passed), 0.85)
    limits.at_most("Clean scans that are said to flicker", np.mean(accused), 0.02)
    limits.between("Streaks under flicker, over a clean scan's", np.mean(ratios), 0.85, 1.15)


def main():
    means, passed = (0.05, 1, 20, 1000, None), True
    print_row(
        "Image", *(f"Poisson, mean {mean}" if mean else "Gaussian" for mean in means), header=True
    )
    for shape in ((96, 96), (12, 32, 32)):
        shares = [coverage(shape, mean) for mean in means]
        passed &= min(shares) >= 0.9 - 2 * np.sqrt(0.09 / DRAWS) and shares[-1] <= 0.97
        print_row(" x ".join(map(str, shape)), *(f"{share:.1%}" for share in shares))
    psf = smre_gpu.psf.from_fwhm(3)
    image = simulate("mixed", (96, 96), psf).raw
    smre_gpu.deconvolve(image, psf)
    run = timed(lambda: smre_gpu.deconvolve(image, psf))[0]
    setting = timed(lambda: thresholds(image.shape, default_sides(image.shape), 0.9))[0]
    print(f"\nSetting the threshold takes {setting / run:.2%} of a 96 x 96 run.")
    limits = Limits()
    flicker(limits)
    return limits.report() or int(not passed or setting >= run / 10)


if __name__ == "__main__":
    sys.exit(main())
