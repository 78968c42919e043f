"""Everything that a few minutes on a GPU can tell.

    python -m benchmarks.gpu -o FOLDER [STACK]

Each step runs in its own process under a time limit, and saves each figure as it comes. The folder
gets trial.md, trial.jsonl, log.txt, stack.png and calls.txt. It exits with 1 if a step failed.

    stack      restores the file on both devices, which must agree within 1e-4
    tests      runs pytest -m gpu
    times      times a plane and a stack, beside the CPU and Richardson-Lucy in CuPy
    folder     times one command on a folder of stacks
    papers     times PAPC and ADMM
    profile    splits the time by stage and by kernel, and sets the peak of memory against the plan
    sanitizer  runs the memory and race checks of compute-sanitizer, if that is installed
    large      times 64 x 2048 x 2048
"""

import argparse
import json
import os
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

ROOT = Path(__file__).resolve().parents[2]
LIMITS = {
    "stack": 70,
    "tests": 150,
    "times": 60,
    "folder": 60,
    "papers": 50,
    "profile": 40,
    "sanitizer": 70,
    "large": 200,
}
"""The most seconds for each step, most valuable first. Few need them, so they add up to more than
the whole trial may take."""
SECONDS = 470
HOST_EXECUTED = "host-executed"
"""The pretended driver has this in its device's name."""


def run_step(name, arguments, seconds):
    """How it ended."""
    command = [sys.executable, "-m", "benchmarks.gpu.steps", name, *arguments]
    with Path(arguments[0], "log.txt").open("a") as log:
        print(f"\n==== {name}", file=log, flush=True)
        unbuffered = os.environ | {"PYTHONUNBUFFERED": "1"}
        process = psutil.Popen(command, cwd=ROOT, env=unbuffered, stdout=log, stderr=log)
    try:
        return "failed" if process.wait(seconds) else "done"
    except psutil.TimeoutExpired:
        for own in [*process.children(recursive=True), process]:
            with suppress(psutil.NoSuchProcess):
                own.kill()
        process.wait()
        return "out of time"


def table(rows):
    device = next((row["device"] for row in rows if "device" in row), "no device")
    label = "HOST-EXECUTED: none of these is a GPU's figure" if HOST_EXECUTED in device else device
    lines = [f"# {label}", "", "| Step | Measure | CUDA | CPU | Note |", "|" + " --- |" * 5]
    for row in (row for row in rows if "measure" in row and not row.get("detail")):
        times = (f"{row[key]:.3g} s" if key in row else "" for key in ("cuda", "cpu"))
        lines.append(f"| {' | '.join([row['step'], row['measure'], *times, row['note']])} |")
    return "\n".join(lines) + "\n"


def main():
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.gpu",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("stack", nargs="?", type=Path, default=ROOT / "data" / "raw.tif")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--steps", nargs="+", choices=LIMITS, default=list(LIMITS))
    parser.add_argument("--small", action="store_true", help="tiny sizes, for a rehearsal")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="scales every limit")
    given = parser.parse_args()
    if not given.stack.is_file():
        parser.error(f"there is no file {given.stack}")
    folder, deadline = given.output.resolve(), time.monotonic() + given.seconds
    figures, arguments = folder / "trial.jsonl", [str(folder), str(given.stack.resolve())]
    if figures.exists():
        parser.error(f"{given.output} holds an earlier trial; choose another folder")
    folder.mkdir(parents=True, exist_ok=True)
    endings = []
    for name in given.steps:
        started = time.monotonic()
        seconds = min(LIMITS[name] * given.seconds / SECONDS, deadline - started)
        size = "small" if given.small else "full"
        endings.append(run_step(name, [*arguments, size], seconds) if seconds > 1 else "left out")
        note = f"{endings[-1]} after {time.monotonic() - started:.0f} s"
        print(f"{name}: {note}", flush=True)
        row = {"step": name, "measure": "the step", "note": f"{note}; see log.txt"}
        with figures.open("a") as file:
            print(json.dumps(row | {"detail": endings[-1] == "done"}), file=file)
        text = table([json.loads(line) for line in figures.read_text().splitlines()])
        (folder / "trial.md").write_text(text)
    print(f"\n{text}", end="")
    return int(set(endings) != {"done"})


if __name__ == "__main__":
    sys.exit(main())
