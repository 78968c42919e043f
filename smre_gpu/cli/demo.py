"""`smre demo`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from smre_gpu.cli import options as shared
from smre_gpu.cli.messages import FAILED, refusing, require_free, say

_SPACING = {"Z": 0.2, "Y": 0.02, "X": 0.02}


def demo(
    output: Annotated[
        Path, Option("--output", "-o", metavar="FOLDER", help="Where to write.")
    ] = Path("demo"),
    overwrite: shared.Overwrite = False,
    quiet: shared.Quiet = False,
) -> None:
    """Simulate a STED stack, restore it and write a report.

    \b
    Example:
      smre demo -o demo
    """
    import numpy as np
    import tifffile

    from smre_gpu.cli.batches import run_batch
    from smre_gpu.io.files import replacing
    from smre_gpu.io.header import Header
    from smre_gpu.io.recordings import load_psfs
    from smre_gpu.io.writing import save_image
    from smre_gpu.model.request import Request
    from smre_gpu.psf import from_fwhm
    from smre_gpu.report.figures import side_by_side
    from smre_gpu.simulate import simulate

    psf = from_fwhm((0.5, 0.08, 0.08), list(_SPACING.values()))
    scene = simulate("filaments", (8, 160, 160), psf, peak=25, grain=0.9, seed=4)
    inputs: dict[Path, Any] = {
        output / "raw.tif": scene.raw.astype(np.uint8),
        output / "psf.tif": psf.astype(np.float32),
        output / "truth.tif": scene.truth.astype(np.float32),
    }
    restored, picture = output / "restored.tif", output / "comparison.png"
    with refusing(FAILED):
        # An earlier demo may be replaced, but not somebody's own files of the same names.
        if not _holds(output / "raw.tif", scene.raw):
            require_free([*inputs, picture], overwrite)
        for path, image in inputs.items():
            save_image(path, image, Header("ZYX", image.shape, _SPACING))
        blurs = tuple(load_psfs(output / "psf.tif"))
    request = Request(psf=blurs, report=True, overwrite=overwrite)
    run_batch([str(output / "raw.tif")], restored, request, quiet)
    with refusing(FAILED), replacing(picture) as partial:
        images = {"raw": scene.raw, "restored": tifffile.imread(restored), "truth": scene.truth}
        planes = {name: image[len(image) // 2] for name, image in images.items()}
        side_by_side(planes, (_SPACING["Y"], _SPACING["X"])).savefig(partial, format="png", dpi=80)
    if not quiet:
        say(f"look at {picture}, and open {restored.with_suffix('.html')} in a browser")


def _holds(path: Path, image: object) -> bool:
    import numpy as np
    import tifffile

    try:
        return bool(np.array_equal(tifffile.imread(path), np.asarray(image)))
    except (OSError, ValueError, tifffile.TiffFileError):
        return False
