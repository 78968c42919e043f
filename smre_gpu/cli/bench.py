"""`smre bench`."""

import platform
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from smre_gpu import __version__
from smre_gpu.cli.messages import FAILED, WRONG_USAGE, complain, print_table, refusing, say
from smre_gpu.cli.options import Flags, output_option, taking
from smre_gpu.core import progress
from smre_gpu.core.errors import InputError

if TYPE_CHECKING:
    from smre_gpu.report.timings import Timing

_AGREEMENT = 0.01


@taking("overwrite")
def bench(
    flags: Flags,
    output: Annotated[
        Path, output_option("Where to write bench.json and bench.png.", "FOLDER")
    ] = Path("smre-bench"),
    sizes: Annotated[
        str, Option(metavar="N,N...", help="Sides of the planes. The middle one sets the stack's.")
    ] = "256,1024,2048",
    device: Annotated[
        str, Option(metavar="NAME", help="auto, cuda, cuda:N, or cpu alone.")
    ] = "auto",
    seconds: Annotated[
        float, Option(min=1, help="Leave out what would not end within about this time.")
    ] = 45,
    kernels: Annotated[bool, Option("--kernels", help="Time the single kernels too.")] = False,
) -> None:
    """Time a plane and a stack on the CPU and the GPU, beside Richardson-Lucy.

    Exits with 1 if the devices give different images.

    \b
    Example:
      smre bench -o bench
    """
    from importlib.metadata import version

    from smre_gpu.backend.devices import select_backend
    from smre_gpu.cli.progress import single_bar
    from smre_gpu.io.outputs import Outputs
    from smre_gpu.io.record import as_json
    from smre_gpu.report.figures import as_png
    from smre_gpu.report.timings import plot_timings, time_devices

    table, picture = output / "bench.json", output / "bench.png"
    with refusing(WRONG_USAGE):
        if not all(side.strip().isdecimal() and int(side) >= 16 for side in sizes.split(",")):
            raise InputError(f"--sizes takes whole numbers from 16 up, not {sizes}")
        outputs = Outputs("bench", (picture, table), overwrite=flags["overwrite"]).require_free()
        chosen, sides = select_backend(device.lower()), set(map(int, sizes.split(",")))
    backends = [chosen] if chosen.name == "cpu" else [select_backend("cpu"), chosen]
    if len(backends) == 1:
        say(f"No GPU was timed; these are CPU times only ({chosen.note or 'none was chosen'}).")
    rows = []
    with refusing(FAILED):
        with single_bar("timing", False):
            for row in time_devices(backends, sorted(sides), seconds, kernels):
                rows.append(row)
                progress.report(len(rows) / (len(rows) + 2))
        results = {
            "format": "smre-gpu bench",
            "devices": {backend.name: backend.model() for backend in backends},
            "note": chosen.note,
            "rows": [vars(row) for row in rows],
            "version": __version__,
            "system": platform.platform(),
            "libraries": {name: version(name) for name in ("numpy", "scipy", "numba")},
        }
        drawn = as_png(plot_timings(rows), 110, outputs.mark)
        outputs.write({picture: drawn, table: as_json(results)})
    heads = ["", "image", *(f"{backend.name}, ms" for backend in backends)]
    print_table(heads + ["CPU/GPU", "difference"] * len(backends[1:]), list(map(_cells, rows)))
    skipped = [str(side) for side in sorted(sides - {row.size for row in rows})]
    if skipped := skipped + ["the stack"] * all(len(row.shape) == 2 for row in rows):
        say(f"There was no time for {', '.join(skipped)}; raise --seconds.")
    say(f"wrote {picture} and {table}; the second is all that we need, if you send us your times")
    if not all(row.difference is None or row.difference <= _AGREEMENT for row in rows):
        complain("error", f"the images from {chosen.name} differ from the CPU's; run smre doctor")
        raise Exit(FAILED)


def _cells(row: "Timing") -> list[str]:
    first, *others = times = [1000 * seconds for seconds in row.seconds.values()]
    cells = [row.name, " x ".join(map(str, row.shape)), *(f"{time:.5g}" for time in times)]
    for other in others:
        cells += [f"{first / other:.3g}", "" if row.difference is None else f"{row.difference:.3%}"]
    return cells
