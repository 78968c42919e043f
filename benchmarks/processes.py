"""Whole processes, of this checkout or of a release, for comparisons in one run."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import tifffile

import smre_gpu
from benchmarks.common import timed
from smre_gpu.operators.convolution import Convolution
from smre_gpu.simulate import simulate

ROOT = Path(__file__).resolve().parents[1]
RELEASES = {"1.0": "50d12fe", "1.1": "bc25f84"}
_FOLDER = tempfile.TemporaryDirectory(prefix="smre-release-")

# The child reads its own high-water mark: the one its parent can ask for includes the parent's.
_COMMAND = """
import atexit, pathlib, re
from smre_gpu.cli.app import main
status = pathlib.Path("/proc/self/status")
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", status.read_text())[1]))
main()
"""
_CONSERVATIVE = """
import sys, time, numpy as np, smre_gpu
given, deadline = np.load("case.npz"), float(sys.argv[1])
options = {"spacing": given["spacing"].tolist(), "estimate": "conservative", "device": "cpu"}
smre_gpu.deconvolve(given["image"][..., :64, :64], given["psf"], max_iter=60, **options)
started = time.perf_counter()
late = lambda _: time.perf_counter() - started > deadline
result = smre_gpu.deconvolve(given["image"], given["psf"], callback=late, **options)
seconds = time.perf_counter() - started
np.savez("done.npz", seconds=seconds, image=result.image, ended=result.stop_reason != "callback")
"""


@cache
def release(version):
    """The folder of its source, from this repository's history."""
    archive = subprocess.check_output(["git", "archive", RELEASES[version]], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as file:
        file.extractall(Path(_FOLDER.name, version), filter="data")
    return Path(_FOLDER.name, version)


def _python(source, folder, code, *arguments):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    variables = os.environ | {"PYTHONPATH": str(source)}
    return subprocess.check_output(command, cwd=folder, env=variables)


def large_image(shape):
    psf = smre_gpu.psf.from_fwhm((2, 3, 3)[-len(shape) :])
    specimen = simulate("mixed", tuple(n // 4 for n in shape), psf).truth
    # Blurred round the edges, or its repeats would meet in seams that no microscope can record.
    expected = Convolution(psf, specimen.shape).apply(specimen).astype(np.float32)
    raw = np.random.default_rng(0).poisson(np.tile(expected, (4,) * len(shape)))
    return raw.astype(np.uint16), psf


def restore_file(raw, megabytes, source=ROOT):
    """`smre deconvolve` with warm caches: its seconds, its peak in MB and its result (Linux)."""
    options = ["--fwhm", "60nm" + ",600nm" * (raw.ndim == 3), "--memory", f"{megabytes}MB"]
    options += ["--pixel-size", "20nm" + ",300nm" * (raw.ndim == 3), "--device", "cpu", "--quiet"]
    options += ["--profile", "mixed"]
    with tempfile.TemporaryDirectory() as folder:

        def restore(pixels):
            tifffile.imwrite(Path(folder, "raw.tif"), pixels, photometric="minisblack")
            arguments = "deconvolve", "raw.tif", "-o", "out.tif", "--overwrite", *options
            return timed(lambda: _python(source, folder, _COMMAND, *arguments))

        restore(raw[..., :32, :32])
        seconds, kibibytes = restore(raw)
        return seconds, int(kibibytes) * 1024 / 1e6, tifffile.imread(Path(folder, "out.tif"))


def conservative(image, psf, spacing, source=ROOT, deadline=np.inf):
    """Its seconds, and its result unless it was stopped at the deadline."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "case.npz"), image=image, psf=psf, spacing=spacing or (1, 1))
        _python(source, folder, _CONSERVATIVE, deadline)
        with np.load(Path(folder, "done.npz")) as done:
            return float(done["seconds"]), done["image"] if done["ended"] else None
