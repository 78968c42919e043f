"""Would the kernel tests notice a slip? Removes each barrier, and flips signs, one at a time.

    python -m tests.cuda.mutate [SIGNS]

Each mutant runs the sweep of `test_both_thread_orders_with_blocks_that_loop` in its own process.
Exits with 1 if one survives.
"""

import random
import re
import subprocess
import sys

from smre_gpu.backend.cuda.sources import source_folder
from tests.cuda import stand_in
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
    machine = stand_in.Machine()
    machine.edit_source = lambda code: code.replace(text, mutant)
    sys.modules["cupy"] = cupy = stand_in.build(machine)["cupy"]
    for machine.reverse in (False, True):
        for shape in SHAPES:
            assert not first_mismatch(cupy, shape, "float64", 2)


def fails(*change):
    code = f"from tests.cuda.mutate import sweep_mutant; sweep_mutant{change}"
    try:
        done = subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=120)
    except subprocess.TimeoutExpired:
        return True
    return done.returncode != 0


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
