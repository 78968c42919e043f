"""What the benchmarks share."""

import time
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage, signal

from smre_gpu.solvers.convolution import OpenConvolution

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
"""Public microscope files and phantoms. What needs them is left out where they are absent."""


def read(name):
    return tifffile.imread(SHARED / name)


def psnr(image, truth):
    return 10 * np.log10(truth.max() ** 2 / np.mean((image - truth) ** 2))


def distance(found, expected):
    return np.linalg.norm(np.ravel(found - expected)) / np.linalg.norm(np.ravel(expected))


def timed(work):
    """The seconds that `work()` takes, and its value."""
    started = time.perf_counter()
    value = work()
    return time.perf_counter() - started, value


def print_row(*cells, header=False):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if header:
        print("|" + " --- |" * len(cells))


def expose(truth, psf, rng):
    """Photon counts of a specimen that goes on past its frame as its mirror image."""
    wide = np.pad(truth, [(n // 2, n // 2) for n in psf.shape], "symmetric")
    # A mean of 0 takes no random number, so the FFT's rounding would change every later draw.
    return rng.poisson(np.maximum(signal.fftconvolve(wide, psf, "valid"), 1e-12))


def flickering(expected, width, axis, rng, excess=2.5):
    """Counts whose brightness flickers along `axis`, over about a PSF's `width` in pixels."""
    shared = ndimage.gaussian_filter1d(rng.normal(size=expected.shape), width / 2.355, axis)
    return rng.poisson(np.maximum(expected + np.sqrt(excess * expected) * shared, 0))


def richardson_lucy(image, psf):
    """Endless iterates, in the frame and blurred, with edge normalisation and a flat start."""
    blur = OpenConvolution(psf / psf.sum(), image.shape)
    image = image.astype(np.float32)
    frame = tuple(
        slice((k - 1) // 2, (k - 1) // 2 + n) for k, n in zip(psf.shape, image.shape, strict=True)
    )
    seen = np.maximum(blur.adjoint(np.ones_like(image)), 1e-4)
    x = np.full(blur.shape, image.mean(), np.float32)
    fitted = blur.apply(x)
    while True:
        x = x * np.maximum(blur.adjoint(image / np.maximum(fitted, 1e-6)), 0) / seen
        fitted = blur.apply(x)
        yield x[frame], fitted


def best_iterate(image, psf, loss, most=500):
    """Richardson-Lucy's least `loss(specimen, fitted)`, and the specimen there."""
    best = np.inf, 0, None
    for number, (specimen, fitted) in enumerate(richardson_lucy(image, psf), 1):
        if (value := loss(specimen, fitted)) < best[0]:
            best = value, number, specimen
        if number >= min(most, 1.3 * best[1] + 5):
            return best[0], best[2]
