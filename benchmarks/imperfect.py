"""Recordings from a microscope with bleed-through, a PSF that varies with depth, arrival times or
drift, each with its truth."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

import smre_gpu
from smre_gpu.core.microscope import ChannelCalibration
from smre_gpu.psf import StedOptics, from_fwhm
from smre_gpu.psf.requested import located
from smre_gpu.psf.sted import Beams
from smre_gpu.simulate import simulate

PSF = from_fwhm(3.2)
VOXEL = {"Z": 0.15, "Y": 0.02, "X": 0.02}


def blurred(specimen, psf):
    return np.maximum(signal.fftconvolve(specimen, psf, "same"), 0)


def points(shape, places, photons):
    specimen = np.zeros(shape)
    np.add.at(specimen, tuple(np.rint(places).astype(int).T), photons)
    return specimen


@dataclass(frozen=True)
class TwoColours:
    counts: np.ndarray
    bright: np.ndarray
    dim: np.ndarray
    """The places of each channel's spots. The first `partners` of both are the same."""
    partners: int


def two_colours(rng, leak, partners=0.25, spots=40, photons=1500, ratio=0.3, side=200):
    bright, dim = rng.uniform(8, side - 8, (2, spots, 2)).round()
    shared = round(partners * spots)
    dim[:shared] = bright[:shared]
    first, second = (
        blurred(points((side, side), own, mean * rng.lognormal(0, 0.4, spots)), PSF)
        for own, mean in ((bright, photons), (dim, ratio * photons))
    )
    floor = rng.uniform(0.1, 2)
    return TwoColours(
        rng.poisson([first + floor, second + leak * first + floor]), bright, dim, shared
    )


def controls(rng, matrix, side=160):
    """One single stain for each column of the matrix."""
    scenes = (
        simulate("filaments", (side, side), PSF, peak=150, seed=k) for k in range(len(matrix))
    )
    pairs = zip(scenes, np.transpose(matrix), strict=True)
    return [rng.poisson(shares[:, None, None] * own.expected + 0.2) for own, shares in pairs]


def psf_at(plane, planes, widest=5.5, profile="mixed"):
    """It widens from 60 nm in the first plane."""
    width = 3 + (widest - 3) * plane / (planes - 1)
    return from_fwhm((3 * (width / 3) ** 0.5, width, width), profile=profile)


def in_depth(specimen, rng, floor=0.3, **how):
    """Each plane of the specimen is blurred by its own PSF."""
    planes = len(specimen)
    expected = np.zeros(specimen.shape)
    for z in np.flatnonzero(specimen.any(axis=(1, 2))):
        psf = psf_at(z, planes, **how)
        profile = np.pad(psf.sum(axis=(1, 2)), planes)[planes + len(psf) // 2 - z :][:planes]
        expected += profile[:, None, None] * blurred(specimen[z], psf.sum(axis=0))
    return smre_gpu.Recording("", rng.poisson(expected + floor), "ZYX", VOXEL)


def lone_points(rng, shape, count, photons):
    places = []
    while len(places) < count:
        new = rng.uniform((2, 10, 10), np.subtract(shape, (3, 11, 11))).round()
        places += [new] * all(np.abs((new - own) * (1.4, 1, 1)).max() > 14 for own in places)
    return points(shape, np.array(places), photons)


def depth_microscope(rng, shape=(40, 200, 200), beads=50, **how):
    stack = in_depth(lone_points(rng, shape, beads, 20_000), rng, **how)
    return smre_gpu.calibrate([stack], beads=True)


def true_microscope(planes, **how):
    psfs = ((z, psf_at(z, planes, **how)) for z in np.linspace(0, planes - 1, 7).tolist())
    depths = tuple((z, located(psf, "ZYX", VOXEL)) for z, psf in psfs)
    return smre_gpu.Microscope(
        (ChannelCalibration(psf=depths[0][1], source="beads", depths=depths),)
    )


def psfs_of_bins(depletion, bins=32, period=12.5, pulse=1.2, lifetime=3.5):
    """From the rate equations under the default optics, on pixels of 20 nm. Times are in ns.

    The pulse of depletion is set so that half of the early, the late and all photons lie within 88,
    34 and 54 nm; for real dyes that is 108, 35 and 54. With none, the PSF is always the same.
    """
    optics, radii = StedOptics(), np.linspace(0, 700, 200)
    beams = Beams.of(optics, radii, np.zeros(1))
    dose = optics.saturation * beams.doughnut[0] / beams.doughnut[0].max()
    times = (np.arange(20 * bins)[:, None] + 0.5) * period / (20 * bins) - pulse
    lost = {
        "continuous": dose * times / lifetime,
        "pulsed": 0.8 * np.log(2) * dose * np.clip((times - 0.2) / 0.5, 0, 1),
        "none": np.log(2) * dose,
    }[depletion]
    rates = (times > 0) * beams.confocal[0] * np.exp(-np.maximum(times / lifetime + lost, 0))
    distances = 20 * np.hypot(*np.ogrid[-20:21, -20:21])
    psfs = np.array([np.interp(distances, radii, k) for k in rates.reshape(bins, 20, -1).sum(1)])
    return psfs / psfs.sum()


def timed_scene(name, psfs, rng, peak=30, side=160, dark=0.0):
    """The truth and its bins. `dark` photons in each pixel come at any time."""
    wide = simulate(name, (side + 40,) * 2, psfs.sum(axis=0), peak=peak, seed=rng.integers(999))
    means = [np.maximum(signal.fftconvolve(wide.truth, own, "valid"), 0) for own in psfs]
    return wide.truth[20:-20, 20:-20], rng.poisson(np.add(means, dark / len(psfs)))


def live_cell(rng, drift, scene="mixed", peak=10, frames=16, vesicles=40, flow=None, side=128):
    """A movie and its path. Bright vesicles go their own ways, or all at the speed `flow`."""
    wide = side + 40
    cell = simulate(scene, (wide, wide), PSF, peak=peak, seed=rng.integers(999)).expected
    turn = rng.uniform(0, 2 * np.pi)
    path = np.outer(np.linspace(0, drift, frames), (np.sin(turn), np.cos(turn)))
    places = rng.uniform(0, wide, (vesicles, 2))
    speeds = rng.normal(0, 0.7, (vesicles, 2)) if flow is None else np.array([0, flow])
    movie = []
    for time, offset in enumerate(path):
        moved = points(cell.shape, (places + time * speeds) % (wide - 1), 2 * peak / PSF.max())
        movie.append(ndimage.shift(cell + blurred(moved, PSF), offset, order=1)[20:-20, 20:-20])
    return rng.poisson(movie), path
