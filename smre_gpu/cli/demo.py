"""`smre demo`."""

from pathlib import Path
from typing import Annotated, Any

from smre_gpu.cli.messages import FAILED, Notes, refusing
from smre_gpu.cli.options import Flags, output_option, taking
from smre_gpu.core.options import Options

_SPACING = {"Z": 0.2, "Y": 0.02, "X": 0.02}


@taking("overwrite quiet")
def demo(
    flags: Flags,
    output: Annotated[Path, output_option("Where to write.", "FOLDER")] = Path("demo"),
) -> None:
    """Simulate a STED stack, restore it and write a report.

    \b
    Example:
      smre demo -o demo
    """
    import numpy as np
    import tifffile

    from smre_gpu.cli.batches import Where, run_batch
    from smre_gpu.io.outputs import Outputs
    from smre_gpu.io.recordings import load_psfs
    from smre_gpu.io.writing import Header, save_image
    from smre_gpu.psf import from_fwhm
    from smre_gpu.report.figures import as_png, side_by_side
    from smre_gpu.simulate import simulate

    overwrite, notes = flags["overwrite"], Notes(flags["quiet"], False)
    psf = from_fwhm((0.5, 0.08, 0.08), list(_SPACING.values()))
    scene = simulate("filaments", (8, 160, 160), psf, peak=25, grain=0.9, seed=4)
    inputs: dict[Path, Any] = {
        output / "raw.tif": scene.raw.astype(np.uint8),
        output / "psf.tif": psf.astype(np.float32),
        output / "truth.tif": scene.truth.astype(np.float32),
    }
    restored, picture = output / "restored.tif", output / "comparison.png"
    with refusing(FAILED):
        # An earlier demo's files are left as they are, since its result names them as inputs.
        again = _holds(output / "raw.tif", scene.raw)
        drawn = Outputs("demo", (picture,), overwrite=overwrite or again).require_free()
        if new := tuple(path for path, image in inputs.items() if not _holds(path, image)):
            with Outputs("demo", new, overwrite=overwrite or again).writing() as hidden:
                for path, partial in hidden.items():
                    header = Header("ZYX", inputs[path].shape, _SPACING)
                    save_image(partial, inputs[path], header, software=drawn.mark)
        psfs = tuple(load_psfs(output / "psf.tif"))
    options = Options.of(psf=psfs, report=True, overwrite=overwrite)
    run_batch([str(output / "raw.tif")], restored, options, Where(), notes)
    with refusing(FAILED):
        images = {"raw": scene.raw, "restored": tifffile.imread(restored), "truth": scene.truth}
        planes = {name: image[len(image) // 2] for name, image in images.items()}
        figure = side_by_side(planes, (_SPACING["Y"], _SPACING["X"]))
        drawn.write({picture: as_png(figure, 80, drawn.mark)})
    notes.say(f"look at {picture}, and open {restored.with_suffix('.html')} in a browser")


def _holds(path: Path, image: object) -> bool:
    import numpy as np
    import tifffile

    try:
        return bool(np.array_equal(tifffile.imread(path), np.asarray(image)))
    except (OSError, ValueError, tifffile.TiffFileError):
        return False
