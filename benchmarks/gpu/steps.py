"""The steps of a GPU's trial. As a module it runs one of them: NAME FOLDER STACK small|full."""

import json
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass, replace
from functools import cached_property, partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import tifffile

import smre_gpu
from benchmarks.common import distance, timed
from benchmarks.gpu import profiling
from smre_gpu.backend.devices import select_backend
from smre_gpu.backend.threads import core_count
from smre_gpu.core.options import Options
from smre_gpu.core.psfs import EstimatedPsf, MeasuredPsf
from smre_gpu.report import figures, timings

AGREEMENT = 1e-4
PAPERS_ITERATIONS = 100
SHAPES = {
    "full": {"plane": (1024, 1024), "stack": (32, 512, 512), "large": (64, 2048, 2048)},
    "small": {"plane": (48, 48), "stack": (4, 24, 24), "large": (4, 32, 32)},
}
FILES = {"full": 8, "small": 2}
NO_PSF = Options(psf=(EstimatedPsf("auto"),))


@dataclass
class Trial:
    step: str
    folder: Path
    stack: Path
    size: str

    @cached_property
    def gpu(self):
        return select_backend("cuda")

    @property
    def both(self):
        return select_backend("cpu"), self.gpu

    def exposed(self, kind):
        return timings.exposed(SHAPES[self.size][kind])

    def save(self, measure, note="", **figures):
        row = {"step": self.step, "measure": measure, "note": note, **figures}
        with (self.folder / "trial.jsonl").open("a") as file:
            print(json.dumps(row | {"device": self.machine}), file=file)

    @cached_property
    def machine(self):
        return f"{self.gpu.model()}, beside {core_count()} cores"

    def compare(self, name, restore, backends):
        row = timings.compared(name, 0, restore, backends)
        seconds = {device.partition(":")[0]: own for device, own in row.seconds.items()}
        note = "" if row.difference is None else f"{row.difference:.1e} apart"
        self.save(f"{sides(row.shape)}, {name}", note, **seconds)


def sides(shape):
    return " x ".join(map(str, shape))


def smre(*arguments):
    """The seconds of a whole command."""
    command = [sys.executable, "-m", "smre_gpu", *map(str, arguments)]
    return timed(partial(subprocess.run, command, check=True))[0]


def with_microscope(image, psf):
    """A request with the microscope file of a part of the image."""
    found = smre_gpu.deconvolve(image[..., :256, :256], psf, device="cuda").microscope
    return replace(NO_PSF, microscope=found.channels)


