"""Install the project outside the checkout and use it as a new user would.

    python -m tests.installed [--git] [--python PYTHON]

By default it installs a wheel built through the sdist; `--git` installs the last commit instead.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.manual import commands
from tests.support import ROOT, SHARED, record

_CONTENTS = """
import pathlib, sys, smre_gpu
from smre_gpu.backend.cuda.launcher import source_folder
package = pathlib.Path(smre_gpu.__file__).resolve().parent
assert package.is_relative_to(pathlib.Path(sys.prefix).resolve()), package
assert source_folder() == package / "kernels" and (package / "py.typed").is_file()
for name in ("priors/learned/weights.npz", "report/templates/image.html", "napari/napari.yaml"):
    assert (package / name).is_file(), name
assert sorted(path.name for path in source_folder().iterdir()) == sys.argv[1:]
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--git", action="store_true")
    parser.add_argument("--python", default=sys.executable)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def run(*command):
            subprocess.run([str(part) for part in command], cwd=folder, check=True)

        source = f"git+{ROOT.as_uri()}"
        if not arguments.git:
            run(sys.executable, "-m", "build", "--quiet", "--outdir", folder, ROOT)
            (source,) = folder.glob("*.whl")
        run(arguments.python, "-m", "venv", "environment")
        tools = folder / "environment" / ("Scripts" if os.name == "nt" else "bin")
        run(tools / "python", "-m", "pip", "install", "-q", "--disable-pip-version-check", source)
        # The extras take gigabytes, so the manual's other ways to install are only rehearsed.
        for line in commands("pip install"):
            rehearsal = [tools / "python", "-m", *line, "-q", "--dry-run", "--no-deps"]
            subprocess.run(rehearsal, cwd=ROOT, check=True)
        run(tools / "python", "-m", *commands("pip download")[0], "-q")
        assert len(list(folder.glob("wheels/*.whl"))) == 2
        run(tools / "python", "-c", _CONTENTS, *sorted(os.listdir(ROOT / "kernels")))
        run(tools / "smre", "doctor")
        run(tools / "smre", "demo", "-o", "demo")
        kept = "demo/raw.tif", "--microscope", "microscope.json", "-o"
        run(tools / "smre", "calibrate", "demo/raw.tif", "-o", "microscope.json")
        run(tools / "smre", "deconvolve", *kept, "restored.tif")
        run(tools / "smre", "measure", *kept, "spots.csv", "--crop", "y=0:64,x=0:64")
        (folder / "Fiji").mkdir()
        run(tools / "smre", "fiji", "--install", "Fiji")
        assert str(tools) in (folder / "Fiji/plugins/SMRE/SMRE_Deconvolve.ijm").read_text()
        assert record(folder / "restored.json")["settings"]["microscope"]
        assert record(folder / "spots.json")["images"][0]["objects"] > 0
        if SHARED.is_dir():
            real = SHARED / "sted" / "actin_dendrite.tif"
            run(tools / "smre", "deconvolve", real, "-o", "real.tif")
            assert record(folder / "real.json")["results"][0]["regularizer"]["name"] == "learned"
            run(tools / "smre", "measure", SHARED / "sted" / "qdots_a.tif", "-o", "objects.csv")
            assert record(folder / "objects.json")["images"][0]["objects"] > 50
    print("the installed package works")


if __name__ == "__main__":
    main()
