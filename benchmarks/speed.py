"""Speed and memory on the CPU, each as a ratio of two sides measured in this run.

    python -m benchmarks.speed [default tiles conservative iteration papc solvers scaling threads
        process resuming]

Sides are warm and interleaved, and times are medians. A rival that would take minutes runs once and
is stopped at a deadline, so its ratio is a lower bound.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import tifffile
from skimage.restoration import richardson_lucy

import smre_gpu
from benchmarks import processes, rivals
from benchmarks.common import SHARED, distance, print_row, read, timed
from benchmarks.goals import Goals
from smre_gpu.backend.devices import select_backend
from smre_gpu.calibration.channel import Channel
from smre_gpu.calibration.scan.alignment import find_alignment
from smre_gpu.core.options import Options
from smre_gpu.physics.model import ImagingModel
from smre_gpu.physics.observation import Observation
from smre_gpu.pipeline.arguments import understood
from smre_gpu.pipeline.plan import make_plan
from smre_gpu.priors.classical.penalised import Penalised
from smre_gpu.priors.scales import measure_scales
from smre_gpu.simulate import simulate
from smre_gpu.solvers import solve
from smre_gpu.statistics.region import Region, thresholds
from tests.io.writers import write_obf

PSF = smre_gpu.psf.from_fwhm(4.2)
PSF_3D = smre_gpu.psf.from_fwhm((2, 3, 3))
FIVE_SIDES = (1, 2, 4, 8, 16)
deconvolve = partial(smre_gpu.deconvolve, device="cpu")


def medians(*works, repeats):
    times = [[timed(work)[0] for work in works] for _ in range(repeats)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def counts(shape, mean, psf=PSF, scene="filaments"):
    expected = simulate(scene, shape, psf, seed=1).expected
    return np.random.default_rng(1).poisson(expected * mean / expected.mean()).astype(np.float32)


def cases():
    yield "1024 x 1024, mean 0.5", counts((1024, 1024), 0.5), PSF, None
    yield "1024 x 1024, mean 30", counts((1024, 1024), 30), PSF, None
    if SHARED.is_dir():
        stack = read("sted/membrane_3d_sted.tif").astype(np.float32)
        yield "membrane_3d_sted.tif", stack, smre_gpu.psf.from_fwhm((2, 3, 3)), (300, 20, 20)


def ratio(label, first, second, relation=None, limit=None):
    return label, f"{first:.3g} s / {second:.3g} s", first / second, relation, limit


def default(repeats):
    for name, image, psf, spacing in cases():
        ours, theirs, fastest = medians(
            partial(deconvolve, image, psf, spacing=spacing),
            partial(richardson_lucy, image, psf.astype(np.float32), 50, clip=False),
            partial(rivals.threaded_richardson_lucy, image, psf),
            repeats=repeats,
        )
        yield ratio(f"Default over scikit-image's RL, {name}", ours, theirs, "<=", 0.5)
        yield ratio(f"Default over threaded RL, {name}", ours, fastest)
    image = counts((1024, 1024), 10)
    recording, options = understood(image, psf=PSF, device="cpu")
    known, blind, plan, faults, test = medians(
        partial(deconvolve, image, PSF),
        partial(deconvolve, image),
        partial(make_plan, Channel.of(recording, 0, options)),
        partial(find_alignment, [image], ()),
        partial(Region(image[None], True, FIVE_SIDES, (5,) * 5).violation, image[None]),
        repeats=repeats,
    )
    yield ratio("With no PSF over with one, 1024 x 1024", blind, known, "<=", 1.4)
    yield ratio("Calibration and the test, over the run with one", plan + test, known, "<=", 0.2)
    yield ratio("Looking for faults of the scan over that run", faults, known, "<=", 0.05)


def tiles(_):
    raw, psf = processes.large_image((32, 512, 512))
    ours, peak, tiled = processes.restore_file(raw, 900)
    theirs, _ = timed(lambda: richardson_lucy(raw.astype("f4"), psf.astype("f4"), 50, clip=False))
    name = "32 x 512 x 512 under 900 MB"
    yield ratio(f"{name} over scikit-image's RL on the whole", ours, theirs, "<=", 0.7)
    yield f"{name}, peak over the limit", f"{peak:.0f} MB", peak / 900, "<=", 0.9
    whole = deconvolve(raw, psf, spacing=(300, 20, 20)).image
    yield f"{name}, percent off the untiled result", "", 100 * distance(tiled, whole), "<=", 1


def conservative(repeats):
    for name, image, psf, spacing in cases():
        run = partial(deconvolve, image, psf, spacing=spacing)
        times = medians(partial(run, estimate="conservative"), run, repeats=repeats)
        yield ratio(f"Conservative over the default, {name}", *times)


def iteration(repeats):
    cpu = select_backend("cpu")
    for shape, widths in (((1024, 1024), (4.2, 4.2)), ((32, 512, 512), (2, 3, 3))):
        psf = smre_gpu.psf.from_fwhm(widths)
        data = counts(shape, 10, psf)[None]
        region = Region(data, True, FIVE_SIDES, thresholds(shape, FIVE_SIDES, 0.9))
        scales = measure_scales(data, 0.0, True, 1.0)
        for estimate, prior, strength in (("sharp", "steered", 0.1), ("conservative", None, 1.0)):
            for name in ("admm", "papc"):
                settings = Options.of(estimate=estimate, regularizer=prior, solver=name)
                model = Penalised(
                    Observation(data, ImagingModel.of(psf, data.shape[1:])), scales, settings
                )
                solver = model.solver(strength, region)
                solve(solver, tol=0.01, max_iter=11)  # This makes it carry the violated windows.

                def transforms(x=model.start, shape=model.grid.shape):
                    for spectrum in [cpu.rfft(x, len(shape)) for _ in range(2)]:
                        cpu.irfft(spectrum, shape)

                step, ffts = medians(
                    solver.step, transforms, repeats=repeats * (7 if len(shape) == 2 else 2)
                )
                size = " x ".join(map(str, shape))
                label = f"{name.upper()} iteration over its 4 FFTs, {estimate}, {size}"
                yield label, f"{1000 * step:.0f} ms / {1000 * ffts:.0f} ms", step / ffts, "<=", 1.6


def _our_time(task, repeats):
    assert distance(task.ours().image, task.solution) <= 0.01
    return medians(task.ours, repeats=repeats)[0]


def _against(label, ours, theirs, arrived):
    return (
        label,
        f"{'' if arrived else 'over '}{theirs:.1f} s / {ours:.2f} s",
        theirs / ours,
        ">=",
        10,
    )


def papc(repeats, patience=12):
    tau = rivals.Task(96).tuned(rivals.paper_papc, (0.003, 0.006, 0.012, 0.025, 0.05, 0.1, 0.2))
    task = rivals.Task(1024)
    ours = _our_time(task, repeats)
    race = task.race(rivals.paper_papc(task, tau), patience * ours)
    yield _against(f"The paper's PAPC (step {tau}) over conservative, 1024 x 1024", ours, *race)


def solvers(repeats, patience=30):
    task = rivals.Task(128)
    ours = _our_time(task, 3 * repeats)
    for name in ("CLARABEL", "OSQP"):
        yield _against(
            f"{name} over conservative, 128 x 128", ours, *rivals.conic(task, name, patience * ours)
        )
    tau = task.tuned(rivals.pyproximal_primal_dual, (0.005, 0.01, 0.02, 0.05, 0.1, 0.3))
    race = task.race(rivals.pyproximal_primal_dual(task, tau), patience * ours)
    yield _against(f"PyProximal (step {tau}) over conservative, 128 x 128", ours, *race)


def scaling(repeats):
    runs = [partial(deconvolve, counts((side, side), 10), PSF) for side in (2048, 648)]
    yield ratio("Time, 2048 x 2048 over 648 x 648", *medians(*runs, repeats=repeats), "<=", 11)
    peaks = []
    for run in runs:
        tracemalloc.start()
        run()
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    sides = "{:.0f} MB / {:.0f} MB".format(*peaks)
    yield "Peak memory of arrays, the same", sides, peaks[0] / peaks[1], "<=", 11


def threads(repeats):
    image = counts((1024, 1024), 10)

    def run(count):
        with mock.patch.dict(os.environ, SMRE_THREADS=str(count)):
            deconvolve(image, PSF)

    times = medians(partial(run, 1), partial(run, 2), repeats=repeats)
    yield ratio("One thread over two, 1024 x 1024", *times, ">=", 1.5)


def process(repeats):
    with tempfile.TemporaryDirectory() as folder:
        raw, output = Path(folder, "raw.tif"), Path(folder, "out.tif")
        tifffile.imwrite(raw, counts((224, 224), 6, scene="mixed").astype(np.uint16))

        def smre(*arguments):
            output.unlink(missing_ok=True)
            command = [sys.executable, "-m", "smre_gpu", *map(str, arguments)]
            cache = os.environ | {"NUMBA_CACHE_DIR": str(Path(folder, "cache"))}
            cache.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
            return subprocess.run(command, env=cache, check=True, capture_output=True, text=True)

        restore = partial(smre, "deconvolve", raw, "--fwhm", "4.2px", "-v", "-o", output)
        first, done = timed(restore)
        assert "compiling" in done.stderr
        helped, again = medians(partial(smre, "--help"), restore, repeats=2 * repeats - 1)
    yield "`smre --help`, seconds", "", helped, "<=", 0.4
    yield "A 224 x 224 file, seconds", "", again, "<=", 3
    yield "The same on the very first run, seconds", "", first, "<=", 10.5


def resuming(repeats):
    with tempfile.TemporaryDirectory() as folder:
        commands = []
        for count in (200, 20):
            path = Path(folder, f"{count}.obf")
            write_obf(
                path, {f"cell {k}": counts((64, 64), 5).astype("u2") + k for k in range(count)}
            )
            command = [
                sys.executable,
                "-m",
                "smre_gpu",
                "denoise",
                path,
                "-o",
                path.with_suffix(""),
            ]
            commands.append(partial(subprocess.run, command, check=True, capture_output=True))
            commands[-1]()
        yield ratio("Resuming 200 series over 20", *medians(*commands, repeats=repeats), "<=", 3)


def main():
    every = default, tiles, conservative, iteration, papc, solvers, scaling, threads, process
    parts = {part.__name__: part for part in (*every, resuming)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    small = counts((96, 96), 5)
    deconvolve(small, PSF, strength=30)
    deconvolve(small, PSF, estimate="conservative")
    richardson_lucy(small, PSF, 2)
    print_row("Measure", "Sides", header=True)
    goals = Goals("speed")
    for name in arguments.parts or parts:
        for label, sides, figure, relation, goal in parts[name](arguments.repeats):
            add = goals.at_least if relation == ">=" else goals.at_most
            add(label, figure, goal, timed=label.endswith(("seconds", "a call")) or "s / " in sides)
            if sides:
                print_row(label, sides)
    return goals.report()


if __name__ == "__main__":
    sys.exit(main())
