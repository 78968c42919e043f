"""Whole commands beside deconwolf's: time, peak memory and quality. Linux only.

    python -m benchmarks.deconwolf

It needs `dw` on the path. Exits with 1 if a limit is missed.
"""

import compileall
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import tifffile

import smre_gpu
from benchmarks.common import Limits, print_row, psnr
from smre_gpu.psf import from_fwhm
from smre_gpu.simulate import simulate

CASES = ((1024, 1024), 2.4, None), ((32, 512, 512), 1.4, 2.8)
"""A shape, and the limits on our time and our memory over deconwolf's."""
OURS = sys.executable, "-m", "smre_gpu", "deconvolve", "raw.tif", "--overwrite", "--redo", "-q"
THEIRS = "dw deconvolve --threads 2 --float --offset 0 --xyfactor 0 --overwrite --verbose 0"


def run(command, folder):
    """Its seconds, and its peak memory in MB."""
    started, peak = time.perf_counter(), 0
    process = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, process.memory_info().rss)
        time.sleep(0.01)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return time.perf_counter() - started, peak / 1e6


def compare(shape, most_time, most_memory, folder, limits):
    psf, name = from_fwhm((2, 3, 3)[-len(shape) :]), " x ".join(map(str, shape))
    drawn = simulate("filaments", shape, psf, peak=30)
    tifffile.imwrite(folder / "raw.tif", drawn.raw.astype(np.uint16), photometric="minisblack")
    tifffile.imwrite(folder / "psf.tif", psf.astype(np.float32), photometric="minisblack")
    commands = {
        "ours": [*OURS, "--psf", "psf.tif", "-o", "ours.tif"],
        "theirs": [*THEIRS.split(), "--out", "theirs.tif", "raw.tif", "psf.tif"],
    }
    for command in commands.values():  # A first run plans their FFTs and compiles our loops.
        run(command, folder)
    ours, theirs = (np.array(run(command, folder)) for command in commands.values())
    blind = run([*OURS, "-o", "blind.tif"], folder)[0]
    scores = [psnr(tifffile.imread(folder / f"{who}.tif"), drawn.truth) for who in commands]
    sides = zip((ours, theirs), scores, strict=True)
    print_row(name, *(f"{cost[0]:.1f} s, {cost[1]:.0f} MB, {db:.2f} dB" for cost, db in sides))
    limits.at_most(f"{name}: time over deconwolf's", ours[0] / theirs[0], most_time)
    limits.at_most(f"{name}: memory over deconwolf's", ours[1] / theirs[1], most_memory)
    limits.at_least(f"{name}: dB above deconwolf", scores[0] - scores[1], 2.8)
    limits.at_most(f"{name}: time with no PSF over that with one", blind / ours[0], 1.4)


def main():
    if shutil.which("dw") is None:
        print("dw is not on the path, so there is nothing to compare")
        return 0
    limits = Limits()
    # Installing a wheel does this. A checkout may otherwise compile its Python at every start.
    compileall.compile_dir(Path(smre_gpu.__file__).parent, quiet=1)
    print_row("Image", "Ours", "deconwolf", header=True)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([*OURS[:3], "demo", "-o", folder], check=True, capture_output=True)
        for case in CASES:
            compare(*case, Path(folder), limits)
    return limits.report()


if __name__ == "__main__":
    sys.exit(main())
