"""Whole commands beside deconwolf's: time, peak memory and quality. Linux only.

    python -m benchmarks.deconwolf

It needs `dw` on the path, built with its ENABLE_NATIVE_OPTIMIZATION.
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
from benchmarks.common import print_row, psnr
from benchmarks.goals import DECIBELS, Goals
from smre_gpu.psf import from_fwhm
from smre_gpu.simulate import simulate

CASES = ((1024, 1024), 1, 2.4, None), ((1024, 1024), 12, 0.8, None), ((32, 512, 512), 1, 0.9, 2.8)
"""A shape, the number of files, and the goals for our time and our memory over deconwolf's."""
RUNS = 5
OURS = sys.executable, "-m", "smre_gpu", "deconvolve", "--overwrite", "--redo", "-q"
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


def compare(shape, files, most_time, most_memory, folder, goals):
    psf, name = from_fwhm((2, 3, 3)[-len(shape) :]), " x ".join(map(str, shape))
    name, inputs = name if files == 1 else f"{files} files of {name}", []
    (folder / "raw").mkdir()
    for number in range(files):
        drawn = simulate("filaments", shape, psf, peak=30, seed=number)
        inputs.append(f"raw/{number}.tif")
        tifffile.imwrite(folder / inputs[-1], drawn.raw.astype(np.uint16), photometric="minisblack")
    tifffile.imwrite(folder / "psf.tif", psf.astype(np.float32), photometric="minisblack")
    source, output = (inputs[0], "ours.tif") if files == 1 else ("raw", "ours")
    sides = (
        [[*OURS, source, "--psf", "psf.tif", "-o", output]],
        [[*THEIRS.split(), "--out", "theirs.tif", raw, "psf.tif"] for raw in inputs],
        [[*OURS, source, "-o", f"blind_{output}"]],
    )

    def cost(commands):
        seconds, peaks = np.transpose([run(command, folder) for command in commands])
        return seconds.sum(), peaks.max()

    for commands in sides:  # A first run plans their FFTs and compiles our loops.
        run(commands[0], folder)
    # The sides take turns, so that a machine whose speed wanders treats them alike.
    costs = np.array([[cost(commands) for commands in sides] for _ in range(RUNS)])
    ours, theirs, blind = costs.transpose(1, 0, 2)
    last = folder / output if files == 1 else next((folder / output).glob(f"{files - 1}*.tif"))
    scores = [psnr(tifffile.imread(path), drawn.truth) for path in (last, folder / "theirs.tif")]
    cells = zip(np.median(costs, axis=0), scores, strict=False)
    print_row(name, *(f"{s:.1f} s, {mb:.0f} MB, {db:.2f} dB" for (s, mb), db in cells))
    time_ratio, memory_ratio = np.median(ours / theirs, axis=0)
    goals.at_most(f"{name}: time over deconwolf's", time_ratio, most_time, timed=True)
    goals.at_most(f"{name}: memory over deconwolf's", memory_ratio, most_memory)
    goals.at_least(f"{name}: dB above deconwolf", scores[0] - scores[1], 2.8, slack=DECIBELS)
    slower = np.median(blind[:, 0] / ours[:, 0])
    goals.at_most(f"{name}: time with no PSF over that with one", slower, 1.4, timed=True)


def main():
    if shutil.which("dw") is None:
        print("dw is not on the path, so there is nothing to compare")
        return 0
    goals = Goals("deconwolf")
    # Installing a wheel does this. A checkout may otherwise compile its Python at every start.
    compileall.compile_dir(Path(smre_gpu.__file__).parent, quiet=1)
    print_row("Image", "Ours", "deconwolf", header=True)
    for case in CASES:
        with tempfile.TemporaryDirectory() as folder:
            compare(*case, Path(folder), goals)
    return goals.report()


if __name__ == "__main__":
    sys.exit(main())
