"""What it costs to give no PSF, and how well the faults of a scan are found.

python -m benchmarks.blind The specimens and the real files need `../shared/data`.
"""

import argparse
import itertools
import sys

import numpy as np
from scipy import ndimage, signal

import smre_gpu
from benchmarks import guessing, reading
from benchmarks.common import SHARED, expose, print_row, psnr, read
from benchmarks.goals import DECIBELS, Goals
from benchmarks.quality import RAW_COUNTS, published
from smre_gpu.calibration.scan.alignment import find_alignment
from smre_gpu.psf import from_fwhm, measure_fwhm
from smre_gpu.simulate import SCENES, simulate

PARTS = "scenes", "harm", "widths", "real", "faults"


def blurred_again(pattern, peak, profile, rng):
    """The specimens under PSFs of several widths."""
    paths = sorted((SHARED / "specimens").glob(pattern))
    for path, width in zip(paths, rng.permutation(np.linspace(2.5, 5.5, len(paths))), strict=True):
        truth = read(path).astype(float)
        psf = from_fwhm((rng.uniform(2, 3.5), width, width)[-truth.ndim :], profile=profile)
        truth *= peak / np.percentile(signal.fftconvolve(truth, psf, "same"), 99.5)
        yield path.name.rsplit("_", 2)[0], expose(truth, psf, rng), psf, truth


def losses(cases):
    """For each case, the loss against the applied PSF, and the gain on raw."""
    rows = []
    for name, raw, psf, truth, *_ in cases:
        blind, known = smre_gpu.deconvolve(raw), smre_gpu.deconvolve(raw, psf)
        scores = [psnr(image, truth) for image in (known.image, blind.image, raw)]
        rows.append((scores[0] - scores[1], scores[1] - scores[2]))
        cells = (" x ".join(f"{w:.1f}" for w in ws) for ws in (measure_fwhm(psf), blind.fwhm))
        print_row(name, *cells, *(f"{value:.2f}" for value in rows[-1]))
    return np.transpose(rows)


def widths(goals, rng):
    print_row("specimen", "true FWHM", "estimate", "loss (dB)", "gain on raw (dB)", header=True)
    planes, stacks = "*_2d_60_truth.tif", "*_3d_*_truth.tif"
    sets = {
        "2D, 60 photons": (blurred_again(planes, 60, "mixed", rng), 0.9),
        "2D, 10 photons": (blurred_again(planes, 10, "mixed", rng), None),
        "3D, 60 photons": (blurred_again(stacks, 60, "mixed", rng), None),
        "3D, 10 photons": (blurred_again(stacks, 10, "mixed", rng), None),
        "2D, 60 photons, no skirt": (blurred_again(planes, 60, "gaussian", rng), 0.9),
        "As published": (published("specimens"), 0.9),
    }
    for name, (cases, most) in sets.items():
        lost, gained = losses(cases)
        goals.at_most(f"{name}: median loss, dB", np.median(lost), most, slack=DECIBELS)
        goals.at_most(f"{name}: worst loss, dB", lost.max(), None)
        goals.at_least(f"{name}: least gain on raw, dB", gained.min(), 0, slack=2 * DECIBELS)


def clouds(goals, rng):
    gains = []
    for sigma in (2, 3, 5, 8):
        for contrast, peak in ((0.3, 60), (0.8, 10), (1.2, 300)):
            field = ndimage.gaussian_filter(rng.normal(size=(192, 192)), sigma)
            truth = np.exp(contrast * field / field.std())
            truth *= peak / np.percentile(truth, 99.5)
            raw = expose(truth, from_fwhm(3.5), rng)
            gains.append(psnr(smre_gpu.deconvolve(raw).image, truth) - psnr(raw, truth))
    goals.at_least(
        "Smooth clouds: least gain on the raw image, dB", min(gains), 0, slack=2 * DECIBELS
    )


def real_files(goals):
    print()
    print_row("file", "estimate", "converged", "cause", header=True)
    for name in (*RAW_COUNTS, "membrane_3d_sted"):
        (recording,) = smre_gpu.read(SHARED / f"sted/{name}.tif")
        result = smre_gpu.deconvolve(recording.image)
        cause = result.diagnosis and result.diagnosis.cause
        print_row(name, result.fwhm, result.converged, cause)
        goals.at_least(
            f"{name} converges, with its PSF not blamed",
            result.converged and cause != "psf too wide",
            1,
        )


