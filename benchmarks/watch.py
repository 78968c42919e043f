"""A night at a microscope, made short: `--watch` over 200 files, killed in the middle (Linux).

python -m benchmarks.watch
"""

import csv
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import chdir, contextmanager
from pathlib import Path

import numpy as np
import psutil
import tifffile

from benchmarks.goals import Goals
from smre_gpu.psf import from_fwhm
from smre_gpu.simulate import simulate

PSF = "--fwhm", "3px", "--profile", "mixed"
"""Anything left open would come from the first files, which differ between the two runs."""
COMMAND = sys.executable, "-m", "smre_gpu", "deconvolve", "in", *PSF, "-q", "-o"
FILES, IDLE_FILES, IDLE_SECONDS = 200, 5000, 45
EXPECTED = simulate("mixed", (128, 128), from_fwhm(3)).expected


def write(number, seed=None, pause=0.0):
    """In three parts, with a `pause` after each of the first two."""
    counts = np.random.default_rng(number if seed is None else seed).poisson(EXPECTED)
    tifffile.imwrite("whole.tif", counts.astype(np.uint16))
    with open(f"in/{number}.tif", "wb", buffering=0) as file:
        for k, part in enumerate(np.array_split(np.fromfile("whole.tif", np.uint8), 3)):
            time.sleep(pause if k else 0)
            file.write(part.tobytes())


def statuses():
    if not (summary := Path("out/smre-summary.csv")).exists():
        return []
    return [row["status"] for row in csv.DictReader(summary.read_text("utf-8-sig").splitlines())]


def wait_for(condition, seconds=600):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.2)


@contextmanager
def watching(end=signal.SIGTERM):
    with open("said.txt", "a") as said:
        process = psutil.Popen([*COMMAND, "out", "--watch"], stderr=said)
        try:
            yield process
        finally:
            process.send_signal(end)
            process.wait()


def killed(goals):
    with watching(signal.SIGKILL):
        for number in range(FILES // 2):
            write(number, pause=3 * (number % 50 == 7))
        wait_for(Path(f"out/{FILES // 2 - 20}.tif").exists)
    with watching():
        Path("in/damaged.tif").write_bytes(Path("in/0.tif").read_bytes()[:5000])
        for number in range(FILES // 2, FILES):
            write(number, pause=3 * (number % 50 == 7))
        wait_for(lambda: len(statuses()) > FILES, 120)
        before = Path("out/3.json").read_bytes()
        write(3, seed=FILES)
        wait_for(lambda: Path("out/3.json").read_bytes() != before, 60)
        time.sleep(1)
    subprocess.run([*COMMAND, "plain"], capture_output=True, check=False)
    names = [{path.name for path in Path(own).iterdir()} for own in ("out", "plain")]
    equal = sum(
        np.array_equal(tifffile.imread(f"out/{name}"), tifffile.imread(f"plain/{name}"))
        for name in set.intersection(*names)
        if name.endswith(".tif")
    )
    goals.at_least("Results that equal a plain run's", equal, FILES, slack=0)
    goals.at_most("Files that only one of the two left", len(names[0] ^ names[1]), 0)
    goals.between("Rows of the summary", len(statuses()), FILES + 1, FILES + 1)
    said = Path("said.txt").read_text().splitlines()
    goals.between("Errors, for one damaged file", sum("error" in own for own in said), 1, 1)


def memory(goals):
    sizes = []
    with watching() as process:
        for first in range(0, FILES, 20):
            for number in range(first, first + 20):
                write(number)
            wait_for(lambda first=first: len(statuses()) == first + 20)
            sizes.append(process.memory_info().rss)
    goals.at_most(f"Memory after {FILES} files over that after 20", sizes[-1] / sizes[0], 1.1)


def idle(goals):
    """To look at a file costs the same whether it is an image or not."""
    for number in range(IDLE_FILES):
        (folder := Path("in", f"day {number % 50}")).mkdir(exist_ok=True)
        (folder / f"{number}.txt").touch()
    write(0)
    with watching() as process:
        wait_for(statuses)
        time.sleep(5)
        process.cpu_percent()
        time.sleep(IDLE_SECONDS)
        share = process.cpu_percent()
    goals.at_most(f"Percent of a core when idle over {IDLE_FILES} files", share, 2, timed=True)


def main():
    goals = Goals("watch")
    for part in (killed, memory, idle):
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            Path("in").mkdir()
            part(goals)
    return goals.report()


if __name__ == "__main__":
    sys.exit(main())
