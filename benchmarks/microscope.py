"""Bleed-through, depth, arrival times and drift: `python -m benchmarks.microscope [SEED]`."""

import sys

import numpy as np
from scipy import ndimage, signal, spatial

import smre_gpu
from benchmarks import imperfect
from benchmarks.common import SHARED, psnr, timed
from benchmarks.goals import DECIBELS, Goals
from benchmarks.imperfect import PSF
from smre_gpu.io.formats.picoquant import Scan
from smre_gpu.psf import from_fwhm
from smre_gpu.simulate import simulate

SEED = 45
SCENES = ("spots", 30), ("filaments", 30), ("rings", 100), ("membranes", 50), ("mixed", 20)


def rows_at(found, places):
    """Whether the dim channel has a row at each place."""
    table = found.table
    rows = np.c_[table["y"], table["x"]][table["channel"] == 1]
    return spatial.KDTree(rows).query(places)[0] < 2


def ratio_of_times(slow, quick):
    first, second = np.min([[timed(work)[0] for work in (slow, quick)] for _ in range(4)], axis=0)
    return first / second


def blind_leaks(goals, rng):
    ghosts, partners, associated = [], [], []
    for k in range(60):
        how = {"partners": 0.3 * (k % 2), "photons": 400 * 10 ** rng.random()}
        one = imperfect.two_colours(
            rng, rng.uniform(0.05, 0.25), ratio=rng.uniform(0.15, 0.6), **how
        )
        found = smre_gpu.measure(one.counts, axes="CYX")
        ghosts += [*rows_at(found, one.bright[spatial.KDTree(one.dim).query(one.bright)[0] > 4])]
        partners += [*rows_at(found, one.dim[: one.partners])] if one.partners else []
        associated += [] if one.partners else [*found.association["associated"]]
    goals.at_most("Bright spots with a false row in the dim channel", np.mean(ghosts), 0.05)
    goals.at_least("True partners with a row", np.mean(partners), 0.9)
    goals.at_most("Independent channels called associated", np.mean(associated), 0.1)

    def finds_one(counts):
        return smre_gpu.denoise(counts, axes="CYX", channel=1).crosstalk.sum() > 2

    clean = (
        imperfect.two_colours(rng, 0, k % 5 / 4, ratio=rng.uniform(0.1, 1)) for k in range(100)
    )
    goals.at_most(
        "Images with no leak in which one is found",
        np.mean([finds_one(c.counts) for c in clean]),
        0.05,
    )
    beads = (imperfect.two_colours(rng, rng.uniform(0.4, 1), ratio=0) for _ in range(20))
    goals.at_most(
        "Two-colour beads in which one is found", np.mean([finds_one(c.counts) for c in beads]), 0
    )


def with_controls(goals, rng):
    microscope = smre_gpu.calibrate(
        imperfect.controls(rng, [[1, 0], [0.13, 1]]), axes="CYX", controls=True
    )
    losses = []
    for seed, (name, _) in enumerate(SCENES * 2):
        bright = simulate("filaments", (256, 256), PSF, peak=100, seed=seed)
        dim = simulate(name, (256, 256), PSF, peak=15, seed=seed + 50)
        counts = np.array([bright.raw, dim.raw + rng.poisson(0.13 * bright.expected)])
        leaky = smre_gpu.deconvolve(counts, PSF, axes="CYX", microscope=microscope).image[1]
        losses.append(
            psnr(smre_gpu.deconvolve(dim.raw, PSF).image, dim.truth) - psnr(leaky, dim.truth)
        )
    goals.at_most("Worst loss under a filament's leak, dB", max(losses), 1.5, slack=DECIBELS)
    goals.at_most("Mean loss under a filament's leak, dB", np.mean(losses), 1.5, slack=DECIBELS)
    for name, counts, goal in (
        ("with a leak", imperfect.two_colours(rng, 0.15, spots=250, side=512).counts, 2),
        (
            "with partners and no leak",
            imperfect.two_colours(rng, 0, spots=250, side=512).counts,
            1.1,
        ),
    ):
        slower = ratio_of_times(
            lambda counts=counts: smre_gpu.deconvolve(counts, axes="CYX"),
            lambda counts=counts: smre_gpu.deconvolve(counts, axes="CYX", crosstalk=0),
        )
        goals.at_most(f"Time {name}, over that with crosstalk=0", slower, goal, timed=True)


