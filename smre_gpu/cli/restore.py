"""`smre deconvolve` and `smre denoise`."""

import importlib.util
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Context

from smre_gpu.cli.command import warn_unused
from smre_gpu.cli.messages import Notes
from smre_gpu.cli.options import CLUSTER, Flags, output_option, taking
from smre_gpu.core.options import OF_THE_PSF, OPTIONS

Inputs = Annotated[list[str], Argument(metavar="INPUT...", help="Files, folders or patterns.")]
Output = Annotated[Path, output_option("A .tif, an .ome.zarr, or else a folder.")]
_SHARED = *(n for n in OPTIONS if n not in OF_THE_PSF), "gain offset sigma quiet verbose", CLUSTER


@taking(*OF_THE_PSF, *_SHARED)
def deconvolve(flags: Flags, context: Context, inputs: Inputs, output: Output) -> None:
    """Remove blur and noise from images, stacks or whole folders.

    With no --microscope, --psf or --fwhm, the PSF is estimated from the images. Files of one
    setting that go to one folder share it.

    \b
    Examples:
      smre deconvolve stack.tif -o restored.tif
      smre deconvolve stack.tif --fwhm 60nm,600nm -o restored.tif --report
      smre deconvolve experiment/ --microscope microscope.json -o restored/
      smre deconvolve incoming/ --microscope microscope.json -o restored/ --watch
    """
    _run(flags, context, inputs, output)


@taking(*_SHARED)
def denoise(flags: Flags, context: Context, inputs: Inputs, output: Output) -> None:
    """Remove noise alone, with no PSF.

    \b
    Example:
      smre denoise image.tif -o denoised.tif
    """
    _run(flags, context, inputs, output)


def _run(flags: Flags, context: Context, inputs: list[str], output: Path) -> None:
    _defer_unused_modules()
    from smre_gpu.cli.batches import Where, run_batch
    from smre_gpu.cli.parsing import options_from

    options = options_from(flags, estimates_psf="psf" in flags)
    if flags.get("psf") and options.files:
        warn_unused(context, ["profile"], "--psf gives the shape")
    if flags["scheduler"] is None:
        warn_unused(context, ["wait"], "there is no --scheduler")
    if options.write.watch:
        from smre_gpu.cli.watching import run_watch

        run_watch(inputs, output, options, Where.of(flags), Notes.of(flags))
    else:
        run_batch(inputs, output, options, Where.of(flags), Notes.of(flags))


def _defer_unused_modules() -> None:
    """SciPy asks NumPy for all its submodules. These two take a fifteenth of a short run."""
    for name in ("f2py", "testing"):
        spec = None if f"numpy.{name}" in sys.modules else importlib.util.find_spec(f"numpy.{name}")
        if spec is not None and spec.loader is not None:
            spec.loader = importlib.util.LazyLoader(spec.loader)
            sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(sys.modules["numpy"], name, module)
