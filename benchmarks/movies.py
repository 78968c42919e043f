"""What `across_time` gains, what it smears, and what it costs.

python -m benchmarks.movies The specimens and the real movies need `../shared/data`.
"""

import argparse
import sys
import tracemalloc

import numpy as np
from scipy import ndimage, signal, special

import smre_gpu
from benchmarks.common import SHARED, expose, psnr, read, timed
from benchmarks.goals import DECIBELS, Goals
from benchmarks.invention import lattice, spots_at
from smre_gpu.pipeline.arguments import understood
from smre_gpu.pipeline.deconvolve import run
from smre_gpu.psf import from_fwhm
from smre_gpu.simulate import simulate

PSF = from_fwhm(3.5)
PHOTONS = 6


def dimmed(truth):
    return truth * PHOTONS / np.percentile(signal.fftconvolve(truth, PSF, "same"), 99.5)


def moving(truth, speed, count, rng):
    """Frames of a specimen that smooth random fields move by `speed` pixels a frame."""
    places, frames = np.indices(truth.shape).astype(float), []
    for _ in range(count):
        frames.append(np.maximum(ndimage.map_coordinates(truth, places, mode="reflect"), 0))
        field = ndimage.gaussian_filter(rng.normal(size=places.shape), (0, 24, 24), mode="wrap")
        places += speed * field / np.sqrt(np.mean(np.sum(field**2, axis=0)))
    return np.array(frames)


def exposed(frames, rng):
    return np.array([expose(frame, PSF, rng) for frame in frames])


def restored(movie, across_time, **options):
    return smre_gpu.deconvolve(movie, PSF, axes="TYX", across_time=across_time, **options)


def gain(frames, rng):
    movie = exposed(frames, rng)
    pooled, alone = (psnr(restored(movie, flag).image, frames) for flag in (True, False))
    return pooled - alone


def gains(goals, truths, rng):
    for speed, least in ((0.5, 1.8), (2, 0.6)):
        found = [gain(moving(truth, speed, 12, rng), rng) for truth in truths]
        goals.at_least(
            f"Mean gain at {speed} px a frame, dB", np.mean(found), least, slack=DECIBELS
        )
        goals.at_least(
            f"Least gain at {speed} px a frame, dB", min(found), None, slack=2 * DECIBELS
        )
    unrelated = np.array([np.rot90(truths[k % len(truths)], k // len(truths)) for k in range(12)])
    goals.at_least("Gain on unrelated frames, dB", gain(unrelated, rng), -0.2, slack=DECIBELS)


def added_light(truth, present, rng, shift=0):
    """For each frame, the share of the light of spots of 100 photons that is drawn at their places.

    They are there in the frames that `present` marks, and `shift` pixels away in the others.
    """
    places = lattice(len(truth), 40, rng)
    here, there = (
        spots_at(truth.shape, places + np.array([0, way]), np.full(len(places), 100), 0.7)
        for way in (0, shift)
    )
    plain = exposed(moving(truth, 0.5, len(present), rng), rng)
    spots = exposed([here if on else there * bool(shift) for on in present], rng)
    added = restored(plain + spots, True).image - restored(plain, True).image
    near = ndimage.distance_transform_edt(here < 0.2 * here.max()) <= (4 if shift else 6)
    return added[:, near].sum(axis=1) / here.sum()


def ghosts(goals, truths, rng):
    time = np.arange(7)
    flash, vanishing, jumping = (
        np.mean([added_light(truth, present, rng, shift) for truth in truths], axis=0)
        for present, shift in ((time == 3, 0), (time < 3, 0), (time < 3, 10))
    )
    goals.at_least("Share of a flash that its own frame keeps", flash[3], 0.85)
    goals.at_most("Share of it in either neighbour", max(flash[2], flash[4]), 0.06)
    goals.at_most("Share of a spot in the frame after it vanishes", vanishing[3], 0.06)
    goals.at_most("The same after it jumps 10 px", jumping[3], 0.06)


def real_movies(goals, rng):
    for path in sorted((SHARED / "references").glob("*movie*.tif")):
        movie = smre_gpu.read(path)[0].image.astype(int)
        half = rng.binomial(movie, 0.5)
        pooled, alone = (
            special.kl_div(movie - half, np.maximum(result.fitted, 1e-3)).mean()
            for result in (
                smre_gpu.deconvolve(half, axes="TYX", across_time=flag) for flag in (True, False)
            )
        )
        goals.at_most(
            f"{path.name}: misfit to unseen photons over frame by frame",
            pooled / alone,
            1,
            slack=0.005,
        )


class Nowhere:
    """Stands in for an output file, so that only working memory is counted."""

    def __setitem__(self, index, values):
        pass


def cost(goals, rng):
    expected = simulate("filaments", (256, 256), PSF, peak=PHOTONS).expected
    movie = rng.poisson(expected, (120, 256, 256)).astype(np.uint16)

    def work(count, flag=True):
        run(*understood(movie[:count], psf=PSF, axes="TYX", across_time=flag), store=Nowhere())

    def peak(count):
        tracemalloc.start()
        work(count)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    work(3)
    alone, short, long = (timed(lambda a=a: work(*a))[0] for a in ((12, False), (12,), (120,)))
    goals.at_most("Time over frame by frame", short / alone, 2, timed=True)
    goals.at_most("Time for ten times the frames", long / short, 11, timed=True)
    goals.at_most("Memory for ten times the frames", peak(120) / peak(12), 1.2)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["gains", "ghosts", "real", "cost"])
    parser.add_argument("--every", type=int, default=1, help="use only every so many specimens")
    arguments = parser.parse_args()
    goals = Goals("movies", usual=arguments.every == 1)
    paths = sorted((SHARED / "specimens").glob("*_2d_60_truth.tif"))[:: arguments.every]
    truths = [dimmed(read(path)[:160, :160].astype(float)) for path in paths]
    for name, part in (("gains", gains), ("ghosts", ghosts)):
        if truths and arguments.only in (None, name):
            part(goals, truths, np.random.default_rng(2026))
    for name, part in (("real", real_movies), ("cost", cost)):
        if arguments.only in (None, name):
            part(goals, np.random.default_rng(2026))
    return goals.report()


if __name__ == "__main__":
    sys.exit(main())
