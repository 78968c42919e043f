"""A large image, and the time and memory of the whole process that restores it."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile

import smre_gpu
from benchmarks.common import timed
from smre_gpu.simulate import simulate
from smre_gpu.solvers.convolution import Convolution

# The child reads its own high-water mark: the one its parent can ask for includes the parent's.
_COMMAND = """
import atexit, pathlib, re
from smre_gpu.cli.app import main
status = pathlib.Path("/proc/self/status")
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", status.read_text())[1]))
main()
"""


def large_image(shape):
    psf = smre_gpu.psf.from_fwhm((2, 3, 3)[-len(shape) :])
    specimen = simulate("mixed", tuple(n // 4 for n in shape), psf).truth
    # Blurred round the edges, or its repeats would meet in seams that no microscope can record.
    expected = Convolution(psf, specimen.shape).apply(specimen).astype(np.float32)
    raw = np.random.default_rng(0).poisson(np.tile(expected, (4,) * len(shape)))
    return raw.astype(np.uint16), psf


def restore_file(raw, megabytes):
    """`smre deconvolve` with warm caches: its seconds, its peak in MB and its result (Linux)."""
    options = ["--fwhm", "60nm" + ",600nm" * (raw.ndim == 3), "--memory", f"{megabytes}MB"]
    options += ["--pixel-size", "20nm" + ",300nm" * (raw.ndim == 3), "--device", "cpu", "--quiet"]
    options += ["--profile", "mixed"]
    with tempfile.TemporaryDirectory() as folder:

        def restore(pixels):
            tifffile.imwrite(Path(folder, "raw.tif"), pixels, photometric="minisblack")
            arguments = "deconvolve", "raw.tif", "-o", "out.tif", "--overwrite", *options
            command = [sys.executable, "-c", _COMMAND, *arguments]
            return timed(lambda: subprocess.check_output(command, cwd=folder))

        restore(raw[..., :32, :32])
        seconds, kibibytes = restore(raw)
        return seconds, int(kibibytes) * 1024 / 1e6, tifffile.imread(Path(folder, "out.tif"))
