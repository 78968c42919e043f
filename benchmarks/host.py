"""What a run asks of a GPU's host, through the real CuPy on the pretended driver. No GPU is timed.

    python -m benchmarks.host

Kernels run on the processor here, so this takes about five minutes. They also empty its caches
between the host's steps, as a GPU would not. So a run is recorded once, and timed in replays that
do none of the device's work.
"""

import subprocess
import sys
import tempfile
import time
from functools import partial

import numpy as np

import smre_gpu
from benchmarks.common import print_row
from benchmarks.goals import Goals
from smre_gpu.report.timings import exposed
from tests.cuda.machines import on_the_host_driver

NOT_THE_HOSTS = "device_ns", "library_ns", "nvrtc_ns"
REPEATS = 5
ACROSS_TIME = {"axes": "TYX", "across_time": True}


def movie(frames, side):
    counts, psf = exposed((side + frames, side + frames))
    rng = np.random.default_rng(1)
    moving = [counts[:side, k : k + side] for k in range(frames)]
    return rng.binomial(moving, 0.3).astype(np.uint16), psf


def used_by(image, psf, device, **options):
    """What the driver counted, and the processor's seconds outside the pretended device."""
    totals = sys.modules["hostgpu"].totals
    before, started = totals(), time.process_time()
    assert smre_gpu.deconvolve(image, psf, device=device, **options).device == device
    seconds, used = time.process_time() - started, totals() - before
    return used, seconds - sum(used[account] for account in NOT_THE_HOSTS) / 1e9


def measure():
    goals = Goals("host")
    for name, (image, psf), options, most in (
        ("A first run", exposed((8, 64, 64)), {}, 12),
        ("A first movie across time, after that", movie(4, 64), ACROSS_TIME, 6),
    ):
        used, _ = used_by(image, psf, "cuda:0", **options)
        goals.at_most(f"{name}: compilations", used["compilations"], most)
    print_row("Image", "The host, recorded", "The host, replayed", "One CPU thread", header=True)
    for name, (image, psf), options, most in (
        ("1024 x 1024", exposed((1024, 1024)), {}, 0.1),
        ("32 x 512 x 512", exposed((32, 512, 512)), {}, 0.03),
        ("12 frames of 512 x 512 across time", movie(12, 512), ACROSS_TIME, 0.1),
    ):
        run, driver = partial(used_by, psf=psf, **options), sys.modules["hostgpu"]
        for device in ("cpu", "cuda:0"):
            run(image[..., :256, :256] if image.ndim == 2 else image[:6, :128, :128], device=device)
        with driver.tape(driver.RECORDING):
            used, recorded = run(image, device="cuda:0")
        times = []
        # The sides take turns, so that a machine whose speed wanders treats them alike.
        for _ in range(REPEATS):
            with driver.tape(driver.REPLAYING):
                times.append([run(image, device=device)[1] for device in ("cuda:0", "cpu")])
        host, cpu = np.median(times, axis=0)
        print_row(name, *(f"{seconds:.3f} s" for seconds in (recorded, host, cpu)))
        goals.at_most(f"{name}: the host's time over the CPU's", host / cpu, most, timed=True)
        goals.at_most(f"{name}: launches", used["launches"], None)
        goals.at_most(f"{name}: copies to the host", used["to_host"], None)
        for way, label in (("to_device_bytes", "up"), ("to_host_bytes", "down")):
            goals.at_most(f"{name}: MB {label}", used[way] / 1e6, None)
    return goals.report()


def main():
    if "hostgpu" in sys.modules:
        return measure()
    with tempfile.TemporaryDirectory() as cache:
        variables = {"SMRE_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "HOSTGPU_MEMORY": "8e9"}
        environment = on_the_host_driver(CUPY_CACHE_DIR=cache, **variables)
        return subprocess.run([sys.executable, "-m", "benchmarks.host"], env=environment).returncode


if __name__ == "__main__":
    sys.exit(main())
