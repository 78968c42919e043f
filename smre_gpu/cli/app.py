"""The subcommands, gathered."""

import gc
import os
from typing import Annotated

import typer

from smre_gpu import __version__
from smre_gpu.backend.heap import keep_freed_memory
from smre_gpu.cli import (
    bench,
    calibrate,
    check,
    colocalize,
    demo,
    doctor,
    evidence,
    figure,
    fiji,
    info,
    line,
    measure,
    psf,
    restore,
)
from smre_gpu.cli.command import Command

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"smre-gpu {__version__}")
        raise typer.Exit


@app.callback()
def smre(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Deconvolve STED microscopy images, with nothing to tune and a test against the photons.

    \b
    Example:
      smre deconvolve stack.tif -o restored.tif --report
    """


for command in (
    restore.deconvolve,
    restore.denoise,
    calibrate.calibrate,
    figure.figure,
    measure.measure,
    line.line,
    colocalize.colocalize,
    check.check,
    evidence.evidence,
    psf.psf,
    info.info,
    fiji.fiji,
    demo.demo,
    doctor.doctor,
    bench.bench,
):
    app.command(cls=Command)(command)


def main() -> None:
    # These settings last for a whole process, so the library never makes them.
    # Loading the libraries makes millions of lasting objects. Searching them for garbage, again and
    # again and once more at exit, would take a fifth of a short run.
    gc.set_threshold(200_000)
    keep_freed_memory()
    # Our matrix products run on our own threads, and BLAS's would only spin beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        # We expand patterns ourselves, so that they mean the same on every system.
        app(prog_name="smre", windows_expand_args=False)
    finally:
        gc.freeze()
