"""How close the default result is to the truth, beside Richardson-Lucy (RL) and Wiener filters.

    python -m benchmarks.quality

"RL best" stops at the iteration nearest the truth, which no user can do. It also measures what
the default invents, and how it predicts unseen photons.
"""

import argparse
import csv
import sys

import numpy as np
from scipy.special import xlogy
from skimage import metrics, restoration

import smre_gpu
from benchmarks import faint, invention, shapes
from benchmarks.common import SHARED, best_iterate, expose, print_row, psnr, read
from benchmarks.goals import DECIBELS, Goals
from smre_gpu.simulate import SCENES, simulate

RAW_COUNTS = {
    "actin_axon_1": 3.5,
    "actin_axon_3": 3.5,
    "actin_dendrite": 3,
    "tubulin_small": 5,
    "qdots_a": 3,
}
"""With a guess at each file's FWHM in pixels."""
DEPLETED_ALONG_Z = smre_gpu.psf.from_optics(smre_gpu.psf.StedOptics(axial_share=0.7), (50, 35, 35))
PROFILES = ("gaussian", "mixed", "lorentzian")


def published(folder, dimensions=("2d", "3d")):
    with (SHARED / folder / "baseline.tsv").open() as file:
        for row in csv.DictReader(file, delimiter="\t"):
            if row["case"].split("_")[-2] in dimensions:
                raw, truth = (
                    read(f"{folder}/{row['case']}_{kind}.tif") for kind in ("raw", "truth")
                )
                yield (
                    row["case"],
                    raw,
                    read(f"{folder}/{row['psf']}"),
                    truth,
                    float(row["rl_best_db"]),
                )


def simulated(seed):
    """Each scene dim and bright in 2D and once in 3D, with random PSFs, backgrounds and grain."""
    rng = np.random.default_rng(seed)
    for scene in SCENES:
        for shape, peak in (((192, 192), 8), ((192, 192), 80), ((16, 64, 64), 20)):
            widths = (rng.uniform(2, 3), *rng.uniform(2.8, 4.5, 2))[-len(shape) :]
            psf = smre_gpu.psf.from_fwhm(widths, profile=rng.choice(PROFILES))
            options = {"floor": rng.choice([0.01, 0.03, 0.1]), "grain": rng.uniform(0.7, 1.1)}
            drawn = simulate(scene, shape, psf, peak=peak, seed=rng.integers(2**31), **options)
            yield f"{scene}_{len(shape)}d_{peak}", drawn.raw, psf, drawn.truth, None


def restore(raw, psf):
    return smre_gpu.deconvolve(raw, psf).image


def exposed_again(dimensions, peak, psf=None):
    """The specimens with other photon counts, or under another PSF."""
    rng = np.random.default_rng(0)
    for name, _, own, truth, _ in published("specimens", dimensions):
        if not name.endswith("_10"):
            blur, brighter = own if psf is None else psf, truth * peak / int(name.split("_")[-1])
            yield name, expose(brighter, blur, rng), blur, brighter, None


def bars():
    raw, psf, truth = (read(f"stacks/bars_{name}.tif") for name in ("data", "kernel", "actual"))
    yield "bars (scaled to the data's total)", raw, psf, truth * raw.sum() / truth.sum(), None


def wiener(image, psf, truth):
    """scikit-image's filter, at the balance that comes nearest the truth."""
    # It takes no PSF that is longer than the image.
    excess = np.maximum(np.subtract(psf.shape, image.shape) + 1, 0) // 2
    psf = psf[tuple(slice(cut, side - cut) for cut, side in zip(excess, psf.shape, strict=True))]
    psf = psf / psf.sum()
    filtered = (restoration.wiener(image, psf, b, clip=False) for b in np.geomspace(1e-4, 10, 11))
    return max(filtered, key=lambda result: psnr(result, truth))


def score(title, cases):
    """Print one set's table, and return how far above RL's best each case is."""
    print(f"\n{title}: PSNR in dB, with SSIM in brackets\n")
    print_row(
        "case",
        "raw",
        "skimage Wiener, best",
        "skimage RL 50",
        "RL best",
        "ours",
        "gain",
        header=True,
    )
    gains, table = [], []
    for name, raw, psf, truth, known in cases:
        image, kernel = raw.astype(np.float32), (psf / psf.sum()).astype(np.float32)
        best = best_iterate(image, kernel, lambda x, _, truth=truth: -psnr(x, truth))[1]
        results = [
            image,
            wiener(image, kernel, truth),
            restoration.richardson_lucy(image, kernel, 50, clip=False),
            best,
            smre_gpu.deconvolve(raw, psf).image,
        ]
        scores = [psnr(result, truth) for result in results]
        scores[3] = known or scores[3]
        likeness = (
            metrics.structural_similarity(r, truth, data_range=truth.max()) for r in results
        )
        gains.append(scores[4] - scores[3])
        table.append(scores)
        cells = (f"{db:.2f} ({ssim:.2f})" for db, ssim in zip(scores, likeness, strict=True))
        print_row(name, *cells, f"{gains[-1]:+.2f}")
    print_row("mean", *(f"{db:.2f}" for db in np.mean(table, axis=0)), f"{np.mean(gains):+.2f}")
    return gains


