"""`smre bench`."""

import json
import platform
from pathlib import Path
from typing import Annotated

from typer import Option

from smre_gpu import __version__
from smre_gpu.cli import options as shared
from smre_gpu.cli.messages import FAILED, WRONG_USAGE, refusing, require_free, say
from smre_gpu.errors import InputError


def bench(
    output: Annotated[
        Path,
        Option("--output", "-o", metavar="FOLDER", help="Where to write bench.json and bench.png."),
    ] = Path("smre-bench"),
    sizes: Annotated[
        str, Option(metavar="N,N...", help="Sides of the square test images.")
    ] = "256,1024,2048",
    device: Annotated[
        str, Option(metavar="NAME", help="auto, cuda, cuda:N, or cpu alone.")
    ] = "auto",
    overwrite: shared.Overwrite = False,
    seconds: Annotated[
        float, Option(min=1, help="Leave out what would not end within about this time.")
    ] = 45,
) -> None:
    """Time restorations beside Richardson-Lucy, and then kernels, on the CPU and the GPU.

    \b
    Example:
      smre bench --sizes 512,2048 -o bench
    """
    from importlib.metadata import version

    from smre_gpu.backend.devices import select_backend
    from smre_gpu.io.files import replacing, write_text
    from smre_gpu.report.timings import WHOLE_RUN, plot_timings, time_devices

    table, picture = output / "bench.json", output / "bench.png"
    with refusing(WRONG_USAGE):
        if not all(side.strip().isdecimal() and int(side) >= 16 for side in sizes.split(",")):
            raise InputError(f"--sizes takes whole numbers from 16 up, not {sizes}")
        require_free([table, picture], overwrite)
        chosen = select_backend(device)
    backends = [chosen] if chosen.name == "cpu" else [select_backend("cpu"), chosen]
    if len(backends) == 1:
        say(f"No GPU was timed; these are CPU times only ({chosen.note or 'as asked'}).")
    columns = [f"{backend.name} ms" for backend in backends] + ["CPU/GPU"] * (len(backends) - 1)
    say(f"{'':<22}{'size':>6}" + "".join(f"{name:>12}" for name in columns))
    rows = []
    with refusing(FAILED):
        for row in time_devices(backends, [int(side) for side in sizes.split(",")], seconds):
            rows.append(row)
            times = [1000 * seconds for seconds in row.seconds.values()]
            cells = [*times, *(times[0] / other for other in times[1:])]
            say(f"{row.name:<22}{row.size:>6}" + "".join(f"{cell:>12.3f}" for cell in cells))
        devices = {backend.name: backend.model() for backend in backends}
        results = {"devices": devices, "note": chosen.note, "rows": [vars(row) for row in rows]}
        results |= {"version": __version__, "system": platform.platform()}
        results |= {"libraries": {name: version(name) for name in ("numpy", "scipy", "numba")}}
        write_text(table, json.dumps(results, indent=2) + "\n")
        with replacing(picture) as partial:
            plot_timings(rows).savefig(partial, format="png", dpi=110)
    if skipped := {*map(int, sizes.split(","))} - {r.size for r in rows if r.name == WHOLE_RUN}:
        say(f"There was no time for {', '.join(map(str, sorted(skipped)))}; raise --seconds.")
    say(f"wrote {picture} and {table}; the second is all that we need, if you send us your times")