def stack(trial):
    with tempfile.TemporaryDirectory() as folder:
        paths = {device: Path(folder, f"{device}.tif") for device in ("cuda", "cpu")}
        source = trial.stack
        if trial.size == "small":
            source = Path(folder, "corner.tif")
            tifffile.imwrite(source, tifffile.imread(trial.stack)[..., :32, :32], imagej=True)
        seconds = {
            device: smre("deconvolve", source, "-o", path, "--device", device)
            for device, path in paths.items()
        }
        (result, *_) = json.loads(paths["cuda"].with_suffix(".json").read_text())["results"]
        raw, cuda, cpu = (tifffile.imread(path) for path in (source, *paths.values()))
    apart = distance(cuda, cpu)
    note = f"{apart:.1e} apart, on {result['device']}"
    trial.save(f"{trial.stack.name}, a first command", note, distance=float(apart), **seconds)
    images = {"raw": raw, trial.gpu.model(): cuda, "CPU": cpu, "difference": np.abs(cuda - cpu)}
    middle = tuple(n // 2 for n in raw.shape[:-2])
    drawn = figures.side_by_side({name: a[middle] for name, a in images.items()}, (None, None))
    (trial.folder / "stack.png").write_bytes(figures.as_png(drawn, 90))
    assert result["device"] == trial.gpu.name
    assert trial.gpu.note is None
    assert apart <= AGREEMENT


def tests(trial):
    options = ["-k", "default_run"] if trial.size == "small" else []
    if find_spec("xdist"):  # Most of their time goes to compiling.
        options += ["-n", str(min(core_count(), 8))]
    command = [sys.executable, "-m", "pytest", "-q", "-m", "gpu", "-p", "no:cacheprovider"]
    with subprocess.Popen([*command, *options], stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout:
            print(line, end="")
    trial.save("pytest -m gpu", line.strip())
    assert process.returncode == 0
    assert "passed" in line


def times(trial):
    for kind in ("plane", "stack"):
        image, psf = trial.exposed(kind)
        runs = (
            ("microscope file", with_microscope(image, psf), trial.both),
            ("PSF given", Options(psf=(MeasuredPsf(psf),)), [trial.gpu]),
            ("no PSF", NO_PSF, [trial.gpu]),
        )
        warm_up(trial, image, runs[0][1])
        for name, options, backends in runs:
            trial.compare(name, partial(timings.restored, image, options), backends)
        trial.compare(timings.LUCY, partial(timings.richardson_lucy, image, psf), [trial.gpu])


def warm_up(trial, image, options):
    """The CPU's loops are loaded at their first use."""
    timings.restored(image[..., :256, :256], options, trial.both[0])


def large(trial):
    image, psf = trial.exposed("large")
    options = with_microscope(image, psf)
    restore = partial(timings.restored, image, options)
    trial.compare("microscope file", restore, [trial.gpu])
    trial.compare(timings.LUCY, partial(timings.richardson_lucy, image, psf), [trial.gpu])
    # It comes last, since a machine with few cores will run out of time here.
    warm_up(trial, image, options)
    trial.compare("microscope file", restore, trial.both[:1])


def folder(trial):
    (image, psf), count = trial.exposed("stack"), FILES[trial.size]
    with tempfile.TemporaryDirectory() as name:
        raw, microscope = Path(name, "raw"), Path(name, "microscope.json")
        raw.mkdir()
        for k in range(count):
            moved = np.roll(image, 8 * k, axis=-1)
            tifffile.imwrite(raw / f"{k}.tif", moved, imagej=True, metadata={"axes": "ZYX"})
        smre_gpu.Microscope(with_microscope(image, psf).microscope).save(microscope)
        command = partial(smre, "deconvolve", raw, "--microscope", microscope, "--device")
        for device in ("cuda", "cpu"):
            seconds = command(device, "-o", Path(name, device))
            trial.save(f"{count} files of {sides(image.shape)}, a command", **{device: seconds})


def papers(trial):
    image, psf = trial.exposed("plane")
    iterations = PAPERS_ITERATIONS if trial.size == "full" else 5
    for solver in ("papc", "admm"):
        options = {"estimate": "conservative", "solver": solver, "tol": 0, "max_iter": iterations}
        options = replace(Options.of(**options), psf=(MeasuredPsf(psf),))
        warm_up(trial, image, options)
        name = f"conservative, {iterations} iterations of {solver.upper()}"
        trial.compare(name, partial(timings.restored, image, options), trial.both)


def profile(trial):
    rate = profiling.copy_rate(trial.gpu, 2**28 if trial.size == "full" else 2**16)
    trial.save("a copy on the device", f"{rate / 1e9:.0f} GB/s", rate=rate)
    for kind in ("stack", "plane"):
        image, psf = trial.exposed(kind)
        work = partial(timings.restored, image, with_microscope(image, psf), trial.gpu)
        work()
        name = sides(image.shape)
        stages = profiling.by_stage(work, trial.gpu)
        listed = ", ".join(f"{stage} {1000 * own:.1f}" for stage, own in stages.items())
        trial.save(f"{name}, ms by stage", listed, stages=stages)
        for rank, (kernel, (calls, seconds, moved)) in enumerate(
            profiling.by_kernel(work, trial.gpu)
        ):
            note = f"{calls} calls, at {moved / seconds / rate:.0%} of the copy rate"
            trial.save(f"{name}, {kernel}", note, cuda=seconds, detail=rank >= 3)
        peak, planned = profiling.memory(work, trial.gpu)
        trial.save(f"{name}, memory", f"{peak / 1e6:.0f} MB of {planned / 1e6:.0f} MB planned")
        with (trial.folder / "calls.txt").open("a") as file:
            print(f"==== {name}\n{profiling.by_call(work)}", file=file)


def sanitizer(trial):
    if (program := shutil.which("compute-sanitizer")) is None:
        return trial.save("compute-sanitizer", "not installed")
    failed = []
    for tool in ("memcheck", "racecheck"):
        command = [program, "--tool", tool, "--error-exitcode", "1", sys.executable]
        done = subprocess.run([*command, "-m", "tests.cuda.sweep"], capture_output=True, text=True)
        print(done.stdout, done.stderr)
        trial.save(f"compute-sanitizer's {tool}", done.stdout.splitlines()[-1].strip("= "))
        failed += [tool] * bool(done.returncode)
    assert not failed


if __name__ == "__main__":
    step, output, given, size = sys.argv[1:]
    globals()[step](Trial(step, Path(output), Path(given), size))