def tilted_filaments(shape, psf, rng):
    """A bundle that runs through the stack, straight or fanning out."""
    wide, scatter = np.add(shape, psf.shape) - 1, rng.choice([0, 0.3])
    image, speed, heading = np.zeros(wide), np.exp(rng.uniform(-1, 2)), rng.uniform(0, 2 * np.pi)
    for _ in range(rng.integers(8, 60)):
        turn = heading + scatter * rng.normal()
        way = np.array([np.exp(scatter * rng.normal()) / speed, np.sin(turn), np.cos(turn)])
        points = np.rint(
            rng.uniform(0, wide) + np.arange(-150, 150, 0.2)[:, None] * way / np.linalg.norm(way)
        ).astype(int)
        np.add.at(image, tuple(points[np.all((points >= 0) & (points < wide), axis=1)].T), 1)
    blurred = np.maximum(signal.fftconvolve(image, psf, "valid"), 0)
    return 1 + 50 * blurred / blurred.max()


def clean_stack(number, rng):
    """Every third is a tilted bundle, and every fourth fades with depth."""
    shape = rng.integers(6, 17), *rng.integers(56, 130, 2)
    psf = from_fwhm((rng.uniform(1.5, 3.5), *[rng.uniform(2.5, 4.5)] * 2))
    if number % 3 == 0:
        expected = tilted_filaments(shape, psf, rng)
    else:
        expected = simulate(
            rng.choice(SCENES), shape, psf, peak=rng.choice([8, 30, 100]), seed=rng.integers(2**31)
        ).expected
    return rng.poisson(
        expected * np.geomspace(1, 1 if number % 4 else 0.15, shape[0])[:, None, None]
    )


def false_alarms(goals, rng):
    stacks = (clean_stack(number, rng) for number in range(150))
    found = [[find_alignment([one], ()) for one in (s, s[len(s) // 2])] for s in stacks]
    for what, name, most in (
        ("remaining", "draw a warning of drift", 0.02),
        ("moves", "are moved", 0),
    ):
        share = np.mean([any(getattr(own, what) for own in pair) for pair in found])
        goals.at_most(f"Share of 150 clean stacks that {name}", share, most)


def shifted_lines(goals, rng):
    psf, inner = from_fwhm(3.5), np.s_[8:-8, 8:-8]
    for name, shifts in (("whole pixels", (1, -2, 4)), ("fractions", (0.5, -0.7, 1.5))):
        lost = []
        for scene, peak, shift in itertools.product(SCENES, (10, 100), shifts):
            drawn = simulate(scene, (192, 192), psf, peak=peak, seed=rng.integers(2**31))
            faulty = drawn.raw.copy()
            if shift % 1:
                moved = ndimage.shift(drawn.expected[1::2], (0, shift), mode="nearest")
                faulty[1::2] = rng.poisson(np.maximum(moved, 0))
            else:
                faulty[1::2] = np.roll(faulty[1::2], shift, axis=1)
            images = (smre_gpu.deconvolve(raw, psf).image[inner] for raw in (drawn.raw, faulty))
            lost.append(np.subtract(*(psnr(image, drawn.truth[inner]) for image in images)))
        # A fraction needs new photons for half of the lines, so single cases differ by chance.
        figure, which = (np.mean(lost), "mean") if shifts[0] % 1 else (max(lost), "worst")
        goals.at_most(f"Lines shifted by {name}: {which} loss, dB", figure, 0.5, slack=DECIBELS)


def backgrounds(goals, rng):
    errors, psf = [], from_fwhm(3.5)
    for scene in ("spots", "filaments", "rings"):
        for level in (1, 5, 50):
            expected = simulate(
                scene, (192, 192), psf, peak=20 + 2 * level, floor=0, seed=rng.integers(2**31)
            ).expected
            errors.append(
                smre_gpu.deconvolve(
                    rng.poisson(expected + level), psf, background="auto"
                ).background
                / level
                - 1
            )
    goals.at_most("Worst relative error of 9 even backgrounds", np.abs(errors).max(), 0.1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--only", choices=PARTS)
    arguments = parser.parse_args()
    goals = Goals("blind", usual=arguments.seed == parser.get_default("seed"))
    parts = [arguments.only] if arguments.only else PARTS
    if "scenes" in parts:
        reading.report(goals, np.random.default_rng(arguments.seed))
        clouds(goals, np.random.default_rng(arguments.seed))
    if "harm" in parts:
        guessing.soft(goals, np.random.default_rng(arguments.seed))
        guessing.sharp(goals, np.random.default_rng(arguments.seed))
    if "widths" in parts and SHARED.is_dir():
        widths(goals, np.random.default_rng(arguments.seed))
    if "real" in parts and SHARED.is_dir():
        real_files(goals)
    if "faults" in parts:
        false_alarms(goals, np.random.default_rng(arguments.seed))
        shifted_lines(goals, np.random.default_rng(arguments.seed))
        backgrounds(goals, np.random.default_rng(arguments.seed))
    return goals.report()


if __name__ == "__main__":
    sys.exit(main())
