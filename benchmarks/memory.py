"""Whether `--memory` bounds the whole process's peak on images that need tiles (Linux).

python -m benchmarks.memory [plane stack]
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile

import smre_gpu
from benchmarks.common import print_row, timed
from smre_gpu.simulate import simulate

CASES = {"plane": ((2500, 2500), "60nm", 600), "stack": ((64, 1024, 1024), "60nm,600nm", 2000)}

# The child reads its own high-water mark: the one its parent can ask for includes the parent's.
_RUN = """
import atexit, pathlib, re
from smre_gpu.cli.app import main
status = pathlib.Path("/proc/self/status")
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", status.read_text())[1]))
main()
"""


def measure(shape, fwhm, megabytes, folder):
    psf = smre_gpu.psf.from_fwhm((2, 3, 3)[-len(shape) :])
    expected = simulate("mixed", tuple(n // 4 for n in shape), psf).expected
    raw = np.random.default_rng(0).poisson(np.tile(expected.astype(np.float32), (4,) * len(shape)))
    tifffile.imwrite(folder / "raw.tif", raw.astype(np.uint16))
    options = [
        "--fwhm",
        fwhm,
        "--pixel-size",
        "20nm,300nm",
        "--memory",
        f"{megabytes}MB",
        "--quiet",
    ]
    command = [
        sys.executable,
        "-c",
        _RUN,
        "deconvolve",
        "raw.tif",
        "-o",
        "out.tif",
        "--device",
        "cpu",
    ]
    seconds, kibibytes = timed(lambda: subprocess.check_output([*command, *options], cwd=folder))
    return seconds, int(kibibytes) * 1024 / 1e6


def main():
    print_row("Image", "Limit", "Peak", "Time", "Voxels a second", header=True)
    passed = True
    for name in sys.argv[1:] or CASES:
        shape, fwhm, limit = CASES[name]
        with tempfile.TemporaryDirectory() as folder:
            seconds, peak = measure(shape, fwhm, limit, Path(folder))
        passed &= peak <= limit
        rate = f"{np.prod(shape) / seconds:,.0f}"
        print_row(
            " x ".join(map(str, shape)), f"{limit} MB", f"{peak:.0f} MB", f"{seconds:.0f} s", rate
        )
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