def depth(goals, rng, planes=40):
    microscope = imperfect.depth_microscope(rng)
    stacks = [
        imperfect.in_depth(imperfect.lone_points(rng, (planes, 200, 200), 60, 4000), rng)
        for _ in range(3)
    ]
    tables = [smre_gpu.measure(stack, microscope=microscope).table for stack in stacks]
    z, widths, photons = (
        np.concatenate([t[k] for t in tables]) for k in ("z", "fwhm_nm", "photons")
    )
    layers = [z // 5 == k for k in range(planes // 5)]
    goals.at_most(
        "Widest median of points at any depth, nm", max(np.median(widths[k]) for k in layers), 35
    )
    goals.at_most(
        "Worst error of their photons",
        max(abs(np.median(photons[k]) / 4000 - 1) for k in layers),
        0.07,
    )
    gains, singles = [], [imperfect.psf_at(z, planes) for z in range(0, planes, 6)]
    for seed, (name, peak) in enumerate(SCENES):
        truth = simulate(name, (planes, 144, 144), singles[0], peak=peak, seed=seed).truth
        stack, inside = imperfect.in_depth(truth, rng, floor=0), np.s_[:, 16:-16, 16:-16]
        results = [smre_gpu.deconvolve(stack, microscope=microscope)]
        results += [smre_gpu.deconvolve(stack, psf) for psf in singles]
        ours, *others = (psnr(result.image[inside], truth[inside]) for result in results)
        gains.append(ours - max(others))
    goals.at_least("Least gain over the best single PSF, dB", min(gains), 0, slack=DECIBELS)
    goals.at_least("Mean gain over the best single PSF, dB", np.mean(gains), 0, slack=DECIBELS)
    for work in (smre_gpu.deconvolve, smre_gpu.measure):
        slower = ratio_of_times(
            lambda work=work: work(stacks[0], microscope=microscope),
            lambda work=work: work(stacks[0], singles[0]),
        )
        goals.at_most(f"Time of {work.__name__} by depth, over one PSF", slower, 2, timed=True)


def arrival_times(goals, rng):
    for depletion, goal in (("continuous", 1.4), ("pulsed", 0.8), ("none", -0.1)):
        psfs, scores = imperfect.psfs_of_bins(depletion), []
        for name, peak in SCENES * 2:
            truth, bins = imperfect.timed_scene(name, psfs, rng, peak)
            runs = (psfs, "none"), (psfs, "auto"), ("auto", "none"), ("auto", "auto")
            images = [smre_gpu.deconvolve(bins, psf, axes="HYX", gate=g).image for psf, g in runs]
            scores.append([psnr(image, truth) for image in images])
        plain, weighted, blind, weighted_blind = np.mean(scores, axis=0)
        goals.at_least(
            f"Gain of arrival times, {depletion}, dB", weighted - plain, goal, slack=DECIBELS
        )
        goals.at_least(
            f"The same with no PSF given, {depletion}", weighted_blind - blind, -0.1, slack=DECIBELS
        )


def origami(goals, rng):
    """Each result is blurred by one late PSF, and fitted to the late photons that it never saw."""
    import ptufile

    ratios, split = [], []
    for number in range(4):
        with ptufile.PtuFile(SHARED / "photon_streams" / f"origami_{number}.ptu") as file:
            scan = Scan.of(file.decode_records(), file.tags)
        bins = sum(
            scan.counts(np.arange(0, 25_001, 100), np.s_[t : t + 1, 5:8, 0:100, 0:100])[
                :, 0, ::2
            ].sum(axis=1)
            for t in range(scan.shape[0])
        ).astype(int)
        left = []
        for _ in range(24):
            quarter = rng.binomial(bins, 0.25)
            late = (bins - quarter)[29:].sum(axis=0)
            y, x = np.unravel_index(ndimage.gaussian_filter(1.0 * late, 4).argmax(), late.shape)
            box = np.s_[y - 20 : y + 20, x - 20 : x + 20]
            images = [
                smre_gpu.deconvolve(quarter, axes="HYX", gate=g).image for g in ("auto", "none")
            ]
            seen = (signal.fftconvolve(image, from_fwhm(3.5), "same")[box] for image in images)
            left.append(
                [1 - np.corrcoef(own.ravel(), late[box].ravel())[0, 1] ** 2 for own in seen]
            )
            if number == 3:
                tops = (images[0] == ndimage.maximum_filter(images[0], 3)) & (
                    images[0] > 0.2 * images[0].max()
                )
                split.append(tops.sum() > 1)
        ratios.append(np.divide(*np.mean(left, axis=0)))
    goals.at_most("Variance of real late photons left, over the sum's", np.mean(ratios), 0.92)
    goals.at_most("Restorations that split a real lone dye", np.mean(split), 0)


def drift(goals, rng):
    errors, moved = [], []
    for name in ("filaments", "spots", "membranes", "cells", "mixed") * 2:
        movie, path = imperfect.live_cell(rng, 10, name)
        found = smre_gpu.denoise(movie, axes="TYX", correct="drift", time=0).drift
        errors.append(np.ptp(path - (0 if found is None else found), axis=0).max() / 2)
        for flow in (None, 0.7):
            still = imperfect.live_cell(rng, 0, name, flow=flow)[0]
            moved.append(
                smre_gpu.denoise(still, axes="TYX", correct="drift", time=0).drift is not None
            )
    goals.at_most("Worst offset left of a drift of 10 px", max(errors), 1)
    goals.at_most("Still cells with moving vesicles that were moved", np.mean(moved), 0)


def main():
    seed = int(sys.argv[1]) if sys.argv[1:] else SEED
    goals = Goals("microscope", seed == SEED)
    parts = blind_leaks, with_controls, depth, arrival_times, drift, *[origami] * SHARED.is_dir()
    for number, part in enumerate(parts):
        part(goals, np.random.default_rng([seed, number]))
    return goals.report()


if __name__ == "__main__":
    sys.exit(main())
