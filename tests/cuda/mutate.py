"""Would the kernel tests notice a slip? Removes each barrier, and flips signs, one at a time.

    python -m tests.cuda.mutate [SIGNS]

Each mutant is swept over the pretended driver, with the threads in both orders.
Exits with 1 if one survives.
"""

import importlib
import random
import re
import subprocess
import sys
from functools import partial

from smre_gpu.backend.cuda import launcher
from smre_gpu.backend.cuda.launcher import source_folder, source_text
from tests.cuda.machines import on_the_host_driver
from tests.cuda.sweep import SHAPES, first_mismatch


def places(pattern):
    """The file, offset, match and line of each match outside comments."""
    for path in sorted(source_folder().iterdir()):
        text = path.read_text()
        for match in re.finditer(rf"//.*|({pattern})", text):
            if match[1]:
                yield path.name, match.start(), match[1], text.count("\n", 0, match.start()) + 1


def sweep_mutant(file, offset, old, new):
    text = (source_folder() / file).read_text()
    mutant = text[:offset] + new + text[offset + len(old) :]
    launcher.source_text = lambda module: source_text(module).replace(text, mutant)
    for shape in SHAPES:
        assert not first_mismatch(importlib.import_module("cupy"), shape, "float32", 2)


def fails(*change):
    code = f"from tests.cuda.mutate import sweep_mutant; sweep_mutant{change}"
    run = partial(subprocess.run, [sys.executable, "-c", code], capture_output=True, timeout=300)
    orders = on_the_host_driver(), on_the_host_driver(HOSTGPU_REVERSE="1")
    try:
        return any(run(env=order).returncode for order in orders)
    except subprocess.TimeoutExpired:
        return True


def main(signs):
    assert not fails("common.cuh", 0, "", ""), "the sweep fails even without a mutation"
    flips = random.Random(0).sample(list(places(r"(?<= )[-+](?==? )")), signs)
    survivors = 0
    for file, offset, old, line in [*places(r"__syncthreads\(\);"), *flips]:
        new = {"+": "-", "-": "+"}.get(old, "")
        caught = fails(file, offset, old, new)
        survivors += not caught
        print(
            f"{file}:{line}: {old} to {new or 'nothing'}: {'caught' if caught else 'SURVIVED'}",
            flush=True,
        )
    return int(survivors > 0)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 20))
