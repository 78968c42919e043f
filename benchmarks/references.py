"""The default on real microscopes, where the optics or a sharper twin give the answer.

    python -m benchmarks.references

It needs `../shared/data/references`.
"""

import sys

import numpy as np
from scipy import ndimage, signal

import smre_gpu
from benchmarks.common import SHARED, best_iterate, print_row
from benchmarks.goals import Goals
from benchmarks.quality import RAW_COUNTS
from benchmarks.reading import estimate_of
from smre_gpu.psf import from_beads, from_fwhm
from smre_gpu.psf.profiles import light_beyond

PAIRS = "axon", "dendrite", "live_actin", "cell"
STED = "nucleoids.tif", "synapses_two_colour.tif", "vesicles_movie.tif"
CONFOCAL = (
    "nikon_confocal_a.nd2",
    "nikon_confocal_b.nd2",
    "dense_beads_confocal.tif",
    "oversampled_beads_confocal.tif",
)
CONFOCAL_WIDTH = 11
"""In pixels of 20 nm, as the microscopes' optics give it."""


def recording(name):
    return smre_gpu.read(SHARED / "references" / name)[0]


def passes(result):
    """Converged, and consistent but for local findings."""
    local = result.diagnosis is not None and result.diagnosis.cause in ("local", "outliers")
    return result.converged and (result.consistent or local)


def likeness_to(twin, raw):
    """A function that gives an image's correlation with the STED twin, aligned and smoothed."""
    first, second = (ndimage.gaussian_filter(a.astype(float), 1.5) for a in (raw, twin))
    match = signal.correlate(second - second.mean(), first - first.mean(), "same", "fft")
    middle = np.array(match.shape) // 2
    near = match[tuple(slice(k - 10, k + 11) for k in middle)]
    shift, inside = (
        np.array(np.unravel_index(near.argmax(), near.shape)) - 10,
        np.s_[12:-12, 12:-12],
    )

    def likeness(image):
        moved = np.roll(ndimage.gaussian_filter(image.astype(float), 1.5), shift, (0, 1))
        return np.corrcoef(moved[inside].ravel(), second[inside].ravel())[0, 1]

    return likeness


def pairs(goals):
    heads = "confocal, px", "STED, px", "raw", "RL best", "ours"
    print_row("pair", *heads, header=True)
    for name in PAIRS:
        both = recording(f"{name}_confocal_sted.tif")
        confocal, sted = both.image
        default = smre_gpu.deconvolve(both, channel=0).image.reshape(confocal.shape)
        blind = [smre_gpu.deconvolve(image) for image in (confocal, sted)]
        likeness = likeness_to(sted, confocal)
        psf = from_fwhm(CONFOCAL_WIDTH, profile="gaussian")
        lucy = -best_iterate(confocal, psf, lambda x, _, likeness=likeness: -likeness(x), 100)[0]
        scores = likeness(confocal), lucy, likeness(default)
        widths = [round(result.fwhm_estimate.value, 1) for result in blind]
        print_row(name, *widths, *(f"{score:.4f}" for score in scores))
        goals.between(f"{name}: confocal width, px", widths[0], 9, 15)
        goals.between(f"{name}: STED width, px", widths[1], 2.2, 4.5)
        goals.at_least(
            f"{name}: correlation with STED, less RL best's", scores[2] - lucy, 0, slack=0.003
        )
        given = zip((confocal, sted), (CONFOCAL_WIDTH, widths[1]), strict=True)
        passed = sum(passes(smre_gpu.deconvolve(image, fwhm=width)) for image, width in given)
        goals.at_least(f"{name}: channels that pass with their width given", passed, 2)


def others(goals):
    for name in ("nikon_confocal_a.nd2", "nikon_confocal_b.nd2"):
        nikon = recording(name)
        for source, image in (("pixels", nikon.image), ("optics", nikon)):
            width = 1000 * nikon.spacing["X"] * estimate_of(image).interval.value
            goals.between(f"{name}: width from the {source}, nm", width, 150, 260)
    for name, low, high in (("dense", 2.9, 4.3), ("oversampled", 27, 38)):
        width = estimate_of(recording(f"{name}_beads_confocal.tif")).interval.value
        goals.between(f"{name} beads: width, px", width, low, high)
    nucleoids = recording("nucleoids.tif")
    goals.at_least(
        "nucleoids pass at 60 nm", passes(smre_gpu.deconvolve(nucleoids, fwhm="60nm")), 1
    )
    twice = smre_gpu.deconvolve(nucleoids, fwhm="120nm").diagnosis
    goals.at_least("120 nm is called too wide", bool(twice and twice.cause == "psf too wide"), 1)


def halos(goals):
    """With no option, so on whatever each file says of itself."""
    twins = [recording(f"{name}_confocal_sted.tif") for name in PAIRS]
    confocal, sted = ([(both, channel) for both in twins] for channel in (0, 1))
    confocal += [(recording(name), 0) for name in CONFOCAL]
    sted += [(recording(name), 0) for name in STED] + [(recording("synapses_two_colour.tif"), 1)]
    sted += [(smre_gpu.read(SHARED / f"sted/{name}.tif")[0], 0) for name in RAW_COUNTS]
    plain, wide = (
        np.array([light_beyond(estimate_of(*image).halo) for image in images])
        for images in (confocal, sted)
    )
    name = "images whose PSF's light beyond one width is"
    goals.at_least(f"Of {len(wide)} STED {name} 0.2 or more", np.mean(wide >= 0.2), 0.75)
    goals.at_least(f"Of {len(plain)} confocal {name} under 0.16", np.mean(plain < 0.16), 0.75)


def dots(goals):
    (dotted,) = smre_gpu.read(SHARED / "sted/qdots_a.tif")
    restored = smre_gpu.deconvolve(dotted).image
    drawn = 1000 * dotted.spacing["X"] * from_beads(restored).fwhm[-1]
    goals.at_most("Quantum dots: width in the restored image, nm", drawn, None)
    measured = np.nanmedian(smre_gpu.measure(dotted).table["fwhm_nm"])
    goals.at_most("Quantum dots: median width by `measure`, nm", measured, 100)


def main():
    goals = Goals("references")
    pairs(goals)
    others(goals)
    halos(goals)
    dots(goals)
    return goals.report()


if __name__ == "__main__":
    sys.exit(main())