def halves(name):
    counts = smre_gpu.read(SHARED / f"sted/{name}.tif")[0].image.astype(np.int64)
    first = np.random.default_rng(1).binomial(counts, 0.5)
    return first, counts - first


def deviance(counts, fitted):
    fitted = np.maximum(fitted, 1e-6)
    return 2 * np.mean(xlogy(counts, counts / fitted) - counts + fitted)


def held_out():
    """Print each profile's deviance on unseen photons; return the default's over RL's best."""
    print("\nPoisson deviance on the other half of the photons\n")
    print_row("file", *PROFILES, "RL best, mixed", "mixed / RL", header=True)
    ratios = []
    for name, width in RAW_COUNTS.items():
        seen, unseen = halves(name)
        psfs = [smre_gpu.psf.from_fwhm(width, profile=profile) for profile in PROFILES]
        ours = [deviance(unseen, smre_gpu.deconvolve(seen, psf).fitted) for psf in psfs]
        theirs, _ = best_iterate(seen, psfs[1], lambda _, u, unseen=unseen: deviance(unseen, u))
        ratios.append(ours[1] / theirs)
        print_row(name, *(f"{value:.4f}" for value in (*ours, theirs, ratios[-1])))
    return ratios


def real_frames(goals):
    """`denoise` on one confocal frame, against the mean of many. The goal is BM3D's score."""
    for name, goal in (("mitochondria", 38.23), ("mouse_brain", 37.98)):
        frame, average = read(f"references/{name}_frame_and_average.tif")
        error = np.mean((smre_gpu.denoise(frame.astype(np.uint8)).image - average) ** 2)
        goals.at_least(
            f"{name}: dB after denoising", 10 * np.log10(255**2 / error), goal, slack=DECIBELS
        )


def main():
    sets = {
        "specimens-2d": (lambda _: published("specimens", ["2d"]), 1.1, -0.1),
        "specimens-3d": (lambda _: published("specimens", ["3d"]), 1.3, -0.1),
        "phantoms": (lambda _: published("phantoms"), 0.5, -0.5),
        "simulated": (simulated, 0.5, -0.5),
        "bright": (lambda _: exposed_again(["2d"], 10_000), None, -0.2),
        "3d-sted": (lambda _: exposed_again(["3d"], 20, DEPLETED_ALONG_Z), 1.0, None),
        "bars": (lambda _: bars(), None, None),
    }
    everything = [*sets, "invention", "shapes", "faint", "held-out", "frames"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2026, help="of the simulated images")
    parser.add_argument("--only", choices=everything, action="append")
    arguments = parser.parse_args()
    goals = Goals("quality", usual=arguments.seed == parser.get_default("seed"))
    parts = arguments.only or everything
    if not SHARED.is_dir():
        print(f"{SHARED} is absent, so only simulated scenes are scored")
        parts = [part for part in parts if part in ("simulated", "invention", "shapes", "faint")]
    for name, (cases, mean, worst) in sets.items():
        if name in parts:
            gains = score(name, cases(arguments.seed))
            goals.at_least(
                f"{name}: mean gain on RL best, dB", np.mean(gains), mean, slack=DECIBELS
            )
            goals.at_least(f"{name}: least gain, dB", min(gains), worst, slack=2 * DECIBELS)
    if "invention" in parts:
        invention.report(restore, arguments.seed, goals)
    if "shapes" in parts:
        shapes.objects(restore, np.random.default_rng(arguments.seed), goals)
        shapes.empty_frames(restore, np.random.default_rng(arguments.seed), goals)
        shapes.unnamed(restore, np.random.default_rng(arguments.seed), goals)
    if "faint" in parts:
        faint.rings(restore, np.random.default_rng(arguments.seed), goals)
        faint.bright_bead(np.random.default_rng(arguments.seed), goals)
    if "frames" in parts:
        real_frames(goals)
    if "held-out" in parts:
        goals.at_most(
            "Worst deviance on unseen photons, over RL best's", max(held_out()), 1.005, slack=0.005
        )
    return goals.report()


if __name__ == "__main__":
    sys.exit(main())
